"""Plants on which to try ISOPE with nothing but a cost and a settling time."""

import math
import runpy
from collections import deque
from pathlib import Path

import numpy as np

from tests.support.isope_loop import ClosedLoop, LaggedPlant

STARTER = runpy.run_path(str(Path(__file__).parents[2] / "config/starter/plant.py"))["steady_state"]


class Reactor:
    """A → B → C in a stirred tank, with B the product. Its jacket answers after a dead time.

    Heating first makes more of B from the A in the tank, whatever it does in the long run.
    """

    LIMITS = {"T": (330.0, 400.0)}  # noqa: RUF012
    SETTLING = 3600.0

    def __init__(self, seed, start=340.0, noise=1.0):
        self.T, self.activity, self.noise = start, 1.0, noise
        self.sent = deque([start] * 4, maxlen=4)
        self.a, self.b = self._steady(start)
        self.random = np.random.default_rng(seed)

    def _rates(self, T):
        warmth = 1 / 350 - 1 / T
        return 6 * self.activity * math.exp(5000 * warmth), 0.7 * math.exp(8000 * warmth)

    def _steady(self, T):
        k1, k2 = self._rates(T)
        a = 3 / (3 + k1)
        return a, k1 * a / (3 + k2)

    def steady_cost(self, v):
        return 150 - 900 * self._steady(v["T"])[1]

    def advance(self, seconds):
        self.sent.append(self.T)
        k1, k2 = self._rates(self.sent[0])
        for _ in range(4):
            hours = seconds / 3600 / 4
            self.a = (self.a + 3 * hours) / (1 + (3 + k1) * hours)
            self.b = (self.b + k1 * self.a * hours) / (1 + (3 + k2) * hours)

    def values(self):
        return {"J": 150 - 900 * self.b + 2 * self.noise * self.random.normal()}

    def get(self, name):
        return self.T

    def set(self, name, value):
        self.T = value


def reactor(seed, settling=Reactor.SETTLING, keys=None, **options):
    plant = Reactor(seed, **options)
    table = {"cost": "J", "settling_time": f"{settling}s", **(keys or {})}
    return ClosedLoop(plant, table, Reactor.LIMITS, period=60.0, rates={"T": 1 / 60})


def starter(seed, start=0.75, noise=0.05):
    """The cost is worked out from two noisy thermometers and flowmeters, as on a site."""
    normal = {"Feed": 50, "Hot1": 200, "Hot2": 220, "Clean1": 1}

    def steady(v):
        return {k: y for k, y in STARTER(normal | v).items() if k in ("T1", "T2", "F1", "F2")}

    plant = LaggedPlant(steady, {"Split": start}, 300.0, noise, seed)
    plant.steady_cost = lambda v: STARTER(normal | v)["Fuel"]
    table = {"cost": "4.4 * (300 - (F1 * T1 + F2 * T2) / (F1 + F2))", "settling_time": "20min"}
    return ClosedLoop(plant, table, {"Split": (0.3, 0.8)}, period=120.0, rates={"Split": 0.01 / 60})


def score(loop):
    """Of one setpoint: the share of the possible gain made, and its worst overshoot in ranges."""
    ((name, (low, high)),) = loop.limits.items()
    grid = np.linspace(low, high, 2001)
    costs = [loop.plant.steady_cost({name: u}) for u in grid]
    best, path = grid[np.argmin(costs)], np.array([cycle.setpoints[name] for cycle in loop.past])
    first = loop.plant.steady_cost({name: path[0]})
    gain = (first - loop.plant.steady_cost(loop.resting)) / (first - min(costs))
    return gain, np.max((path - best) * np.sign(best - path[0])) / (high - low)
