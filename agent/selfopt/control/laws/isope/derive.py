"""The keys of [isope] that follow from `settling_time` and the rest of the agent file."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from selfopt.control.laws.isope.objective import Objective
from selfopt.errors import BadInput

SAMPLES_PER_SETTLING = 8
# In settling times.
HOLD = 0.75
# In holds: the window, and for many setpoints so much for each.
WINDOW, WINDOW_PER_SETPOINT = 80, 10
# Of a range. The surface estimator starts with a part of its excitation, and adapts it.
EXCITATION, LEAST_EXCITATION, LARGEST_EXCITATION = 0.04, 0.02, 0.06
# A window's gradient is half a window old and has no curvature, so its steps must be short.
STEP, STEP_IN_A_WINDOW, STEP_WHEN_STEADY = 0.03, 0.006, 0.15
_DURATIONS = ("sample", "window", "update", "hold", "time_constant", "low_pass", "settle")


def derive(objective: Objective, period: float, max_rates: Mapping[str, float]) -> dict[str, Any]:
    """A value for each key that is needed and was not given."""
    given = objective.settings
    if given.settling_time is None:
        for key in ("sample", "window"):
            if getattr(given, key) is None:
                raise BadInput(
                    f"isope.{key}: is missing. Give isope.settling_time, the time that the cost "
                    "takes to settle after a move, and this key is derived from it"
                )
        return {}
    chosen: dict[str, Any] = {}

    def choose(key: str, value: Any) -> Any:
        if key in given.model_fields_set:
            return getattr(given, key)
        return chosen.setdefault(key, value)

    def whole(seconds: float, unit: float) -> float:
        return unit * max(1, math.floor(seconds / unit + 0.5))

    estimator = choose("estimator", _estimator(objective, given.model_fields_set))
    sample = choose("sample", whole(given.settling_time / SAMPLES_PER_SETTLING, period))
    settling, inputs = max(given.settling_time, 4 * sample), len(objective.inputs)
    # Ranges a second.
    pace = {
        n: max_rates[n] / span for n, span in zip(objective.inputs, objective.span, strict=True)
    }

    def within_rates(share: float, seconds: float) -> dict[str, float]:
        return {name: min(share, float(rate * seconds)) for name, rate in pace.items()}

    if estimator in ("finite-differences", "broyden"):
        settle = choose("settle", whole(settling, sample))
        point = settle + (given.average or max(settle / 2, 8 * sample)) + 2 * sample
        choose("window", whole(4 * (inputs + 1) * point, sample))
        choose("step", STEP_WHEN_STEADY)
        return chosen
    # Rate limits that are slower than the plant set the pace instead.
    least = objective.amplitude if "excitation" in given.model_fields_set else LEAST_EXCITATION
    swing = float(np.max(2 * least / np.array(list(pace.values()))))
    hold = choose("hold", max(whole(HOLD * settling, sample), sample * math.ceil(swing / sample)))
    update = choose("update", whole(hold / 2, sample))
    if estimator == "surface":
        choose("window", whole(max(WINDOW, WINDOW_PER_SETPOINT * inputs) * hold, sample))
        choose("excitation", within_rates(LARGEST_EXCITATION, hold / 2))
        choose("step", within_rates(STEP, update))
        choose("relaxation", 1.0)
        return chosen
    choose("window", whole(max(30, 4 * inputs + 2) * hold, sample))
    choose("excitation", within_rates(EXCITATION, hold / 2))
    choose("step", within_rates(STEP_IN_A_WINDOW, update))
    if estimator == "laguerre":
        choose("time_constant", settling / 5)
    return chosen


def _estimator(objective: Objective, keys: Collection[str]) -> str:
    """The surface, unless a given key belongs to another or the model has more to do."""
    for estimator, own in (
        ("finite-differences", ("settle", "average")),
        ("armax", ("nc",)),
        ("arx", ("na", "nb")),
        ("laguerre", ("time_constant", "filters", "drift_order", "low_pass")),
    ):
        if any(key in keys for key in own):
            return estimator
    if objective.settings.modifier == "none":  # the two-step method goes from one rest to the next
        return "finite-differences"
    return "surface" if objective.all_measured else "laguerre"


def as_written(chosen: Mapping[str, Any]) -> dict[str, Any]:
    """The derived keys as an agent file would spell them."""

    def spell(key: str, value: Any) -> Any:
        if key in _DURATIONS:
            return _exact_duration(value)
        if isinstance(value, dict):
            shares = {name: math.floor(share * 1e6 + 1e-6) / 1e6 for name, share in value.items()}
            return shares if len(set(shares.values())) > 1 else next(iter(shares.values()))
        return value

    return {key: spell(key, value) for key, value in chosen.items()}


def _exact_duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds % size == 0:
            return f"{seconds / size:.10g}{unit}"
    return f"{seconds:.10g}s"
