"""The identification window: cycles averaged into samples, of which the oldest fall out."""

import math
from operator import add
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from selfopt.control.laws.isope.objective import Array

Vector = tuple[float, ...]


class Average(NamedTuple):
    """Means over one sampling interval. y is None if it was mostly bad or held."""

    number: int
    x: Vector
    y: Vector | None


class Sums(NamedTuple):
    """The good cycles of the interval that is not over yet, and the latest setpoints."""

    number: int
    latest: Vector
    cycles: int = 0
    x: Vector = ()
    y: Vector = ()


class Window(NamedTuple):
    samples: tuple[Average, ...] = ()
    sums: Sums | None = None


class Series(NamedTuple):
    """A window on an even grid, a row per sample. Rows of Y that are not `good` mean nothing."""

    X: Array
    Y: Array
    good: NDArray[np.bool_]


class Sampler(NamedTuple):
    seconds: float
    period: float
    capacity: int

    def add(self, window: Window, time: float, x: Vector, y: Vector | None) -> Window:
        """The window after one more cycle. y is None for a cycle that must stay out of the fit."""
        samples, sums = window
        # The allowance keeps rounding from moving a cycle on the boundary to the interval before.
        number = math.floor(time / self.seconds + 1e-6)
        if sums is None or number < sums.number:  # the clock was set back: the past is void
            samples, sums = (), Sums(number, x)
        elif number > sums.number:
            samples = (*samples, self._close(sums))
            oldest = number - self.capacity
            first = next((k for k, sample in enumerate(samples) if sample.number >= oldest), None)
            samples, sums = () if first is None else samples[first:], Sums(number, x)
        if y is None:
            return Window(samples, sums._replace(latest=x))
        if not sums.cycles:
            return Window(samples, Sums(number, x, 1, x, y))
        totals = tuple(map(add, sums.x, x)), tuple(map(add, sums.y, y))
        return Window(samples, Sums(number, x, sums.cycles + 1, *totals))

    def _close(self, sums: Sums) -> Average:
        if 2 * sums.cycles * self.period < self.seconds:
            return Average(sums.number, sums.latest, None)
        x, y = (tuple(total / sums.cycles for total in part) for part in (sums.x, sums.y))
        return Average(sums.number, x, y)


def enough(good: int, span: int) -> bool:
    """Whether so many good samples can stand for a span. A late cycle may leave one empty."""
    return good >= 3 and 2 * good > span


def as_series(samples: tuple[Average, ...], outputs: int, first_usable: int) -> Series:
    """Setpoints are taken to have stood still through any gap in the samples."""
    numbers = np.array([sample.number for sample in samples])
    grid = np.arange(numbers[0], numbers[-1] + 1)
    rows = np.searchsorted(numbers, grid, side="right") - 1
    measured = np.array([sample.y is not None for sample in samples])
    nothing = (0.0,) * outputs
    return Series(
        X=np.array([sample.x for sample in samples])[rows],
        Y=np.array([sample.y or nothing for sample in samples])[rows],
        good=measured[rows] & (numbers[rows] == grid) & (grid >= first_usable),
    )
