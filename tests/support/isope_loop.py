"""The ISOPE law in closed loop with a plant, without the modes and guards of the full step."""

import json
import math

import numpy as np

from selfopt.control.law import Past, Situation
from selfopt.control.laws.isope.law import Isope
from selfopt.control.laws.isope.settings import IsopeSettings

# Short spans for a plant whose time constant is a few cycles of one second.
LAGUERRE = {
    "sample": "1s",
    "window": "200s",
    "update": "5s",
    "hold": "6s",
    "time_constant": "2s",
    "drift_order": 0,
    "step": 0.03,
}
STEADY = {"sample": "1s", "window": "400s", "settle": "20s", "average": "8s", "step": 0.2}


class LaggedPlant:
    """Setpoints pass through a first-order lag, then through `steady`; noise is added last."""

    def __init__(self, steady, start, time_constant=2.0, noise=0.0, seed=0):
        self.steady, self.time_constant, self.noise = steady, time_constant, noise
        self.setpoints, self.felt = dict(start), dict(start)
        self.random = np.random.default_rng(seed)

    def advance(self, seconds):
        share = 1 - math.exp(-seconds / self.time_constant)
        self.felt = {k: u + share * (self.setpoints[k] - u) for k, u in self.felt.items()}

    def values(self):
        return {k: y + self.noise * self.random.normal() for k, y in self.steady(self.felt).items()}

    def get(self, name):
        return self.setpoints[name]

    def set(self, name, value):
        self.setpoints[name] = value


class ClosedLoop:
    """Runs each job at once and hands its answer back, as JSON, in the next cycle."""

    def __init__(self, plant, settings, loops, *, period=1.0, rates=None, model=None, guards=None):
        self.plant, self.period, self.limits = plant, period, dict(loops)
        self.rates = rates or {name: (high - low) / period for name, (low, high) in loops.items()}
        self.law = Isope(
            IsopeSettings.model_validate(settings),
            period=period,
            loops=loops,
            max_rates=self.rates,
            measurements=list(plant.values()),
            model=model,
            guards=guards,
        )
        self.memory = self.law.start(())
        self.time, self.solved, self.acted = 0.0, None, False
        self.past, self.proposals = [], []

    @property
    def setpoints(self):
        return {name: self.plant.get(name) for name in self.limits}

    @property
    def resting(self):
        return self.law.resting(self.memory)

    @property
    def events(self):
        return [event for proposal in self.proposals for event in proposal.events]

    @property
    def converged(self):
        return bool(self.proposals and self.proposals[-1].figures["converged"][""])

    def cycle(self, *, acting=True, room=None, spoil=None, answer=True, goal=None):
        values = dict(self.plant.values())
        values = spoil(values) if spoil else values
        now = Situation(
            time=self.time,
            elapsed=self.period,
            values=values,
            setpoints=self.setpoints,
            limits=self.limits,
            room=self.limits | (room or {}),
            max_move={name: rate * self.period for name, rate in self.rates.items()},
            acting=acting,
            continuous=acting == self.acted,
            solved=self.solved,
            goal=goal or {},
        )
        self.memory, proposal = self.law.propose(self.memory, now)
        self.solved = run_job(proposal.job) if proposal.job and answer else None
        self.past.append(Past(self.time, values, now.setpoints, acting, now.solved))
        self.proposals.append(proposal)
        if acting:
            for name, target in proposal.targets.items():
                self.plant.set(name, target)
        self.plant.advance(self.period)
        self.time += self.period
        self.acted = acting
        return proposal

    def run(self, cycles, **conditions):
        for _ in range(cycles):
            self.cycle(**conditions)
        return self

    def converge(self, most_cycles):
        for _ in range(most_cycles):
            self.cycle()
            if self.converged:
                return self
        raise AssertionError(f"not converged: {self.resting}, {self.events[-3:]}")


def run_job(job):
    try:
        return json.loads(json.dumps(job(), allow_nan=False))
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
