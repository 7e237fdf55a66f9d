"""ISOPE given only a cost and a settling time. The seeds were not used to choose its constants."""

import re
from pathlib import Path

import numpy as np
import pytest

from selfopt.control.laws.isope.law import Isope
from selfopt.control.laws.isope.settings import IsopeSettings
from selfopt.control.laws.isope.surface import Regressors, exponents
from selfopt.errors import BadInput
from selfopt.files.schema import validate
from tests.support.isope_loop import ClosedLoop, LaggedPlant
from tests.support.isope_plants import reactor, score, starter

TWO = {"cost": "J", "settling_time": "8s"}
LOOPS = {"u": (0.0, 10.0), "w": (0.0, 10.0)}


def build(table, rate=10.0, model=None):
    return Isope(
        validate(table, IsopeSettings, Path("agent.toml")),
        period=1.0,
        loops=LOOPS,
        max_rates={"u": rate, "w": 10.0},
        measurements=["J"],
        model=model,
    )


def bowl(keys=None, seed=0, noise=0.02, cost=lambda v: (v["u"] - 6) ** 2 + (v["w"] - 4) ** 2):
    def steady(v):
        return {"J": 100 + cost(v) + plant.upset, "load": v["u"] + v["w"] + plant.extra}

    plant = LaggedPlant(steady, {"u": 3.0, "w": 2.0}, noise=noise, seed=seed)
    plant.upset = plant.extra = 0.0
    return ClosedLoop(plant, TWO | (keys or {}), LOOPS)


def path(loop, last=0):
    return np.array([list(cycle.setpoints.values()) for cycle in loop.past[-last:]])


def test_what_was_chosen_can_be_written_into_the_file_and_means_the_same():
    chosen = build(TWO | {"settling_time": "30min"}).chosen
    assert chosen["estimator"] == "surface"
    assert (chosen["sample"], chosen["hold"], chosen["window"]) == ("225s", "1350s", "30h")
    assert build(TWO | {"settling_time": "30min"} | chosen).chosen == {}


def test_given_keys_win_and_the_others_follow_them():
    chosen = build(TWO | {"hold": "20s", "step": 0.001}).chosen
    assert not {"hold", "step"} & set(chosen)
    assert chosen["update"] == "10s"
    loop = bowl({"excitation": 0.01}).run(30)
    assert np.ptp(path(loop), axis=0) == pytest.approx([0.2, 0.2])


@pytest.mark.parametrize(
    ("keys", "estimator"),
    [
        ({"time_constant": "2s"}, "laguerre"),
        ({"nb": 2}, "arx"),
        ({"settle": "10s"}, "finite-differences"),
        ({"cost": "J + hidden"}, "laguerre"),
    ],
)
def test_a_key_or_an_output_that_needs_another_estimator_gets_it(keys, estimator):
    law = build(TWO | keys, model=lambda v: {"hidden": v["u"]})
    assert law.chosen["estimator"] == estimator


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["laguerre", "arx", "finite-differences", "broyden"])
def test_the_other_estimators_work_from_the_settling_time_too(estimator):
    loop = bowl({"estimator": estimator}, noise=0.002).run(1000)
    assert loop.resting == pytest.approx({"u": 6, "w": 4}, abs=0.6)


def test_a_slow_rate_limit_lengthens_the_hold_and_shrinks_the_moves():
    chosen = build(TWO, rate=0.01).chosen
    assert chosen["hold"] == "40s"
    assert chosen["excitation"] == {"u": 0.02, "w": 0.06}


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        ({"cost": "J"}, "isope.sample: is missing. Give isope.settling_time"),
        (TWO | {"window": "1min"}, "isope.window: too short for the surface; give at least"),
        (TWO | {"estimator": "surface", "filters": 2}, 'the "surface" estimator does not use it'),
        (TWO | {"estimator": "surface", "cost": "J + hidden"}, "all measured"),
    ],
)
def test_keys_that_cannot_work_together_are_refused(table, reason):
    with pytest.raises(BadInput, match=reason):
        build(table, model=lambda v: {"hidden": v["u"]})


def test_the_surface_finds_slope_and_curvature_under_a_large_transient_and_a_drift():
    random = np.random.default_rng(1)
    x = 0.3 + np.linspace(0, 0.3, 400) + 0.04 * np.repeat(random.choice([-1, 1], 67), 6)[:400]
    felt = x.copy()
    for k in range(1, 400):
        felt[k] = felt[k - 1] + (x[k] - felt[k - 1]) * 0.4
    y = 50 * (felt - 0.5) ** 2 - 200 * (x - felt) + np.cumsum(random.normal(0, 0.003, 400))
    y += random.normal(0, 0.02, 400)
    fit = Regressors(x[:, None], np.ones(400, bool), np.array([0.55]), 8).fit(y)
    assert exponents(1)[1:3].tolist() == [[1], [2]]
    assert fit.theta[1] == pytest.approx(5, abs=3 * np.sqrt(fit.covariance[1, 1]))
    assert fit.theta[1:3] == pytest.approx([5, 50], rel=0.15)


