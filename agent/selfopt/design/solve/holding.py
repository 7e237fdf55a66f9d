"""The steady state that feedback reaches when it holds some combinations of quantities."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from selfopt.core.kernel import Array
from selfopt.design.solve.problem import ScenarioModel, Solution
from selfopt.models.outputs import NoSteadyState

_MAX_ITERATIONS = 60
_STEP_FRACTIONS = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01)


class Equations(NamedTuple):
    """A values[rows] = target, to be met by the inputs `moved`."""

    rows: list[int]
    A: Array
    target: Array
    moved: list[int]
    # Of the left side, by the moved inputs, at the reference: the solver's first guess.
    jacobian: Array

    def residual(self, values: Array) -> Array:
        return np.asarray(self.A @ values[self.rows] - self.target)


@dataclass(frozen=True)
class Evaluate:
    d: Array
    u: Array

    def run(self, plant: ScenarioModel) -> Solution:
        try:
            return Solution("ok", values=plant(self.u))
        except NoSteadyState as error:
            return Solution("failed", str(error))


@dataclass(frozen=True)
class Hold:
    d: Array
    # Tried in turn. They also give the inputs that are not moved.
    starts: tuple[Array, ...]
    equations: Equations
    # On the moved inputs, as a share of their scale.
    tolerance: float
    # If given, the last equations are c = 0 with H Gy = I. When one of their inputs meets a limit,
    # the others minimise cᵀ Juu c, as the agent makes them do.
    Juu: Array | None = None

    def run(self, plant: ScenarioModel) -> Solution:
        results = []
        for start in self.starts:
            try:
                results.append(self._from(plant, start))
            except NoSteadyState as error:
                results.append(Solution("infeasible", f"no steady state: {error}"))
            if results[-1].values is not None:
                return results[-1]
        return results[0]

    def _from(self, plant: ScenarioModel, u: Array) -> Solution:
        problem, equations = plant.problem, self.equations
        free = equations.moved[-len(self.Juu) :] if self.Juu is not None else []
        resting: list[int] = []
        while True:
            u, solved = meet(plant, u, self._without(resting), self.tolerance)
            if solved:
                names = ", ".join(problem.inputs[i] for i in resting)
                if resting:
                    return Solution("limited", f"{names} rests on a limit", plant(u))
                return Solution("ok", values=plant(u))
            on_limit = [i for i in equations.moved if u[i] in (problem.low[i], problem.high[i])]
            if not (stuck := [i for i in on_limit if i in free and i not in resting]):
                break
            resting += stuck
        if on_limit:
            return Solution("infeasible", f"{problem.inputs[on_limit[0]]} would pass its limit")
        cause = f"; {plant.last_failure}" if plant.last_failure else ""
        return Solution("infeasible", f"no steady state was found with these setpoints{cause}")

    def _without(self, resting: list[int]) -> Equations:
        if not resting or self.Juu is None:
            return self.equations
        rows, A, target, moved, jacobian = self.equations
        weights = np.eye(len(moved))
        weights[-len(self.Juu) :, -len(self.Juu) :] = self.Juu
        kept = [k for k, i in enumerate(moved) if i not in resting]
        W = weights[kept]
        return Equations(rows, W @ A, W @ target, [moved[k] for k in kept], W @ jacobian[:, kept])


def meet(
    plant: ScenarioModel, u: Array, equations: Equations, tolerance: float
) -> tuple[Array, bool]:
    """Broyden's method within the inputs' limits, with fresh derivatives whenever it stalls."""
    problem, moved = plant.problem, equations.moved
    residual = equations.residual(plant(u))
    if not moved:
        return u, True
    scale = problem.scale[moved]
    J, fresh = equations.jacobian * scale, False
    for _ in range(_MAX_ITERATIONS):
        try:
            inverse = np.asarray(np.linalg.inv(J), dtype=np.float64)
        except np.linalg.LinAlgError:
            inverse = np.full_like(J, np.nan)
        step = -inverse @ residual
        size = float(np.linalg.norm(step))
        if size < tolerance:
            return u, True
        trial = _line_search(plant, u, equations, inverse, _STEP_FRACTIONS if fresh else (1.0,))
        if trial is not None:
            taken = (trial - u)[moved] / scale
            u, before, residual = trial, residual, equations.residual(plant(trial))
            J, fresh = J + np.outer(residual - before - J @ taken, taken) / (taken @ taken), False
        elif fresh:
            # No step helps. That is success only if the rest is lost in the model's own noise.
            return u, bool((np.abs(step) * scale < 0.1 * problem.step[moved]).all())
        else:
            slopes = np.array([plant.differences(u, i)[0][equations.rows] for i in moved]).T
            J, fresh = equations.A @ slopes * scale, True
    return u, False


def _line_search(
    plant: ScenarioModel,
    u: Array,
    equations: Equations,
    inverse: Array,
    fractions: tuple[float, ...],
) -> Array | None:
    """A point from which the Newton step is shorter: a test that is free of the rows' units."""
    problem, moved = plant.problem, equations.moved
    step = -inverse @ equations.residual(plant(u))
    if not np.isfinite(step).all():
        return None
    for fraction in fractions:
        trial = u.copy()
        trial[moved] += fraction * step * problem.scale[moved]
        trial = np.clip(trial, problem.low, problem.high)
        try:
            remaining = np.linalg.norm(inverse @ equations.residual(plant(trial)))
        except NoSteadyState:
            continue
        if remaining < (1 - 1e-4) * np.linalg.norm(step):
            return trial
    return None
