"""The steady model, against Table I of Ye et al. (2017) and against the dynamic plant."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from scipy.optimize import fsolve, minimize

from selfopt_sim.errors import BadInput, NoSteadyState, SimulatorError
from selfopt_sim.plants.tep import create, dynamics, steady_state

HOUR = 3600
INPUTS = ("ReactorTemperature", "FeedA", "FeedC")
NEAR_OPTIMUM = {"ReactorTemperature": 123.0, "FeedA": 32.0, "FeedC": 18.7}
# The change; the published optimal cost; the losses of Ricker's and of Larsson's setpoints, from
# an earlier, separate implementation that held them at its own optimum as this one does.
TABLE_I = {
    "normal": ({}, 114.01, 0, 0),
    "IDV1": ({"IDV1": 1}, 111.26, 0.014, 0.014),
    "IDV2": ({"IDV2": 1}, 168.99, 2.332, 1.761),
    "more": ({"Production": 22.89 * 1.15}, 140.50, 6.216, 1.283),
    "less": ({"Production": 22.89 * 0.85}, 90.98, 2.609, 0.687),
    "40G": ({"ProductG": 44.0}, 129.08, 0.723, 0.108),
    "2645kPa": ({"ReactorPressure": 2645}, 134.93, 0.280, 5.369),
}


def outputs(u, scenario="normal"):
    return steady_state({**dict(zip(INPUTS, u, strict=True)), **TABLE_I[scenario][0]})


@cache
def optimum(scenario):
    start = list(NEAR_OPTIMUM.values())
    return minimize(lambda u: outputs(u, scenario)["Cost"], start, method="Nelder-Mead")


@pytest.mark.parametrize("scenario", TABLE_I)
def test_table_one(scenario):
    _, cost, ricker_loss, larsson_loss = TABLE_I[scenario]
    best, normal = optimum(scenario).fun, optimum("normal").x
    assert best == pytest.approx(cost, abs=0.1)
    assert outputs(normal, scenario)["Cost"] - best == pytest.approx(ricker_loss, abs=0.05)

    def larsson_errors(u):
        y, held = outputs(u, scenario), outputs(normal)
        return [y[name] - held[name] for name in ("XMEAS9", "XMEAS5", "XMEAS31")]

    u = fsolve(larsson_errors, normal)
    assert outputs(u, scenario)["Cost"] - best == pytest.approx(larsson_loss, abs=0.05)


def test_the_plant_starts_at_the_optimum():
    plant = create(None, None, 0, {})
    assert [plant.get(name) for name in INPUTS] == pytest.approx(optimum("normal").x, abs=1e-3)
    assert plant.cost == pytest.approx(optimum("normal").fun, abs=1e-6)


def test_accurate_enough_for_second_differences():
    u, steps = optimum("normal").x, 1e-3 * np.eye(3)

    def second_difference(a, b):
        corners = [(s * t, u + s * a + t * b) for s in (1, -1) for t in (1, -1)]
        return sum(sign * outputs(corner)["Cost"] for sign, corner in corners) / 4e-6

    Juu = [[second_difference(a, b) for b in steps] for a in steps]
    expected = [[1.263, 0.479, 0.184], [0.479, 0.722, 0.430], [0.184, 0.430, 0.890]]
    np.testing.assert_allclose(Juu, expected, atol=0.003)


def test_every_input_is_met_over_the_whole_design_range():
    ranges = {
        "ReactorTemperature": ("XMEAS9", 120, 127),
        "FeedA": ("XMEAS23", 28, 36),
        "FeedC": ("XMEAS25", 16, 22),
        "Production": ("XMEAS17", 19.5, 26),
        "ProductG": ("XMEAS40", 44, 54),
        "ReactorPressure": ("XMEAS7", 2645, 2800),
        "ReactorLevel": ("XMEAS8", 65, 70),
        "SeparatorLevel": ("XMEAS12", 35, 65),
        "StripperLevel": ("XMEAS15", 35, 65),
        "SteamValve": ("XMV9", 0, 60),
        "RecycleValve": ("XMV5", 0, 10),
        "Agitator": ("XMV12", 80, 100),
    }
    random = np.random.default_rng(0)
    for _ in range(200):
        v = {name: random.uniform(low, high) for name, (_, low, high) in ranges.items()}
        y = steady_state({**v, "IDV1": random.random(), "IDV2": random.random()})
        assert [y[tag] for tag, _, _ in ranges.values()] == pytest.approx([*v.values()], rel=1e-11)


def test_it_finds_the_base_case():
    base = create(None, "base", 0, {})
    y = steady_state({loop.name: base.get(loop.name) for loop in base.loops})
    assert y == pytest.approx({"Cost": base.cost, **base.values()}, rel=1e-4)


def test_the_result_depends_on_the_inputs_alone():
    cases = [{**NEAR_OPTIMUM, "IDV2": strength} for strength in np.linspace(0, 1, 40)]
    forwards = [steady_state(v) for v in cases]
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(steady_state, cases[::-1]))[::-1] == forwards


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"Feed_A": 30}, BadInput, "no input 'Feed_A'.*FeedA"),
        ({"FeedA": float("nan")}, BadInput, "FeedA is nan"),
        ({"FeedA": 90, "FeedC": 40}, NoSteadyState, "no steady state.*FeedA = 90"),
        ({"Production": 0}, NoSteadyState, "no steady state"),
        ({"SteamValve": 120}, NoSteadyState, r"XMV9 \(Stripper steam valve\) would be at 120"),
        ({"ReactorPressure": 3050}, NoSteadyState, "would trip"),
    ],
)
def test_refusals(change, error, message):
    with pytest.raises(error, match=message):
        steady_state({**NEAR_OPTIMUM, **change})


def test_a_missing_input_is_named():
    with pytest.raises(BadInput, match="needs a value for FeedC"):
        steady_state({"ReactorTemperature": 123, "FeedA": 32})


def test_dynamics_start_at_rest_and_settle_at_the_next_steady_state():
    start = {**NEAR_OPTIMUM, "IDV1": 0.3, "Kinetics": 1.2}
    change = {"ReactorTemperature": 124, "FeedC": 19.5, "IDV2": 0.5, "Kinetics": 1.1}
    advance = dynamics(start)
    assert advance({}, 5 * HOUR) == pytest.approx(steady_state(start), rel=1e-6)
    assert advance(change, 400 * HOUR) == pytest.approx(steady_state(start | change), rel=1e-5)


def test_dynamics_raise_on_a_trip_and_on_an_unknown_input():
    advance = dynamics(NEAR_OPTIMUM)
    with pytest.raises(BadInput, match="no input 'IDV21'"):
        advance({"IDV21": 1}, 1)
    with pytest.raises(SimulatorError, match=r"tripped.*reactor pressure above"):
        advance({"ReactorPressure": 3100}, 50 * HOUR)
