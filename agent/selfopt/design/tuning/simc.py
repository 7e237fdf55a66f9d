"""A first-order model with delay from a step response, and PI gains from it by SIMC."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from selfopt.core.kernel import Array
from selfopt.errors import BadInput


class FirstOrder(NamedTuple):
    """gain · exp(−delay s) / (lag s + 1), with times in seconds.

    Parameters
    ----------
    gain : float
        The final change of the output for a unit step of the input.
    lag : float
        The time constant.
    delay : float
        The dead time.

    Examples
    --------
    >>> from selfopt.design import FirstOrder
    >>> FirstOrder(gain=2, lag=300, delay=60).step_response([60, 360, 3600]).round(2).tolist()
    [0.0, 1.26, 2.0]
    """

    gain: float
    lag: float
    delay: float

    def step_response(self, seconds: ArrayLike) -> Array:
        since = np.maximum(np.subtract(seconds, self.delay), 0.0)
        return np.asarray(-self.gain * np.expm1(-since / max(self.lag, 1e-12)))


def fit_first_order(seconds: ArrayLike, response: ArrayLike) -> FirstOrder:
    """The least-squares fit to the response to a unit step made at time zero.

    A start in the wrong direction becomes delay.

    Parameters
    ----------
    seconds : (n,) array
        The times since the step; at least four.
    response : (n,) array
        The change from before the step, divided by the size of the step.

    Returns
    -------
    FirstOrder

    Examples
    --------
    >>> from selfopt.design import fit_first_order
    >>> fit = fit_first_order([0, 120, 240, 480, 960, 1920], [0, 0.36, 0.9, 1.51, 1.9, 2])
    >>> round(fit.gain, 1), round(fit.lag, -1), round(fit.delay, -1)
    (2.0, 300.0, 60.0)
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
    """PI settings by the SIMC rule (Skogestad, 2003).

    Parameters
    ----------
    model : FirstOrder
        The loop's response.
    closed_loop_time : float, optional
        The wanted time constant in seconds. It is never taken below the delay, which is also
        its default.

    Returns
    -------
    (float, float)
        The gain, and the integral time in seconds.

    Examples
    --------
    >>> from selfopt.design import FirstOrder, simc_gains
    >>> simc_gains(FirstOrder(gain=2.0, lag=300.0, delay=60.0), closed_loop_time=240)
    (0.5, 300.0)
    """
    total = max(closed_loop_time or 0.0, model.delay) + model.delay
    if model.gain == 0 or model.lag <= 0 or total <= 0:
        raise BadInput("SIMC needs a gain, a lag, and either a delay or a closed-loop time")
    return model.lag / (model.gain * total), min(model.lag, 4 * total)
