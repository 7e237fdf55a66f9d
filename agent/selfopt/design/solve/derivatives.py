"""Gains and curvature at a point, by finite differences whose steps are checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from selfopt.core.kernel import Array
from selfopt.design.solve.problem import difference_weights

# Shares of a variable's scale.
_STEPS = (1e-2, 2.5e-3, 6e-4, 1.5e-4, 4e-5)
# Two steps whose results agree this well need no smaller one.
_AGREED = 1e-5
# A change in a quantity below this share of its value is rounding.
_ROUNDING = 200 * np.finfo(float).eps

# The quantities at each of some moves away from the point; None where there is no steady state.
Sampler = Callable[[list[Array]], list[Array | None]]


class CannotVary(Exception):
    """No step in these variables gave a steady state."""

    def __init__(self, *variables: int) -> None:
        self.variables = variables


@dataclass(frozen=True)
class Differences:
    """Differences along one variable, with the step that proved best."""

    variable: int
    offsets: tuple[float, float]
    changes: Array  # 2 × quantities
    first: Array
    second: Array
    # The relative change in the result when the step is four times as long.
    gain_doubt: float = 0.0
    curvature_doubt: float = 0.0


@dataclass(frozen=True)
class Differencer:
    sample: Sampler
    values: Array  # of the quantities at the point
    cost_row: int
    # Of each quantity when gains are compared: 1 / error for a measurement, otherwise 0.
    weights: Array
    scale: Array
    # How far each variable may go down (negative) and up.
    room: tuple[Array, Array]

    def axes(self, variables: Sequence[int], curved: bool) -> list[Differences]:
        """Tries a ladder of steps on each variable; on one side only, if the other fails."""
        found: dict[int, Differences] = {}
        for sides in ((-1, 1), (1, 2), (-1, -2)):
            trials = [
                (variable, (sides[0] * h, sides[1] * h))
                for variable in variables
                if variable not in found
                for h in np.array(_STEPS) * self.scale[variable]
                if all(self.room[0][variable] <= s * h <= self.room[1][variable] for s in sides)
            ]
            moves = [self._move({v: offset}) for v, offsets in trials for offset in offsets]
            sampled = self.sample(moves) if moves else []
            ladders: dict[int, list[Differences]] = {}
            for (variable, offsets), a, b in zip(trials, sampled[::2], sampled[1::2], strict=True):
                if a is not None and b is not None:
                    ladders.setdefault(variable, []).append(self._axis(variable, offsets, a, b))
            found |= {v: self._best(rungs, curved) for v, rungs in ladders.items() if rungs[1:]}
        if missing := [variable for variable in variables if variable not in found]:
            raise CannotVary(missing[0])
        return [found[variable] for variable in variables]

    def hessian(self, axes: list[Differences]) -> Array:
        pairs = list(combinations(range(len(axes)), 2))
        mixed = self.mixed([(axes[i], axes[j]) for i, j in pairs])
        hessian = np.diag([axis.second[self.cost_row] for axis in axes])
        for (i, j), value in zip(pairs, mixed, strict=True):
            hessian[i, j] = hessian[j, i] = value
        return hessian

    def mixed(self, pairs: list[tuple[Differences, Differences]]) -> list[float]:
        """The cost's second derivative by each pair of variables."""
        moves = [
            self._move({p.variable: a, q.variable: b})
            for p, q in pairs
            for a in p.offsets
            for b in q.offsets
        ]
        sampled = self.sample(moves) if moves else []
        if any(values is None for values in sampled):
            sampled = self.sample(moves)  # a simulator that fails now and then
        row, results = self.cost_row, []
        for index, (p, q) in enumerate(pairs):
            corners = [v[row] for v in sampled[4 * index : 4 * index + 4] if v is not None]
            if len(corners) < 4:
                raise CannotVary(p.variable, q.variable)
            joint = np.reshape(corners, (2, 2)) - self.values[row]
            joint -= p.changes[:, row, None] + q.changes[None, :, row]
            joint[np.abs(joint) <= _ROUNDING * abs(self.values[row])] = 0.0
            left, right = difference_weights(*p.offsets)[0], difference_weights(*q.offsets)[0]
            results.append(float(left @ joint @ right))
        return results

    def _move(self, offsets: dict[int, float]) -> Array:
        move = np.zeros(len(self.scale))
        move[list(offsets)] = list(offsets.values())
        return move

    def _axis(self, variable: int, offsets: tuple[float, float], a: Array, b: Array) -> Differences:
        changes = np.array([a, b]) - self.values
        rounding, h = _ROUNDING * np.abs(self.values), abs(offsets[0])
        first, second = (weights @ changes for weights in difference_weights(*offsets))
        first[np.abs(first) * h <= rounding] = 0.0
        second[np.abs(second) * h * h <= rounding] = 0.0
        return Differences(variable, offsets, changes, first, second)

    def _best(self, ladder: list[Differences], curved: bool) -> Differences:
        """Long steps suffer from curvature and short ones from noise; between, they agree."""
        row, checked = self.cost_row, []
        for long, short in pairwise(ladder):
            gain = _difference(long.first * self.weights, short.first * self.weights)
            curvature = _difference(long.second[row], short.second[row]) if curved else 0.0
            if curved and long.second[row] == 0 and ladder[0].second[row] != 0:
                curvature = 1.0  # two results that are both lost in rounding do not agree
            fields = (short.variable, short.offsets, short.changes, short.first, short.second)
            checked.append(Differences(*fields, gain, curvature))
            if max(gain, curvature) < _AGREED:
                break
        return min(checked, key=lambda axis: max(axis.gain_doubt, axis.curvature_doubt))


def _difference(a: Array, b: Array) -> float:
    size = max(np.linalg.norm(a), np.linalg.norm(b))
    return float(np.linalg.norm(a - b) / size) if size else 0.0
