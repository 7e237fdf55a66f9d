import numpy as np
import pytest
from scipy.signal import lfilter

from selfopt.control.laws.isope.dynamic import Smoothing, fit_armax, fit_laguerre
from selfopt.control.laws.isope.excitation import Prbs
from selfopt.control.laws.isope.steady import dual_point, fit_secants, steady_state
from selfopt.control.laws.isope.window import Average, Series

G = np.array([[2.0, -1.0], [0.5, 3.0]])
PLAIN, FILTERED = Smoothing(0, 12, 6), Smoothing(2, 12, 6)
ROWS = 400


def excited(rows=ROWS):
    prbs = Prbs(2, hold=6, window=rows, seed=0)
    return 0.5 + 0.05 * np.array([prbs.signs(k) for k in range(rows)])


def lagged(X, pole):
    return X[0] + lfilter([1 - pole], [1, -pole], X - X[0], axis=0)


def whole(X, Y):
    return Series(X, Y, np.full(len(X), True))


def test_laguerre_sees_through_drift_and_transients_ten_times_the_gain():
    X = excited()
    time = np.linspace(0, 1, ROWS)[:, None]
    Y = X @ G.T + 10 * (X - lagged(X, 0.7)) @ np.abs(G.T) + 3 * time**2
    gain, level = fit_laguerre(whole(X, Y), 2.5, 3, 2, FILTERED)
    assert pytest.approx(G, abs=0.01) == gain.G
    assert level.y == pytest.approx(G @ level.x + 3 * np.mean(time[-6:] ** 2), abs=1e-3)
    # The paper's estimator has no term for drift.
    arx = fit_armax(whole(X, Y), 1, 4, 0, PLAIN)
    assert arx is None or np.abs(arx[0].G - G).max() > 0.1


def test_arx_recovers_the_static_gain_of_a_coupled_plant_exactly():
    X, A, B = excited(), np.array([[0.6, 0.2], [-0.1, 0.8]]), np.array([[1.0, 0.3], [0.0, -2.0]])
    Y = np.zeros((ROWS, 2))
    for k in range(1, ROWS):
        Y[k] = A @ Y[k - 1] + B @ X[k] + 0.5 * B @ X[k - 1] + [7, 9]
    settle = np.linalg.inv(np.eye(2) - A)
    gain, level = fit_armax(whole(X, Y), 1, 2, 0, FILTERED)
    assert pytest.approx(1.5 * settle @ B, abs=1e-5) == gain.G
    assert level.y == pytest.approx(settle @ (1.5 * B @ level.x + [7, 9]), abs=1e-5)


def test_armax_removes_the_bias_that_sensor_noise_gives_arx():
    X = excited(3000)
    Y = lagged(X, 0.9) @ G[:1].T + np.random.default_rng(0).normal(0, 0.02, (3000, 1))
    arx, armax = (fit_armax(whole(X, Y), 1, 1, nc, PLAIN)[0].G for nc in (0, 1))
    assert np.abs(arx - G[:1]).max() > 0.2
    assert np.abs(armax - G[:1]).max() < 0.05


def test_an_unstable_fit_gives_no_gain():
    X = excited()
    assert fit_armax(whole(X, lfilter([1], [1, -1.01], X, axis=0)), 1, 1, 0, PLAIN) is None


FITS = {
    "laguerre": lambda series: fit_laguerre(series, 2.0, 2, 1, FILTERED),
    "armax": lambda series: fit_armax(series, 1, 2, 1, PLAIN),
}


