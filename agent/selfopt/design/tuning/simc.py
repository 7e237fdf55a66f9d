"""A first-order model with delay from a step response, and PI gains from it by SIMC."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from selfopt.core.kernel import Array
from selfopt.errors import BadInput


class FirstOrder(NamedTuple):
    """gain · exp(−delay s) / (lag s + 1), with times in seconds."""

    gain: float
    lag: float
    delay: float

    def step_response(self, seconds: ArrayLike) -> Array:
        since = np.maximum(np.subtract(seconds, self.delay), 0.0)
        return np.asarray(-self.gain * np.expm1(-since / max(self.lag, 1e-12)))


def fit_first_order(seconds: ArrayLike, response: ArrayLike) -> FirstOrder:
    """The least-squares fit to the response to a unit step made at time zero.

    `response` is the change from before the step. A start in the wrong direction becomes delay.
    """
    t, y = np.asarray(seconds, dtype=float), np.asarray(response, dtype=float)
    if t.ndim != 1 or t.shape != y.shape or len(t) < 4:
        raise BadInput(
            "a step response needs at least 4 times and as many values; "
            f"found shapes {t.shape} and {y.shape}"
        )
    if not (np.isfinite(t).all() and np.isfinite(y).all() and t.max() > 0):
        raise BadInput("a step response must have no NaN, and times after the step at zero")
    end, size = t.max(), np.abs(y).max() or 1.0
    t, y = t / end, y / size

    def fitted(times: Array) -> tuple[float, Array]:
        shape = FirstOrder(1.0, *times).step_response(t)
        gain = float(shape @ y / max(shape @ shape, 1e-300))
        return gain, gain * shape - y

    # The error has a local minimum between each two samples of delay, so start from a grid.
    delays = np.append(0.0, np.geomspace(2e-3, 0.8, 14))
    grid = [np.array([lag, delay]) for lag in np.geomspace(1e-3, 2, 12) for delay in delays]
    start = min(grid, key=lambda times: float(np.linalg.norm(fitted(times)[1])))
    best = least_squares(
        lambda times: fitted(times)[1], start, bounds=([1e-6, 0], [10, 1]), x_scale=start[0]
    ).x
    return FirstOrder(float(fitted(best)[0] * size), float(best[0] * end), float(best[1] * end))


def simc_gains(model: FirstOrder, closed_loop_time: float | None = None) -> tuple[float, float]:
    """The PI gain and integral time (Skogestad, 2003).

    The closed-loop time constant is never taken below the delay, which is also its default.
    """
    total = max(closed_loop_time or 0.0, model.delay) + model.delay
    if model.gain == 0 or model.lag <= 0 or total <= 0:
        raise BadInput("SIMC needs a gain, a lag, and either a delay or a closed-loop time")
    return model.lag / (model.gain * total), min(model.lag, 4 * total)
