"""What follows from a model's behaviour: the way to solve on it, and what to tell the user."""

import math
from dataclasses import dataclass

import numpy as np

from selfopt.core.kernel import Array
from selfopt.core.notices import Notice
from selfopt.design.solve.calls import EXCURSION
from selfopt.design.solve.learning import varied_count
from selfopt.design.solve.problem import RELATIVE_STEP, Problem
from selfopt.design.study.schema import Study
from selfopt.files.quantities import format_duration
from selfopt.models.probing import MOST_CALLS, Behaviour

# Noise, as a share of what a large move does, up to which finite differences find an optimum.
# With many variables a surrogate is poor, and longer steps are the better remedy for longer.
_SMOOTH, _SMOOTH_IF_LARGE, _LARGE = 1e-8, 1e-6, 12
# A measurement's noise matters above this share of its sensor's error.
_OF_SENSOR = 1e-4
_LEAST_POINTS, _MOST_POINTS, _POINTS_PER_TERM = 200, 1200, 25
_CONFIRMING, _LEAST_CONFIRMED, _MOST_CONFIRMED = 0.15, 6, 30


def roughness(study: Study, problem: Problem, behaviour: Behaviour) -> float:
    """The noise of the worst output, as a share of what a large move does to it."""
    shares = behaviour.noise * EXCURSION / np.maximum(behaviour.change, 1e-300)
    for index, name in enumerate(problem.outputs):
        if name != study.cost and name not in study.constraints:
            sensor = study.measurements.get(name)
            error = sensor.error_at(behaviour.level[index]) if sensor else 0.0
            if behaviour.noise[index] <= (_OF_SENSOR * error or 1e-8 * abs(behaviour.level[index])):
                shares[index] = 0.0
        elif behaviour.change[index] < 1e-8 * abs(behaviour.level[index]):
            shares[index] = 0.0  # nothing moves it
    return float(shares.max(initial=0.0))


def too_rough(study: Study, rough: float) -> bool:
    return rough > (_SMOOTH_IF_LARGE if varied_count(study) > _LARGE else _SMOOTH)


def steps_for(problem: Problem, rough: float) -> Array:
    """Long enough for a second difference to stand well above the noise."""
    wanted = 10 * math.sqrt(rough)
    return (
        np.maximum(problem.step, wanted * problem.scale) if wanted > RELATIVE_STEP else problem.step
    )


@dataclass(frozen=True)
class Spending:
    """How the calls for a surrogate are shared out."""

    points: int
    # The most calls at one point.
    repeats: int
    # The scenarios in which a design is confirmed.
    confirmed: int


def calls_to_confirm(study: Study) -> int:
    """In one scenario: each input either way, the design's steady state and today's."""
    return 2 * len(study.inputs) + 2


def check_budget(study: Study) -> None:
    varied, budget = varied_count(study), study.design.max_model_calls
    least = 2 + MOST_CALLS + 6 * (varied + 2) + 2 * calls_to_confirm(study)
    if budget is not None and budget < least:
        raise study.fault(
            "design.max_model_calls",
            f"{varied} inputs and disturbances need at least {least} calls, not {budget}. Allow "
            "more, or let fewer disturbances vary",
        )


def spending(study: Study, behaviour: Behaviour, used: int) -> Spending:
    """`used` are the calls already made."""
    terms, each = math.comb(varied_count(study) + 2, 2), calls_to_confirm(study)
    if (budget := study.design.max_model_calls) is None:
        points = min(max(_POINTS_PER_TERM * terms, _LEAST_POINTS), _MOST_POINTS)
        return Spending(points, 2 * behaviour.repeats - 1, _MOST_CONFIRMED)
    left = budget - used
    # More points that have not quite settled can be worth more than fewer that have.
    repeats = min(behaviour.repeats, max(left // (8 * terms), 2 if left > 8 * terms else 1))
    points = left // repeats
    wanted = max(round(_CONFIRMING * points / each), min(_LEAST_CONFIRMED, points // (4 * each)), 2)
    confirmed = min(wanted, _MOST_CONFIRMED)
    return Spending(min(points - confirmed * each, _MOST_POINTS), repeats, confirmed)


def describe_model(study: Study, problem: Problem, behaviour: Behaviour) -> list[Notice]:
    """Its noise and its memory, if it has any."""
    notices = []
    if roughness(study, problem, behaviour) > _SMOOTH:
        shares = behaviour.noise / np.maximum(behaviour.change, 1e-300)
        index = 0 if behaviour.noise[0] else int(shares.argmax())
        noise, level = behaviour.noise[index], abs(behaviour.level[index])
        relative = f", or {noise / level:.0e} of its value" if level > noise else ""
        text = f"The model is noisy: {problem.outputs[index]} scatters by {noise:.2g}{relative}."
        notices.append(Notice("noisy_model", text, problem.outputs[index]))
    if behaviour.memory:
        text = (
            f"The model's answer depends on the call before: {100 * behaviour.memory:.2g} % of a "
            f"change is still missing after one call, and {behaviour.repeats} in a row settle it."
        )
        notices.append(Notice("model_memory", text))
    return notices


def forecast(behaviour: Behaviour, calls: int, workers: int) -> str:
    def rounded(value: float) -> float:
        return float(f"{value:.2g}")

    seconds = behaviour.seconds * calls / workers
    time = "under a second" if seconds < 1 else f"about {format_duration(rounded(seconds))}"
    if seconds > 5400:
        time = f"about {rounded(seconds / 3600):g} h"
    elif seconds > 90:
        time = f"about {rounded(seconds / 60):g} min"
    shared = f" on {workers} workers" if workers > 1 and seconds >= 1 else ""
    return f"Expect about {rounded(calls):,.0f} calls, which take the model {time}{shared}."