@pytest.mark.parametrize("name", FITS)
def test_rows_that_are_not_good_stay_out(name):
    X = excited()
    Y, good = lagged(X, np.exp(-0.5)) @ G.T, np.full(ROWS, True)
    good[100:140] = good[::37] = False
    Y[~good] = 1e6
    assert pytest.approx(G, abs=1e-3) == FITS[name](Series(X, Y, good))[0].G


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("colour", [0.0, 0.7])
def test_standard_errors_match_the_scatter_of_repeated_experiments(name, colour):
    X, random = excited(), np.random.default_rng(1)
    errors, claimed = [], []
    for _ in range(60):
        noise = lfilter([1], [1, -colour], random.normal(0, 0.01, (ROWS, 1)), axis=0)
        gain, _ = FITS[name](whole(X, lagged(X, np.exp(-0.5)) @ G[:1].T + noise))
        errors.append(gain.G[0] - G[0])
        claimed.append(gain.noise[0, 0] * np.diag(gain.spread))
    # Extended least squares errs on the safe side.
    most = 1.5 if name == "laguerre" else 2.5
    assert 0.75 < np.sqrt(np.mean(claimed)) / np.std(errors, axis=0).mean() < most


def test_an_input_that_never_moved_is_known_to_be_unknown():
    X = excited()
    X[:, 1] = 0.3
    gain, _ = FITS["laguerre"](whole(X, X @ G.T))
    assert gain.spread[1, 1] > 1e9 * gain.spread[0, 0]


def test_the_excitation_is_balanced_orthogonal_and_blind_to_curvature():
    prbs = Prbs(5, hold=1, window=62, seed=3)
    S = np.array([prbs.signs(k) for k in range(62)])
    assert S.sum(axis=0).tolist() == [0] * 5
    assert np.abs(S.T @ S - 62 * np.eye(5)).max() <= 2
    assert not np.einsum("ki,kj,kl->ijl", S, S, S).any()
    assert prbs.signs(0) != Prbs(5, 1, 62, seed=4).signs(0)


def test_secants_are_the_textbook_broyden_recursion():
    random = np.random.default_rng(2)
    X = random.uniform(0, 1, (8, 2))
    Y = np.column_stack([np.sin(X).sum(axis=1), X.prod(axis=1)])
    B = np.linalg.solve(X[1:3] - X[0], Y[1:3] - Y[0]).T
    for dx, dy in zip(np.diff(X[2:], axis=0), np.diff(Y[2:], axis=0), strict=True):
        B += np.outer(dy - B @ dx, dx) / (dx @ dx)
    assert pytest.approx(B) == fit_secants(X, Y, np.zeros(2), 2, 1e-3).G


def test_a_finite_difference_has_the_variance_of_two_means():
    X = np.array([[0.5, 0.5], [0.6, 0.5], [0.5, 0.3]])
    gain = fit_secants(X, X @ G.T, np.array([4.0, 9.0]), 2, 0.01)
    assert pytest.approx(G) == gain.G
    assert gain.noise[0, 0] * np.diag(gain.spread) == pytest.approx([8 / 0.1**2, 8 / 0.2**2])


def test_the_dual_rule_keeps_moves_along_a_line_independent():
    amplitude, X = np.full(3, 0.02), 0.2 + np.vstack([np.zeros(3), 0.02 * np.eye(3)])
    for k in range(1, 25):
        pivot = np.full(3, 0.2 + 0.02 * min(k, 12))
        X = np.vstack([X, dual_point(X, pivot, amplitude, np.zeros(3), np.ones(3))])
        assert np.linalg.norm(X[-1] - pivot) <= 0.02 + 1e-12
        assert np.linalg.cond(np.diff(X[-4:], axis=0)) < 15


@pytest.mark.parametrize("noise", [0.0, 0.002])
def test_a_steady_state_is_seen_only_once_the_response_has_died_away(noise):
    random, samples = np.random.default_rng(3), [Average(0, (0.0,), (0.0,))]
    while not (point := steady_state(samples, None, settle=10, average=20)):
        k = len(samples)
        samples.append(Average(k, (1.0,), (1 - np.exp(-k / 15) + noise * random.normal(),)))
    assert 60 < len(samples) < 200
    assert point.y[0] == pytest.approx(1, abs=0.01)
