"""ISOPE on plants whose optimum is known in closed form."""

import numpy as np
import pytest

from tests.support.isope_loop import LAGUERRE, STEADY, ClosedLoop, LaggedPlant

LOOPS = {"u1": (-5.0, 5.0), "u2": (-5.0, 5.0)}
START = {"u1": -2.0, "u2": 3.0}
G, BIAS = np.array([[1.0, 0.5], [-0.4, 1.2]]), np.array([0.3, -0.6])
WRONG = np.array([[1.3, 0.2], [0.0, 1.8]])

# Roberts and Becerra's equation 18.
Q, R = np.diag([2.0, 1.0]), np.diag([0.2, 0.4])
y_d, q, s = np.array([2.0, -1.0]), np.array([0.3, 0.0]), np.array([0.0, -0.5])
COST = "(2*(y1 - 2)**2 + (y2 + 1)**2 + 0.2*u1**2 + 0.4*u2**2) / 2 + 0.3*y1 - 0.5*u2"

WINDOWED = {k: v for k, v in LAGUERRE.items() if k not in ("time_constant", "drift_order")}
ESTIMATORS = {
    "laguerre": LAGUERRE,
    "arx": WINDOWED | {"estimator": "arx", "nb": 2},
    "armax": WINDOWED | {"estimator": "armax", "nb": 2},
    "finite-differences": STEADY | {"estimator": "finite-differences", "settle": "30s"},
    "broyden": STEADY | {"estimator": "broyden", "settle": "30s"},
}
DIFFERENCES = ESTIMATORS["finite-differences"] | {"tolerance": 1e-6}


def linear(gain, bias):
    return lambda v: dict(zip(("y1", "y2"), gain @ [v["u1"], v["u2"]] + bias, strict=True))


def equation_19(A, alpha, modifier=0.0, r=0.0, v=0.0):
    right = A.T @ Q @ (y_d - alpha) - A.T @ q - s + modifier + r * v
    return np.linalg.solve(R + r * np.eye(2) + A.T @ Q @ A, right)


OPTIMUM = equation_19(G, BIAS)


def search(settings, model=None, plant=None, loops=LOOPS):
    plant = plant or LaggedPlant(linear(G, BIAS), START)
    return ClosedLoop(plant, {"cost": COST} | settings, loops, model=model)


def reached(loop):
    return np.array(list(loop.converge(8000).resting.values()))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_without_a_model_every_estimator_reaches_equation_19(name):
    loop = search(ESTIMATORS[name] | {"tolerance": 1e-6})
    assert reached(loop) == pytest.approx(OPTIMUM, abs=1e-3)


def test_each_iterate_follows_equations_14_19_21_and_23():
    r, kv = 1.5, 0.6
    settings = {"modifier": "multipliers", "convexification": r * 10**2, "relaxation": kv}
    loop = search(DIFFERENCES | settings | {"step": 1, "caution": 0}, linear(WRONG, 0))
    v = np.array(list(START.values()))
    for _ in range(4):
        y = G @ v + BIAS
        slope_in_y = Q @ (y - y_d) + q
        modifier = WRONG.T @ slope_in_y - G.T @ slope_in_y
        v = v + kv * (equation_19(WRONG, y - WRONG @ v, modifier, r, v) - v)
        before = loop.run(1).resting
        while loop.cycle() and loop.resting == pytest.approx(before, abs=1e-9):
            assert loop.time < 2000
        assert list(loop.resting.values()) == pytest.approx(v, abs=2e-3)


def test_the_two_step_method_stops_where_its_wrong_gain_puts_it():
    # Its fixed point: the model's gradient vanishes, at the plant's outputs.
    short = np.linalg.solve(R + WRONG.T @ Q @ G, WRONG.T @ (Q @ (y_d - BIAS) - q) - s)
    assert np.abs(short - OPTIMUM).max() > 0.05
    two_step = search(DIFFERENCES | {"modifier": "none"}, linear(WRONG, 0))
    assert reached(two_step) == pytest.approx(short, abs=1e-3)
    assert reached(search(DIFFERENCES, linear(WRONG, 0))) == pytest.approx(OPTIMUM, abs=1e-3)


def with_y1_at_most(limit, penalty=None):
    """The optimum and its multiplier, from the Kuhn-Tucker conditions."""
    along = np.linalg.solve(R + G.T @ Q @ G, G[0])
    sigma = (G[0] @ OPTIMUM + BIAS[0] - limit) / (G[0] @ along + (1 / penalty if penalty else 0))
    return OPTIMUM - sigma * along, sigma


