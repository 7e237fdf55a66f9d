"""How many nodes go into one request: fewer after a refusal, and more again in time."""

import time

# Seconds until a larger size is tried again: one that the server has taken before, so that it was
# probably just busy; and one that it never has, for which each refusal doubles the wait.
SOON, LATER, LATEST = 1.0, 8.0, 300.0


class BatchSize:
    def __init__(self, most: int) -> None:
        self._most = self._size = most
        self._largest_taken = 0
        self._changed, self._patience = 0.0, LATER

    def now(self) -> int:
        if self._size < self._most:
            waited = time.monotonic() - self._changed
            if self._size < self._largest_taken and waited >= SOON:
                self._size, self._changed = self._largest_taken, time.monotonic()
            elif waited >= self._patience:
                self._size, self._patience = self._most, min(2 * self._patience, LATEST)
        return self._size

    def taken(self, size: int) -> None:
        self._largest_taken = max(self._largest_taken, size)

    def refused(self, size: int) -> None:
        self._size, self._changed = size // 2, time.monotonic()
