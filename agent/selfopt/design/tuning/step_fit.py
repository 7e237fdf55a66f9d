"""How each c answers each input, by least squares over a whole record.

A c's own input gets a first-order model with delay. The other inputs get a sum of lags, since c
swings and comes back when they move. Drift is a line or, in a long record, a chain of lines.
Where the record bears it out, a second, slower lag follows the tail of the answer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth
from scipy.optimize import least_squares
from scipy.signal import correlate, lfilter

from selfopt.core.kernel import Array
from selfopt.design.tuning.simc import FirstOrder
from selfopt.history.record import Mask

# Both in units of the slowest loop's lag + delay.
_LAGS = (1 / 9, 1 / 3, 2 / 3, 1.5)
_DRIFT_SPACING = 12.0
_MOST_DRIFT_PIECES = 40
# A sum of lags is kept if it explains this many times what noise alone would.
_SIGNIFICANT = 4.0
# A tail's lag is at least this many times the first answer's lag + delay, and it matters above
# this share of the gain.
_TAIL_APART, _LEAST_TAIL = 2.5, 0.05
# The standard error, as a share of the gain, up to which a tail is extrapolated.
_SURE = 0.05


@dataclass(frozen=True)
class Response:
    """Of one c."""

    model: FirstOrder
    # The standard error of the gain, allowing for noise that is correlated in time.
    gain_error: float
    # The root mean square of what the fit leaves unexplained.
    scatter: float
    lags: Array
    # Inputs × (the model's shape, then each of `lags`): the fuller fit, on which loops are checked.
    weights: Array
    # With a slow tail, the quick and slow parts. `model` has the first's lag, and both gains.
    parts: tuple[FirstOrder, FirstOrder] | None = None
    # There is a tail, but the record is too short to show its size, so the gain may read low.
    unsettled: bool = False

    def to_steps(self, seconds: Array) -> Array:
        """Samples × inputs, after a unit step in each."""
        first = self.parts[0] if self.parts else self.model
        shapes = [first._replace(gain=1.0), *(FirstOrder(1.0, lag, 0.0) for lag in self.lags)]
        steps = np.column_stack([shape.step_response(seconds) for shape in shapes]) @ self.weights.T
        if self.parts:
            steps[:, np.abs(self.weights[:, 0]).argmax()] += self.parts[1].step_response(seconds)
        return steps


def fit_responses(u: Array, c: Array, period: float, blurs: Array | None = None) -> list[Response]:
    """`u` and `c` are samples × loops, `period` seconds apart, from a plant that starts at rest.

    `blurs` has what compression may add to each c, as a share of a step. It can pass for a tail.
    """
    length = len(u) * period
    # A first pass with lags of every size finds the time scale for the second.
    lags = np.geomspace(period, length / 10, 6)
    rough = [_fit(u, c[:, i], i, period, lags, 1).model for i in range(u.shape[1])]
    slowest = max(2 * period, *(model.lag + model.delay for model in rough))
    pieces = int(np.clip(length / (_DRIFT_SPACING * slowest), 1, _MOST_DRIFT_PIECES))
    lags = slowest * np.array(_LAGS)
    responses = [_fit(u, c[:, i], i, period, lags, pieces) for i in range(u.shape[1])]
    sharp = np.full(len(responses), True) if blurs is None else blurs < _LEAST_TAIL
    return [
        _with_tail(u, c[:, i], i, period, pieces, own) if sharp[i] else own
        for i, own in enumerate(responses)
    ]


def _lagged(u: Array, lag: float, delay: float = 0.0) -> Array:
    """With times in samples. Exact for an input that holds from one sample to the next."""
    whole, part = divmod(delay, 1.0)
    decay, late = np.exp(-1 / lag), np.exp((part - 1) / lag)
    lagged = lfilter([0.0, 1 - late, late - decay], [1.0, -decay], u)
    return np.append(np.zeros(int(whole)), lagged)[: len(u)]


def _surroundings(
    u: Array, good: Mask, own: int, lags: Array, pieces: int
) -> tuple[Array, list[Array], Array]:
    """The drift's terms, each input through `lags` (in samples), and a basis of all but `own`."""
    knots = np.linspace(0, len(good) - 1, pieces + 1)
    drift = np.column_stack(
        [np.interp(np.flatnonzero(good), knots, hat) for hat in np.eye(pieces + 1)]
    )
    sums = [np.column_stack([_lagged(x, lag)[good] for lag in lags.tolist()]) for x in u.T]
    return drift, sums, _basis(drift, *sums[:own], *sums[own + 1 :])