@pytest.mark.parametrize("modifier", ["slopes", "multipliers"])
@pytest.mark.parametrize("penalty", [None, 4.0])
def test_hard_and_soft_constraints_with_a_wrong_model(modifier, penalty):
    limit = {"max": 1.2, "back_off": 0.2} | ({"penalty": penalty} if penalty else {})
    loop = search(
        DIFFERENCES | {"modifier": modifier, "constraints": {"y1": limit}}, linear(WRONG, 0)
    )
    optimum, sigma = with_y1_at_most(1.0, penalty)
    assert reached(loop) == pytest.approx(optimum, abs=3e-3)
    assert loop.memory.search.sigma[0] == pytest.approx(sigma, rel=0.02)


@pytest.mark.parametrize("name", ["laguerre", "finite-differences", "broyden"])
def test_a_constraint_is_kept_on_the_way_by_steps_and_excitation_alike(name):
    limit = {"low": {"expression": "-y1", "min": -1.0}}
    loop = search(ESTIMATORS[name] | {"constraints": limit, "tolerance": 1e-5})
    assert reached(loop) == pytest.approx(with_y1_at_most(1.0)[0], abs=5e-3)
    assert 0.7 < max(cycle.values["y1"] for cycle in loop.past) < 1.0 + 1e-3


def test_a_start_outside_a_constraint_is_reported_and_mended():
    plant = LaggedPlant(linear(G, BIAS), {"u1": 4.0, "u2": 4.0})
    loop = search(DIFFERENCES | {"constraints": {"y1": {"max": 1.0}}}, plant=plant)
    assert reached(loop) == pytest.approx(with_y1_at_most(1.0)[0], abs=3e-3)
    assert [event.text for event in loop.events if event.alarm] == [
        "y1 is 5.3 beyond its limit of 1"
    ]


def test_an_optimum_beyond_a_setpoint_limit_is_met_at_the_limit():
    H = R + G.T @ Q @ G
    best_u2 = OPTIMUM[1] - H[1, 0] / H[1, 1] * (0.5 - OPTIMUM[0])
    loop = search(LAGUERRE | {"tolerance": 1e-6}, loops=LOOPS | {"u1": (-5.0, 0.5)})
    assert reached(loop) == pytest.approx([0.5, best_u2], abs=1e-3)


@pytest.mark.parametrize("name", ["laguerre", "broyden"])
def test_a_cost_tag_alone_is_enough_despite_noise(name):
    def bowl(v):
        return {"J": 10 + (v["u1"] - 1) ** 2 + 2 * (v["u2"] + 1) ** 2}

    plant = LaggedPlant(bowl, START, noise=0.02)
    loop = search(ESTIMATORS[name] | {"cost": "J", "convexification": 300}, plant=plant)
    assert bowl(loop.converge(8000).resting)["J"] < 10.1


def reactor(v):
    product = v["k"] * v["u1"] / (1 + v["u1"])
    return {"product": product, "J": v["price"] * v["u1"] - 4 * product}


def test_a_cost_that_only_the_model_gives_is_corrected_through_its_parameters():
    # The plant saturates differently, so no value of k gives the model the plant's slope.
    def steady(v):
        return {"product": 3 * v["u1"] / (3 + v["u1"]), "price": 1.0}

    settings = DIFFERENCES | {
        "cost": "J",
        "excitation": 0.002,
        "model_inputs": {"price": 0.2},
        "parameters": {"k": {"start": 1, "limits": [0.1, 5]}},
        "match": {"product": 0.01},
    }
    loops = {"u1": (0.5, 6.0)}
    loop = search(settings, reactor, LaggedPlant(steady, {"u1": 1.0}), loops)
    assert reached(loop) == pytest.approx([3.0], abs=0.02)
    assert loop.memory.search.parameters == pytest.approx([2.0], abs=0.01)
    two_step = settings | {"modifier": "none"}
    assert reached(search(two_step, reactor, LaggedPlant(steady, {"u1": 1.0}), loops)) < 2


@pytest.mark.parametrize(("start", "valley"), [("setpoints", 1.0), ("model", -1.0)])
def test_starting_from_the_models_optimum_finds_the_better_valley(start, valley):
    def cost(u):
        return (u**2 - 1) ** 2 + 0.3 * (u - u**3 / 3)

    def model(v):
        if v["u1"] > 1.7:
            raise ArithmeticError("no steady state")
        return {"J": cost(v["u1"] + 0.2)}

    plant = LaggedPlant(lambda v: {"J": cost(v["u1"])}, {"u1": 0.8})
    settings = DIFFERENCES | {"cost": "J", "start": start, "step": 0.05, "excitation": 0.002}
    loop = search(settings | {"tolerance": 1e-4}, model, plant, {"u1": (-2.0, 2.0)})
    assert reached(loop) == pytest.approx([valley], abs=0.01)
