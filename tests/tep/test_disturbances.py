"""Noise, analysers and the 20 disturbances."""

import numpy as np
import pytest
from scipy import stats

from selfopt_sim.plants.tep import create

HOUR = 3600
STEP = 1.8
QUIET = {"noise": 0}
DEVIATIONS = np.concatenate(
    [
        [0.0012, 18, 22, 0.05, 0.2, 0.21, 0.3, 0.5, 0.01, 0.0017, 0.01, 1, 0.3, 0.125, 1, 0.3],
        [0.115, 0.01, 1.15, 0.2, 0.01, 0.01, 0.25, 0.1, 0.25, 0.1, 0.25, 0.025, 0.25, 0.1, 0.25],
        [0.1, 0.25, 0.025, 0.05, 0.05, 0.01, 0.01, 0.01, 0.5, 0.5],
    ]
)


def trace(plant, read, count, seconds):
    rows = []
    for _ in range(count):
        plant.advance(seconds)
        rows.append(read(plant))
    return np.array(rows)


def shown(plant):
    return np.array([*plant.values().values()][:41])


def true(plant):
    return plant._process["true"]["all"].copy()


def condition(name):
    return lambda plant: float(plant._process["conditions"][name])


def with_idv(n, start="base"):
    plant = create(None, start, 4, QUIET)
    plant.set(f"IDV{n}", 1)
    return plant


def test_continuous_noise_is_white_and_normal_with_the_published_deviations():
    errors = trace(create(None, "base", 0, {}), lambda p: shown(p) - true(p), 40000, STEP)
    z = errors[:, :22] / DEVIATIONS[:22]
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.015)
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.001
    for tail in (3, 4):
        expected = 2 * stats.norm.sf(tail) * z.size
        assert abs((np.abs(z) > tail).sum() - expected) < 4 * np.sqrt(expected)
    together = np.corrcoef(np.hstack([z[1:], z[:-1]]).T)
    assert np.abs(together - np.eye(44)).max() < 0.025


@pytest.mark.parametrize(("tags", "period"), [(slice(22, 36), 0.1), (slice(36, 41), 0.25)])
def test_an_analyser_holds_its_previous_sample_with_noise_drawn_once(tags, period):
    plant = create(None, "base", 0, {})
    plant.set("IDV8", 1)
    errors, sample = [], true(plant)[tags]
    for _ in range(800):
        held = shown(plant)[tags]
        plant.advance(period * HOUR - STEP)
        assert (shown(plant)[tags] == held).all()
        plant.advance(STEP)
        errors.append(shown(plant)[tags] - sample)
        sample = true(plant)[tags]
    np.testing.assert_allclose(np.std(errors, axis=0), DEVIATIONS[tags], rtol=0.1)


@pytest.mark.parametrize(("tag", "period"), [(22, 0.1), (30, 0.1), (39, 0.25)])
def test_analyser_dead_time_is_one_period(tag, period):
    plant = with_idv(1)
    start = true(plant)[tag]
    readings, samples = trace(plant, lambda p: (shown(p)[tag], true(p)[tag]), 8, period * HOUR).T
    assert readings.tolist() == [start, *samples[:-1]]
    assert np.ptp(samples) > 0.01


@pytest.mark.parametrize(
    ("n", "tag", "at_least"),
    [
        (1, "XMV3", 30),  # more pure A makes up for the lean feed
        (2, "XMV6", 10),  # more purge removes the inert
        (3, "XMV10", 0.05),
        (4, "XMV10", 2),
        (5, "XMV11", 1),
        (7, "XMV4", 14),
    ],
)
def test_the_layer_answers_a_step_by_opening_the_right_valve(n, tag, at_least):
    plant = with_idv(n)
    before = plant.values()[tag]
    plant.advance(48 * HOUR)
    assert plant.values()[tag] - before > at_least


def test_losing_the_a_feed_trips_the_plant_which_then_stands_still():
    plant = create(None, None, 0, {})
    plant.set("IDV6", 1)
    plant.advance(6.5 * HOUR)
    assert not plant.tripped
    plant.advance(HOUR)
    assert plant.tripped
    assert "stripper level below 30 %" in plant.limits_passed
    frozen = plant.values(), plant.total_cost
    plant.advance(HOUR)
    assert (plant.values(), plant.total_cost) == frozen
    assert plant.time == 8.5 * HOUR


@pytest.mark.parametrize("n", [n for n in range(1, 21) if n != 6])
def test_rickers_layer_survives_every_other_disturbance(n):
    plant = create(None, None, 0, {})
    plant.set(f"IDV{n}", 1)
    plant.advance(48 * HOUR)
    assert not plant.tripped
    assert n == 13 or plant.limits_passed == ()


