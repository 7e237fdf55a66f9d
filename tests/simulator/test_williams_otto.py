import sys
from types import ModuleType

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from selfopt_sim.errors import BadInput, NoSteadyState
from selfopt_sim.plants import create_plant
from selfopt_sim.plants.williams_otto import FRACTIONS, model_m1, model_m2, optimum, steady_state


def inputs(FB, TR, **more):
    return {"FeedB": FB, "ReactorTemperature": TR, **more}


@pytest.mark.parametrize(
    ("layer", "model", "FB", "TR", "profit", "XA", "XG"),
    [
        ("a", steady_state, 4.7875, 89.703, 190.991, 0.08746, 0.10754),
        ("a", model_m1, 4.9252, 100, 170.970, 0.06284, 0.14549),
        ("a", model_m2, 4.7678, 78.204, 150.397, 0.11858, 0.06161),
        ("b", steady_state, 4.3894, 80.495, 75.820, 0.12000, 0.08000),
        ("b", model_m1, 4.5684, 100, 59.446, 0.06788, 0.16148),
        ("b", model_m2, 4.6341, 76.220, 40.736, 0.12716, 0.05714),
    ],
)
def test_known_optima(layer, model, FB, TR, profit, XA, XG):
    found = optimum(layer, model)
    plant = steady_state(inputs(*found))
    assert found == pytest.approx((FB, TR), abs=1e-3)
    assert -plant[f"Cost{layer.upper()}"] == pytest.approx(profit, abs=1e-3)
    assert (plant["XA"], plant["XG"]) == pytest.approx((XA, XG), abs=1e-5)


@pytest.mark.parametrize(("FA", "profit"), [(1.4, 149.81), (2.2, 195.85)])
def test_the_feed_of_a_as_a_disturbance(FA, profit):
    cost = steady_state(inputs(4.7875, 89.703, FeedA=FA))["CostA"]
    assert -cost == pytest.approx(profit, abs=0.01)


@pytest.mark.parametrize("model", [steady_state, model_m1, model_m2])
def test_mass_is_conserved(model):
    for FB, TR, K in np.random.default_rng(0).uniform([0, 40, 0], [10, 120, 5], (50, 3)):
        outputs = model(inputs(FB, TR, K1=K, K2=5 - K))
        assert sum(outputs.get(X, 0) for X in FRACTIONS) == pytest.approx(1, abs=1e-12)


def test_rate_factors_scale_their_own_reaction():
    assert model_m1(inputs(5, 85, K2=0))["XG"] == 0
    assert model_m2(inputs(5, 85, K1=0))["XA"] == pytest.approx(1.8275 / 6.8275)
    for senseless in (inputs(-1, 85), inputs(5, float("nan")), inputs(5, 85, K1=-1)):
        with pytest.raises(NoSteadyState):
            model_m1(senseless)


def test_a_transient_agrees_with_a_stiff_solver():
    def balances(t, x):
        XA, XB, XC, XE, XP, XG, _ = x
        FA, W = 1.8275 + min(t / 200, 1) * 0.3725, 2105.2
        FB, T = 4 + 2.9 * np.exp(-t / 10), 373.15 - 17 * np.exp(-t / 30)
        r1 = 1.6599e6 * np.exp(-6666.7 / T) * XA * XB * W
        r2 = 7.2117e8 * np.exp(-8333.3 / T) * XB * XC * W
        r3 = 2.6745e12 * np.exp(-11111 / T) * XC * XP * W
        made = [FA - r1, FB - r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, r2 - r3 / 2, 1.5 * r3]
        profit = (1043.38 * XP + 20.92 * XE) * (FA + FB) - 79.23 * FA - 118.34 * FB
        return [*(made - (FA + FB) * np.array([XA, XB, XC, XE, XP, XG])) / W, -profit]

    plant = create_plant("williams-otto", "b", options={"noise": 0})
    assert plant.cost == pytest.approx(65.69, abs=0.005)
    start = [*(plant.values()[X] for X in FRACTIONS), 0]
    plant.set("FeedB", 4)
    plant.set("ReactorTemperature", 100)
    plant.set("FeedA", 2.2, over=200)
    assert plant.limits_passed == ()
    plant.advance(400)
    *fractions, cost = solve_ivp(balances, (0, 400), start, "LSODA", rtol=1e-10, atol=1e-12).y[
        :, -1
    ]
    assert [plant.values()[X] for X in FRACTIONS] == pytest.approx(fractions, abs=1e-5)
    assert plant.total_cost == pytest.approx(cost, rel=1e-3)
    assert "XG" in plant.limits_passed


@pytest.mark.parametrize(("FB", "TR"), [(4, 75), (50, 500)])
def test_the_dynamic_plant_settles_at_the_steady_state_within_its_reach(FB, TR):
    plant = create_plant("williams_otto")
    plant.set("FeedB", FB)
    plant.set("ReactorTemperature", TR)
    plant.advance(10_000)
    assert plant.cost == pytest.approx(steady_state(inputs(min(FB, 10), min(TR, 105)))["CostA"])
    assert plant.windup("FeedB") == (False, FB > 10)


def test_the_optimum_is_a_quiet_start_within_the_limits():
    plant = create_plant("williams-otto", "b", "optimum")
    plant.advance(1000)
    assert plant.total_cost == pytest.approx(-75820, abs=1)
    assert plant.limits_passed == ()


def test_noise_has_its_size_and_does_not_depend_on_the_steps():
    plant, twin = (create_plant("williams-otto", seed=5) for _ in range(2))
    samples = []
    for _ in range(1000):
        plant.advance(1)
        samples.append([plant.values()[name] for name in ("MeasuredCost", "XA", "XG")])
    assert np.std(samples, axis=0) == pytest.approx([0.5, 0.0005, 0.0005], rel=0.1)
    twin.advance(1000)
    assert twin.values() == pytest.approx(plant.values())


def test_a_steady_only_plant_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "selfopt_sim.plants.williams_otto", ModuleType("steady"))
    with pytest.raises(BadInput, match="only a steady-state model"):
        create_plant("williams-otto")
