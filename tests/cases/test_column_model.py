"""The column's equations against their own balances and Skogestad (2000), with scipy alone."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

from selfopt_sim.errors import BadInput, NoSteadyState
from selfopt_sim.plants.column import steady_state


def at_purity(L, **d):
    """The state in which D holds xD at 0.995."""
    F = d.get("F", 1)
    D = brentq(lambda D: steady_state({"L": L, "D": D, **d})["xD"] - 0.995, 0.05 * F, 0.95 * F)
    return steady_state({"L": L, "D": D, **d}) | {"L": L, "D": D}


def optimum(**d):
    found = minimize_scalar(lambda L: at_purity(L, **d)["J"], bounds=(10, 30))
    return at_purity(found.x, **d)


def test_the_published_setpoints_are_the_state_at_4_percent_in_the_bottoms():
    state = at_purity(brentq(lambda L: at_purity(L)["xB"] - 0.04, 10, 30))
    assert state["L"] == pytest.approx(15.065, abs=5e-4)
    assert state["D"] == pytest.approx(0.639, abs=5e-4)
    assert (state["V"], state["P"]) == pytest.approx((15.7037, 4.52806), rel=1e-5)


def test_the_nominal_optimum():
    state = optimum()
    assert [state[key] for key in ("xB", "D", "L", "V", "P")] == pytest.approx(
        [0.04060, 0.63852, 14.9961, 15.6346, 4.52816], rel=1e-4
    )


@pytest.mark.parametrize(
    ("d", "profit"),
    [({"F": 1.3}, 5.8866), ({"zF": 0.75}, 5.6197), ({"qF": 0.5}, 4.5646), ({"zF": 0.5}, 2.9783)],
)
def test_optimal_profits(d, profit):
    assert optimum(**d)["P"] == pytest.approx(profit, abs=1e-4)


@pytest.mark.parametrize("qF", [0.5, 1])
@pytest.mark.parametrize("L", [2, 15, 60])
@pytest.mark.parametrize("D", [0.05, 0.4, 0.65, 0.95])
def test_every_stage_balances(L, D, qF):
    state = steady_state({"L": L, "D": D, "qF": qF})
    x = (321.4 - np.array([state[f"T{stage}"] for stage in range(1, 111)])) / 8.2
    y = 1.12 * x / (1 + 0.12 * x)
    stage = np.arange(1, 111)
    down = x * np.select([stage == 1, stage <= 39], [1 - D, L + qF], L)
    up = y * np.where(stage < 39, state["V"], L + D)
    entering = np.append(down[1:], L * state["xD"]) + np.append(0, up[:-1]) + 0.65 * (stage == 39)
    np.testing.assert_allclose(entering, down + up, atol=1e-8)


def test_the_cost_is_smooth_enough_for_second_differences():
    def curvature(h):
        costs = [steady_state({"L": 15 + k * h, "D": 0.6385})["J"] for k in (-1, 0, 1)]
        return np.diff(costs, 2)[0] / h**2

    assert curvature(1e-4) == pytest.approx(curvature(1e-2), rel=1e-2)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"D": 1.0}, NoSteadyState, "between 0 and the feed"),
        ({"L": 0.1, "qF": 0}, NoSteadyState, "boil-up"),
        ({"zF": 1.2}, NoSteadyState, "zF"),
        ({"L": float("nan")}, NoSteadyState, "not a finite number"),
        ({"zf": 0.6}, BadInput, "unknown variable 'zf'"),
    ],
)
def test_impossible_arguments(change, error, message):
    with pytest.raises(error, match=message):
        steady_state({"L": 15, "D": 0.6} | change)
