"""A tag's stored points."""

import dataclasses
from collections import Counter
from functools import cached_property

import numpy as np

from selfopt.history.record import Floats, History

FEW, MANY = 30, 100  # points


@dataclasses.dataclass
class Points:
    """One tag's good samples."""

    t: Floats
    y: Floats

    @cached_property
    def steps(self) -> Floats:
        return np.diff(self.t)

    @cached_property
    def moves(self) -> Floats:
        return np.abs(np.diff(self.y))

    @cached_property
    def exceptions(self) -> Floats:
        """The moves, less those stored only because the longest time had passed."""
        steps, moves = self.steps, self.moves
        if not len(steps):
            return moves
        timed = steps >= 0.98 * (self.heartbeat or steps.max())
        timed[-1] |= len(steps) > 5  # an export may end with the value at its end
        return np.asarray(moves[~timed | (moves >= moves[~timed].min(initial=np.inf))])

    @cached_property
    def heartbeat(self) -> float | None:
        """The time after which the historian stores a point even if nothing has changed."""
        unmoved = self.moves <= 0.25 * np.ptp(self.y) if np.ptp(self.y) else self.moves == 0
        minutes = np.round(self.steps[unmoved] / 60)
        long = minutes[(minutes >= 10) & (minutes % 5 == 0) & (minutes * 6 >= self.steps.min())]
        for length, count in sorted(Counter(long.tolist()).items(), reverse=True):
            if count >= 2 + (length % 60 > 0) and count >= 2 * (minutes > length).sum():
                return float(length * 60)
        return None


def samples(history: History, tag: str) -> tuple[Floats, Floats]:
    t, y = history.good_samples(tag)
    return t, np.clip(y, -1e100, 1e100)


def last_digit(y: Floats) -> float:
    """The step to which the values were rounded when they were written, or 0."""
    head = y[:1000]
    return next((10.0**-n for n in range(10) if np.array_equal(head.round(n), head)), 0.0)


def scan_of(points: Points) -> float:
    """The period at which the tag was read: the steps are multiples of it."""
    if not len(points.steps):
        return np.inf
    common = float(np.gcd.reduce(np.round(points.steps * 1000).astype(np.int64))) / 1000
    shortest = float(points.steps.min())
    return common if common > 1 and len(points.steps) > 3 else shortest