@pytest.mark.parametrize(
    ("n", "name", "centre", "span", "spacing", "tag", "effect"),
    [
        (8, "a_in_ac_feed", 0.485, 0.03, 0.5, "XMEAS23", 1),
        (8, "b_in_ac_feed", 0.005, 0.003, 1, "XMEAS30", 0.5),
        (9, "d_feed_temperature", 45, 10, 0.5, "XMV10", 0.2),
        (10, "ac_feed_temperature", 45, 10, 1, "XMEAS18", 1),
        (11, "reactor_coolant_inlet", 35, 10, 0.25, "XMV10", 5),
        (12, "condenser_coolant_inlet", 40, 10, 0.25, "XMV11", 3),
        (13, "g_reaction_factor", 1, 0.25, 2, "XMEAS26", 0.1),
        (13, "h_reaction_factor", 1, 0.25, 2, "XMEAS27", 1),
        (16, "steam_factor", 1, 0.25, 0.5, "XMEAS19", 50),
    ],
)
def test_a_wander_is_smooth_fills_its_span_and_reaches_the_plant(
    n, name, centre, span, spacing, tag, effect
):
    plant, read = with_idv(n), condition(name)
    rows = trace(plant, lambda p: (read(p), p.values()[tag]), 2000, spacing * HOUR / 50)
    wander = (rows[:, 0] - centre) / span
    assert abs(wander[0]) < 0.02
    assert 0.7 < np.abs(wander).max() <= 1
    assert np.abs(np.diff(wander)).max() < 0.3
    # Two in three of the 40 or so independent knots are turning points: 27 ± 3.
    turns = np.count_nonzero(np.diff(np.sign(np.diff(wander))))
    assert 15 <= turns <= 39
    assert np.ptp(rows[:, 1]) > effect
    plant.set(f"IDV{n}", 0)
    plant.advance(STEP)
    assert read(plant) == centre


@pytest.mark.parametrize(
    ("n", "name", "depth", "rise", "tag", "effect"),
    [
        (17, "reactor_cooling_factor", 0.35, (0.5, 3.5), "XMV10", 5),
        (18, "condenser_cooling_factor", 0.25, (1, 5), "XMV11", 3),
        (20, "reactor_outlet_factor", 0.25, (0.5, 3.5), "XMEAS5", 1),
    ],
)
def test_a_pulse_grows_as_a_square_clears_in_six_minutes_and_repeats(
    n, name, depth, rise, tag, effect
):
    read = condition(name)
    rows = trace(with_idv(n), lambda p: (read(p), p.values()[tag]), 6000, HOUR / 200)
    pulse = (1 - rows[:, 0]) / depth
    troughs = 1 + np.flatnonzero((pulse[1:-1] < pulse[:-2]) & (pulse[1:-1] < pulse[2:]))
    rises = np.diff(troughs, prepend=0) / 200 - 0.1
    assert len(rises) > 5
    assert rise[0] - 0.01 < rises.min() < rises.max() - 0.5 < rise[1] - 0.49
    assert pulse[round(100 * rises[0])] == pytest.approx(0.25, abs=0.02)
    assert 0.99 < pulse.max() < 1.05
    assert pulse[troughs].max() < 0.01
    assert np.ptp(rows[:, 1]) > effect


@pytest.mark.parametrize(("n", "stuck"), [(14, [10]), (15, [11]), (19, [5, 7, 8, 9])])
def test_a_sticking_valve_moves_only_in_jumps(n, stuck):
    plant = with_idv(n)
    for name in ("Production", "SteamValve", "RecycleValve", "Agitator", "ReactorLevel"):
        plant.set(name, 1.15 * plant.get(name), over=5 * HOUR)
    moves = np.abs(np.diff(trace(plant, lambda p: p._sim["taken"]["all"].copy(), 12000, STEP).T))
    assert moves.any(axis=1).all()
    assert [j + 1 for j, valve in enumerate(moves) if valve[valve > 0].min() > 2] == stuck


def test_a_disturbance_changes_neither_the_noise_nor_another_disturbance():
    alone, both = create(None, None, 5, {}), create(None, None, 5, {})
    for plant in (alone, both):
        plant.set("IDV11", 1)
    both.set("IDV12", 1)
    for plant in (alone, both):
        plant.advance(3 * HOUR)
    inlet = condition("reactor_coolant_inlet")
    assert inlet(alone) == inlet(both) != 35
    noise = [(shown(plant) - true(plant))[:22] for plant in (alone, both)]
    np.testing.assert_allclose(*noise, atol=1e-9)
