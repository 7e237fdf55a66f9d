"""Losses on the nonlinear model: hold some variables, and compare the cost with the optimum."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from selfopt.core.formula import Formula, Terms
from selfopt.core.kernel import Array, Mask
from selfopt.core.notices import some
from selfopt.design.solve.holding import Hold
from selfopt.design.solve.optimum import Optimise
from selfopt.design.solve.problem import Problem, Solution, Status, Task
from selfopt.design.solve.reference import Reference, independent
from selfopt.design.solve.resting import Law, Rest
from selfopt.design.structure.methods import bias_losses
from selfopt.design.structure.ownership import Ownership
from selfopt.design.study.scenarios import Scenarios
from selfopt.design.study.schema import Candidate

# Of the distance that a large move takes a constrained output.
_VIOLATION = 1e-5
# Of the inputs' scale: neighbouring optima that are closer than this are not doubted.
_JUMP = 0.1


@dataclass(frozen=True)
class Policy:
    """Holds H y at `setpoint` with the free inputs, y being the named quantities."""

    names: list[str]
    H: Array
    setpoint: Array
    # The standard deviation of each one's static error.
    errors: Array
    # Only for a combination with H Gy = I, which the agent lets rest on a limit.
    Juu: Array | None = None
    # If given, c goes through this law for constraints instead of being held at zero.
    law: Law | None = None
    terms: Terms | None = None

    @property
    def bias_losses(self) -> Array:
        """The loss when one sensor alone is off by its error, for each sensor."""
        assert self.Juu is not None
        return bias_losses(self.H, self.Juu, self.errors)

    def rest(self, reference: Reference, d: Array, best: Array, bias: Array) -> Rest:
        """`best` are the quantities at the optimum, and `bias` the errors of their sensors."""
        assert self.law is not None
        problem, formula = reference.problem, Formula(self.H, self.setpoint, self.terms)
        prices = formula.pick(dict(zip(problem.disturbances, d.tolist(), strict=True)))
        starts = best[: reference.count], reference.u
        return Rest(d, starts, self.law, problem.rows(self.names), formula, prices, bias)


@dataclass(frozen=True)
class Outcome:
    status: Status
    loss: float | None = None
    reason: str = ""
    # The quantities at its steady state.
    values: Array | None = field(default=None, compare=False)

    @property
    def counts(self) -> bool:
        """A cost reached by breaking a constraint is not comparable with the optimum."""
        return self.status in ("ok", "limited")

    def as_dict(self) -> dict[str, Any]:
        return {"loss": self.loss, "status": self.status, "reason": self.reason}


@dataclass(frozen=True)
class Score:
    """One policy's outcomes on a set of scenarios. The figures cover those that count."""

    scenarios: Scenarios
    outcomes: list[Outcome]
    # If given, the mean covers only these scenarios, to be comparable with another's.
    basis: Mask | None = field(default=None, compare=False)

    @property
    def losses(self) -> Array:
        """NaN where the outcome does not count."""
        return np.array([o.loss if o.counts else np.nan for o in self.outcomes], dtype=float)

    @property
    def mean(self) -> float | None:
        losses = self.losses if self.basis is None else np.where(self.basis, self.losses, np.nan)
        return weighted_mean(losses, self.scenarios.probability)

    @property
    def worst(self) -> float | None:
        return max((o.loss for o in self.outcomes if o.counts and o.loss is not None), default=None)

    @property
    def left_out(self) -> list[tuple[str, Outcome]]:
        named = zip(self.scenarios.names, self.outcomes, strict=True)
        return [(name, outcome) for name, outcome in named if not outcome.counts]

    def as_dict(self) -> dict[str, Any]:
        left_out = [{"scenario": name} | outcome.as_dict() for name, outcome in self.left_out]
        return {"mean": self.mean, "worst": self.worst, "left_out": left_out}


