"""The settings' durations as counts of samples, and the refusal of those that cannot work."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from selfopt.control.laws.isope.objective import Objective
from selfopt.control.laws.isope.settings import IsopeSettings
from selfopt.errors import BadInput
from selfopt.files.quantities import format_duration

MAX_SAMPLES = 20_000
# Rows for each fitted parameter, below which the errors cannot be estimated.
ROWS_PER_PARAMETER = 2
MIN_AVERAGE = 4
# Time constants, for each Laguerre filter, until it has forgotten how it started.
LEAD_IN = 3
# The surface is first fitted after a hold for each setpoint, and so many more.
SPARE_HOLDS = 4
# In settling times.
SHORTEST_WINDOW = 16
FIRST_SWING = 0.5

_DYNAMIC_KEYS = {"update", "hold", "seed", "low_pass"}
_OWN_KEYS = {
    "surface": _DYNAMIC_KEYS - {"low_pass"},
    "laguerre": _DYNAMIC_KEYS | {"time_constant", "filters", "drift_order"},
    "arx": _DYNAMIC_KEYS | {"na", "nb"},
    "armax": _DYNAMIC_KEYS | {"na", "nb", "nc"},
    "finite-differences": {"settle", "average"},
    "broyden": {"settle", "average"},
}


@dataclass(frozen=True, slots=True)
class Timing:
    # In seconds: of a sample, between updates, of one bit of the excitation, until a solve is late,
    # of the window, and for the plant to settle.
    sample: float
    update: float
    hold: float
    timeout: float
    span: float
    settling: float
    # In samples: all that is kept, the part that is fitted, and the least that gives an estimate.
    capacity: int
    window: int
    least: int
    # In samples: to wait after a move, and to average for the present level.
    settle: int
    average: int
    # Updates over which progress is judged.
    patience: int
    # The share of the excitation that a search starts with. Below 1, it is adapted.
    first_swing: float = 1.0


def plan_timing(
    objective: Objective, period: float, max_rates: Mapping[str, float], derived: Collection[str]
) -> Timing:
    settings = objective.settings
    for key in sorted(set().union(*_OWN_KEYS.values()) - _OWN_KEYS[settings.estimator]):
        if key in settings.model_fields_set:
            raise BadInput(f'isope.{key}: the "{settings.estimator}" estimator does not use it')
    if _required(settings, "sample") < period * (1 - 1e-9):
        raise BadInput(f"isope.sample: must be at least the period, {format_duration(period)}")
    for name, amplitude in zip(objective.inputs, objective.amplitude, strict=True):
        if amplitude > 0.5:
            raise BadInput(
                f"isope.excitation: ±{amplitude:g} of the range is wider than the limits of "
                f"{name}; give at most 0.5, and usually 0.02 to 0.1"
            )
    if settings.waits_for_steady_state:
        timing = _steady_timing(objective, period)
    else:
        timing = _dynamic_timing(objective, period)
        if settings.estimator == "surface":
            timing = _surface_timing(objective, timing, "excitation" in derived)
        _check_rates(objective, timing.hold, max_rates)
    if timing.capacity > MAX_SAMPLES:
        raise BadInput(
            f"isope.window: would keep more than {MAX_SAMPLES} samples; lengthen isope.sample"
        )
    if timing.timeout < period:
        raise BadInput("isope.solve_timeout: must be at least the period of the cycle")
    return timing


def _steady_timing(objective: Objective, period: float) -> Timing:
    settings = objective.settings
    sample, span = _required(settings, "sample"), _required(settings, "window")
    settle = _samples(settings, _required(settings, "settle"))
    average = _samples(settings, settings.average or max(settle / 2, 8) * sample)
    if average < MIN_AVERAGE:
        raise BadInput(
            f"isope.average: a steady state cannot be told from fewer than {MIN_AVERAGE} samples; "
            f"give at least {format_duration(MIN_AVERAGE * sample)}"
        )
    least = (len(objective.inputs) + 1) * (settle + average)
    window = _samples(settings, span)
    if window < least:
        raise BadInput(
            f"isope.window: must hold the {len(objective.inputs) + 1} steady states of one "
            f"gradient; give at least {format_duration(least * sample)}"
        )
    update = (settle + average) * sample
    return Timing(
        sample=sample,
        span=span,
        settling=settings.settling_time or settle * sample,
        update=update,
        hold=update,
        timeout=settings.solve_timeout or max(update, 3 * period),
        capacity=window,
        window=window,
        least=average,
        settle=settle,
        average=average,
        patience=2 * len(objective.inputs) + 2 if settings.estimator == "broyden" else 3,
    )


def _dynamic_timing(objective: Objective, period: float) -> Timing:
    settings = objective.settings
    sample, span = _required(settings, "sample"), _required(settings, "window")
    inputs, outputs = len(objective.inputs), len(objective.measured)
    update, hold = _required(settings, "update"), _required(settings, "hold")
    for key, seconds in (("update", update), ("hold", hold)):
        if seconds < sample * (1 - 1e-9):
            raise BadInput(f"isope.{key}: must be at least isope.sample")
    if settings.estimator == "surface":
        parameters, lead_in = 3 * inputs + 1, 0
    elif settings.estimator == "laguerre":
        parameters = inputs * (1 + settings.filters) + settings.drift_order + 1
        memory = _required(settings, "time_constant") * (settings.filters + 1)
        lead_in = _samples(settings, LEAD_IN * memory)
    else:
        nc = settings.nc if settings.estimator == "armax" else 0
        parameters = outputs * (settings.na + nc) + inputs * settings.nb + 1
        lead_in = 0
    window = _samples(settings, span)
    if window < (rows := ROWS_PER_PARAMETER * parameters):
        raise BadInput(
            f"isope.window: {window} samples are too few to fit {parameters} parameters; "
            f"give at least {format_duration(rows * sample)}"
        )
    if span < (shortest := 2 * (inputs + 1) * hold):
        raise BadInput(
            f"isope.window: too short to tell {inputs} setpoint(s) apart; give at least "
            f"{format_duration(shortest)}, or shorten isope.hold"
        )
    if update > span:
        raise BadInput("isope.update: must be at most isope.window")
    average = max(_samples(settings, hold), MIN_AVERAGE)
    return Timing(
        sample=sample,
        span=span,
        settling=settings.settling_time or hold,
        update=update,
        hold=hold,
        timeout=settings.solve_timeout or max(update, 3 * period),
        capacity=window + lead_in,
        window=window,
        least=max(rows, window // 2),
        settle=max(window // 4, average),
        average=average,
        patience=max(3, round(span / update)),
    )


def _surface_timing(objective: Objective, timing: Timing, adaptive: bool) -> Timing:
    settings = objective.settings
    if not objective.all_measured:
        raise BadInput(
            'isope.estimator: "surface" needs a cost and constraints that are all measured, no '
            'parameters, and the modifier "slopes"; leave this key out, or choose "laguerre"'
        )
    settle = max(round(_required(settings, "settling_time") / timing.sample), MIN_AVERAGE)
    # If the rate limits are slower than the plant, they set the pace.
    settle = max(settle, round(timing.hold / timing.sample))
    if timing.window < SHORTEST_WINDOW * settle:
        shortest = format_duration(SHORTEST_WINDOW * settle * timing.sample)
        raise BadInput(f"isope.window: too short for the surface; give at least {shortest}")
    least = _samples(settings, (len(objective.inputs) + SPARE_HOLDS) * timing.hold)
    return replace(
        timing,
        settling=settle * timing.sample,
        capacity=timing.window + LEAD_IN * settle,
        least=min(max(least, 3 * settle), timing.window),
        settle=settle,
        average=settle,
        first_swing=FIRST_SWING if adaptive else 1.0,
    )


def _check_rates(objective: Objective, hold: float, max_rates: Mapping[str, float]) -> None:
    for name, swing in zip(objective.inputs, 2 * objective.amplitude * objective.span, strict=True):
        if (seconds := swing / max_rates[name]) > hold * (1 + 1e-9):
            raise BadInput(
                f"isope.excitation: at its max_rate {name} needs {format_duration(seconds)} for "
                "one swing, which is longer than isope.hold; excite it less or hold for longer"
            )


def _required(settings: IsopeSettings, key: str) -> float:
    seconds: float | None = getattr(settings, key)
    if seconds is None:
        raise BadInput(f'isope.{key}: is missing; the "{settings.estimator}" estimator needs it')
    return seconds


def _samples(settings: IsopeSettings, seconds: float) -> int:
    return math.ceil(min(seconds / _required(settings, "sample"), 10 * MAX_SAMPLES) - 1e-9)
