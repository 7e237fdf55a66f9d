"""The constrained optimum of one scenario, by sequential quadratic programming."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize, nnls

from selfopt.core.kernel import Array
from selfopt.design.solve.problem import Local, ScenarioModel, Solution
from selfopt.models.outputs import NoSteadyState

# Distances from a limit, as a share of the inputs' scale.
ACTIVE_WITHIN = 1e-6
_QUICK_TOLERANCE = 1e-6
_QUICK_ROUNDS = 3
# In finite-difference steps: a quick descent ends with a Newton step no longer than this.
_NEWTON_STEP_LEFT = 0.5
# Of the scaled gradient that the active limits do not account for: the first in square roots of
# the tolerance.
_STATIONARY, _NEARLY_STATIONARY = 10.0, 1e-3
# Each round rescales and restarts. The late ones change the step, for sharp or noisy models.
_STEP_STRETCH_BY_ROUND = (1.0, 1.0, 1.0, 0.1, 30.0, 30.0)
# Shares of the inputs' scale.
_FAR, _SHORT, _SHORT_STEPS = 0.25, 0.08, 12
_SPARE_STARTS = 6
_FAILED_COST = 1e10


@dataclass(frozen=True)
class Optimise:
    d: Array
    start: Array
    # The curvature near `start`, if known. It saves most of the model calls.
    Juu: Array | None = None
    back_off: bool = True
    # With one input, a Newton step this short ends the search.
    last_step: float = 0.0

    def same_as(self, other: object) -> bool:
        return (
            isinstance(other, Optimise)
            and (other.Juu is None, other.back_off) == (self.Juu is None, self.back_off)
            and np.array_equal(other.d, self.d)
            and np.array_equal(other.start, self.start)
        )

    def run(self, plant: ScenarioModel) -> Solution:
        search = _Search(plant, self.back_off, self.last_step)
        result = None
        for u in _starts(plant, self.start):
            try:
                plant(u)
                found = search.from_start(u, self.Juu)
            except NoSteadyState:
                continue
            if found.status == "ok":
                return search.second_opinion(u, found)
            if result is not None:  # two starts have failed: more seldom help
                break
            result = found
        if result is None and (broken := " and ".join(map(str, plant.never_met()))):
            # Each search was drawn to where the model fails, and met the limits nowhere on its way.
            reason = f"no inputs were found that give {broken}; {plant.last_failure}"
            return Solution("infeasible", reason)
        return result or Solution("failed", plant.last_failure)


def _starts(plant: ScenarioModel, first: Array) -> Iterator[Array]:
    problem = plant.problem
    yield first
    spread = np.random.default_rng(0).uniform(-0.5, 0.5, (_SPARE_STARTS // 2, len(first)))
    for reach, direction in zip(np.geomspace(0.1, 1, len(spread)), spread, strict=True):
        for sign in (1, -1):
            move = sign * reach * direction * problem.scale
            yield np.clip(first + move, problem.low, problem.high)


class _Search:
    def __init__(self, plant: ScenarioModel, back_off: bool, last_step: float) -> None:
        self.last_step = last_step
        self.plant, self.problem = plant, plant.problem
        limits = self.problem.limits
        self.rows = [limit.row for limit in limits]
        self.signs = np.array([limit.sign for limit in limits])
        self.bounds = np.array([limit.target if back_off else limit.bound for limit in limits])
        self.stretch = 1.0
        # A point and the second derivatives there. With them, one model call gives each slope.
        self.known_curvature: tuple[Array, Array] | None = None

    def from_start(self, u: Array, Juu: Array | None) -> Solution:
        if Juu is not None:
            u, interior = self.quick_descent(u, Juu)
            if interior:
                return interior
        nearly = None
        for self.stretch in _STEP_STRETCH_BY_ROUND:
            u = self.descend(self.off_a_ridge(u), *self.scaling(u))
            slack = self.slack(u) / self.reach(u)
            if slack.min() < -ACTIVE_WITHIN:
                continue
            active = np.flatnonzero(slack < ACTIVE_WITHIN)
            found = Solution("ok", values=self.plant(u), active=tuple(active.tolist()))
            residual = self.unexplained_gradient(u, active)
            if residual < _STATIONARY * np.sqrt(self.problem.tolerance) or (
                nearly and residual < _NEARLY_STATIONARY
            ):
                return found
            if residual < _NEARLY_STATIONARY:
                nearly = found
        return nearly or self.failure(slack)

    def second_opinion(self, start: Array, found: Solution) -> Solution:
        """A long step can leap to another valley, such as a plant that is shut down.

        If the search ended far away and at a higher cost, it is repeated in short steps.
        """
        assert found.values is not None
        row, scale, u = self.problem.cost_row, self.problem.scale, start
        far = (np.abs(found.values[: len(u)] - u) > _FAR * scale).any()
        if not far or found.values[row] <= self.plant(u)[row]:
            return found
        with suppress(NoSteadyState):
            for _ in range(_SHORT_STEPS):
                self.stretch, before = 1.0, u
                u = self.descend(u, *self.scaling(u), _QUICK_TOLERANCE, _SHORT * scale)
                if (np.abs(u - before) < 0.99 * _SHORT * scale).all():
                    break
            other = self.from_start(u, None)
            if other.values is not None and other.values[row] < found.values[row]:
                return other
        return found

    def quick_descent(self, u: Array, Juu: Array) -> tuple[Array, Solution | None]:
        """Where it ends, and the optimum if that is one, clear of all limits and failures."""
        row, step = self.problem.cost_row, self.problem.step
        for attempt in range(_QUICK_ROUNDS + 1):
            first, second = self.derivatives(u)
            ratio = second[row] / np.diag(Juu)
            clear = (self.slack(u) / self.reach(u)).min() > 100 * ACTIVE_WITHIN
            if not clear or self.plant.last_failure or ratio.min() < 0.2 or ratio.max() > 5:
                break  # the reference's curvature says little about this place
            local = Local(first, second, Juu * np.sqrt(np.outer(ratio, ratio)))
            T = np.linalg.inv(np.linalg.cholesky(local.Juu)).T
            newton = -T @ T.T @ first[row]
            allowed = np.maximum(_NEWTON_STEP_LEFT * step, self.last_step)
            if (np.abs(newton) < allowed).all():
                values = self.plant(u) + local.change(newton, row)
                values[: len(u)] = end = u + newton
                if ((self.signs * (values[self.rows] - self.bounds)) > 0).all():
                    slopes = first + second * newton
                    slopes[row] = 0.0
                    return end, Solution("ok", values=values, local=local._replace(first=slopes))
                break
            if attempt < _QUICK_ROUNDS - 1 and np.abs(newton).max() < 20 * self.last_step:
                u = self.inside(u + newton)
                continue
            if attempt < _QUICK_ROUNDS:
                # The fall in cost that lies ahead, which makes the tolerance a relative one.
                fall = float(np.sum((first[row] @ T) ** 2))
                self.known_curvature = (u, second)
                tolerance = 1e-2 if attempt else _QUICK_TOLERANCE
                u = self.descend(u, T * np.sqrt(fall), fall, tolerance)
                self.known_curvature = None
        return u, None

    def failure(self, slack: Array) -> Solution:
        if broken := [str(self.problem.limits[i]) for i in np.flatnonzero(slack < -ACTIVE_WITHIN)]:
            return Solution("infeasible", f"no inputs were found that give {' and '.join(broken)}")
        cause = self.plant.last_failure or "if the model is noisy, give each input a larger step"
        return Solution("failed", f"the search for the optimum stalled; {cause}")

    def derivatives(self, u: Array) -> tuple[Array, Array]:
        """Of every quantity, first and second, along each input."""
        step = self.problem.step
        if self.known_curvature and (u + step <= self.problem.high).all():
            origin, second = self.known_curvature
            if not np.array_equal(u, origin):
                changes = np.array([self.plant(u + move) for move in np.diag(step)]) - self.plant(u)
                return changes.T / step - second * step / 2, second
        both = np.array([self.plant.differences(u, i, self.stretch) for i in range(len(u))])
        return both[:, 0].T, both[:, 1].T

    def slack(self, u: Array) -> Array:
        values = self.plant(self.inside(u)).copy()
        values[: len(u)] = u
        return np.asarray(self.signs * (values[self.rows] - self.bounds))

    def normals(self, u: Array) -> Array:
        return np.asarray(self.signs[:, None] * self.derivatives(u)[0][self.rows])

    def reach(self, u: Array) -> Array:
        """How far a large move in the inputs takes each limited variable."""
        reach = np.linalg.norm(self.normals(u) * self.problem.scale, axis=1)
        return np.asarray(np.maximum(reach, 1e-6 * np.where(self.bounds, np.abs(self.bounds), 1)))

    def inside(self, u: Array) -> Array:
        low, high, snap = self.problem.low, self.problem.high, 1e-10 * self.problem.scale
        return np.where(u < low + snap, low, np.where(u > high - snap, high, u))

    def scaling(self, u: Array) -> tuple[Array, float]:
        """Units of the inputs and of the cost in which slope and curvature are at most about 1."""
        scale, row = self.problem.scale, self.problem.cost_row
        first, second = self.derivatives(u)
        curvature = np.abs(second[row]) * scale**2
        floor = 1e-7 * abs(self.plant(u)[row])  # below it, rounding rules
        telling = curvature[curvature > floor]
        slope = np.abs(first[row]) * scale
        cost_scale = max(slope.max(), 0.1 * telling.min() if telling.size else 0.0, floor) or 1.0
        return np.diag(scale / np.sqrt(np.maximum(curvature / cost_scale, 1.0))), float(cost_scale)

    def off_a_ridge(self, u: Array) -> Array:
        """A start on a maximum or saddle has no slope to follow, so step off it."""
        first, second = self.derivatives(u)
        row, nudge = self.problem.cost_row, 1e-2 * self.problem.scale
        return self.inside(u + nudge * (np.abs(first[row]) < -1e-3 * second[row] * nudge))

    def unexplained_gradient(self, u: Array, active: np.ndarray) -> float:
        T, cost_scale = self.scaling(u)
        gradient = self.derivatives(u)[0][self.problem.cost_row] @ T / cost_scale
        if not len(active):
            return float(np.linalg.norm(gradient))
        return float(nnls((self.normals(u)[active] @ T).T, gradient)[1])

    def descend(
        self,
        origin: Array,
        T: Array,
        cost_scale: float,
        tolerance: float | None = None,
        within: Array | None = None,
    ) -> Array:
        """One run of SLSQP in the variables z, where u = origin + T z."""
        row, reach = self.problem.cost_row, self.reach(origin)
        base, reached = self.plant(origin)[row], origin

        def cost(z: Array) -> float:
            try:
                return float(self.plant(self.inside(origin + T @ z))[row] - base) / cost_scale
            except NoSteadyState:
                return _FAILED_COST  # the line search then backs away

        def gradient(z: Array) -> Array:
            nonlocal reached
            u = self.inside(origin + T @ z)
            slopes = self.derivatives(u)[0][row]
            reached = u
            return np.asarray(slopes @ T / cost_scale)

        def slack(z: Array) -> Array:
            try:
                return self.slack(origin + T @ z) / reach
            except NoSteadyState:
                return np.zeros(len(reach))

        def normals(z: Array) -> Array:
            return self.normals(self.inside(origin + T @ z)) @ T / reach[:, None]

        room = None if within is None else within / np.diag(T)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                result = minimize(
                    cost,
                    np.zeros(len(origin)),
                    jac=gradient,
                    method="SLSQP",
                    bounds=None if room is None else np.column_stack([-room, room]),
                    constraints={"type": "ineq", "fun": slack, "jac": normals},
                    options={
                        "ftol": tolerance or self.problem.tolerance,
                        "maxiter": 40 + 10 * len(origin),
                    },
                )
            u = self.inside(origin + T @ result.x)
            self.plant(u)
        except NoSteadyState:
            return reached
        return u