def weighted_mean(values: Array, weights: Array) -> float | None:
    known = np.isfinite(values)
    return (
        float(np.average(values[known], weights=weights[known])) if weights[known].any() else None
    )


def constant_policy(reference: Reference, key: str, candidate: Candidate | None) -> Policy:
    """The policy of holding a candidate's variables; with none given, the free inputs."""
    names = candidate.hold if candidate else reference.free_names
    rows = reference.problem.rows(names)
    setpoint, errors = reference.values[rows], reference.errors[rows]
    if candidate is None:
        return Policy(names, np.eye(len(names)), setpoint, errors)
    if len(names) != len(reference.free):
        held = f" with {', '.join(map(str, reference.held))} held" if reference.held else ""
        raise reference.study.fault(
            f"{key}.hold",
            f"expected one variable for each free input ({len(reference.free)}{held}), "
            f"found {len(names)}",
        )
    if not independent(reference.Gy[rows] * reference.problem.scale[reference.free]):
        raise reference.study.fault(
            f"{key}.hold",
            f"the gain from {', '.join(reference.free_names)} to {', '.join(names)} is singular, "
            "so these variables cannot be held; choose others",
        )
    for index, name in enumerate(names):
        setpoint[index] = candidate.setpoints.get(name, setpoint[index])
        if candidate.relative_error is not None:
            errors[index] = candidate.relative_error * abs(setpoint[index])
        errors[index] = candidate.errors.get(name, errors[index])
    return Policy(names, np.eye(len(names)), setpoint, errors)


@dataclass(frozen=True)
class SolvedScenarios:
    """Scenarios with their optima, on which policies are scored."""

    reference: Reference
    scenarios: Scenarios
    optima: list[Solution]

    @classmethod
    def solve(cls, reference: Reference, stage: str, scenarios: Scenarios) -> "SolvedScenarios":
        optima = reference.optima(stage, scenarios)
        return cls(reference, scenarios, _without_false_optima(reference, scenarios.d, optima))

    def score(
        self, stage: str, policies: Sequence[Policy], draws: Array | None = None
    ) -> list[Score]:
        """`draws`, scenarios × quantities, gives each sensor's error in standard deviations."""
        tasks = [task for policy in policies for task in self._tasks(policy, draws)]
        points = iter(self.reference.solver.solve(stage, tasks))
        return [
            Score(self.scenarios, [self._next_outcome(best, points) for best in self.optima])
            for _ in policies
        ]

    def _tasks(self, policy: Policy, draws: Array | None) -> list[Task]:
        reference = self.reference
        rows = reference.problem.rows(policy.names)
        if policy.law:
            errors = reference.errors.copy()
            errors[rows] = policy.errors
            return [
                policy.rest(reference, d, best.values, errors * (0 if draws is None else draws[k]))
                for k, (d, best) in enumerate(zip(self.scenarios.d, self.optima, strict=True))
                if best.values is not None
            ]
        exact = reference.equations(rows, policy.H, policy.setpoint)
        # A design ends near the optimum, where the cost is flat, unless a constraint is held.
        tolerance = 1e-5 if policy.Juu is not None and not reference.used else 1e-8
        tasks: list[Task] = []
        for index, best in enumerate(self.optima):
            if best.values is None:
                continue
            target = exact.target.copy()
            if draws is not None and rows:
                target[-len(policy.H) :] -= policy.H @ (policy.errors * draws[index, rows])
            starts = (reference.on_held_limits(best.values[: reference.count]), reference.u)
            equations = exact._replace(target=target)
            tasks.append(Hold(self.scenarios.d[index], starts, equations, tolerance, policy.Juu))
        return tasks

    def _next_outcome(self, best: Solution, points: Iterator[Solution]) -> Outcome:
        return self.outcome(best, None if best.values is None else next(points))

    def outcome(self, best: Solution, point: Solution | None) -> Outcome:
        """Judges a steady state against the scenario's optimum."""
        if best.values is None or point is None:
            return Outcome(best.status, reason=f"no optimum: {best.reason}")
        if point.values is None:
            return Outcome(point.status, reason=point.reason)
        problem = self.reference.problem
        loss = float(point.values[problem.cost_row] - best.values[problem.cost_row])
        outcome = Outcome(point.status, max(loss, 0.0), point.reason, point.values)
        for limit in problem.limits:
            reach = np.linalg.norm(self.reference.gains[limit.row] * problem.scale)
            value = point.values[limit.row]
            if limit.sign * (limit.bound - value) > _VIOLATION * min(
                reach, abs(limit.bound) or reach
            ):
                reason = f"{limit.name} = {value:.6g} breaks {limit}"
                return replace(outcome, status="violates", loss=loss, reason=reason)
        return outcome

    def failures(self) -> list[tuple[str, str, str]]:
        """Scenarios without an optimum: name, status and reason."""
        named = zip(self.scenarios.names, self.optima, strict=True)
        return [(name, best.status, best.reason) for name, best in named if best.values is None]

    def failure_warnings(self, what: str) -> list[str]:
        lost = [f"{name} ({reason})" for name, _, reason in self.failures()]
        if not lost:
            return []
        return [
            f"{len(lost)} of {len(self.optima)} {what} failed or are infeasible, and are left out "
            f"of the figures: {some(lost)}."
        ]


