"""The DCS's side of the handshake: operator enable, the agent's active flag and the watchdog."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# An operator may enable an agent that is still starting. It gets this many watchdog times.
START_ALLOWANCE = 3


class WatchdogExpired(str):
    """The text of the event for loops that the watchdog shed. Its type is its code."""


class Handshake:
    """The timer is looked at when the DCS is, by `check`: nothing runs in the background."""

    def __init__(
        self, watchdog: float, clock: Callable[[], float], report: Callable[[str], None]
    ) -> None:
        self.enable = False
        self.active = False
        self.heartbeat = 0
        self.alive = False
        self._watchdog, self._clock, self._report = watchdog, clock, report
        self._deadline = math.inf

    @property
    def in_control(self) -> bool:
        return self.enable and self.alive

    def check(self) -> None:
        if self._clock() > self._deadline:
            reason = "the heartbeat stopped" if self.alive else "no heartbeat came"
            # A dead agent cannot clear its own flag, and its successor must not have to.
            self.alive = self.active = False
            self._deadline = math.inf
            self._shed(WatchdogExpired(f"loops shed: {reason}"))

    def set_enable(self, enable: bool) -> None:
        if enable == self.enable:
            return
        self.enable = enable
        self._report("agent enabled" if enable else "agent disabled")
        if not self.alive:
            allowance = START_ALLOWANCE * self._watchdog if enable else math.inf
            self._deadline = self._clock() + allowance

    def set_active(self, active: bool) -> None:
        if self.active and not active:
            self._shed("loops shed: Agent.Active fell")
        self.active = active

    def restart_timer(self) -> None:
        self.alive = True
        self._deadline = self._clock() + self._watchdog

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stops the timer of a live heartbeat, and then starts it afresh."""
        self._deadline = math.inf
        try:
            yield
        finally:
            self.restart_timer()

    def _shed(self, event: str) -> None:
        if self.enable:
            self.enable = False
            self._report(event)
