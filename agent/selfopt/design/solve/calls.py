"""The tasks that look at the model itself, where the others solve something on it."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from selfopt.core.kernel import Array
from selfopt.design.solve.problem import Local, ScenarioModel, Solution, Task
from selfopt.models.outputs import NoSteadyState
from selfopt.models.probing import probe

# Of an input's scale.
EXCURSION = 0.05
# A Taylor series serves within this share of the scale from an optimum, and then only for a last
# step of this share of the way from there. That changes a loss by about a thousandth of itself.
_NEAR, _AROUND = 0.08, 0.02
_MOST_SHIFTS = 3


@dataclass(frozen=True)
class Probe:
    """Its solution's values are a `Behaviour`. The excursion goes to the disturbances `away`."""

    d: Array
    u: Array
    away: Array

    def run(self, plant: ScenarioModel) -> Solution:
        problem, count = plant.problem, len(self.u)
        # Unequal moves, so that no symmetry of the plant hides their effect.
        size = EXCURSION * problem.scale * (1 - 0.5 * (0.618 * np.arange(count) % 1))
        move = np.where(problem.high - self.u >= self.u - problem.low, size, -size)
        try:
            found = probe(
                lambda x: plant.call(x[:count], x[count:]),
                np.append(self.u, self.d),
                np.append(move, self.away - self.d),
                np.append(move, np.zeros(len(self.d))),
            )
        except NoSteadyState as error:
            return Solution("failed", str(error))
        return Solution("ok", values=found.as_values())


@dataclass(frozen=True)
class Settle:
    """Calls the model at one point up to `most` times, until no output moves by `within`."""

    d: Array
    u: Array
    most: int
    within: Array

    def run(self, plant: ScenarioModel) -> Solution:
        try:
            outputs = plant.call(self.u, self.d)
            for _ in range(self.most - 1):
                before, outputs = outputs, plant.call(self.u, self.d)
                if (np.abs(outputs - before) <= self.within).all():
                    break
        except NoSteadyState as error:
            return Solution("failed", str(error))
        return Solution("ok", values=np.append(self.u, outputs))


@dataclass(frozen=True)
class Improve:
    """The cheapest point that keeps the limits, of an optimum and its neighbours further out.

    The search's own steps are so short that a rough model can look flat to them.
    """

    d: Array
    u: Array

    def run(self, plant: ScenarioModel) -> Solution:
        problem, found = plant.problem, list[Array]()
        moves = np.diag(0.2 * EXCURSION * problem.scale)
        for u in np.clip([self.u, *(self.u + moves), *(self.u - moves)], problem.low, problem.high):
            with suppress(NoSteadyState):
                values = plant(u)
                slack = [x.sign * (values[x.row] - x.target) for x in problem.limits]
                if not found or min(slack) >= 0:
                    found.append(values)
        if not found:
            return Solution("failed", plant.last_failure)
        return Solution("ok", values=min(found, key=lambda values: values[problem.cost_row]))


@dataclass(frozen=True)
class Near:
    """A task that starts from what the search for its scenario's optimum has found."""

    task: Task
    u: Array
    optimum: Solution = field(compare=False)

    @property
    def d(self) -> Array:
        return self.task.d

    def run(self, plant: ScenarioModel) -> Solution:
        assert self.optimum.values is not None
        plant.know(self.optimum.values)
        with suppress(NoSteadyState):
            if self.optimum.local and (found := self._in_a_call_or_two(plant, self.optimum.local)):
                return found
        return self.task.run(plant)

    def _in_a_call_or_two(self, plant: ScenarioModel, local: Local) -> Solution | None:
        """Solves on the optimum's Taylor series, and calls the model only where that ends.

        The series is then shifted to pass through that call, until the solve hardly moves.
        """
        called, scale = self.u, plant.problem.scale
        for _ in range(_MOST_SHIFTS + 1):
            found = self.task.run(_Series(plant, self.d, self.u, local, called))
            if found.values is None:
                break
            u = found.values[: len(self.u)]
            out, on = called - self.u, u - called
            if np.abs(on / scale).max() <= _AROUND * np.abs(out / scale).max() and (
                on @ local.Juu @ on <= _AROUND**2 * (out @ local.Juu @ out)
            ):
                return found
            if np.abs((u - self.u) / scale).max() > _NEAR:
                break
            called = u
        return None


class _Series(ScenarioModel):
    """The Taylor series about `optimum`, shifted to agree with the real model at `called`."""

    def __init__(
        self, real: ScenarioModel, d: Array, optimum: Array, local: Local, called: Array
    ) -> None:
        super().__init__(real.problem, lambda given: {}, d)
        self._optimum, self._local = optimum, local
        self._base = real(called) - local.change(called - optimum, real.problem.cost_row)

    def call(self, u: Array, d: Array) -> Array:
        change = self._local.change(u - self._optimum, self.problem.cost_row)
        return np.asarray(self._base + change)[len(u) :]