@pytest.mark.parametrize("plant", [reactor, starter])
def test_it_gains_nearly_all_without_running_past_the_optimum(plant):
    loop = plant(7001).converge(60 * 40)
    gain, overshoot = score(loop)
    assert gain > 0.97 and overshoot < 0.2


def test_the_stated_costs_are_the_true_ones():
    loop = reactor(7002).converge(60 * 40)
    settled, figures = loop.plant.steady_cost(loop.resting), loop.proposals[-1].figures
    stated, doubt = map(
        float, re.search(r"cost of (\S+) ± ([\d.]+)", loop.events[-1].text).groups()
    )
    assert abs(stated - settled) < 1.5 * doubt < 1
    assert figures["cost"][""] == pytest.approx(stated, abs=0.01)
    burnt = sum(cycle.values["J"] - settled for cycle in loop.past) / 60
    assert figures["search_cost"][""] == pytest.approx(burnt, rel=0.15)


def test_a_setpoint_on_its_limit_is_left_alone_while_another_is_still_excited():
    loop = bowl(cost=lambda v: 5 * v["u"] + 0.05 * (v["w"] - 6) ** 2, noise=0.3)
    while loop.run(1).setpoints["u"] > 0 or np.ptp(path(loop, 16)[:, 0]):
        assert loop.time < 200
    assert np.ptp(path(loop.run(24), 40), axis=0).tolist() > [0, 0.2]
    assert not path(loop, 40)[:, 0].any()


def test_a_setpoint_without_effect_does_not_keep_the_search_going():
    loop = bowl(cost=lambda v: (v["u"] - 6) ** 2, noise=0.2).converge(8 * 70)
    assert loop.resting["u"] == pytest.approx(6, abs=0.2)


@pytest.mark.slow
def test_it_rests_on_a_constraint_and_keeps_it_through_an_upset():
    loop = bowl({"constraints": {"load": {"max": 8}}}).converge(8 * 90)
    assert loop.resting == pytest.approx({"u": 5, "w": 3}, abs=0.2)
    assert path(loop).sum(axis=1).max() < 8.02
    loop.plant.extra = 0.5
    loop.run(24)
    assert loop.proposals[-1].figures["upset"] == {"": 1}
    assert path(loop, 1).sum() < 7.5
    assert loop.converge(8 * 90).resting == pytest.approx({"u": 4.75, "w": 2.75}, abs=0.2)


@pytest.mark.slow
def test_it_stands_further_back_the_more_restless_the_plant_is():
    def margin(swing):
        loop = bowl({"constraints": {"load": {"max": 8}}}).converge(8 * 90)
        for k in range(160):
            loop.plant.extra = swing * np.sin(k / 4)
            loop.cycle()
        assert not np.ptp(path(loop, 30), axis=0).max() > 0.1  # and it does not excite
        return 8 - path(loop, 1).sum()

    mild, wild = margin(0.2), margin(0.6)
    assert 0.2 < mild < 0.8 and wild > 2 * mild


def test_an_upset_that_passes_does_not_restart_the_search():
    loop = bowl().converge(8 * 60)
    loop.plant.upset = 3.0
    assert not loop.run(16).converged
    loop.plant.upset = 0.0
    assert loop.run(100).converged and "still converged" in loop.events[-1].text
    assert not np.ptp(path(loop, 116), axis=0).any()


def test_after_a_goal_it_goes_back_to_its_optimum_and_has_not_been_misled():
    loop = bowl().converge(8 * 60)
    best, told = loop.resting, len(loop.events)
    assert loop.run(40, goal={"u": 3.0}).setpoints == best | {"u": 3.0}
    assert loop.run(80).setpoints == pytest.approx(best)
    assert loop.converged and len(loop.events) == told


def test_a_goal_is_not_sought_through_a_constraint():
    loop = bowl({"constraints": {"load": {"max": 8, "back_off": 0.2}}}).converge(8 * 90)
    loop.plant.extra = 0.1
    assert set(loop.cycle(goal={"u": 9.0, "w": 1.0}).targets) == {"w"}
    assert not loop.cycle(goal={"w": 1.0}, spoil=lambda values: {"J": values["J"]}).targets
    assert loop.proposals[-1].blind  # so no retreat is begun that could not move
    assert not loop.cycle(spoil=lambda values: {"load": values["load"]}).blind
