"""What the plant paid in each scenario of its history, against the optimum."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from selfopt.core.kernel import Array
from selfopt.core.notices import some
from selfopt.design.solve.holding import Evaluate
from selfopt.design.structure.scoring import SolvedScenarios, weighted_mean
from selfopt.design.study.operation import Operation

# A gap between the record and the model matters above this share of the loss, and of the cost.
_OF_LOSS, _OF_COST = 0.5, 2e-3


@dataclass(frozen=True)
class RecordedCosts:
    """One entry for each scenario, NaN where it is unknown."""

    probability: Array
    from_column: bool
    cost: Array
    # The model's, at the recorded inputs.
    model_cost: Array
    loss: Array
    warnings: list[str]

    @property
    def mean_loss(self) -> float | None:
        return weighted_mean(self.loss, self.probability)

    def scenario_dict(self, index: int) -> dict[str, Any]:
        figures = {"recorded_cost": self.cost, "model_cost": self.model_cost, "loss": self.loss}
        return {k: float(v[index]) if np.isfinite(v[index]) else None for k, v in figures.items()}


def recorded_costs(solved: SolvedScenarios, operation: Operation) -> RecordedCosts | None:
    """None if the record has neither the cost nor every input."""
    study, problem, tags = solved.reference.study, solved.reference.problem, operation.history.tags
    from_column = study.cost in tags
    if not from_column and not all(name in tags for name in study.inputs):
        return None
    model_cost, warnings = _model_costs(solved, operation)
    cost = model_cost
    if from_column:
        paid = [[period.means[study.cost] for period in group] for group in operation.periods]
        cost = _by_time(operation, paid) * (-1 if study.cost.startswith("-") else 1)
    best = np.array(
        [np.nan if p.values is None else p.values[problem.cost_row] for p in solved.optima]
    )
    loss, names = cost - best, np.array(solved.scenarios.names)
    slack = _OF_COST * np.abs(best) + 1e-9
    if (apart := np.abs(cost - model_cost) > np.maximum(_OF_LOSS * np.abs(loss), slack)).any():
        pairs = zip(names[apart], cost[apart], model_cost[apart], strict=True)
        warnings.append(
            "The recorded cost differs from the model's at the recorded inputs, so much of the "
            "loss may be the model's error, an unrecorded disturbance or a plant that had not "
            f"settled: {some([f'{name} ({a:.5g} against {b:.5g})' for name, a, b in pairs])}."
        )
    if (below := (loss < -slack) & ~apart).any():
        warnings.append(
            f"The recorded cost is below the optimum in {some(names[below].tolist())}. The plant "
            "broke a constraint there, or differs from the model."
        )
    if (unknown := np.isnan(cost)).any():
        warnings.append(
            f"The recorded cost is unknown in {some(names[unknown].tolist())}, which the mean "
            "loss leaves out."
        )
    probability = solved.scenarios.probability
    return RecordedCosts(probability, from_column, cost, model_cost, loss, warnings)


def _model_costs(solved: SolvedScenarios, operation: Operation) -> tuple[Array, list[str]]:
    """Period by period: an operator who tried two setpoints did not pay the cost of their mean."""
    problem = solved.reference.problem
    tasks, reasons = {}, []
    for index, (d, group) in enumerate(zip(solved.scenarios.d, operation.periods, strict=True)):
        for place, period in enumerate(group):
            u = np.array([period.means.get(name, np.nan) for name in problem.inputs])
            within = np.clip(u, problem.low, problem.high)
            # The model is never called outside the limits, but noise may carry a mean just past.
            if (far := np.abs(u - within) > 10 * problem.step).any():
                reasons.append(f"{problem.inputs[far.argmax()]} is outside its limits")
            elif np.isfinite(u).all():
                tasks[index, place] = Evaluate(d, within)
    costs = [[np.nan] * len(group) for group in operation.periods]
    points = solved.reference.solver.solve("Costing the recorded inputs", list(tasks.values()))
    for (index, place), point in zip(tasks, points, strict=True):
        if point.values is None:
            reasons.append(point.reason)
        else:
            costs[index][place] = point.values[problem.cost_row]
    warning = (
        f"The model gives no cost for the recorded inputs of {len(reasons)} steady periods: "
        f"{some(list(dict.fromkeys(reasons)))}."
    )
    return _by_time(operation, costs), [warning] if reasons else []


def _by_time(operation: Operation, values: list[list[float]]) -> Array:
    means = [
        weighted_mean(np.array(own), np.array([period.seconds for period in group]))
        for own, group in zip(values, operation.periods, strict=True)
    ]
    return np.array(means, dtype=float)
