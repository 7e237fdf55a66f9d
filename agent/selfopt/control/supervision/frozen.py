"""Noticing a reading that was noisy in its own past and has stopped changing."""

from typing import NamedTuple

import numpy as np

from selfopt.core.kernel import Array, Mask

# A reading is frozen after this many times the longest of its recent pauses.
_PAUSES = 10.0
# White noise turns round at two changes in three. These many make a reading noisy.
_NOISY = 0.3
# What is remembered of the turns, and of the longest pause, at each change.
_TURNS_KEPT, _PAUSE_KEPT = 0.95, 0.99
_ROUNDING = 1e-7


class Liveliness(NamedTuple):
    """One entry for each reading. Times are in seconds."""

    value: Array
    change: Array  # the last one
    turns: Array
    still_for: Array
    pause: Array

    def frozen(self, least: Array) -> Mask:
        return (self.turns > _NOISY) & (self.still_for > np.maximum(_PAUSES * self.pause, least))


def unseen(count: int) -> Liveliness:
    return Liveliness(np.full(count, np.nan), *np.zeros((4, count)))


def watch(last: Liveliness, y: Array, elapsed: float, was_frozen: Mask) -> Liveliness:
    """`y` is NaN where there is no good reading."""
    change = y - last.value
    size = np.abs(change)
    moved = size > 0
    # Equal steps back and forth are a coarse converter's, which may rightly come to rest.
    turned = (change * last.change < 0) & (np.abs(change + last.change) > 0.01 * size)
    turned &= size > _ROUNDING * np.abs(y)
    waited = last.still_for + elapsed
    learnt = np.maximum(_PAUSE_KEPT * last.pause, waited)
    return Liveliness(
        y,
        np.where(moved, change, last.change),
        last.turns + (1 - _TURNS_KEPT) * (turned - moved * last.turns),
        np.where(size == 0, waited, ~moved * last.still_for),
        np.where(moved > was_frozen, learnt, last.pause),
    )
