"""From the data at hand to a corrected model, by the estimator that the settings name."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from selfopt.control.laws.isope.adapt import Corrected, Matched, match_model, signal_variances
from selfopt.control.laws.isope.dynamic import Smoothing, fit_armax, fit_laguerre
from selfopt.control.laws.isope.estimate import Gain, Level
from selfopt.control.laws.isope.objective import Array, Objective
from selfopt.control.laws.isope.steady import SteadyState, fit_secants
from selfopt.control.laws.isope.timing import Timing
from selfopt.control.laws.isope.window import Series, enough


class Identified(NamedTuple):
    plant: Corrected
    # The inputs that moved enough for their gain to mean something.
    known: NDArray[np.bool_]
    # Where the setpoints were, on average, while a window was measured.
    mean_x: Array | None = None


def from_window(
    objective: Objective, timing: Timing, series: Series, parameters: Sequence[float]
) -> Identified | None:
    settings = objective.settings
    rows = int(series.good.sum())
    if rows < timing.least or not enough(series.good[-timing.average :].sum(), timing.average):
        return None
    smoothing = Smoothing(settings.low_pass / timing.sample, 2 * timing.average, timing.average)
    found: tuple[Gain, Level] | None
    if settings.estimator == "laguerre":
        assert settings.time_constant
        # A window that is partly full gets as much drift for its length as a full one.
        order = round(settings.drift_order * rows / timing.window)
        time_constant = settings.time_constant / timing.sample
        found = fit_laguerre(series, time_constant, settings.filters, order, smoothing)
    else:
        nc = settings.nc if settings.estimator == "armax" else 0
        found = fit_armax(series, settings.na, settings.nb, nc, smoothing)
    if found is None:
        return None
    gain, level = found
    matched = match_model(objective, level, parameters)
    # The fit gives the slope where the setpoints were on average. Comparing it with the model's
    # slope there leaves the model's curvature to carry it to where they are now.
    mean_x = series.X[series.good].mean(axis=0)
    there = matched.f.gain(mean_x)[: len(objective.measured)]
    identified = _corrected(objective, matched, gain._replace(G=gain.G - there))
    return identified and identified._replace(mean_x=mean_x)


def from_points(
    objective: Objective,
    points: Sequence[SteadyState],
    free: int,
    v: Array,
    parameters: Sequence[float],
) -> Identified | None:
    if len(points) <= free or not free:
        return None
    if objective.settings.estimator == "finite-differences":
        points = points[-free - 1 :]
    X, Y = np.array([point.x for point in points]), np.array([point.y for point in points])
    variance = np.mean([point.variance for point in points], axis=0)
    # Of the points since the last update, the nearest to v.
    since = free + 1 if objective.settings.estimator == "finite-differences" else 1
    near = int(np.argmin(np.linalg.norm(X[-since:] - v, axis=1))) - since
    matched = match_model(objective, Level(X[near], Y[near], np.diag(variance)), parameters)
    # Secants of the model's error, not of the plant: whatever curvature the model has cancels.
    error = Y - np.array([matched.f(x)[: Y.shape[1]] for x in X])
    # Lengths are counted in amplitudes, as the dual rule counts them.
    unit = objective.amplitude
    G, noise, spread = fit_secants(X / unit, error, variance, free, shortest=0.5)
    return _corrected(objective, matched, Gain(G / unit, noise, spread / np.outer(unit, unit)))


def plain_level(series: Series, least: int, span: int, delay: int = 0) -> Level | None:
    """The mean of the last `span` samples, if the last `least` are good enough.

    It is put down to the setpoints of those samples and of `delay` samples before them.
    """
    if not enough(series.good[-least:].sum(), least):
        return None
    Y = series.Y[-span:][series.good[-span:]]
    X = series.X[-span - delay :] if delay else series.X[-span:][series.good[-span:]]
    return Level(X.mean(axis=0), Y.mean(axis=0), np.atleast_2d(np.cov(Y.T)) / len(Y))


def _corrected(objective: Objective, matched: Matched, mismatch: Gain) -> Identified | None:
    spread = np.maximum(np.diag(mismatch.spread), 0)
    # As much as one sample on either side of a move of half the amplitude would tell.
    known = spread * objective.amplitude**2 < 8
    if not known.any():
        return None
    errors: Array = np.sqrt(np.outer(signal_variances(matched, mismatch.noise), spread * known))
    return Identified(Corrected(matched, matched.reach @ mismatch.G * known, errors), known)
