"""Summaries, resampling, steady periods and scenarios, on signals whose answers are known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from selfopt.errors import BadInput
from selfopt.history import group_scenarios, resample, steady_periods, summarise
from tests.support.history_files import history_of

N = 4000
T = np.arange(N) * 60.0


def noise(seed=0, size=N):
    return np.random.default_rng(seed).normal(size=size)


def summary(y, t=T):
    return summarise(history_of(t, y=y))["y"]


@pytest.mark.parametrize(
    "signal",
    [
        noise(),
        noise(1) + 5 * np.arange(N),
        noise(2) + 200 * np.sin(T / 6000),
        noise(3) + 50 * (np.arange(N) // 100 % 2),
        noise(4) + 1000 * (np.arange(N) % 97 == 0),
        np.where(np.arange(N) < 2500, 3.0, noise(5)),
        np.where(noise(6) > 1, np.nan, noise(7) + 5 * np.arange(N)),
        np.round(noise(8) * 2) / 2,
    ],
    ids=["white", "ramp", "wave", "steps", "spikes", "frozen", "holes", "rounded"],
)
def test_noise_is_one(signal):
    found = summary(signal)
    assert found.noise == pytest.approx(1, rel=0.07)
    assert found.hold_seconds is None


@pytest.mark.parametrize("hold", [1.5, 2, 5, 15])
def test_an_analyser_s_readings_count_once(hold):
    found = summary(noise(9)[(np.arange(N) / hold).astype(int)])
    assert found.noise == pytest.approx(1, rel=0.12)
    assert found.hold_seconds == pytest.approx(60 * hold, abs=30)
    assert found.frozen_spells == 0


def test_setpoints_and_short_records():
    assert summary(np.arange(N) // 1000).noise == 0
    assert summary(np.full(N, 7)).noise == 0
    assert summary([1, 2], T[:2]).noise is None
    assert summary([np.nan], T[:1]).mean is None
    assert summary([1.7e308, 1.7e308, -1.7e308], T[:3]).mean == pytest.approx(1.7e308 / 3)


def test_gaps_and_frozen_spells():
    y = noise()
    y[100:130] = 4.0
    y[500:509] = np.nan
    kept = np.r_[:1000, 1060:N]
    found = summary(y[kept], T[kept])
    assert (found.count, found.missing) == (N - 69, 9)
    assert found.mean == pytest.approx(np.nanmean(y[kept]))
    assert (found.gaps, found.longest_gap_seconds) == (2, 61 * 60)
    assert (found.frozen_spells, found.longest_frozen_seconds) == (1, 29 * 60)


def test_resampling_bridges_only_short_gaps():
    history = history_of([0, 15, 20, 70], y=[0, 3, np.nan, 14])
    nan = np.nan
    held = resample(history, 10, 20)
    assert held.seconds.tolist() == list(range(0, 80, 10))
    np.testing.assert_array_equal(held.column("y"), [0, 0, 3, 3, nan, nan, nan, 14])
    linear = resample(history, 10, 20, "linear")
    np.testing.assert_array_equal(linear.column("y"), [0, 2, nan, nan, nan, nan, nan, 14])
    with pytest.raises(BadInput, match="longer period"):
        resample(history_of([0, 1e6], y=[1, 2]), 1e-3)


def scheduled(seed):
    """Three operating points for 50, 30 and 20 % of the time, through a lag of 10 samples."""
    points = np.array([[100, 5.0], [110, 5.0], [100, 5.6]])
    visits = np.repeat([0, 1, 0, 2, 1, 0], [800, 700, 600, 800, 500, 600])
    pole = np.exp(-1 / 10)
    x = points[0] + lfilter([1 - pole], [1, -pole], points[visits] - points[0], axis=0)
    feed, purity = x[:, 0] + 0.5 * noise(seed), x[:, 1] + 0.03 * noise(seed + 100)
    feed[::333] += 40
    purity[2300:2303] = np.nan
    return history_of(T, feed=feed, purity=purity, cost=2 * x[:, 0] + noise(seed + 200))


@pytest.mark.parametrize("seed", range(10, 16))
def test_a_known_schedule_is_recovered(seed):
    periods = steady_periods(scheduled(seed), ["feed", "purity"])
    assert len(periods) == 6
    scenarios = group_scenarios(periods)
    assert [s.probability for s in scenarios] == pytest.approx([0.5, 0.3, 0.2], abs=0.01)
    assert [s.means["cost"] for s in scenarios] == pytest.approx([200, 220, 200], abs=0.2)
    assert [s.means["purity"] for s in scenarios] == pytest.approx([5, 5, 5.6], abs=0.01)
    assert len(group_scenarios(periods, max_scenarios=2)) == 2
    assert len(group_scenarios(periods, ["feed"])) == 2


def test_clean_steps_part_exactly():
    periods = steady_periods(history_of(T[:300], y=np.repeat([1, 2, 1], 100)))
    assert [(p.start, p.end, p.means["y"]) for p in periods] == [
        (0, 6000, 1),
        (6000, 12000, 2),
        (12000, 18000, 1),
    ]


def test_ramps_and_outages_are_not_steady():
    y = np.r_[np.zeros(200), np.arange(200.0), np.full(200, 200.0)] + 0.1 * noise(size=600)
    y[450:500] = np.nan
    spans = [(p.start / 60, p.end / 60) for p in steady_periods(history_of(T[:600], y=y))]
    np.testing.assert_allclose(spans, [(0, 200), (400, 450), (500, 600)], atol=6)


def test_a_slow_drift_is_not_one_scenario():
    periods = steady_periods(history_of(T, y=np.arange(N) / 100), tolerances={"y": 2})
    assert max(period.seconds for period in periods) <= 250 * 60
    assert len(group_scenarios(periods)) >= 10
