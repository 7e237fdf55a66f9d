"""What is to be optimised: the cost, the constraints and the model, on scaled setpoints.

x is the setpoints, each scaled so that its limits are 0 and 1. y is the outputs: first the
measured ones, then those that only the model gives. The signals are the cost followed by the
constraints, each written as g ≤ 0.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from selfopt.control.laws.isope.expression import Expression, parse_expression
from selfopt.control.laws.isope.settings import IsopeSettings
from selfopt.errors import BadInput, SelfoptError
from selfopt.files.schema import suggestion
from selfopt.models.source import Model

Array = NDArray[np.float64]

# Of a range. Wide enough to stand above the tolerance of a model that iterates.
MODEL_DIFFERENCE = 1e-4
EXPRESSION_DIFFERENCE = 1e-6


class Bound(NamedTuple):
    """One side of a constraint: g = sign × (expression − bound) ≤ −back_off."""

    name: str
    expression: Expression
    sign: float
    bound: float
    back_off: float
    penalty: float | None


@dataclass(frozen=True, slots=True)
class Objective:
    settings: IsopeSettings
    inputs: tuple[str, ...]
    low: Array
    span: Array
    amplitude: Array
    step: Array
    measured: tuple[str, ...]
    outputs: tuple[str, ...]
    # The outputs that the model gives.
    modelled: frozenset[str]
    cost: Expression
    limits: tuple[Bound, ...]
    model: Model | None

    @property
    def all_measured(self) -> bool:
        """Whether the cost and constraints can be had from the plant alone."""
        plain = self.settings.modifier == "slopes" and not self.settings.parameters
        return plain and self.outputs == self.measured

    def with_keys(self, chosen: Mapping[str, object]) -> "Objective":
        settings = self.settings.model_copy(update=chosen)
        return replace(self, settings=settings, **_sizes(settings, self.inputs))

    def signals(self, x: Array, y: Array) -> Array:
        """The cost and constraints. If x and y have a row per point, so has the answer."""
        values = dict(zip(self.inputs, (self.low + self.span * x).T, strict=True))
        values.update(zip(self.outputs, y.T, strict=True))
        with np.errstate(all="ignore"):
            found = [self.cost.evaluate(values)]
            found += [g.sign * (g.expression.evaluate(values) - g.bound) for g in self.limits]
        signals = np.array(found).T
        if not np.isfinite(signals).all():
            raise SelfoptError("the cost or a constraint is not a finite number")
        return signals

    def slopes(self, x: Array, y: Array, G: Array) -> Array:
        """Total derivatives of the signals in x (signals × inputs), if y has the gain G."""
        moves = EXPRESSION_DIFFERENCE * np.eye(len(x))
        moves = np.vstack([moves, -moves])
        ahead, behind = self.signals(x + moves, y + moves @ G.T).reshape(2, len(x), -1)
        return (ahead - behind).T / (2 * EXPRESSION_DIFFERENCE)

    def weights(self, x: Array, y: Array) -> Array:
        """Partial derivatives of the signals in y (signals × outputs)."""
        sizes = EXPRESSION_DIFFERENCE * np.maximum(np.abs(y), 1e-3)
        same = np.tile(x, (len(y), 1))
        change = self.signals(same, y + np.diag(sizes)) - self.signals(same, y - np.diag(sizes))
        return change.T / (2 * sizes)


def remembering(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`function`, computed once for each point. Its answers must not be changed in place."""
    seen: dict[bytes, Array] = {}

    def recall(x: Array) -> Array:
        if (key := x.tobytes()) not in seen:
            seen[key] = function(x)
        return seen[key]

    return recall


class FixedModel:
    """The user's model as y = f(x), with its other inputs fixed. It is zero where there is none."""

    def __init__(self, objective: Objective, fixed: Mapping[str, float]) -> None:
        self.objective = objective
        self.fixed = fixed
        self._outputs = remembering(self._evaluate)

    def __call__(self, x: Array) -> Array:
        return self._outputs(x)

    def gain(self, x: Array) -> Array:
        """∂f/∂x, by differences that stay within the limits."""
        if self.objective.model is None:
            return np.zeros((len(self.objective.outputs), len(x)))
        sizes = np.where(x > 0.5, -MODEL_DIFFERENCE, MODEL_DIFFERENCE)
        moved = np.array([self(point) for point in x + np.diag(sizes)])
        return (moved - self(x)).T / sizes

    def _evaluate(self, x: Array) -> Array:
        objective = self.objective
        if objective.model is None:
            return np.zeros(len(objective.outputs))
        setpoints = (objective.low + objective.span * x).tolist()
        given = objective.model(
            {**self.fixed, **dict(zip(objective.inputs, setpoints, strict=True))}
        )
        y = [
            float(given[name]) if name in objective.modelled else 0.0 for name in objective.outputs
        ]
        if not all(map(math.isfinite, y)):
            raise SelfoptError(f"the model gives a value that is not finite at {setpoints}")
        return np.array(y)


