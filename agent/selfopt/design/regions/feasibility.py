"""A quick test for scenarios that are probably infeasible, ahead of the full search."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from selfopt.core.kernel import Array
from selfopt.design.solve.optimum import Optimise
from selfopt.design.solve.problem import ScenarioModel, Solution
from selfopt.models.outputs import NoSteadyState

# Of the distance that a large move takes a constrained output.
_BROKEN = 1e-5


@dataclass(frozen=True)
class OptimiseIfFeasible:
    """First minimises the constraints' violation, which proves infeasibility far sooner."""

    d: Array
    start: Array

    def run(self, plant: ScenarioModel) -> Solution:
        try:
            if broken := _left_broken(plant, self.start):
                return Solution("infeasible", f"no inputs were found that give {broken}")
        except NoSteadyState:
            pass
        return Optimise(self.d, self.start).run(plant)


def _left_broken(plant: ScenarioModel, start: Array) -> str:
    """The constraints that cannot be met together from here; empty if that is not certain."""
    problem = plant.problem
    limits = [limit for limit in problem.limits if limit.row >= len(start)]
    if not limits:
        return ""
    rows = [limit.row for limit in limits]
    gains = np.array([plant.differences(start, i)[0][rows] for i in range(len(start))]).T
    reach = np.linalg.norm(gains * problem.scale, axis=1)
    weights = np.array([limit.sign for limit in limits]) / np.where(reach > 0, reach, 1.0)
    targets = np.array([limit.target for limit in limits])

    def violation(u: Array) -> Array:
        return np.asarray(np.maximum(weights * (targets - plant(u)[rows]), 0.0))

    found = least_squares(
        violation,
        start,
        bounds=(problem.low, problem.high),
        x_scale=problem.scale,
        method="dogbox",
        ftol=1e-6,
        gtol=1e-14,
        max_nfev=30,
    )
    broken = [str(limit) for limit, by in zip(limits, found.fun, strict=True) if by > _BROKEN]
    return " and ".join(broken) if found.success else ""
