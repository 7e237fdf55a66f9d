"""Looking at a running agent from another thread, and judging whether what it shows is current."""

import time
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from selfopt.control.modes import Mode
from selfopt.errors import BadInput
from selfopt.files.quantities import format_duration
from selfopt.runtime.opcua.security import certificate_expiries
from selfopt.runtime.status import Status

# Upper bounds in seconds; one more bucket takes the rest.
DURATION_BUCKETS = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)
# Values are stale once this many cycles, and one request's time-out, have passed without a cycle.
STALE_AFTER_CYCLES = 3
CERTIFICATES_EVERY = 60.0  # s
# The mode stays "disconnected" until the first cycle, which can be several periods away.
WATCHING = "connected, and watching the heartbeat for another agent before the first cycle"


@dataclass(frozen=True)
class Snapshot:
    """A copy of the status, with verdicts. Each text is empty when there is nothing to say."""

    status: Status
    # Why the agent's loop counts as stopped.
    stopped: str
    # Why the last cycle's values cannot be taken for the plant's present ones.
    stale: str
    connected: bool
    # The journal has been opened, so that reading it cannot get in the way of that.
    journal_open: bool
    # Cycles in each of DURATION_BUCKETS, and their seconds in all.
    durations: tuple[int, ...]
    seconds_cycling: float
    expiries: Mapping[str, float]


class Observer:
    def __init__(self, status: Status) -> None:
        self._status = status
        self._cycled_at: float | None = None
        self._durations = [0] * (len(DURATION_BUCKETS) + 1)
        self._seconds_cycling = 0.0
        self._first_alive_at = status.alive_at
        # Wall seconds per second of the cycle's clock, which a simulated plant may speed up.
        self._paces: deque[float] = deque(maxlen=5)
        self._clock_moved: tuple[float, float] | None = None
        self._expiries: Mapping[str, float] = {}
        self._expiries_due = 0.0

    @contextmanager
    def listening(self) -> Iterator[None]:
        self._status.on_cycle.append(self._note_cycle)
        try:
            yield
        finally:
            self._status.on_cycle.remove(self._note_cycle)

    def _note_cycle(self, seconds: float) -> None:
        """All that monitoring adds to a cycle. It takes no lock."""
        self._cycled_at = now = time.monotonic()
        self._durations[bisect_left(DURATION_BUCKETS, seconds)] += 1
        self._seconds_cycling += seconds
        clock = self._status.cycle_time
        then, before = self._clock_moved or (now, clock)
        if clock > before:
            self._paces.append((now - then) / (clock - before))
        if clock != before or self._clock_moved is None:
            self._clock_moved = now, clock

    def stopped(self) -> str:
        silence = time.monotonic() - self._status.alive_at
        if silence > self._status.patience:
            return f"the agent's cycle has been stuck for {format_duration(silence)}"
        return ""

    def stale(self) -> str:
        status = self._status
        if stopped := self.stopped():
            return stopped
        if (decision := status.decision).mode is Mode.DISCONNECTED:
            return WATCHING if status.endpoint else decision.reason
        if not status.endpoint:
            return "the connection to the plant is closed"
        if self._cycled_at is None:
            return "no cycle has finished yet"
        file = status.setup.file
        pace = max(self._paces.copy(), default=1.0) if file.cycle.clock else 1.0
        age = time.monotonic() - self._cycled_at
        if age > STALE_AFTER_CYCLES * pace * file.cycle.period + file.plant.timeout:
            cause = ": the plant's clock has stopped or slowed" if file.cycle.clock else ""
            return f"no cycle for {format_duration(age)}{cause}"
        return ""

    def snapshot(self) -> Snapshot:
        stopped, stale, live = self.stopped(), self.stale(), self._status
        # The cycle adds to these two in place; it replaces every other field whole.
        status = replace(live, writes=live.writes.copy(), reloads=live.reloads.copy())
        return Snapshot(
            status=status,
            stopped=stopped,
            stale=stale,
            connected=bool(status.endpoint),
            journal_open=status.cycles > 0 or status.alive_at != self._first_alive_at,
            durations=tuple(self._durations),
            seconds_cycling=self._seconds_cycling,
            expiries=self._certificates(),
        )

    def _certificates(self) -> Mapping[str, float]:
        """Read again now and then, since they can be renewed while the agent runs."""
        if time.monotonic() >= self._expiries_due:
            self._expiries_due = time.monotonic() + CERTIFICATES_EVERY
            # While a file is being replaced, the dates last seen are still those in use.
            with suppress(BadInput):
                self._expiries = certificate_expiries(self._status.setup.file.plant)
        return self._expiries
