"""The control layers, and the plant as the simulated DCS uses it."""

import numpy as np
import pytest

from selfopt_sim.errors import BadInput
from selfopt_sim.plants.tep import create

HOUR = 3600
QUIET = {"noise": 0}
EVERY_START = [(a, b) for a in ("ricker", "larsson", "luyben") for b in ("optimum", "base")]


@pytest.mark.parametrize(("layer", "published"), [("ricker", 21088), ("larsson", 21195)])
def test_the_150_hour_run_costs_what_was_published(layer, published):
    plant = create(layer, None, 0, {})
    production = plant.get("Production")
    plant.advance(10 * HOUR)
    plant.set("Production", 1.15 * production, over=10 * HOUR)
    plant.advance(70 * HOUR)
    plant.set("Production", production, over=10 * HOUR)
    plant.set("ReactorPressure", 2645, over=10 * HOUR)
    plant.advance(70 * HOUR)
    assert plant.total_cost == pytest.approx(published, abs=50)
    assert not plant.tripped
    assert plant.limits_passed == ()


@pytest.mark.parametrize(("layer", "start"), EVERY_START)
def test_the_start_is_bumpless_and_within_the_limits(layer, start):
    plant = create(layer, start, 0, QUIET)
    plant.set("ProductG", plant.pv("ProductG"))  # Luyben's starts at 53.8, not 53.72
    for loop in plant.loops:
        assert loop.low <= plant.get(loop.name) <= loop.high
        assert plant.get(loop.name) == pytest.approx(plant.pv(loop.name), abs=1e-7)
    first = plant.values()
    assert all(tag.low <= first[tag.name] <= tag.high for tag in plant.measurements)
    for _ in range(50):
        plant.advance(0.1 * HOUR)
        assert plant.values() == pytest.approx(first, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(("layer", "start"), EVERY_START)
def test_each_layer_holds_its_start_under_noise(layer, start):
    plant = create(layer, start, 1, {})
    cost = plant.cost
    plant.advance(50 * HOUR)
    assert plant.total_cost / 50 == pytest.approx(cost, abs=0.5)
    assert plant.limits_passed == ()


@pytest.mark.parametrize(
    ("layer", "start", "remote"),
    [
        (None, None, "ReactorTemperature FeedA FeedC"),
        ("larsson", None, "ReactorTemperature RecycleFlow PurgeC"),
        ("luyben", None, "ReactorLevel SeparatorLevel StripperLevel ReactorPressure PurgeB"),
        (
            "ricker",
            "base",
            "ReactorTemperature FeedA FeedC ReactorPressure ReactorLevel SteamValve RecycleValve",
        ),
    ],
)
def test_the_agents_loops_start_in_remote(layer, start, remote):
    loops = create(layer, start, 0, {}).loops
    assert [loop.name for loop in loops if loop.remote] == remote.split()


@pytest.mark.parametrize("layer", ["ricker", "larsson"])
def test_every_loop_reaches_a_new_setpoint(layer):
    plant = create(layer, "base", 0, QUIET)
    for loop in plant.loops:
        plant.set(loop.name, 1.01 * plant.get(loop.name), over=5 * HOUR)
    plant.advance(500 * HOUR)
    for loop in plant.loops:
        assert plant.pv(loop.name) == pytest.approx(plant.get(loop.name), rel=5e-4)


@pytest.mark.parametrize("layer", ["ricker", "larsson", "luyben"])
def test_each_wind_up_flag_watches_a_valve_that_its_loop_moves_that_way(layer):
    for loop in create(layer, "base", 0, QUIET).loops:
        plant = create(layer, "base", 0, QUIET)
        before = plant.values()
        plant.set(loop.name, 1.01 * plant.get(loop.name))
        plant.advance(20)
        assert plant.windup(loop.name) == (False, False)
        for valve in plant._valves[loop.name]:
            tag = f"XMV{abs(valve)}"
            assert (plant.values()[tag] - before[tag]) * valve > 0, loop.name


def test_wind_up_flags_follow_saturation():
    plant = create(None, None, 0, {})
    assert plant.windup("SteamValve") == (True, False)
    assert plant.windup("Agitator") == (False, True)
    assert plant.windup("FeedA") == plant.windup("ReactorPressure") == (False, False)
    plant.set("IDV6", 1)
    plant.advance(6 * HOUR)
    assert plant.windup("FeedA") == (False, True)
    assert plant.windup("ReactorPressure") == (True, False)


def test_luybens_layer_reaches_about_120_at_its_best_setpoints():
    plant = create("luyben", None, 0, QUIET)
    assert plant.get("ProductG") == 53.8
    plant.set("ReactorLevel", 65, over=20 * HOUR)
    plant.set("ReactorPressure", 2850, over=20 * HOUR)
    plant.advance(30 * HOUR)
    plant.set("PurgeB", 24, over=40 * HOUR)
    plant.advance(200 * HOUR)
    assert plant.cost == pytest.approx(119.98, abs=0.05)
    assert plant.limits_passed == ()


def test_raising_b_first_starves_luybens_reactor():
    plant = create("luyben", None, 0, QUIET)
    plant.set("ReactorLevel", 80, over=10 * HOUR)
    plant.set("ReactorPressure", 2600, over=10 * HOUR)
    plant.set("PurgeB", 24, over=40 * HOUR)
    plant.advance(200 * HOUR)
    assert plant.tripped
    assert "reactor pressure above 2895 kPa" in plant.limits_passed


def disturbed(seed):
    plant = create(None, None, seed, {})
    plant.set("IDV8", 1)
    plant.set("FeedA", 33, over=1000)
    return plant


def test_the_seed_alone_decides_a_run():
    first, again, other = disturbed(1), disturbed(1), disturbed(2)
    for _ in range(5):
        for plant in (first, other, again):
            plant.advance(700)
    assert first.values() == again.values() != other.values()
    assert first.total_cost == again.total_cost != other.total_cost


@pytest.mark.parametrize("seconds", [0.1, 1, 1.8, 7.2, 360])
def test_a_run_does_not_depend_on_how_it_is_chopped(seconds):
    whole, chopped = disturbed(3), disturbed(3)
    whole.advance(1800)
    for _ in range(round(1800 / seconds)):
        chopped.advance(seconds)
        chopped.values()
    assert chopped.values() == whole.values()
    assert (chopped.time, chopped.total_cost) == pytest.approx((1800, whole.total_cost))


def test_total_cost_counts_part_of_a_step():
    plant = create(None, None, 0, QUIET)
    plant.advance(2.5)
    assert plant.total_cost == pytest.approx(plant.cost * 2.5 / HOUR)


def test_ramps_are_straight_overlap_and_give_way_to_a_new_value():
    plant = create(None, None, 0, QUIET)
    plant.set("ReactorPressure", 2700, over=2 * HOUR)
    plant.set("IDV1", 1, over=HOUR)
    plant.set("Agitator", 60, over=4 * HOUR)
    plant.advance(HOUR / 2)
    now = [plant.get(name) for name in ("ReactorPressure", "IDV1", "Agitator")]
    assert now == pytest.approx([2775, 0.5, 95])
    plant.set("Agitator", 90)
    plant.advance(2 * HOUR)
    assert [plant.get(name) for name in ("ReactorPressure", "IDV1", "Agitator")] == [2700, 1, 90]


def test_rate_limits_slow_production_and_product_g():
    flows = []
    for limit in (0, 0.287):
        plant = create(None, None, 0, {"noise": 0, "production_rate_limit": limit})
        plant.set("Production", 24.89)
        plant.advance(3 * HOUR)
        flows.append(plant.pv("Production") - 22.89)
    assert flows[0] > 1.7
    assert flows[1] == pytest.approx(3 * 0.287, abs=0.15)
    plant = create(None, None, 0, QUIET)
    plant.set("ProductG", 40)
    plant.advance(3 * HOUR)
    assert 53.86 - 3 * 50 / 24 < plant.pv("ProductG") < 52


def test_a_limit_passed_between_two_looks_is_remembered():
    plant = create(None, None, 0, QUIET)
    plant.set("SeparatorLevel", 25)
    plant.advance(20 * HOUR)
    plant.set("SeparatorLevel", 50)
    plant.advance(20 * HOUR)
    assert plant.pv("SeparatorLevel") > 45
    assert "separator level below 30 %" in plant.limits_passed
    assert not plant.tripped


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("rickers", None, 0, {}), "no layer 'rickers': choose ricker or larsson or luyben"),
        ((None, "cold", 0, {}), "no start 'cold': choose optimum or base"),
        ((None, None, -1, {}), "seed is -1"),
        ((None, None, 0, {"nois": 0}), "no option 'nois'"),
        ((None, None, 0, {"noise": np.nan}), "noise is nan"),
        (("luyben", None, 0, {"production_rate_limit": 1}), "no production_rate_limit"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(BadInput, match=message):
        create(*arguments)


def test_bad_calls_change_nothing():
    plant = create("larsson", None, 0, {})
    with pytest.raises(BadInput, match=r"no 'FeedA'.*RecycleFlow"):
        plant.set("FeedA", 30)
    with pytest.raises(BadInput, match="finite"):
        plant.set("Production", np.nan)
    with pytest.raises(BadInput, match="cannot advance"):
        plant.advance(-1)
    assert (plant.time, plant.get("Production")) == (0, 22.89)
