"""Static gains from dynamic models, fitted to a window of excited operation."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.signal import lfilter

from selfopt.control.laws.isope.estimate import Gain, Level
from selfopt.control.laws.isope.objective import Array
from selfopt.control.laws.isope.window import Series

# Keeps the normal equations regular when an input never moved; regressors are about 0.01 to 1.
RIDGE = 1e-12
ARMAX_PASSES = 8


class Smoothing(NamedTuple):
    """Spans in samples."""

    # Time constant of the filter on both sides of the regression.
    low_pass: float
    # Over which residuals are taken to be correlated.
    correlation: int
    # Over which the present level is averaged.
    recent: int


class _Fit(NamedTuple):
    theta: Array
    # (ΦᵀΦ)⁻¹ and the residuals' covariance at low frequency, where a static gain is decided.
    inverse: Array
    noise: Array


def fit_laguerre(
    series: Series, time_constant: float, filters: int, drift_order: int, smoothing: Smoothing
) -> tuple[Gain, Level]:
    """Fit y = G x + transients + drift, with `time_constant` in samples.

    The transients are Laguerre filters of the moves of x. They vanish in a steady state, so
    they can be many times the lasting effect without entering G. The drift is a polynomial in time.
    """
    X, Y, good = series
    inputs = X.shape[1]
    pole = math.exp(-1 / time_constant)
    moves = np.diff(X, axis=0, prepend=X[:1])
    bank = [lfilter([1.0], [1.0, -pole], moves, axis=0)]
    while len(bank) < filters:
        bank.append(lfilter([-pole, 1.0], [1.0, -pole], bank[-1], axis=0))
    transients = np.hstack(bank)[good]
    times = np.flatnonzero(good)
    drift = legvander(2 * (times - times[0]) / (times[-1] - times[0]) - 1, drift_order)
    X, Y = X[good], Y[good]
    fit = _regress(np.hstack([X - X.mean(axis=0), transients, drift]), Y - Y[-1], smoothing)

    recent = slice(-smoothing.recent, None)
    passing = slice(inputs, inputs * (1 + filters))
    pending = transients[recent].mean(axis=0)
    doubt = 1 / smoothing.recent + pending @ fit.inverse[passing, passing] @ pending
    y = Y[recent].mean(axis=0) - pending @ fit.theta[passing]
    return (
        Gain(fit.theta[:inputs].T, fit.noise, fit.inverse[:inputs, :inputs]),
        Level(X[recent].mean(axis=0), y, doubt * fit.noise),
    )


def fit_armax(
    series: Series, na: int, nb: int, nc: int, smoothing: Smoothing
) -> tuple[Gain, Level] | None:
    """Roberts and Becerra's equations 15 and 16, by extended least squares; ARX if nc is 0.

    A sample's setpoints were written before its outputs were read, so their first lag is the
    same row. Returns None if too few rows are whole or the fitted model is unstable.
    """
    X, Y, good = series
    inputs, outputs = X.shape[1], Y.shape[1]
    whole = np.logical_and.reduce([np.roll(good, lag) for lag in range(na + 1)])
    rows = np.flatnonzero(whole)
    rows = rows[rows >= max(na, nb - 1, nc)]
    if len(rows) <= 1 + outputs * (na + nc) + inputs * nb:
        return None
    x_mean, y_mean = X[good].mean(axis=0), Y[good].mean(axis=0)
    y_scale = np.maximum(Y[good].std(axis=0), 1e-9 * np.abs(y_mean) + 1e-100)
    X, Y = X - x_mean, (Y - y_mean) / y_scale

    known = [Y[rows - lag] for lag in range(1, na + 1)] + [X[rows - lag] for lag in range(nb)]
    Phi = np.hstack([*known, np.ones((len(rows), 1))])
    fixed_columns = Phi.shape[1]
    fit = _regress(Phi, Y[rows], smoothing)
    innovations = np.zeros_like(Y)
    for _ in range(ARMAX_PASSES if nc else 0):
        innovations[rows] = Y[rows] - Phi @ fit.theta
        lagged = [innovations[rows - lag] for lag in range(1, nc + 1)]
        Phi = np.hstack([Phi[:, :fixed_columns], *lagged])
        fit = _regress(Phi, Y[rows], smoothing)

    # Here y(k) = Σ A y(k − i) + ..., so these A are the negatives of the paper's.
    A = fit.theta[: outputs * na].T
    companion = np.vstack([A, np.eye(outputs * na)[:-outputs]]) if na else np.zeros((1, 1))
    if np.abs(np.linalg.eigvals(companion)).max() >= 1:
        return None
    settle = np.linalg.inv(np.eye(outputs) - A.reshape(outputs, na, outputs).sum(axis=1))
    B = fit.theta[outputs * na : fixed_columns - 1].reshape(nb, inputs, outputs).sum(axis=0).T
    G = settle @ B

    # To first order δG = settle δθᵀ L.
    L = np.zeros((Phi.shape[1], inputs))
    L[: fixed_columns - 1] = np.vstack([G] * na + [np.eye(inputs)] * nb)
    settle = y_scale[:, None] * settle
    noise = settle @ fit.noise @ settle.T

    recent = rows[-smoothing.recent :]
    dynamics = Phi[-smoothing.recent :, : fixed_columns - 1] @ fit.theta[: fixed_columns - 1]
    offset = (Y[recent] - dynamics).mean(axis=0)
    x = X[recent].mean(axis=0)
    return (
        Gain(y_scale[:, None] * G, noise, L.T @ fit.inverse @ L),
        Level(x_mean + x, y_mean + settle @ (B @ x + offset), noise / len(recent)),
    )


def _regress(Phi: Array, Y: Array, smoothing: Smoothing) -> _Fit:
    """Least squares after a low-pass filter.

    The filter mixes whole equations, so it leaves the relation true across gaps in the rows.
    """
    rows, columns = Phi.shape
    pole = math.exp(-1 / smoothing.low_pass) if smoothing.low_pass else 0.0
    Phi, Y = (lfilter([1 - pole], [1.0, -pole], side, axis=0) for side in (Phi, Y))
    U, singular, Vt = np.linalg.svd(Phi, full_matrices=False)
    regular = singular**2 + RIDGE
    theta = Vt.T @ ((singular / regular)[:, None] * (U.T @ Y))

    # Bartlett's estimate, from moving sums of the residuals. The fit has swallowed some of the
    # slow noise; `kept` is what would be left in these sums of unit white noise.
    width = max(1, min(smoothing.correlation, rows // 4))
    sums = _moving_sums(Y - Phi @ theta, width)
    smooth = lfilter([1 - pole], [1.0, -pole], np.eye(1, rows)[0])
    whole = float(np.sum(np.convolve(smooth, np.ones(width)) ** 2)) * len(sums)
    seen = lfilter([1 - pole], [1.0, -pole], U[::-1], axis=0)[::-1]
    returned = lfilter([1 - pole], [1.0, -pole], seen, axis=0)
    basis_sums = _moving_sums(U, width)
    kept = (
        whole
        - 2 * np.sum(basis_sums * _moving_sums(returned, width))
        + np.sum((basis_sums @ (seen.T @ seen)) * basis_sums)
    )
    noise = sums.T @ sums / max(kept, whole / (4 * columns))
    return _Fit(theta, (Vt.T / regular) @ Vt, noise)


def _moving_sums(rows: Array, width: int) -> Array:
    totals = np.cumsum(np.vstack([np.zeros_like(rows[:1]), rows]), axis=0)
    return np.asarray(totals[width:] - totals[:-width])
