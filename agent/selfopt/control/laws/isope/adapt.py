"""Steps 1 and 2 of ISOPE: make the model agree with the plant, in value and in slope."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from selfopt.control.laws.isope.estimate import Level
from selfopt.control.laws.isope.objective import MODEL_DIFFERENCE, Array, FixedModel, Objective

MAX_FIT_EVALUATIONS = 20


@dataclass(frozen=True, slots=True)
class Matched:
    """The model after parameter estimation: f(level.x) + α is what the plant gives there."""

    f: FixedModel
    parameters: Array
    level: Level
    alpha: Array
    # Outputs × measured. How a change in the measurements carries over, through the parameters,
    # to the outputs that only the model gives.
    reach: Array


@dataclass(frozen=True, slots=True)
class Corrected:
    """The best guess at the plant: y = f(x) + α + M (x − level.x), with M = G* − G."""

    matched: Matched
    mismatch: Array
    # Standard errors of the signals' slopes, signals × inputs.
    errors: Array

    def outputs(self, x: Array) -> Array:
        matched = self.matched
        return matched.f(x) + matched.alpha + self.mismatch @ (x - matched.level.x)

    def signals(self, x: Array) -> Array:
        return self.matched.f.objective.signals(x, self.outputs(x))

    def slopes(self, x: Array) -> Array:
        f = self.matched.f
        return f.objective.slopes(x, self.outputs(x), f.gain(x) + self.mismatch)


def match_model(objective: Objective, level: Level, parameters: Sequence[float]) -> Matched:
    """Roberts and Becerra's equation 8: fit the parameters, and shift away what is left."""
    settings = objective.settings
    seen = dict(zip(objective.measured, level.y.tolist(), strict=True))
    fixed = {name: seen.get(name, value) for name, value in settings.model_inputs.items()}
    theta = np.array(parameters)
    reach = np.eye(len(objective.outputs), len(objective.measured))
    if settings.parameters:
        theta, carried = _fit_parameters(objective, level, fixed, theta)
        reach[len(objective.measured) :] = carried[len(objective.measured) :]
    f = FixedModel(objective, fixed | dict(zip(settings.parameters, theta.tolist(), strict=True)))
    alpha = np.zeros(len(objective.outputs))
    alpha[: len(level.y)] = level.y - f(level.x)[: len(level.y)]
    return Matched(f, theta, level, alpha, reach)


def _fit_parameters(
    objective: Objective, level: Level, fixed: dict[str, float], start: Array
) -> tuple[Array, Array]:
    """The weighted least-squares parameters, and ∂f/∂θ ∂θ/∂y* there."""
    settings = objective.settings
    low, high = np.array([parameter.limits for parameter in settings.parameters.values()]).T
    weights = np.diag(
        [1 / settings.match[name] if name in settings.match else 0 for name in objective.measured]
    )
    measured = len(objective.measured)

    def outputs(scaled: Array) -> Array:
        theta = (low + (high - low) * scaled).tolist()
        given = fixed | dict(zip(settings.parameters, theta, strict=True))
        return FixedModel(objective, given)(level.x)

    def sensitivity(scaled: Array) -> Array:
        sizes = np.where(scaled > 0.5, -MODEL_DIFFERENCE, MODEL_DIFFERENCE)
        moved = np.array([outputs(point) for point in scaled + np.diag(sizes)])
        return (moved - outputs(scaled)).T / sizes

    fit = least_squares(
        lambda scaled: weights @ (outputs(scaled)[:measured] - level.y),
        np.clip((start - low) / (high - low), 0, 1),
        lambda scaled: weights @ sensitivity(scaled)[:measured],
        bounds=(0, 1),
        method="dogbox",
        max_nfev=MAX_FIT_EVALUATIONS,
    )
    S = sensitivity(fit.x)
    return low + (high - low) * fit.x, S @ np.linalg.pinv(weights @ S[:measured]) @ weights


def signal_variances(matched: Matched, covariance: Array) -> Array:
    """What a covariance of the measured outputs means for the cost and for each constraint."""
    f, x = matched.f, matched.level.x
    W = f.objective.weights(x, f(x) + matched.alpha) @ matched.reach
    return np.asarray(np.maximum(np.sum((W @ covariance) * W, axis=1), 0.0))
