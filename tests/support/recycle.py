"""The recycle plant's feed ramp, scored against the steady optimum."""

from functools import cache

import numpy as np
from scipy.integrate import simpson

from selfopt.simulation.closed_loop import simulate
from selfopt_sim.plants.recycle import Specification, optimum
from tests.support.commands import CONFIG

RECYCLE = CONFIG / "recycle"
BACKED_OFF = Specification(purity=0.901, boil_up=29.0)
HOURS = 144


@cache
def least_mean_cost(wanted):
    """In $/s, were the plant at its steady optimum at every moment of the run files' ramp."""
    costs = [optimum(F0, 0.02, wanted)["J"] for F0 in np.linspace(0.8, 4.0, 33)]
    return (30 * costs[0] + 96 * simpson(costs, dx=1 / 32) + 18 * costs[-1]) / HOURS


def loss(total_cost, wanted=BACKED_OFF):
    return total_cost / (HOURS * 3600) - least_mean_cost(wanted)


def ramp(run_file, seed=None):
    """The result, and each true value in every cycle."""
    rows = []
    result = simulate(RECYCLE / run_file, seed, lambda dcs: rows.append(dcs.plant.true_values()))
    return result, {name: np.array([row[name] for row in rows]) for name in rows[0]}
