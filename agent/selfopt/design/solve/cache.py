"""Finished solves on disk, so that a slow model's work survives an interruption."""

import dataclasses
import hashlib
import json
import os
import sqlite3
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from selfopt.core.kernel import Array
from selfopt.design.solve.problem import Local, Problem, Solution, Task

# Part of every file's name. Raise it when the layout or the solvers' answers change.
_VERSION = 3
KEPT_DAYS = 30
KEPT_BYTES = 500_000_000
_TABLES = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS probes (id INTEGER PRIMARY KEY, outputs TEXT, scatter TEXT);
CREATE TABLE IF NOT EXISTS solves (probe INTEGER, key TEXT, point TEXT, PRIMARY KEY (probe, key));
"""


def user_cache_folder() -> Path | None:
    if root := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(root) / "selfopt"
    try:
        home = Path.home()
    except RuntimeError:  # a user without a home, as in a container
        return None
    return home / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "selfopt"


def _prune(folder: Path, in_use: str) -> None:
    """Deletes the solves that have lain unused for long, and the oldest of too many."""
    found = []
    for path in folder.glob("solves-v*-" + "[0-9a-f]" * 32 + ".db"):
        parts = [path, *(path.with_name(path.name + end) for end in ("-wal", "-shm"))]
        with suppress(OSError, ValueError):  # another command may be pruning too
            states = [part.stat() for part in parts if part.exists()]
            found.append((max(s.st_mtime for s in states), sum(s.st_size for s in states), parts))
    total = 0
    for used, size, parts in sorted(found, reverse=True):
        total, days = total + size, (time.time() - used) / 86400
        # One that was used today may belong to a command that is still running.
        if parts[0].name != in_use and days > (1 if total > KEPT_BYTES else KEPT_DAYS):
            for part in parts:
                with suppress(OSError):
                    part.unlink()


def _digest(value: object) -> str:
    def plain(item: object) -> object:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        if dataclasses.is_dataclass(item):
            fields = [field for field in dataclasses.fields(item) if field.compare]
            return [type(item).__name__, *(getattr(item, field.name) for field in fields)]
        return repr(item)

    return hashlib.sha256(json.dumps(value, default=plain).encode()).hexdigest()[:32]


class Cache:
    """One SQLite file for each version of a model and study.

    `probe` is the model's answer at the start. It tells apart versions of a model that differ only
    in something that the fingerprint cannot see, such as a flowsheet that was not declared.
    """

    def __init__(self, folder: Path, problem: Problem, fingerprint: str, probe: Array) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        name = f"solves-v{_VERSION}-{_digest([fingerprint, problem])}.db"
        self._database = sqlite3.connect(folder / name, timeout=30)
        self._database.executescript(_TABLES)
        self._probe = self._identify(probe)
        # The solves that an earlier command left, and the keys that this one has met.
        self.reused = 0
        self._met: set[str] = set()
        os.utime(folder / name)  # reading alone would not show that it is in use
        _prune(folder, name)

    def _identify(self, probe: Array) -> int | None:
        for number, outputs, scatter in self._database.execute("SELECT * FROM probes").fetchall():
            if np.allclose(
                json.loads(outputs), probe, 1e-6, 1e-12 + np.array(json.loads(scatter or "0"))
            ):
                return int(number)
        with self._database as database:
            row = [json.dumps(probe.tolist())]
            return database.execute("INSERT INTO probes (outputs) VALUES (?)", row).lastrowid

    def allow(self, scatter: Array) -> None:
        """A noisy model's answer at the start differs by up to this much from run to run."""
        with self._database as database:
            row = [json.dumps(scatter.tolist()), self._probe]
            database.execute("UPDATE probes SET scatter = ? WHERE id = ?", row)

    def get(self, task: Task) -> Solution | None:
        key = _digest(task)
        row = self._database.execute(
            "SELECT point FROM solves WHERE probe = ? AND key = ?", (self._probe, key)
        ).fetchone()
        self.reused += row is not None and key not in self._met
        self._met.add(key)
        if row is None:
            return None
        status, reason, values, active, local = json.loads(row[0])
        return Solution(
            status, reason, np.array(values), tuple(active), local and Local(*map(np.array, local))
        )

    def put(self, solved: list[tuple[Task, Solution]]) -> None:
        """Keeps only what succeeded: a failure may be the simulator's bad day."""
        rows = [
            (
                self._probe,
                _digest(task),
                json.dumps(
                    [p.status, p.reason, values.tolist(), p.active, p.local],
                    default=np.ndarray.tolist,
                ),
            )
            for task, p in solved
            if (values := p.values) is not None
        ]
        with self._database as database:
            database.executemany("INSERT OR REPLACE INTO solves VALUES (?, ?, ?)", rows)

    def close(self) -> None:
        self._database.close()
