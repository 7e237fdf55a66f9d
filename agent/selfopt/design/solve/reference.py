"""The nominal optimum, and the reduced plant that remains once its active limits are held."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import block_diag, qr

from selfopt.core.kernel import Array
from selfopt.design.solve.derivatives import CannotVary, Differencer, Differences
from selfopt.design.solve.holding import Equations, Evaluate, Hold
from selfopt.design.solve.optimum import Optimise
from selfopt.design.solve.problem import RELATIVE_STEP, Limit, Solution
from selfopt.design.solve.solver import Solver
from selfopt.design.solve.warm_starts import WarmStarts
from selfopt.design.study.scenarios import Scenarios, nominal_values, ranges
from selfopt.design.study.schema import Study

_STAGE = "Taking gains and curvature"
# Second differences need the held constraints met almost exactly.
_TIGHT = 1e-12
_DOUBTFUL = 0.02
# Least singular value, with rows and columns of unit length, of gains that count as independent.
_INDEPENDENT = 1e-7


def independent(gains: Array) -> bool:
    """Whether these rows tell all the columns' inputs apart, whatever the units of either."""
    for axis in (1, 0):
        lengths = np.linalg.norm(gains, axis=axis, keepdims=True)
        gains = gains / np.where(lengths > 0, lengths, 1.0)
    return bool(np.linalg.matrix_rank(gains, tol=_INDEPENDENT) == gains.shape[1])


def nominal_optimum(solver: Solver, d: Array, start: Array) -> tuple[Array, tuple[int, ...]]:
    """The quantities at the optimum, and the limits that are active there."""
    (point,) = solver.solve("Finding the nominal optimum", [Optimise(d, start)])
    if point.values is None:
        raise solver.study.fault(
            "constraints" if point.status == "infeasible" else "model",
            f"there is no optimum at the nominal disturbances: {point.reason}. "
            "Check the limits and constraints, or start nearer the optimum",
        )
    return point.values, point.active


@dataclass(frozen=True)
class Sensitivity:
    Gyd: Array  # quantities × disturbances
    Jud: Array  # free inputs × disturbances


