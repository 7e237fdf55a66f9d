"""Gains from a succession of steady states: finite differences, and Broyden with the dual rule."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from selfopt.control.laws.isope.estimate import Gain
from selfopt.control.laws.isope.objective import Array
from selfopt.control.laws.isope.window import Average, Vector, enough

# Of a range: setpoints closer than this have not moved.
STILL = 1e-6
# A trend counts if it stands out of the noise and is this share of the response to the last move.
TREND_ERRORS = 3.0
TREND_SHARE = 0.005
# The least share of a move that the dual rule wants in a new direction.
NEW_DIRECTION = 0.25
UNKNOWN_SPREAD = 1e12


class SteadyState(NamedTuple):
    """A steady state: the number of its last sample, its means, and the variance of each mean."""

    number: int
    x: Vector
    y: Vector
    variance: Vector


def steady_state(
    samples: Sequence[Average], previous: SteadyState | None, settle: int, average: int
) -> SteadyState | None:
    """The steady state in the last `average` samples, if there is one.

    The setpoints must have stood still for `settle` samples before those, all since `previous`.
    """
    last = samples[-1]
    begun = last.number - settle - average
    if samples[0].number > begun + 1 or (previous and previous.number > begun):
        return None
    # The sample at or before the start of the span shows where the setpoints were in any gap.
    first = bisect_right(samples, begun + 1, key=lambda sample: sample.number) - 1
    if np.ptp([sample.x for sample in samples[first:]], axis=0).max() > STILL:
        return None
    used = [s for s in samples[-average:] if s.y is not None and s.number > begun + settle]
    if not enough(len(used), average):
        return None
    Y = np.array([sample.y for sample in used])
    mean = Y.mean(axis=0)
    time = np.array([sample.number - last.number for sample in used]) / average
    time -= time.mean()
    trend = time @ (Y - mean) / (time @ time)
    scatter = np.sum((Y - mean - np.outer(time, trend)) ** 2, axis=0) / (len(used) - 2)
    since = samples[previous.number - last.number - 1 :] if previous else samples
    earlier = [sample.y for sample in since if sample.y is not None]
    negligible = TREND_SHARE * np.ptp(earlier, axis=0) + 1e-9 * np.abs(mean)
    if np.any(np.abs(trend) > TREND_ERRORS * np.sqrt(scatter / (time @ time)) + negligible):
        return None
    return SteadyState(
        last.number, last.x, tuple(mean.tolist()), tuple((scatter / len(used)).tolist())
    )


def fit_secants(X: Array, Y: Array, variance: Array, free: int, shortest: float) -> Gain:
    """Differences over the first points that span the `free` setpoints, then Broyden's updates.

    Moves under `shortest` would show mostly noise, and are added to the next. The gain is linear
    in the data, G = Yᵀ K, so updating K gives its uncertainty too.
    """
    count, inputs = X.shape
    pick = np.eye(count)
    for first in range(free + 1, count + 1):
        differences = pick[1:first] - pick[0]
        U, singular, Vt = np.linalg.svd(differences @ X, full_matrices=False)
        if np.sum(real := singular > shortest / 4) >= free:
            break
    K = differences.T @ (U[:, real] / singular[real]) @ Vt[real]
    surprise = np.zeros(Y.shape[1])
    last = first - 1
    for k in range(first, count):
        move = X[k] - X[last]
        if (length := float(np.linalg.norm(move))) < shortest:
            continue
        unexplained = pick[k] - pick[last] - K @ move
        surprise = Y.T @ unexplained / length
        K += np.outer(unexplained, move / length**2)
        last = k

    spread = K.T @ K
    noise = np.diag(variance)
    if (typical := np.trace(spread) / inputs) > 0:
        # How far the last move missed its prediction stands for the error due to curvature.
        noise = noise + np.outer(surprise, surprise) / typical
    unresolved = np.abs(X.T @ K - np.eye(inputs)).max(axis=0) > 0.1
    return Gain(Y.T @ K, noise, spread + np.diag(UNKNOWN_SPREAD * unresolved))


def probes(pivot: Array, amplitude: Array, avoid: Array, low: Array, high: Array) -> list[Array]:
    """A point beside the pivot for each free setpoint, if possible against the sign of `avoid`."""
    points = []
    for i in np.flatnonzero(high > low):
        up, down = min(amplitude[i], high[i] - pivot[i]), min(amplitude[i], pivot[i] - low[i])
        goes_down = avoid[i] > 0 if abs(up - down) < STILL else down > up
        points.append(pivot + (-down if goes_down else up) * np.eye(len(pivot))[i])
    return points


def dual_point(X: Array, pivot: Array, amplitude: Array, low: Array, high: Array) -> Array:
    """The point nearest the pivot whose move is independent of the latest ones.

    This is Brdyś and Tatjewski's rule that every n successive moves span the n free setpoints.
    Lengths are counted in amplitudes.
    """
    free = high > low
    count = int(free.sum())
    if not count:
        return pivot
    moves = (np.diff(X[-count:], axis=0) / amplitude)[:, free]
    normal = np.zeros_like(pivot)
    normal[free] = np.linalg.svd(np.vstack([moves, np.zeros(count)]))[2][-1]
    move = (pivot - X[-1]) / amplitude
    along = float(normal @ move)
    needed = max(1.0, NEW_DIRECTION * float(np.linalg.norm(move)))
    if abs(along) >= needed:
        return pivot
    # The pivot has room for one amplitude on every side, and no more.
    size = min(needed - abs(along), 1.0)
    return np.clip(pivot + (size if along >= 0 else -size) * normal * amplitude, low, high)
