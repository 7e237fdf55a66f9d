"""Keeping readers from costing the cycle anything much.

A thread of its own keeps slow readers out of the agent's loop. But Python's threads take turns, so
the port's use of the processor is bounded too.
"""

import time
from collections.abc import Callable

# The share of one core that the port may use, and the processor seconds it may save up.
SHARE, BURST = 0.1, 0.02
# An answer is served again for this many times as long as it took to make, up to so many seconds.
REUSE, OLDEST = 40, 2.0


class Budget:
    """Make it and use it on the thread that it limits."""

    def __init__(self) -> None:
        self._credit = BURST
        self._wall, self._used = time.monotonic(), time.thread_time()

    def owed(self) -> float:
        """The seconds for which the thread should now rest."""
        wall, used = time.monotonic(), time.thread_time()
        earned = SHARE * (wall - self._wall) - (used - self._used)
        self._credit = min(self._credit + earned, BURST)
        self._wall, self._used = wall, used
        return max(-self._credit / SHARE, 0.0)


class Reused:
    """One answer for all who ask at about the same time."""

    def __init__(self, make: Callable[[], bytes]) -> None:
        self._make = make
        self._answer, self._good_until = b"", 0.0

    def __call__(self) -> bytes:
        if time.monotonic() >= self._good_until:
            before = time.thread_time()
            self._answer = self._make()
            took = time.thread_time() - before
            self._good_until = time.monotonic() + min(REUSE * took, OLDEST)
        return self._answer
