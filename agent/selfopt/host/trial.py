"""From an agent file's [trial] to a timetable: what the file leaves out comes from the design."""

import math
from collections.abc import Sequence

from selfopt.control.trial import FEWEST_PAIRS, Trial, TrialSettings
from selfopt.core.design import Design
from selfopt.core.notices import Notice
from selfopt.errors import BadInput
from selfopt.files.quantities import format_duration
from selfopt.files.schema import suggestion
from selfopt.host.agent_file import Strategy

# In time constants. The loss goes with the square of c, so 1 % of it is left after the first.
LOOP_LAGS = 2.3
# The second, of the fitted responses of c, stands in for a plant's unknown settling time.
PLANT_LAGS = 10
FEWEST_SCORED_CYCLES = 5


def build_trial(strategy: Strategy, design: Design | None, inputs: Sequence[str]) -> Trial | None:
    if (trial := strategy.trial) is None:
        return None
    if not strategy.cycle.cost:
        raise BadInput("trial: needs the plant's cost to compare; name its tag in cycle.cost")
    for name in trial.loads:
        if name not in strategy.measurements:
            near = suggestion(name, strategy.measurements)
            raise BadInput(f"trial.loads: there is no measurement {name!r}: {near}")
    if trial.pairs < (fewest := FEWEST_PAIRS + len(trial.loads)):
        raise BadInput(f"trial.pairs: each load uses up a pair, so give at least {fewest}")
    baseline, period = _baseline(strategy, trial, inputs), strategy.cycle.period
    settling = trial.settling_time
    if settling is None:
        settling = period * math.ceil(_settling(strategy, design, inputs) / period)
    scored = FEWEST_SCORED_CYCLES * period
    length = trial.block or settling + max(settling, scored)
    if length < settling + scored:
        raise BadInput(
            f"trial.block: the first {format_duration(settling)} of a block are left for the cost "
            f"to settle, so give at least {format_duration(settling + scored)}"
        )
    return Trial(strategy, trial, baseline, settling, length)


def _baseline(strategy: Strategy, trial: TrialSettings, inputs: Sequence[str]) -> dict[str, float]:
    for name, value in trial.baseline.items():
        if name not in inputs:
            near = suggestion(name, inputs)
            raise BadInput(f"trial.baseline.{name}: the optimiser moves no such setpoint: {near}")
        low, high = strategy.setpoints[name].limits
        if not low <= value <= high:
            raise BadInput(f"trial.baseline.{name}: is outside its limits, {low:g} to {high:g}")
    known = strategy.retreat | trial.baseline
    if absent := [name for name in inputs if name not in known]:
        raise BadInput(
            f"trial.baseline: lacks {', '.join(absent)}. Give the value at which the operators "
            "would hold each, there or as its `retreat`"
        )
    return {name: known[name] for name in inputs}


def _settling(strategy: Strategy, design: Design | None, inputs: Sequence[str]) -> float:
    """Seconds from a switch until the setpoints have arrived and the cost has followed them."""
    tags = [strategy.setpoints[name] for name in inputs]
    crossing = max((tag.limits[1] - tag.limits[0]) / tag.max_rate for tag in tags)
    if strategy.isope and strategy.isope.settling_time:
        return crossing + strategy.isope.settling_time
    if design is None:
        raise BadInput(
            "trial.settling_time: is missing. Give the time that the cost takes to settle after "
            'the setpoints have moved, such as "12h"'
        )
    # Inventories move the cost long after c has settled, so the plant's own time counts too.
    plant = design.supervision.settling_seconds if design.supervision else None
    if plant is None:
        fits = [fit for own in design.by_region if own for fit in own.origin.tuning.fits or ()]
        plant = max((fit.delay_seconds + PLANT_LAGS * fit.lag_seconds for fit in fits), default=0.0)
    return max(plant, crossing + _time_to_arrive(design))


def _time_to_arrive(design: Design) -> float:
    owns = [own for own in design.by_region if own]
    gains = [pair for own in owns for pair in zip(own.kc, own.ti_seconds, strict=True)]
    return LOOP_LAGS * max(ti * (1 + kc) / kc for kc, ti in gains)


def trial_warnings(trial: Trial | None, design: Design | None) -> tuple[Notice, ...]:
    if trial is None or design is None or trial.settling >= (needed := _time_to_arrive(design)):
        return ()
    text = (
        f"trial.settling_time: the slowest loop needs {format_duration(needed)} to reach the "
        "optimum after an off block, so the trial will show too small a saving. Give at least that"
    )
    return (Notice("short_settling", text),)