def _with_tail(
    u: Array, c: Array, own: int, period: float, pieces: int, first: Response
) -> Response:
    """The fit with a slow tail if that is clearly better. Otherwise drift would take the tail."""
    moves = np.flatnonzero(np.abs(np.diff(u[:, own])) > 0.2 * np.ptp(u[:, own]))
    held = float(np.diff(moves).max() if len(moves) > 1 else len(u) - moves.sum())
    found = _tail_fit(u, c, own, period, pieces, first, len(u) / 3)
    if found is None or found.parts is None:
        return first
    if found.parts[1].lag < held * period / 2 or found.gain_error < _SURE * abs(found.model.gain):
        return found
    # A tail that outlasts the steps is extrapolated, which needs a clean record.
    seen = _tail_fit(u, c, own, period, pieces, first, held / 2)
    sound = seen is not None and seen.gain_error < 0.2 * abs(seen.model.gain)
    return replace(seen if seen and sound else first, unsettled=True)


def _tail_fit(
    u: Array, c: Array, own: int, period: float, pieces: int, first: Response, longest: float
) -> Response | None:
    """With a tail's lag of at most `longest` samples. None if the record shows no tail."""
    good, count = np.isfinite(c), len(c)
    lag, delay = first.model.lag / period, first.model.delay / period
    if _TAIL_APART * (lag / 2 + delay + 1) > longest:
        return None
    y = c[good] - c[good].mean()
    lags = np.append(first.lags, first.lags[-1] * np.array([3.0, 9.0]))
    drift, sums, others = _surroundings(u, good, own, lags / period, max(pieces // 3, 1))
    target = _less(y, others)
    size = float(np.linalg.norm(target)) or 1.0

    def parts(times: Array) -> list[FirstOrder]:
        quick = float(np.exp(times[0]))
        slow = min((quick + times[1]) * float(np.exp(times[2])), longest)
        return [FirstOrder(1.0, own_lag, float(times[1])) for own_lag in (quick, slow)]

    def shapes(times: Array) -> Array:
        return np.column_stack([_lagged(u[:, own], *part[1:])[good] for part in parts(times)])

    def fitted(times: Array, terms: int = 2) -> tuple[Array, Array]:
        x = _less(shapes(times)[:, :terms], others)
        gains = np.asarray(np.linalg.lstsq(x, target, rcond=1e-8)[0], dtype=np.float64)
        return gains, (target - x @ gains) / size

    def best(terms: int, starts: list[Array]) -> Array:
        start = min(starts, key=lambda times: float(np.linalg.norm(fitted(times, terms)[1])))
        low = np.array([np.log(0.05), 0, np.log(_TAIL_APART)])
        high = np.array([np.log(count), count / 3, np.log(100)])
        found = least_squares(
            lambda times: fitted(times, terms)[1],
            np.clip(start, low + 1e-3, high - 1e-3),
            bounds=(low, high),
            x_scale=[1.0, lag + 1, 1.0],
            max_nfev=30,
        )
        return np.asarray(found.x)

    starts = [
        np.array([np.log(lag * share), delay + 0.1, np.log(apart)])
        for share in (1, 0.5, 0.25)
        for apart in (3, 6, 12, 24)
    ]
    times, alone = best(2, starts), best(1, starts[:1])
    gains, left = fitted(times)
    left, gain = left * size, float(gains.sum())
    variance = max(_long_run_variance(left), 1e-6 * float(y @ y))
    explained = float(np.sum((fitted(alone, 1)[1] * size) ** 2) - left @ left)
    if explained < 3 * _SIGNIFICANT * variance or not _LEAST_TAIL < gains[1] / (gain or 1.0) < 0.9:
        return None
    both = shapes(times)
    nudged = [(shapes(times + nudge) - both) @ gains for nudge in 1e-3 * np.eye(3)]
    rivals = _basis(others, both[:, 0] - both[:, 1], *nudged)
    apart = float(np.linalg.norm(_less(both[:, 1], rivals)))
    error = _long_run_variance(left) ** 0.5 / apart if apart else np.inf
    quick, slow = (
        FirstOrder(float(own_gain), part.lag * period, part.delay * period)
        for own_gain, part in zip(gains, parts(times), strict=True)
    )
    return Response(
        model=FirstOrder(gain, quick.lag, quick.delay),
        gain_error=error,
        scatter=float(np.sqrt(np.mean(left**2))),
        lags=lags,
        weights=_weights(y - gains[1] * both[:, 1], drift, both[:, 0], sums, own, variance),
        parts=(quick, slow),
    )


def _fit(u: Array, c: Array, own: int, period: float, lags: Array, pieces: int) -> Response:
    good, count = np.isfinite(c), len(c)
    y = c[good] - c[good].mean()
    drift, sums, others = _surroundings(u, good, own, lags / period, pieces)

    def shape(times: Array) -> Array:
        return _lagged(u[:, own], np.exp(times[0]), times[1])[good]

    times, gain, left = _best_times(lambda t: _less(shape(t), others), _less(y, others), count)
    # Rounding is the only noise of a simulated record.
    variance = max(_long_run_variance(left), 1e-12 * float(y @ y) / len(y))
    nudged = [shape(times + nudge) - shape(times) for nudge in 1e-3 * np.eye(2)]
    # What only the gain can explain: another lag or delay can mimic the rest.
    apart = float(np.linalg.norm(_less(shape(times), _basis(others, *nudged))))
    return Response(
        model=FirstOrder(gain, float(np.exp(times[0])) * period, float(times[1]) * period),
        gain_error=variance**0.5 / apart if apart else np.inf,
        scatter=float(np.sqrt(np.mean(left**2))),
        lags=lags,
        weights=_weights(y, drift, shape(times), sums, own, variance),
    )


def _best_times(
    shape: Callable[[Array], Array], y: Array, count: int
) -> tuple[Array, float, Array]:
    """The log of the lag and the delay, in samples; the gain; and the residuals."""
    size = float(np.linalg.norm(y)) or 1.0

    def fitted(times: Array) -> tuple[float, Array]:
        x = shape(times)
        gain = float(x @ y / max(float(x @ x), 1e-300))
        return gain, y - gain * x

    low, high = np.array([np.log(0.1), 0.0]), np.array([np.log(count), count / 3])
    # Steps that repeat give the error a minimum at each repeat, so start from a grid.
    delays = np.append(0.0, np.geomspace(1, count / 4, 20))
    grid = [np.array([a, b]) for a in np.linspace(0, np.log(count / 2), 12) for b in delays]
    start = min(grid, key=lambda times: float(np.linalg.norm(fitted(times)[1])))
    times = least_squares(
        lambda times: fitted(times)[1] / size,
        start + np.array([0.0, 0.1]),  # off the bound, where the search would creep
        bounds=(low, high),
        x_scale=[1.0, np.exp(start[0])],
    ).x
    return times, *fitted(times)


def _weights(
    y: Array, drift: Array, shape: Array, sums: list[Array], own: int, variance: float
) -> Array:
    """Adds to the first-order model each input's sum of lags, if the record bears it out."""

    def unexplained(kept: list[int]) -> float:
        return float(np.sum(_less(y, _basis(drift, shape, *(sums[j] for j in kept))) ** 2))

    every, width = list(range(len(sums))), sums[0].shape[1]
    enough = unexplained(every) + _SIGNIFICANT * width * variance
    kept = [j for j in every if unexplained([k for k in every if k != j]) > enough]
    terms = np.column_stack([shape, *(sums[j] for j in kept), drift])
    norms = np.linalg.norm(terms, axis=0).clip(1e-300)
    found = np.linalg.lstsq(terms / norms, y, rcond=1e-6)[0] / norms
    weights = np.zeros((len(sums), 1 + width))
    weights[own, 0] = found[0]
    weights[kept, 1:] = found[1 : 1 + width * len(kept)].reshape(-1, width)
    return weights


def _basis(*columns: Array) -> Array:
    matrix = np.column_stack(columns)
    return np.asarray(orth(matrix / np.linalg.norm(matrix, axis=0).clip(1e-300), rcond=1e-8))


def _less(y: Array, basis: Array) -> Array:
    """The part of `y` that an orthonormal basis cannot explain."""
    return np.asarray(y - basis @ (basis.T @ y))


def _long_run_variance(left: Array) -> float:
    """The variance of white noise that would blur a slow signal as much as these residuals do."""
    covariance = correlate(left, left)[len(left) - 1 :] / len(left)
    end = int(np.argmax(np.append(covariance, 0.0) <= 0))
    return float(covariance[0] + 2 * covariance[1:end].sum())
