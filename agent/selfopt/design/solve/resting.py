"""Where the agent's law for constraints comes to rest on the steady model."""

from dataclasses import dataclass

import numpy as np

from selfopt.core.constraints import Limits, Resting
from selfopt.core.formula import Formula
from selfopt.core.kernel import Array
from selfopt.design.solve.holding import Equations, meet
from selfopt.design.solve.problem import ScenarioModel, Solution
from selfopt.models.outputs import NoSteadyState

_MAX_ITERATIONS = 150
# Of the inputs' scale.
_TOLERANCE = 1e-8
# Of δ. Always forward, so that only a rest that feedback would reach is found.
_SHORTEST, _LONGEST = 1e-3, 4.0


@dataclass(frozen=True)
class PlantLoops:
    """The plant's own loops, as the agent meets them."""

    # The agent's inputs.
    moved: list[int]
    equations: Equations
    # All inputs × the agent's: how each follows a move at the reference, with these loops closed.
    follow: Array
    # The inputs that the plant keeps on a limit, and where.
    fixed: list[tuple[int, float]]

    def settle(self, plant: ScenarioModel, u: Array) -> Array:
        """Every quantity once these loops have settled. Raises `NoSteadyState` if they cannot."""
        problem, u = plant.problem, np.clip(u, plant.problem.low, plant.problem.high)
        for index, value in self.fixed:
            u[index] = value
        u, solved = meet(plant, u, self.equations, _TOLERANCE / 10)
        if solved:
            return plant(u)
        stuck = [i for i in self.equations.moved if u[i] in (problem.low[i], problem.high[i])]
        raise NoSteadyState(
            f"{problem.inputs[stuck[0]]} would pass its limit"
            if stuck
            else "the plant's own loops cannot hold their constraints"
        )


@dataclass(frozen=True)
class Settle:
    """The plant with its own loops closed, and the agent's inputs as in `u`."""

    d: Array
    u: Array
    loops: PlantLoops

    def run(self, plant: ScenarioModel) -> Solution:
        try:
            return Solution("ok", values=self.loops.settle(plant, self.u))
        except NoSteadyState as error:
            return Solution("infeasible", str(error))


@dataclass(frozen=True)
class Law:
    """All that decides the point of rest, but for c."""

    limits: Limits
    loops: PlantLoops
    # c gains `resting` (u − `at`), where u are the agent's inputs.
    resting: Array
    at: Array

    def as_resting(self) -> list[Resting]:
        return [
            Resting(input=name, at=at, gains=gains.tolist())
            for name, at, gains in zip(self.limits.inputs, self.at, self.resting.T, strict=True)
            if gains.any()
        ]


@dataclass(frozen=True)
class Rest:
    """Takes steps along the law's δ, as its integral action does, until δ is zero."""

    d: Array
    # Tried in turn.
    starts: tuple[Array, ...]
    law: Law
    # c follows from these rows of the quantities.
    rows: list[int]
    formula: Formula
    prices: Array
    # Of each quantity's sensor.
    bias: Array
    # The longest step, of the inputs' scale. A short one keeps to the path that the agent takes.
    stride: float = 1e9

    def run(self, plant: ScenarioModel) -> Solution:
        results = []
        for start in self.starts:
            try:
                results.append(self._from(plant, start))
            except NoSteadyState as error:
                results.append(Solution("infeasible", str(error)))
            if results[-1].values is not None:
                return results[-1]
        return results[0]

    def _delta(self, plant: ScenarioModel, values: Array) -> Array:
        problem, law, moved = plant.problem, self.law, self.law.loops.moved
        seen, u = values + self.bias, values[moved]
        c = self.formula(seen[self.rows], self.prices) + law.resting @ (u - law.at)
        g = law.limits.excess(seen[problem.rows([row.name for row in law.limits.rows])])
        step = law.limits.step(c, g, u, problem.low[moved], problem.high[moved])
        return step.delta / problem.scale[moved]

    def _from(self, plant: ScenarioModel, start: Array) -> Solution:
        problem, loops = plant.problem, self.law.loops
        scale, values = problem.scale[loops.moved], loops.settle(plant, start)
        delta, share = self._delta(plant, values), 0.7
        for _ in range(_MAX_ITERATIONS):
            if np.abs(delta).max() < _TOLERANCE:
                break
            share = min(share, self.stride / np.abs(delta).max())
            try:
                u = values[: len(start)] + loops.follow @ (share * delta * scale)
                trial = loops.settle(plant, u)
            except NoSteadyState:
                if (share := share / 3) < _SHORTEST:
                    raise
                continue
            before, values, delta = delta, trial, self._delta(plant, trial)
            # The secant's estimate of the step that would have been just right.
            fall = before - delta
            along = float(before @ fall)
            share = share * along / float(fall @ fall) if along > 0 else 1.0
            share = min(max(share, 0.05), _LONGEST)
        # What is left may be lost in the model's own noise.
        if (np.abs(delta) * scale > 0.1 * problem.step[loops.moved]).any():
            return Solution("failed", "the agent's law does not come to rest")
        return Solution("ok", values=values)
