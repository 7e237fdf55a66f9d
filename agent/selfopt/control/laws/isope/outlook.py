"""What a response surface says of the setpoints near v: where to go, and what is worth learning."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from selfopt.control.laws.isope.margins import Margins
from selfopt.control.laws.isope.objective import Array, Objective
from selfopt.control.laws.isope.programme import minimise
from selfopt.control.laws.isope.surface import exponents, term_slopes, terms

# Of a range: how far from v a better point is looked for, when judging what doubt may cost.
REACH = 0.2
DRAWS = 64
OWN_DOUBT = 0.3


class Outlook(Margins):
    """`theta` and `covariance` have the polynomial in x − v of the cost and of each constraint.

    `restless` is how far each constraint has lately wandered by itself.
    """

    def __init__(
        self, objective: Objective, v: Array, theta: Array, covariance: Array, restless: Array
    ) -> None:
        linear = slice(1, 1 + len(v))
        variances = np.maximum(np.einsum("sii->si", covariance), 0)
        super().__init__(objective, v, theta[:, 0], theta[:, linear], np.sqrt(variances[:, linear]))
        self.theta, self.covariance = theta, covariance
        self.level_variance = variances[:, 0]
        self.restless = restless

    @property
    def curvature(self) -> Array:
        """Signals × inputs × inputs."""
        powers = exponents(len(self.v))
        second = powers[powers.sum(axis=1) == 2]
        shapes = second[:, :, None] * (second[:, None, :] - np.eye(len(self.v)))
        return np.asarray(np.tensordot(self.theta[:, powers.sum(axis=1) == 2], shapes, 1))

    def at(self, c: Array) -> Array:
        return terms(c - self.v) @ self.theta.T

    def margins(self, c: Array) -> tuple[Array, Array]:
        row = terms(c - self.v)
        pull = self.covariance[1:] @ row
        error = np.sqrt(np.maximum(pull @ row, 0) + self.restless**2 + 1e-200)
        caution = self.caution * self.hard
        slopes = (caution / error)[:, None] * (pull @ term_slopes(c - self.v))
        return self.back_off + caution * error, slopes

    def change(self, start: Array, end: Array) -> tuple[float, float]:
        """Of the cost with its penalties, and the standard error of that."""
        row = terms(end - self.v) - terms(start - self.v)
        before, after = self._penalised(self.at(np.array([start, end])))
        return float(after - before), float(np.sqrt(max(row @ self.covariance[0] @ row, 0)))

    def solve(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The point in the box that is best even if its gain is overrated, and the multipliers."""
        v, r = self.v, self.objective.settings.convexification
        # Half the caution that a constraint gets: a poor step is undone by the next.
        doubt, spread = self.caution / 2, self.covariance[0, 1:, 1:]
        rounding = 0.01 * float(np.sum((self.errors[0] * self.objective.step) ** 2)) + 1e-200

        def risk(c: Array) -> tuple[float, Array]:
            row = terms(c - v)[1:]
            error = np.sqrt(abs(row @ spread @ row) + rounding)
            slope = spread @ row / error
            # Each setpoint also answers for itself, or one without effect would drift along.
            own = np.hypot(c - v, 0.1 * self.objective.step)
            slope[: len(v)] += OWN_DOUBT * self.errors[0] * (c - v) / own
            return doubt * (error + OWN_DOUBT * self.errors[0] @ own), doubt * slope

        def values(c: Array) -> Array:
            signals = self.at(c)
            cost = self._penalised(signals) + risk(c)[0] + r * (c - v) @ (c - v) / 2
            return np.concatenate([[cost], (signals[1:] + self.margins(c)[0])[self.hard]])

        def soft_multipliers(c: Array) -> Array:
            return np.asarray(self.penalty * np.maximum(self.at(c)[1:] + self.back_off, 0))

        def slopes(c: Array) -> Array:
            D = term_slopes(c - v)
            S = self.theta @ D
            cost = S[0] + soft_multipliers(c) @ S[1:] + risk(c)[1] @ D[1:] + r * (c - v)
            return np.vstack([cost, (S[1:] + self.margins(c)[1])[self.hard]])

        scale = (
            r + np.abs(np.diag(self.curvature[0])) + doubt * self.errors[0] / self.objective.step
        )
        c, hard_multipliers = minimise(values, slopes, v, low, high, scale)
        multipliers = soft_multipliers(c)
        multipliers[self.hard] = hard_multipliers
        return c, multipliers

    def regret(self, c: Array, multipliers: Array, low: Array, high: Array) -> tuple[float, Array]:
        """What knowing the slopes exactly is expected to gain over c: in all, and by setpoint.

        It is nothing for a setpoint that is pressed against a limit, or that constraints fix.
        """
        inputs, random = len(c), np.random.default_rng(0)
        lengths = REACH * np.array([1, 0.5, 0.25, 0.12, 0.06, 0.03])
        lengths = np.concatenate([lengths, -lengths])
        slanted = random.normal(size=(8 * (inputs - 1), inputs))
        ways = np.vstack([np.eye(inputs), slanted / np.linalg.norm(slanted, axis=1)[:, None]])
        rivals = c + (ways[:, None, :] * lengths[:, None]).reshape(-1, inputs)
        rivals, feasible = self._onto_constraints(rivals, c, low, high)
        moves = rivals - c
        gain = self._penalised(self.at(c)) - self._penalised(self.at(rivals))
        # A surface that bends downwards is more often noise than a second valley.
        gain = np.minimum(gain, -moves @ (self.theta[0] @ term_slopes(c - self.v)))
        # A constraint's slope matters at its price.
        D = term_slopes(c - self.v)
        spread = D.T @ np.tensordot(np.append(1, multipliers**2), self.covariance, 1) @ D
        sizes, axes = np.linalg.eigh(spread)
        strata = ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
        draws = np.array([random.permutation(strata) for _ in range(inputs)])
        luck = moves @ (axes * np.sqrt(np.maximum(sizes, 0))) @ draws
        gains = np.maximum(gain[:, None] + luck, 0) * feasible[:, None]
        best = gains.reshape(len(ways), len(lengths), DRAWS).max(axis=1)
        return float(best.max(axis=0).mean()), best[:inputs].mean(axis=1)

    def _onto_constraints(
        self, points: Array, c: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """The points, moved to be as feasible as c is, and whether that succeeded."""
        A = self.slopes[1:]
        size = np.linalg.norm(A, axis=1) + 1e-100
        allowed = np.maximum(self.at(c)[1:], -self.margins(c)[0])
        for _ in range(8 * bool(self.hard.any()) + 1):
            points = np.clip(points, np.maximum(low, c - REACH), np.minimum(high, c + REACH))
            excess = np.maximum(self.at(points)[:, 1:] - allowed, 0) * self.hard / size
            found, points = points, points - excess @ (A / size[:, None])
        return found, np.asarray(excess.sum(axis=1) <= 0.01 * np.linalg.norm(found - c, axis=1))

    def _penalised(self, signals: Array) -> Array:
        excess = np.maximum(signals[..., 1:] + self.back_off, 0)
        return np.asarray(signals[..., 0] + excess**2 @ self.penalty / 2)


def quadratic(at: Array, slopes: Array, curvature: Sequence[Array] | Array, v: Array) -> Array:
    """As coefficients in x − v, signals × terms: slopes and curvature that are known about `at`."""
    H, powers = np.asarray(curvature), exponents(len(v))
    theta = np.zeros((len(slopes), len(powers)))
    theta[:, 1 : 1 + len(v)] = slopes + H @ (v - at)
    second = powers[powers.sum(axis=1) == 2]
    shapes = second[:, :, None] * (second[:, None, :] - np.eye(len(v)))
    weights = shapes / np.sum(shapes**2, axis=(1, 2), keepdims=True)
    theta[:, powers.sum(axis=1) == 2] = np.tensordot(H, weights, ((1, 2), (1, 2)))
    return theta
