"""The journal's recent past, for the status page. The work is the same whatever its size."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from selfopt.errors import SelfoptError
from selfopt.journal.reader import (
    JournalReader,
    RecordedCycle,
    RecordedEvent,
    RecordedWrite,
    read_journal,
)

POINTS = 240
ROWS = 10
WINDOWS = {
    "1min": 60.0,
    "10min": 600.0,
    "1h": 3600.0,
    "8h": 8 * 3600.0,
    "2d": 2 * 86400.0,
    "7d": 7 * 86400.0,
    "30d": 30 * 86400.0,
    "90d": 90 * 86400.0,
}


class Point(NamedTuple):
    # On the cycle's clock. None where there was no connection.
    time: float | None
    mode: str
    setpoints: Mapping[str, float]
    errors: Mapping[str, float]
    cost: float | None


class Recent(NamedTuple):
    # Oldest first, and about `spacing` seconds apart unless the agent was away.
    points: tuple[Point, ...] = ()
    spacing: float = 0.0
    # Newest first.
    events: tuple[RecordedEvent, ...] = ()
    moves: tuple[RecordedWrite, ...] = ()
    # Why the journal cannot be read.
    fault: str = ""


def windows_for(period: float) -> tuple[list[str], str]:
    """The lengths of trend that suit this period, and the one to show at first."""
    names = list(WINDOWS)
    full = next((i for i, name in enumerate(names) if WINDOWS[name] >= POINTS * period), -1)
    full %= len(names)
    return names[max(full - 1, 0) : full + 3], names[full]


class RecentReader:
    """Takes every n-th cycle by its number, so that a refresh needs to read only the new ones."""

    def __init__(self, path: Path, window: float) -> None:
        self._path, self._window = path, window
        self._known: dict[int, Point] = {}

    def read(self, period: float) -> Recent:
        try:
            with read_journal(self._path) as journal:
                stride = _stride(journal, self._window / period)
                points = self._points(journal, stride)
                moves = [write for write in journal.writes(newest=3 * ROWS) if write.setpoint]
                events = tuple(journal.events(newest=ROWS))
        except (SelfoptError, OSError) as error:
            return Recent(fault=str(error))
        return Recent(points, stride * period, events, tuple(moves[:ROWS]))

    def _points(self, journal: JournalReader, stride: int) -> tuple[Point, ...]:
        first, last = journal.extent()
        numbers = range((last - 1) // stride * stride, first - 1, -stride)[:POINTS]
        kept: dict[int, Point] = {}
        newest = later = None
        for number in (last, *numbers):
            point = self._known.get(number) or _point(journal.cycle(number))
            if point.time is not None:
                newest = point.time if newest is None else newest
                # Before a plant clock was set back, its times mean something else.
                if newest - point.time > self._window or (later is not None and point.time > later):
                    break
                later = point.time
            kept[number] = point
        self._known = {n: point for n, point in kept.items() if point.time is not None}
        return tuple(reversed(kept.values()))


def _stride(journal: JournalReader, cycles_wanted: float) -> int:
    """A young journal is shown in more detail than a full window would be."""
    first, last = journal.extent()
    return max(math.ceil(min(cycles_wanted, last - first + 1) / POINTS), 1)


def _point(cycle: RecordedCycle | None) -> Point:
    if cycle is None or cycle.packed is None:
        return Point(None, "", {}, {}, None)
    detail = cycle.detail
    return Point(
        cycle.time, cycle.mode, detail.get("setpoints", {}), detail.get("c", {}), detail.get("cost")
    )
