"""The loops by which a study's plant holds the constraints that are left to it."""

from dataclasses import dataclass

import numpy as np

from selfopt.design.solve.holding import Equations, meet
from selfopt.design.solve.optimum import Optimise
from selfopt.design.solve.problem import Problem, ScenarioModel
from selfopt.design.solve.reference import Reference
from selfopt.design.solve.solver import Solver
from selfopt.design.structure.ownership import share_limits
from selfopt.design.study.scenarios import nominal_values
from selfopt.design.study.schema import Study
from selfopt.models.source import Model

_TOLERANCE = 1e-9


@dataclass(frozen=True)
class OwnLoops:
    problem: Problem
    equations: Equations

    @property
    def inputs(self) -> list[str]:
        return [self.problem.inputs[index] for index in self.equations.moved]

    def closed(self, model: Model) -> Model:
        """The steady model with these loops settled. One that runs out of input stays there."""
        problem, last = self.problem, dict[str, float]()

        def steady_state(given: dict[str, float]) -> dict[str, float]:
            u = np.array([last.get(name, given[name]) for name in problem.inputs])
            d = np.array([given[name] for name in problem.disturbances])
            plant = ScenarioModel(problem, model, d)
            u, _ = meet(plant, u, self.equations, _TOLERANCE)
            values = dict(zip(problem.quantities, plant(u).tolist(), strict=True))
            last.update({name: values[name] for name in self.inputs})
            return values

        return steady_state


def may_have_loops(study: Study) -> bool:
    return any(
        entry.held_by == "plant"
        or (not entry.held_by and (study.design.hold_active or name not in study.measurements))
        for name, entry in study.constraints.items()
    )


def own_loops(solver: Solver) -> OwnLoops | None:
    """Those that the study's design counts on."""
    reference, study = Reference(solver), solver.study
    tasks = [Optimise(nominal_values(study, r.at), reference.u) for r in study.regions.values()]
    regions = [point for point in solver.solve("", tasks) if point.values is not None]
    everywhere = [
        solver.problem.limits[index]
        for index in reference.active
        if all(index in point.active for point in regions)
    ]
    ownership = share_limits(reference, everywhere)
    for name in (limit.name for limit in ownership.held if limit.name in study.constraints):
        if study.tuning.dynamics and study.design.hold_active and not study.constraints[name].input:
            raise study.fault(
                f"constraints.{name}",
                f"{name} is on its limit at the optimum. Give it the `input` with which "
                "tuning.dynamics holds it there",
            )
    equations = ownership.loops.equations
    return OwnLoops(solver.problem, equations) if equations.moved else None