def state_objective(
    settings: IsopeSettings,
    loops: Mapping[str, tuple[float, float]],
    measurements: Sequence[str],
    model: Model | None,
) -> Objective:
    """Resolves every name in the settings, or raises `BadInput`."""
    # A model input that is also a measurement follows the plant.
    disturbances = [name for name in settings.model_inputs if name in measurements]
    _require_known("match", settings.match, measurements, "measurement")
    _check_model_keys(settings, loops, model)
    modelled = _model_outputs(settings, loops, model) if model else []
    _require_known("match", settings.match, modelled, "model output")
    known = list(dict.fromkeys([*measurements, *loops, *modelled]))

    def parse(key: str, text: str) -> Expression:
        try:
            return parse_expression(text, known)
        except ValueError as error:
            raise BadInput(f"isope.{key}: {error}") from None

    cost = parse("cost", settings.cost)
    limits = []
    for name, given in settings.constraints.items():
        text = name if given.expression is None else given.expression
        expression = parse(f"constraints.{name}", text)
        for sign, bound in ((-1.0, given.min), (1.0, given.max)):
            if bound is not None:
                limits.append(Bound(name, expression, sign, bound, given.back_off, given.penalty))

    used = [*cost.names, *(name for limit in limits for name in limit.expression.names)]
    used = list(dict.fromkeys([*used, *settings.match, *disturbances]))
    if twice := [name for name in used if name in measurements and name in loops]:
        raise BadInput(f"isope: {twice[0]!r} is both a measurement and a setpoint; rename one")
    measured = [name for name in used if name in measurements]
    if not measured:
        raise BadInput(
            "isope.cost: neither the cost nor a constraint uses a measurement, so the plant "
            "cannot correct the model; name one, or add isope.parameters and isope.match"
        )
    outputs = measured + [name for name in used if name not in measured and name not in loops]
    low, high = np.array(list(loops.values()), dtype=float).T
    return Objective(
        settings=settings,
        inputs=tuple(loops),
        low=low,
        span=high - low,
        measured=tuple(measured),
        outputs=tuple(outputs),
        modelled=frozenset(modelled) - set(disturbances),
        cost=cost,
        limits=tuple(limits),
        model=model,
        **_sizes(settings, loops),
    )


def _sizes(settings: IsopeSettings, loops: Collection[str]) -> dict[str, Any]:
    amplitude = _per_setpoint("excitation", settings.excitation, loops)
    return {
        "amplitude": amplitude * (settings.modifier != "none"),
        "step": _per_setpoint("step", settings.step, loops),
    }


def _require_known(key: str, names: Collection[str], known: Collection[str], what: str) -> None:
    for name in names:
        if name not in known:
            raise BadInput(f"isope.{key}: {name!r} is not a {what}: {suggestion(name, known)}")


def _per_setpoint(key: str, given: float | dict[str, float], loops: Collection[str]) -> Array:
    if not isinstance(given, dict):
        return np.full(len(loops), given)
    _require_known(key, given, loops, "setpoint")
    if missing := [name for name in loops if name not in given]:
        raise BadInput(f"isope.{key}: has no entry for {missing[0]!r}; give one for each setpoint")
    return np.array([given[name] for name in loops])


def _check_model_keys(settings: IsopeSettings, loops: Collection[str], model: Model | None) -> None:
    for key in ("model_inputs", "parameters", "match"):
        if model is None and getattr(settings, key):
            raise BadInput(f"isope.{key}: needs a model; add isope.model or remove this key")
    for key, value in (("modifier", "none"), ("start", "model")):
        if model is None and getattr(settings, key) == value:
            raise BadInput(f'isope.{key}: "{value}" needs a model; add isope.model')
    for name in [*settings.model_inputs, *settings.parameters]:
        if name in loops or (name in settings.model_inputs and name in settings.parameters):
            key = "parameters" if name in settings.parameters else "model_inputs"
            raise BadInput(f"isope.{key}: the model already gets {name!r}; give it once")
    if len(settings.match) < len(settings.parameters):
        raise BadInput(
            f"isope.match: {len(settings.parameters)} parameter(s) need at least as many "
            "measurements to be fitted to; list them here, each with its error"
        )
    if settings.match and not settings.parameters:
        raise BadInput("isope.match: there is nothing to fit; add isope.parameters")


def _model_outputs(
    settings: IsopeSettings, loops: Mapping[str, tuple[float, float]], model: Model
) -> list[str]:
    """Calls the model to learn its outputs, since a plain function does not declare them."""
    fixed = {name: parameter.start for name, parameter in settings.parameters.items()}
    fixed |= settings.model_inputs
    reason = ""
    for share in (0.5, 0.75, 0.25, 1.0, 0.0):
        point = {name: low + share * (high - low) for name, (low, high) in loops.items()}
        try:
            given = model(fixed | point)
        except (Exception, SystemExit) as error:
            reason = reason or f"at {point} it raised {type(error).__name__}: {error}"
            continue
        if not isinstance(given, Mapping):
            raise BadInput(f"isope.model: must return a dict, not {type(given).__name__}")
        return [name for name in given if isinstance(name, str)]
    raise BadInput(
        f"isope.model: fails at five points across the limits; {reason}. "
        "Inputs other than the setpoints go in isope.model_inputs."
    )
