"""Getting to know a model in a few calls: its time, its noise, and its memory of the last call."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np

from selfopt.core.kernel import Array
from selfopt.models.outputs import NoSteadyState

MOST_REPEATS = 10
# Unevenly spaced, so that the steps of a rounded or bisected result cannot look like a line.
_PLACES = np.array([0.0, 0.11, 0.27, 0.36, 0.53, 0.61, 0.77, 0.92, 1.0])
_DEGREE = 4
# Shares of the excursion. Over the first a smooth model is a quartic to within rounding.
_SHORT, _LONG = 0.03, 0.6
# A call has settled once it is this close to its limit, as a share of the move before it.
_SETTLED = 2e-4
_ROUNDING = 1e-12
MOST_CALLS = 5 + MOST_REPEATS + 2 * len(_PLACES)


class Behaviour(NamedTuple):
    seconds: float
    # The share of the previous answer that is left in the next; 0 without memory.
    memory: float
    # The calls in a row at one point that make an answer settle.
    repeats: int
    # What this knowledge cost.
    calls: int
    # Of each output: its value, the standard deviation of its noise, and how far it moved.
    level: Array
    noise: Array
    change: Array

    @property
    def settled_within(self) -> Array:
        return np.asarray(
            0.1 * _SETTLED * self.change + 4 * self.noise + _ROUNDING * np.abs(self.level)
        )

    def as_values(self) -> Array:
        return np.concatenate([self[:4], self.level, self.noise, self.change])

    @classmethod
    def from_values(cls, values: Array) -> Self:
        seconds, memory, repeats, calls = values[:4].tolist()
        return cls(seconds, memory, int(repeats), int(calls), *np.split(values[4:], 3))


def probe(
    model: Callable[[Array], Array], x: Array, excursion: Array, direction: Array
) -> Behaviour:
    """Goes from `x` by `excursion` and back, then along a short part of `direction`."""
    times = []

    def timed(point: Array) -> Array:
        began = time.perf_counter()
        try:
            return model(point)
        finally:
            times.append(time.perf_counter() - began)

    first = away = timed(x)
    for share in (1.0, 0.2, 0.04):
        with suppress(NoSteadyState):
            away = timed(x + share * excursion)
            break
    rounding = _ROUNDING * np.abs(first)
    back = _until_settled(timed, x, first, np.abs(away - first), rounding)
    noise, along = _line_noise(timed, x, _SHORT * direction, back[-1])
    change = np.maximum(np.abs(away - back[-1]), along / _SHORT)
    # An output that moves in coarse steps stands still over a short line.
    if ((along == 0) & (change > 0)).any() and not along[0]:
        wide, along = _line_noise(timed, x, _LONG * direction, back[-1])
        noise = np.maximum(noise, wide)
    errors = np.abs(np.array(back) - back[-1])
    # Memory fades steadily, where noise would make the repeats scatter.
    remembers = (errors[0] > 6 * noise + rounding) & (change > errors[0])
    memory, repeats = 0.0, 1
    if remembers.any():
        shares = errors[:, remembers] / change[remembers]
        memory = float(np.median(shares[0]))
        repeats += int((np.median(shares, axis=1) > _SETTLED).sum())
    if (errors[0] <= rounding).all():  # a solver that stays wherever its tolerance let it stop
        noise = np.maximum(noise, np.abs(back[-1] - first))
    # Along the line, memory alone leaves this much scatter.
    noise[noise <= rounding + memory * along] = 0.0
    return Behaviour(float(np.median(times)), memory, repeats, len(times), back[-1], noise, change)


def _until_settled(
    model: Callable[[Array], Array], x: Array, first: Array, move: Array, rounding: Array
) -> list[Array]:
    """The answers at `x`, repeated for as long as they converge."""
    answers, before = [model(x)], np.inf
    if (np.abs(answers[0] - first) <= rounding).all():
        return answers
    for _ in range(MOST_REPEATS):
        answers.append(model(x))
        step = np.abs(answers[-1] - answers[-2])
        shares = (step / np.maximum(move, rounding + 1e-300))[step > rounding]
        size = float(np.median(shares)) if len(shares) else 0.0
        if size < _SETTLED / 4 or size > 0.9 * before:
            break
        before = size
    return answers


def _line_noise(
    model: Callable[[Array], Array], x: Array, line: Array, at_x: Array
) -> tuple[Array, Array]:
    """Each output's scatter about a quartic along the line, and the span of its values.

    This is the idea of ECNoise (Moré and Wild, 2011), with a fit in place of a difference table.
    """
    found = {0.0: at_x}
    for place in _PLACES[1:].tolist():
        with suppress(NoSteadyState):
            found[place] = model(x + place * line)
    changes = np.array(list(found.values())) - at_x
    if (spare := len(found) - _DEGREE - 1) < 1:
        return np.zeros(len(at_x)), np.ptp(changes, axis=0)
    basis = np.linalg.qr(np.vander(2 * np.array(list(found)) - 1, _DEGREE + 1))[0]
    misses = changes - basis @ (basis.T @ changes)
    return np.sqrt((misses**2).sum(axis=0) / spare), np.ptp(changes, axis=0)
