"""The one way to the real model: counted, cached, and run by workers."""

import sqlite3
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from selfopt.core.kernel import Array
from selfopt.cores import available_cores
from selfopt.design.solve.cache import Cache
from selfopt.design.solve.problem import Problem, Solution, Task
from selfopt.design.solve.workers import (
    DaskWorkers,
    Job,
    LocalWorkers,
    Setting,
    ThisProcess,
    Workers,
)
from selfopt.design.study.schema import Study

# Without a time-out of the user's, a call has hung once it takes this long, this many times the
# usual, and this many times the first call with the model's start.
_LEAST_PATIENCE, _TIMES_USUAL, _TIMES_FIRST = 20.0, 100.0, 10.0


@dataclass(frozen=True)
class Resources:
    """What the solves may use. None of it changes the result.

    Parameters
    ----------
    workers : int or None
        Processes on this machine. None gives one for each core, once the model proves slow
        enough. With 0, the model runs in this process.
    cache : pathlib.Path, optional
        A folder in which finished solves are kept.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then run every solve.

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`:

    >>> from pathlib import Path
    >>> from selfopt.design import Resources, Scenario, assess, load_study
    >>> study, busy = load_study("study.toml"), [Scenario(name="busy", values={"Feed": 60})]
    >>> resources = Resources(workers=0, cache=Path("solves"))
    >>> first = assess(study, scenarios=busy, resources=resources)
    >>> assess(study, scenarios=busy, resources=resources).as_dict()["solves_reused"] > 0
    True
    """

    # Processes on this machine. None: one for each core, once the model proves slow enough.
    # 0: none, so that the model runs in this process.
    workers: int | None = 1
    # A folder in which finished solves are kept.
    cache: Path | None = None
    # The address of a Dask scheduler, whose workers then run every solve.
    scheduler: str | None = None


class Runner:
    def __init__(
        self, study: Study, problem: Problem, resources: Resources, warnings: list[str]
    ) -> None:
        timeout, sparing = study.model_timeout, study.design.max_model_calls is not None
        self.setting = Setting(problem, problem.source.fingerprint(), timeout, sparing)
        self.reused = 0
        self.cache: Cache | None = None
        self._resources, self._timeout, self._warnings = resources, timeout, warnings
        self._began = time.monotonic()
        self.count = available_cores() if resources.workers is None else resources.workers
        self._workers: Workers
        if resources.scheduler:
            self._workers = DaskWorkers(resources.scheduler, isolated=timeout is not None)
        elif self.count == 0 or not problem.source.portable:
            self._workers, self.count = ThisProcess(), 1
        else:
            self._workers = LocalWorkers(self.count, eager=resources.workers is not None)

    @property
    def calls(self) -> int:
        return self._workers.calls

    def start(self, first_answer: Array) -> None:
        """After the first call, whose answer tells versions of the model apart."""
        self.be_patient(_TIMES_FIRST * (time.monotonic() - self._began) / _TIMES_USUAL)
        if folder := self._resources.cache:
            try:
                problem, fingerprint, *_ = self.setting
                self.cache = Cache(Path(folder), problem, fingerprint, first_answer)
            except (OSError, sqlite3.Error) as error:
                self._give_up_cache(error)

    def be_patient(self, usual_seconds: float) -> None:
        if self._timeout is None:
            seconds = max(self.setting.timeout or _LEAST_PATIENCE, _TIMES_USUAL * usual_seconds)
            self.setting = self.setting._replace(timeout=float(round(seconds)))

    def allow(self, noise: Array) -> None:
        """A first answer this close to the present one is from the same model."""
        try:
            if self.cache:
                self.cache.allow(noise)
        except sqlite3.Error as error:
            self._give_up_cache(error)

    def run(self, tasks: Sequence[Task], report: Callable[[int], None]) -> list[Solution]:
        """`report` is told how many are done."""
        points = self._recall(tasks)
        report(len(points))
        waiting = deque(Job(*each) for each in enumerate(tasks) if each[0] not in points)
        for solved in self._workers.run(self.setting, waiting):
            points.update(solved)
            self._keep([(tasks[place], point) for place, point in solved])
            report(len(points))
        return [points[place] for place in range(len(tasks))]

    def _recall(self, tasks: Sequence[Task]) -> dict[int, Solution]:
        if not self.cache:
            return {}
        try:
            found = {
                place: point for place, point in enumerate(map(self.cache.get, tasks)) if point
            }
        except sqlite3.Error as error:
            self._give_up_cache(error)
            return {}
        self.reused = self.cache.reused
        return found

    def _keep(self, solved: list[tuple[Task, Solution]]) -> None:
        try:
            if self.cache:
                self.cache.put(solved)
        except sqlite3.Error as error:
            self._give_up_cache(error)

    def _give_up_cache(self, error: Exception) -> None:
        self.cache = None
        self._warnings.append(
            f"The cache in {self._resources.cache} cannot be used ({error}), so solves were not "
            "kept. Empty that folder or choose another."
        )

    def close(self) -> None:
        self._workers.close()
        if self.cache:
            self.cache.close()
