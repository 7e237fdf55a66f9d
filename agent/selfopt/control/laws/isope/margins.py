"""Staying inside the constraints: with the setpoints, and with the excitation about them."""

from abc import ABC, abstractmethod

import numpy as np

from selfopt.control.laws.isope.objective import Array, Objective
from selfopt.control.laws.isope.programme import minimise

# In amplitudes: how far the excitation may be set back from the setpoints being optimised.
MAX_SET_BACK = 4.0
# Where that is not enough it is made smaller, but never nothing.
EXCITATION_SHARES = (1.0, 0.5, 0.25, 0.125)
# The norm that bounds a swing: probes move one setpoint or along one line, a PRBS moves all.
_WORST_SWING = {"finite-differences": np.inf, "broyden": 2}


class Margins(ABC):
    """The plant's cost and constraints at the setpoints v, with slopes and their errors."""

    def __init__(
        self, objective: Objective, v: Array, signals: Array, slopes: Array, errors: Array
    ) -> None:
        self.objective, self.v = objective, v
        self.signals, self.slopes, self.errors = signals, slopes, errors
        self.caution = objective.settings.caution
        self.back_off = np.array([limit.back_off for limit in objective.limits])
        self.penalty = np.array([limit.penalty or 0.0 for limit in objective.limits])
        self.hard = self.penalty == 0

    @abstractmethod
    def margins(self, c: Array) -> tuple[Array, Array]:
        """How far inside each constraint c must seem, to be inside it, and the slope of that."""

    def towards(self, goal: Array, low: Array, high: Array) -> Array:
        """The point nearest `goal` that meets the hard constraints, whatever it costs."""
        excess = self.signals[1:] + self.slopes[1:] @ (goal - self.v) + self.margins(self.v)[0]
        return self._nearest(goal, excess, low, high, self.objective.step)

    def fit_excitation(
        self, centre: Array, whole: Array, low: Array, high: Array
    ) -> tuple[Array, float]:
        """A pivot near `centre`, and the share of the excitation that keeps the constraints there.

        If the centre itself is outside a constraint, the excitation is kept from making it worse.
        """
        if not whole.any():
            return centre, 1.0
        A, far = self.slopes[1:], MAX_SET_BACK * whole
        g = self.signals[1:] + A @ (centre - self.v) + self.margins(centre)[0]
        norm = _WORST_SWING.get(self.objective.settings.estimator, 1)
        for share in EXCITATION_SHARES:
            amplitude = np.minimum(share * whole, (high - low) / 2)
            doubt = np.linalg.norm(self.errors[1:] * amplitude, axis=1)
            swing = np.linalg.norm(A * amplitude, norm, axis=1) + self.caution * doubt
            excess = np.minimum(g, 0) + swing
            lowest = np.maximum(low + amplitude, centre - far)
            highest = np.maximum(np.minimum(high - amplitude, centre + far), lowest)
            pivot = self._nearest(centre, excess, lowest, highest, np.where(whole > 0, whole, 1.0))
            if np.all((excess + A @ (pivot - centre) <= 0.01 * swing)[self.hard]):
                break
        return pivot, share

    def _nearest(self, x: Array, excess: Array, low: Array, high: Array, unit: Array) -> Array:
        A, excess = self.slopes[1:][self.hard], excess[self.hard]
        start = np.clip(x, low, high)
        if np.all(excess + A @ (start - x) <= 0):
            return start
        weights = 1 / unit**2
        return minimise(
            lambda p: np.concatenate([[weights @ (p - x) ** 2 / 2], excess + A @ (p - x)]),
            lambda p: np.vstack([weights * (p - x), A]),
            start,
            low,
            high,
            weights,
        )[0]