class Reference:
    """The optimum at the nominal disturbances.

    An active input limit fixes that input. An active output constraint uses up one more input,
    which is solved for. `free` lists the inputs that remain; `Gy` and `Juu` are in those.
    """

    def __init__(
        self, solver: Solver, study: Study | None = None, start: Array | None = None
    ) -> None:
        """`study` may differ from the solver's in its disturbances' values and its settings."""
        self.solver, self.study, self.problem = solver, study or solver.study, solver.problem
        start = solver.start if start is None else start
        self.d = nominal_values(self.study)
        self.values, self.active = nominal_optimum(solver, self.d, start)
        self.count = len(self.problem.inputs)
        self.u = self.values[: self.count]
        self._warm_starts = WarmStarts(self.d, self.u)
        self.held: list[Limit] = [self.problem.limits[index] for index in self.active]
        self._held_outputs = [limit for limit in self.held if limit.row >= self.count]
        self.errors = np.zeros(len(self.values))
        for name, entry in self.study.measurements.items():
            (row,) = self.problem.rows([name])
            self.errors[row] = entry.error_at(self.values[row])
        try:
            self._open_axes = self._differencer(hold=False).axes(range(self.count), curved=True)
        except CannotVary as error:
            raise self._cannot_vary(error) from None
        # Of every quantity by every input, with nothing held.
        self.gains = np.array([axis.first for axis in self._open_axes]).T
        fixed = [limit.row for limit in self.held]
        self.used = self._inputs_for_constraints([i for i in range(self.count) if i not in fixed])
        self.free = [i for i in range(self.count) if i not in fixed and i not in self.used]
        self.free_names = [self.problem.inputs[i] for i in self.free]

    def _inputs_for_constraints(self, available: list[int]) -> list[int]:
        """The input that holds each active constraint: the study's choice, or the strongest."""
        limits = self._held_outputs
        named = [self.study.constraints[limit.name].input for limit in limits]
        chosen = [self.problem.inputs.index(name) for name in named if name]
        others = [i for i in available if i not in chosen]
        gains = self.gains[[limit.row for limit in limits]] * self.problem.scale
        gains /= np.maximum(np.linalg.norm(gains, axis=1, keepdims=True), 1e-300)
        spare: list[int] = []
        if None in named and others:
            rest = gains[:, others]
            rest = rest - gains[:, chosen] @ np.linalg.pinv(gains[:, chosen]) @ rest
            spare = [others[k] for k in qr(rest, pivoting=True)[2][: named.count(None)]]
        used = chosen + spare
        possible = len(set(used) & set(available)) == len(limits)
        if limits and not (possible and independent(gains[:, used])):
            raise self.study.fault(
                "constraints",
                f"the optimum lies on {', '.join(map(str, self.held))}, and these cannot all be "
                "held with one input each. Remove a constraint that repeats another, or change "
                "which input holds it",
            )
        pairs = iter(chosen), iter(spare)
        return [next(pairs[name is None]) for name in named]

    def equations(self, rows: list[int], A: Array, target: Array) -> Equations:
        """A values[rows] = target by the free inputs, with the active constraints held as well."""
        held = self._held_outputs
        rows = [limit.row for limit in held] + rows
        moved = self.used + (self.free if len(target) else [])
        A = block_diag(np.eye(len(held)), A)
        target = np.concatenate([[limit.target for limit in held], target])
        return Equations(rows, A, target, moved, A @ self.gains[np.ix_(rows, moved)])

    def on_held_limits(self, u: Array) -> Array:
        u = u.copy()
        for limit in self.held:
            if limit.row < self.count:
                u[limit.row] = limit.target
        return u

    def optima(self, stage: str, scenarios: Scenarios) -> list[Solution]:
        Juu = None if self.held or self.curvature_fault else self.Juu
        return self._warm_starts.solve(self.solver, stage, scenarios.d, Juu)

    def relative_curvature(self, best: Solution) -> float | None:
        """The cost's curvature at a scenario's optimum over that at the nominal one, if known."""
        if best.local is None or self.held:
            return None
        return float(np.mean(np.diag(best.local.Juu) / np.diag(self.Juu)))

    def back_off_cost(self) -> float | None:
        """What the back-offs cost at the nominal disturbances."""
        if not any(limit.back_off for limit in self.held):
            return None
        task = Optimise(self.d, self.u, back_off=False)
        (point,) = self.solver.solve("Pricing the back-off", [task])
        row = self.problem.cost_row
        return None if point.values is None else float(self.values[row] - point.values[row])

    def _differencer(self, hold: bool) -> Differencer:
        problem, count = self.problem, self.count
        hold = hold and bool(self._held_outputs)
        equations = self.equations([], np.zeros((0, 0)), np.zeros(0)) if hold else None

        def sample(moves: list[Array]) -> list[Array | None]:
            places = [(self.d + move[count:], self.u + move[:count]) for move in moves]
            tasks = [
                Hold(d, (u,), equations, _TIGHT) if equations else Evaluate(d, u) for d, u in places
            ]
            return [point.values for point in self.solver.solve(_STAGE, tasks, exact=True)]

        low, high = ranges(self.study)
        sizes = np.array([entry.magnitude or 0.0 for entry in self.study.disturbances.values()])
        low, high = (np.where(high > low, a, self.d + s * sizes) for a, s in ((low, -1), (high, 1)))
        # A step given in the study says that the model is noisy, so the whole ladder moves up.
        scale = np.minimum(problem.step / RELATIVE_STEP, 20 * problem.scale)
        centre = np.concatenate([self.u, self.d])
        return Differencer(
            sample,
            self.values,
            problem.cost_row,
            np.divide(1.0, self.errors, out=np.zeros_like(self.errors), where=self.errors > 0),
            np.concatenate([scale, high - low]),
            (np.append(problem.low, low) - centre, np.append(problem.high, high) - centre),
        )

    def _cannot_vary(self, error: CannotVary) -> Exception:
        names = [*self.problem.inputs, *self.problem.disturbances]
        return self.study.fault(
            "model",
            f"it has no steady state when {' and '.join(names[i] for i in error.variables)} "
            "moves a little from the nominal optimum, so no gains can be taken. Add the limit or "
            "constraint that keeps the optimum away from where the model fails",
        )

    @cached_property
    def _axes(self) -> list[Differences]:
        if not self._held_outputs:
            return [self._open_axes[i] for i in self.free]
        try:
            return self._differencer(hold=True).axes(self.free, curved=True)
        except CannotVary as error:
            raise self._cannot_vary(error) from None

    @cached_property
    def Gy(self) -> Array:
        """Quantities × free inputs."""
        return np.array([axis.first for axis in self._axes]).reshape(-1, len(self.values)).T

    @cached_property
    def Juu(self) -> Array:
        try:
            return self._differencer(hold=True).hessian(self._axes)
        except CannotVary as error:
            raise self._cannot_vary(error) from None

    def sensitivity(self, disturbances: list[int]) -> Sensitivity:
        differencer = self._differencer(hold=True)
        try:
            axes = differencer.axes([self.count + k for k in disturbances], curved=False)
            Jud = differencer.mixed(list(product(self._axes, axes)))
        except CannotVary as error:
            raise self._cannot_vary(error) from None
        Gyd = np.array([axis.first for axis in axes]).T
        return Sensitivity(Gyd, np.reshape(Jud, (len(self.free), len(axes))))

    def bends_up(self, index: int) -> bool:
        return bool(self._open_axes[index].second[self.problem.cost_row] > 0)

    @cached_property
    def curvature_fault(self) -> str:
        """Why Juu is not positive definite, naming the inputs at fault; empty if it is."""
        for name, axis in zip(self.free_names, self._axes, strict=True):
            if axis.second[self.problem.cost_row] <= 0 or axis.curvature_doubt > 0.5:
                return f"the cost has no steady upward curvature in {name}"
        size = np.sqrt(np.diag(self.Juu))
        eigenvalues, vectors = np.linalg.eigh(self.Juu / np.outer(size, size))
        doubt = max(axis.curvature_doubt for axis in self._axes)
        if eigenvalues[0] > max(1e-7, min(doubt, 1e-3)):
            return ""
        names = np.array(self.free_names)[np.abs(vectors[:, 0]) > 0.1]
        return f"the cost does not rise when {' and '.join(names)} move together"

    def step_warnings(self) -> list[str]:
        return [
            f"The gains or curvature in {name} change by {doubt:.0%} with the step used to take "
            f"them. The model may be noisy or have a kink; try a larger inputs.{name}.step."
            for name, axis in zip(self.free_names, self._axes, strict=True)
            if (doubt := max(axis.gain_doubt, axis.curvature_doubt)) > _DOUBTFUL
        ]
