"""Step 3 of ISOPE: the modified problem, and where excitation fits inside the constraints."""

import numpy as np

from selfopt.control.laws.isope.adapt import Corrected, signal_variances
from selfopt.control.laws.isope.objective import Array, Objective
from selfopt.control.laws.isope.programme import minimise

# In amplitudes: how far the excitation may be set back from the setpoints being optimised.
MAX_SET_BACK = 4.0
# Where that is not enough it is made smaller, but never nothing.
EXCITATION_SHARES = (1.0, 0.5, 0.25, 0.125)
# The norm that bounds a swing: probes move one setpoint or along one line, a PRBS moves all.
_WORST_SWING = {"finite-differences": np.inf, "broyden": 2}


class Modified:
    """The modified problem at the setpoints v."""

    def __init__(self, objective: Objective, plant: Corrected, v: Array) -> None:
        self.objective, self.plant, self.v = objective, plant, v
        self.caution = objective.settings.caution
        self.back_off = np.array([limit.back_off for limit in objective.limits])
        self.penalty = np.array([limit.penalty or 0.0 for limit in objective.limits])
        self.hard = self.penalty == 0
        level = plant.matched.level
        self.level_variance = signal_variances(plant.matched, level.covariance)
        # The plant's cost and constraints at v, and their slopes.
        self.signals, self.slopes = plant.signals(v), plant.slopes(v)

    def margins(self, c: Array) -> tuple[Array, Array]:
        """How far inside each constraint c must seem, to be inside it, and the slope of that."""
        away = c - self.plant.matched.level.x
        variances = self.plant.errors[1:] ** 2
        error = np.sqrt(self.level_variance[1:] + variances @ away**2 + 1e-200)
        caution = self.caution * self.hard
        return self.back_off + caution * error, (caution / error)[:, None] * variances * away

    def solve(
        self, sigma: Array, low: Array, high: Array, radius: Array, lag: Array
    ) -> tuple[Array, Array]:
        """c and the multipliers σ̂, from a box that holds v.

        The user's convexification is about v − lag, where the gradient was measured: it stands
        for the curvature that the model lacks. Each setpoint gets more, about v, to shrink its
        step in proportion once its gradient is under `caution` standard errors.
        """
        objective, plant, v = self.objective, self.plant, self.v
        r = objective.settings.convexification + self.caution * plant.errors[0] / radius
        f = plant.matched.f
        # The paper leaves the model's slopes alone and puts their error into λ. Outputs that the
        # model lacks take the identified gain in either form.
        M = plant.mismatch
        if objective.settings.modifier == "multipliers":
            M = (
                M
                * np.array([name not in objective.modelled for name in objective.outputs])[:, None]
            )
        shift = plant.outputs(v) - f(v)
        modifier = np.concatenate([[1.0], sigma]) @ (
            objective.slopes(v, plant.outputs(v), f.gain(v) + M) - self.slopes
        )
        modifier -= objective.settings.convexification * lag

        def outputs(c: Array) -> Array:
            return f(c) + shift + M @ (c - v)

        def values(c: Array) -> Array:
            signals = objective.signals(c, outputs(c))
            g = signals[1:] + self.margins(c)[0]
            cost = signals[0] - modifier @ (c - v) + r @ (c - v) ** 2 / 2
            return np.concatenate([[cost + self.penalty @ np.maximum(g, 0) ** 2 / 2], g[self.hard]])

        def soft_multipliers(c: Array) -> Array:
            if self.hard.all():
                return np.zeros(len(self.hard))
            g = objective.signals(c, outputs(c))[1:] + self.back_off
            return np.asarray(self.penalty * np.maximum(g, 0))

        def slopes(c: Array) -> Array:
            S = objective.slopes(c, outputs(c), f.gain(c) + M)
            cost = S[0] - modifier + r * (c - v) + soft_multipliers(c) @ S[1:]
            return np.vstack([cost, (S[1:] + self.margins(c)[1])[self.hard]])

        c, hard_multipliers = minimise(values, slopes, v, low, high, r)
        multipliers = soft_multipliers(c)
        multipliers[self.hard] = hard_multipliers
        return c, multipliers

    def towards(self, goal: Array, low: Array, high: Array) -> Array:
        """The point nearest `goal` that meets the hard constraints, whatever it costs."""
        excess = self.signals[1:] + self.slopes[1:] @ (goal - self.v) + self.margins(self.v)[0]
        return self._nearest(goal, excess, low, high, self.objective.step)

    def fit_excitation(self, centre: Array, low: Array, high: Array) -> tuple[Array, float]:
        """A pivot near `centre`, and the share of the excitation that keeps the constraints there.

        If the centre itself is outside a constraint, the excitation is kept from making it worse.
        """
        whole = self.objective.amplitude
        if not whole.any():
            return centre, 1.0
        A, far = self.slopes[1:], MAX_SET_BACK * whole
        g = self.signals[1:] + A @ (centre - self.v) + self.margins(centre)[0]
        norm = _WORST_SWING.get(self.objective.settings.estimator, 1)
        for share in EXCITATION_SHARES:
            amplitude = np.minimum(share * whole, (high - low) / 2)
            doubt = np.linalg.norm(self.plant.errors[1:] * amplitude, axis=1)
            swing = np.linalg.norm(A * amplitude, norm, axis=1) + self.caution * doubt
            excess = np.minimum(g, 0) + swing
            lowest = np.maximum(low + amplitude, centre - far)
            highest = np.maximum(np.minimum(high - amplitude, centre + far), lowest)
            pivot = self._nearest(centre, excess, lowest, highest, whole)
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
