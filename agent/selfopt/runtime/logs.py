"""The agent's log: a line for each event, as text or JSON, on stderr."""

import json
import logging
from datetime import UTC, datetime


class _OneLine(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, kind = record.levelname.lower(), getattr(record, "kind", record.name)
        text = record.getMessage()
        if self._as_json:
            return json.dumps({"time": when, "level": level, "kind": kind, "message": text})
        # A server's text must not be able to forge a line, or steer a terminal.
        plain = "".join(letter if letter.isprintable() else " " for letter in text)
        return f"{when} {level:<7} {kind}: {plain}"


def log_to_stderr(as_json: bool = False) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine(as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("selfopt").setLevel(logging.INFO)
    # Skipped cycles are counted by the agent, and would otherwise be logged one by one.
    logging.getLogger("apscheduler").setLevel(logging.ERROR)
