"""The saving and its interval, from pairs of blocks.

Cycles are strongly correlated, so each pair gives just one number: its mean cost off, less that on.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from selfopt.benefit.blocks import BlockMeans, Pair
from selfopt.benefit.student import t_factor
from selfopt.control.trial import FEWEST_PAIRS

CONFIDENCE = 0.9
# Stricter for a doubt about the trial itself, so that few sound trials are called in question.
_CONFIDENCE_OF_DOUBT = 0.99
# The chance with which a longer trial should be able to tell a saving of the size that was seen.
_POWER = 0.8


class Estimate(NamedTuple):
    value: float
    standard_error: float
    degrees_of_freedom: int

    def interval(self, confidence: float = CONFIDENCE) -> tuple[float, float]:
        t = t_factor(confidence, self.degrees_of_freedom)
        return self.value - t * self.standard_error, self.value + t * self.standard_error

    @property
    def beyond_doubt(self) -> bool:
        low, high = self.interval(_CONFIDENCE_OF_DOUBT)
        return low > 0 or high < 0


def at_equal_loads(
    differences: Sequence[float], load_differences: Sequence[Sequence[float]]
) -> Estimate | None:
    """The intercept of a least-squares fit: the difference if both blocks had the same loads.

    None if there are too few pairs, or if the loads changed just as the optimiser was switched.
    """
    d, count = np.array(differences), len(differences)
    if count < FEWEST_PAIRS:
        return None
    loads = np.array(load_differences).reshape(count, -1)
    sizes = np.linalg.norm(loads, axis=0)
    # An orthonormal basis, so that a load that is constant, or a copy of another, costs nothing.
    U, singular, _ = np.linalg.svd(loads[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
    U = U[:, singular > 1e-8]
    ones = 1 - U @ U.sum(axis=0)
    if count < FEWEST_PAIRS + U.shape[1] or (weight := ones @ ones) < 1e-8:
        return None
    rest = d - U @ (U.T @ d)
    value, freedom = ones @ rest / weight, count - 1 - U.shape[1]
    variance = np.sum((rest - value * ones) ** 2) / freedom
    return Estimate(float(value), math.sqrt(variance / weight), freedom)


def _difference(first: float, second: float) -> float:
    """The means of a constant differ by rounding, which must not be fitted."""
    return 0.0 if math.isclose(first, second, rel_tol=1e-9) else first - second


def load_differences(pair: Pair) -> list[float]:
    loads = pair.off.loads.items()
    return [_difference(mean.value, pair.on.loads[name].value) for name, mean in loads]


def measured_saving(pairs: Sequence[Pair]) -> Estimate | None:
    differences = [pair.off.cost.value - pair.on.cost.value for pair in pairs]
    return at_equal_loads(differences, [load_differences(pair) for pair in pairs])


def pairs_needed(saving: Estimate, pairs: int) -> int | None:
    """To tell a saving of this size from none, at this scatter. None if it is next to nothing."""
    z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2) + NormalDist().inv_cdf(_POWER)
    if z * saving.standard_error >= 100 * abs(saving.value):
        return None
    return max(math.ceil(pairs * (z * saving.standard_error / saving.value) ** 2), pairs + 2)


def unsettled(blocks: Sequence[BlockMeans], saving: Estimate) -> float | None:
    """How much the cost still moves within the scored parts after a switch, if clearly enough."""
    switched = [b for a, b in pairwise(blocks) if a.block.on != b.block.on and not b.flaw]
    for on in (True, False):
        alike = [means for means in switched if means.block.on == on]
        growth = [_difference(*means.cost.halves) for means in alike]
        loads = [[_difference(*load.halves) for load in means.loads.values()] for means in alike]
        found = at_equal_loads(growth, loads)
        least = max(saving.standard_error / 2, 0.02 * abs(saving.value))
        if found and found.beyond_doubt and abs(found.value) > least:
            return found.value
    return None


def follows_the_switch(pairs: Sequence[Pair]) -> list[str]:
    """The loads that are higher whenever the optimiser is on, or lower. They are no true loads."""
    columns = zip(*map(load_differences, pairs), strict=True)
    shifts = (at_equal_loads(column, [[] for _ in pairs]) for column in columns)
    named = zip(pairs[0].off.loads, shifts, strict=True)
    return [name for name, shift in named if shift and shift.beyond_doubt]