def _without_false_optima(reference: Reference, d: Array, optima: list[Solution]) -> list[Solution]:
    """Solves again, from its nearest neighbour's optimum, each that is far from that one.

    A search can leap to another local optimum, such as a plant that is shut down. One such
    scenario is enough to spoil a least-squares fit.
    """
    found = {k: best.values for k, best in enumerate(optima) if best.values is not None}
    if len(found) < 4:
        return optima
    places, values = list(found), np.array(list(found.values()))
    u, cost = values[:, : reference.count], values[:, reference.problem.cost_row]
    spread = np.ptp(d, axis=0)
    points = d[places] / np.where(spread > 0, spread, 1.0)
    nearest = KDTree(points).query(points, [2])[1].ravel()
    apart = np.abs((u - u[nearest]) / reference.problem.scale).max(axis=1)
    odd = np.flatnonzero(apart > max(_JUMP, 5 * np.median(apart)))
    tasks, optima = [Optimise(d[places[k]], u[nearest[k]]) for k in odd], list(optima)
    solved = reference.solver.solve("Checking unusual optima", tasks) if tasks else []
    for k, again in zip(odd, solved, strict=True):
        fall = 0 if again.values is None else cost[k] - again.values[reference.problem.cost_row]
        if fall > 1e-6 * np.abs(cost).max():
            optima[places[k]] = again
    return optima


def active_text(problem: Problem, active: tuple[int, ...]) -> str:
    return ", ".join(str(problem.limits[index]) for index in active) or "none"


def in_other_regions(solved: SolvedScenarios, ownership: Ownership | None = None) -> list[str]:
    """The scenarios whose active limits differ from the nominal optimum's, each with its own.

    With `ownership`, the limits that the agent keeps may differ.
    """
    reference = solved.reference
    return [
        f"{name} (active: {active_text(reference.problem, best.active)})"
        for name, best in zip(solved.scenarios.names, solved.optima, strict=True)
        if best.values is not None
        and best.active != reference.active
        and not (ownership and ownership.covers([reference.problem.limits[k] for k in best.active]))
    ]


def left_out_warnings(what: str, solved: SolvedScenarios, score: Score) -> list[str]:
    lost = [
        f"{name} ({outcome.reason})"
        for name, outcome, best in zip(
            solved.scenarios.names, score.outcomes, solved.optima, strict=True
        )
        if best.values is not None and not outcome.counts
    ]
    if not lost:
        return []
    return [
        f"{what} is infeasible or breaks a constraint in {len(lost)} of {len(score.outcomes)} "
        f"scenarios, which its mean loss leaves out: {some(lost)}."
    ]
