"""Running a law's slow work beside the cycle."""

import json
import threading
from typing import Any

from selfopt.control.law import Job


def answer(job: Job) -> dict[str, Any]:
    """The job's answer exactly as the journal will give it back, or its error."""
    try:
        answered: dict[str, Any] = json.loads(json.dumps(job()))
    except (Exception, SystemExit) as error:
        return {"error": f"{type(error).__name__}: {error}"}
    return answered


class Worker:
    """One job at a time, in a daemon thread, so that a model that hangs cannot stop an exit."""

    def __init__(self) -> None:
        self._thread: threading.Thread | None = None
        self._answers: list[dict[str, Any]] = []

    @property
    def busy(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def start(self, job: Job) -> None:
        if not self.busy:
            answers = self._answers = []
            self._thread = threading.Thread(target=lambda: answers.append(answer(job)), daemon=True)
            self._thread.start()

    def collect(self) -> dict[str, Any] | None:
        return self._answers.pop() if self._answers else None

    def forget(self) -> None:
        """Drop the answer that is on its way: the law that asked for it is gone."""
        self._answers = []
