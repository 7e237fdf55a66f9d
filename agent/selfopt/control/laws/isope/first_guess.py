"""The model's own optimum over all the limits, as a place to start from.

ISOPE is a local search. Where the cost has several valleys, even a wrong model may know the best.
"""

import numpy as np
from scipy.stats.qmc import Halton

from selfopt.control.laws.isope.adapt import Matched
from selfopt.control.laws.isope.objective import Array
from selfopt.control.laws.isope.programme import minimise

EXTRA_STARTS = 6
# Of a range. One solve over all the limits would try corners where models have no steady state.
FIRST_RADIUS, LAST_RADIUS = 0.25, 0.01
MAX_SOLVES = 12


def model_optimum(matched: Matched, v: Array, low: Array, high: Array) -> Array:
    """The best of several local optima, or v if the model gives none that is better.

    The constraints are shifted to agree with the plant. The cost is not: a shift found at v says
    little about distant points, and would bend a cost that is not linear in the outputs.
    """
    f, objective = matched.f, matched.f.objective
    hard = np.array([False] + [limit.penalty is None for limit in objective.limits])
    shift = np.where([name in objective.modelled for name in objective.outputs], 0.0, matched.alpha)
    back_off = np.array([0.0] + [limit.back_off for limit in objective.limits])
    penalty = np.array([0.0] + [limit.penalty or 0.0 for limit in objective.limits])

    def values(x: Array) -> Array:
        g = objective.signals(x, f(x) + matched.alpha) + back_off
        cost = objective.signals(x, f(x) + shift)[0] + penalty @ np.maximum(g, 0) ** 2 / 2
        return np.concatenate([[cost], g[hard]])

    def slopes(x: Array) -> Array:
        excess = np.maximum(objective.signals(x, f(x) + matched.alpha) + back_off, 0)
        A = objective.slopes(x, f(x) + matched.alpha, f.gain(x))
        cost = objective.slopes(x, f(x) + shift, f.gain(x))[0] + (penalty * excess) @ A
        return np.vstack([cost, A[hard]])

    def descend(x: Array) -> Array:
        radius = FIRST_RADIUS
        for _ in range(MAX_SOLVES):
            box = np.maximum(low, x - radius), np.minimum(high, x + radius)
            try:
                before, x = x, minimise(values, slopes, x, *box, np.zeros_like(x))[0]
            except Exception:  # whatever the user's model raises where it has no steady state
                radius /= 2
                if radius < LAST_RADIUS:
                    break
            else:
                if np.abs(x - before).max() < 0.9 * radius:
                    break
        return x

    allowance = 1e-4 * np.abs(slopes(v)[1:]).sum(axis=1)
    found = []
    spread = Halton(len(v), rng=0).random(EXTRA_STARTS)
    for start in (v, *(low + (high - low) * spread)):
        try:
            reached = values(x := descend(start))
        except Exception:
            continue
        if np.all(reached[1:] <= allowance):
            found.append((float(reached[0]), x))
    return min(found, key=lambda pair: pair[0])[1] if found else v
