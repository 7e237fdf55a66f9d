"""The reactor, separator and recycle: its equations, at rest and in time."""

import numpy as np
import pytest

from selfopt_sim.errors import BadInput, NoSteadyState
from selfopt_sim.plants import create_plant
from selfopt_sim.plants.recycle import dynamics, optimum, steady_state
from selfopt_sim.plants.recycle.steady import at_purity, solve

HOT_AND_FULL = {"T": 390.0, "M": 11000.0}
# From a separate implementation of the same equations, which solves for the end compositions.
OPTIMA = {
    (0.8, 0.06): (1.2839, 1.4134, 0, 0.1295, 0.7409, 0.0664, 0.0323, 0.0724, -0.66166),
    (0.8, 0.01): (1.5120, 1.6375, 0, 0.1255, 0.7449, 0.0664, 0.0119, 0.0756, -0.73610),
    (2.0, 0.02): (10.850, 12.132, 0.7745, 0.5077, 1.6555, 0.1541, 0.2248, 0.0992, -1.32222),
    (4.0, 0.02): (27.037, 30, 1.3051, 1.6584, 2.6294, 0.2715, 0.4239, 0.0998, -1.48794),
    (5.5, 0.02): (26.633, 30, 0, 3.3667, 2.4758, 0.3232, 0.4874, 0.0999, -0.53491),
}


@pytest.mark.parametrize("d", OPTIMA)
def test_the_optima_match_the_check_values(d):
    found = optimum(*d)
    names = ("L", "V", "R", "P", "B", "z_A", "xD_A", "xB_A", "J")
    assert [found[name] for name in names] == pytest.approx(OPTIMA[d], rel=1e-4, abs=1e-4)


def test_the_nominal_temperature_profile():
    found = optimum(0.8, 0.06)
    assert [found[f"T{stage}"] for stage in (1, 5, 9, 13, 17, 21, 25, 30)] == pytest.approx(
        [396.17, 392.97, 390.36, 388.44, 385.71, 376.35, 358.60, 343.31], abs=0.01
    )


def test_every_stage_balances_anywhere_in_the_inputs_ranges():
    draws = np.random.default_rng(0)
    for T, M, R, share, L, F0 in draws.uniform(
        [350, 1000, 0, 0.01, 0, 0.1], [390, 11000, 5, 0.99, 30, 14], (300, 6)
    ):
        v = {"T": T, "M": M, "R": R, "P": share * F0, "L": L, "F0": F0}
        profile, F = solve(v)
        x, z, D = profile[:30], profile[30], R + v["P"]
        y = x * [0.7, 0.6, 1] / (x @ [0.7, 0.6, 1])[:, None]
        down = np.r_[F - D, [L + F] * 14, [L] * 15][:, None] * x
        up = (L + D) * y[:29]
        net = -down + np.r_[down[1:], [-D * x[29]]] + np.r_[[[0] * 3], up] - np.r_[up, [[0] * 3]]
        net[14] += F * z
        r1, r2 = np.array([1e5, 5e6]) * np.exp(-np.array([6e4, 8e4]) / (8.314 * T)) * M * z[0]
        reactor = np.array([F0 - r1 - r2, r1, 2 * r2]) + R * x[29] - F * z
        assert profile.min() > 0
        assert max(np.abs(net).max(), np.abs(reactor).max()) < 1e-9


@pytest.mark.parametrize("change", [{"P": 0.9}, {"P": 0}, {"R": -1}, {"F0": float("nan")}])
def test_inputs_without_a_steady_state_raise(change):
    with pytest.raises(NoSteadyState):
        steady_state(HOT_AND_FULL | {"R": 0, "P": 0.1, "L": 1} | change)


def test_at_high_feed_and_dear_steam_it_pays_to_stop_the_reflux():
    given = HOT_AND_FULL | {"R": 0.0, "F0": 9.0, "pV": 0.09}
    flooding, stopped = (at_purity(given | {"L": L}, 0.9) for L in (21.619, 0.0))
    assert flooding["V"] == pytest.approx(30, abs=1e-3)
    assert stopped["J"] < flooding["J"] - 0.2


def test_the_plant_in_time_settles_on_the_steady_model():
    plant = create_plant("recycle", options={"noise": 0})
    changes = {"Feed": 2.0, "Reflux": 9.0, "Recycle": 0.5, "Purity": 0.91}
    for name, value in (changes | {"ReactorTemperature": 388, "ReactorHoldup": 10000}).items():
        plant.set(name, value, over=3600)
    plant.advance(40 * 3600)
    expected = at_purity({"T": 388, "M": 10000, "R": 0.5, "L": 9.0, "F0": 2.0}, 0.91)
    assert plant.values() == pytest.approx({n: expected[n] for n in plant.values()}, rel=1e-6)
    before = plant.total_cost
    plant.advance(100)
    assert plant.total_cost - before == pytest.approx(100 * expected["J"], rel=1e-6)


def test_the_step_tests_start_at_rest():
    start = optimum(2.0, 0.02)
    assert dynamics(start | {"pV": 0.02})({}, 7200) == pytest.approx(start, rel=1e-8, abs=1e-9)


def test_passed_limits_and_wind_up_are_shown():
    plant = create_plant("recycle", options={"feed": 4, "steam_price": 0.02})
    plant.advance(600)
    assert (plant.limits_passed, plant.windup("Reflux")) == ((), (False, False))
    plant.set("Reflux", 30)
    plant.set("Feed", 8)
    plant.advance(4 * 3600)
    assert set(plant.limits_passed) == {"V", "xB_B"}
    assert plant.windup("Reflux") == (False, True)
    assert plant.true_values()["V"] == pytest.approx(36)


def test_sensor_errors_are_seeded_and_within_the_published_sizes():
    def errors(seed):
        plant = create_plant("recycle", start="base", seed=seed, options={"noise": 0, "bias": 1})
        shown, true = plant.values(), plant.true_values()
        return shown["T21"] - true["T21"], (shown["V"] / true["V"] - 1) / 0.02

    drawn = np.array([errors(seed) for seed in range(30)])
    assert all(0.8 < largest <= 1 for largest in np.abs(drawn).max(axis=0))
    assert errors(3) == tuple(drawn[3])


@pytest.mark.parametrize(
    "settings", [{"layer": "a"}, {"start": "x"}, {"options": {"fed": 1}}, {"options": {"feed": 99}}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(BadInput):
        create_plant("recycle", **settings)
