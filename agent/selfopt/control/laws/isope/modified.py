"""Step 3 of ISOPE: the modified problem."""

import numpy as np

from selfopt.control.laws.isope.adapt import Corrected, signal_variances
from selfopt.control.laws.isope.margins import Margins
from selfopt.control.laws.isope.objective import Array, Objective
from selfopt.control.laws.isope.programme import minimise


class Modified(Margins):
    """The modified problem at the setpoints v."""

    def __init__(self, objective: Objective, plant: Corrected, v: Array) -> None:
        super().__init__(objective, v, plant.signals(v), plant.slopes(v), plant.errors)
        self.plant = plant
        level = plant.matched.level
        self.level_variance = signal_variances(plant.matched, level.covariance)

    def margins(self, c: Array) -> tuple[Array, Array]:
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
