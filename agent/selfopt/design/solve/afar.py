"""Solves far from any optimum. They test c, and say nothing of where the plant will run."""

from contextlib import suppress
from dataclasses import dataclass, replace

from selfopt.core.kernel import Array
from selfopt.design.solve.problem import ScenarioModel, Solution
from selfopt.design.solve.resting import Rest, Settle
from selfopt.models.outputs import NoSteadyState


@dataclass(frozen=True)
class Afar(Settle):
    """A steady state anywhere within the limits."""


@dataclass(frozen=True)
class FromAfar:
    """A `Rest` from as near its start as the plant has a steady state, on the way from `best`."""

    rest: Rest
    best: Array

    @property
    def d(self) -> Array:
        return self.rest.d

    def run(self, plant: ScenarioModel) -> Solution:
        for share in (1.0, 0.75, 0.5, 0.25, 0.0):
            start = self.best + share * (self.rest.starts[0] - self.best)
            with suppress(NoSteadyState):
                self.rest.law.loops.settle(plant, start)
                break
        return replace(self.rest, starts=(start,)).run(plant)
