"""What a study takes from a history file: noise, and scenarios with their recorded cost."""

from pathlib import Path

import numpy as np

from selfopt.core.notices import some
from selfopt.design.study.operation import Operation
from selfopt.design.study.scenarios import ranges, with_scenarios
from selfopt.design.study.schema import Scenario, Study
from selfopt.errors import BadInput
from selfopt.files.quantities import format_duration
from selfopt.history.analyse.resampling import natural_period
from selfopt.history.analyse.steady import (
    DEFAULT_WINDOW_SAMPLES,
    Averages,
    SteadyPeriod,
    default_tolerance,
    group_scenarios,
    steady_periods,
)
from selfopt.history.analyse.summary import BIAS_WARNING, estimate_noise
from selfopt.history.naming import find_columns
from selfopt.history.read.reader import read_history
from selfopt.history.record import History, Storage

# Of a disturbance's range or an input's scale: a change too small to make another scenario.
_SAME_WITHIN = 0.02
_LITTLE_STEADY_TIME = 0.25


def with_history(study: Study, path: Path) -> Study:
    """The study with the noise and the scenarios that its `[history]` asks for."""
    settings = study.history
    record = read_history(path, settings.read)
    names = list(dict.fromkeys([*study.disturbances, *study.quantities]))
    columns = find_columns(record, names, settings.columns)
    if study.cost.startswith("-") and study.cost not in columns:  # the record has the profit
        for tag in find_columns(record, [study.cost[1:].strip()], {}).values():
            columns[study.cost] = tag
    columns = {name: tag for name, tag in columns.items() if np.isfinite(record.column(tag)).any()}
    history = record.select(columns)
    notes: list[str] = [text.reworded(f"{path.name}: {text}") for text in record.notices]
    for name, tag in columns.items():
        if (name in study.disturbances or name in study.inputs) and _has_few_rows(record, tag):
            history.storage[name] = Storage("hold", record.period, 0.0, np.empty((0, 2)))
            notes.append(f"{path.name}: {tag} has few rows, so each value holds until the next.")
    operation = None
    if settings.noise:
        study = _with_noise(study, history, notes)
    if settings.scenarios:
        scenarios, operation = _find_scenarios(study, history, notes)
        study = with_scenarios(study, scenarios)
    return study.noting(notes, operation)


def _has_few_rows(record: History, tag: str) -> bool:
    """A setpoint stored on change passes for a sampled tag if it is moved at even intervals."""
    if tag in record.storage or record.status_words.get(tag):
        return False
    return len(record.good_samples(tag)[0]) < min(DEFAULT_WINDOW_SAMPLES, len(record.times) / 2)


def _with_noise(study: Study, history: History, notes: list[str]) -> Study:
    measurements, only_noise, unseen = dict(study.measurements), [], []
    for name, entry in study.measurements.items():
        sampled = name in history.tags and name not in history.storage
        noise = estimate_noise(*history.good_samples(name)) if sampled else None
        stated = entry.error or entry.relative_error
        if noise:
            measurements[name] = entry.model_copy(update={"error": max(entry.error or 0, noise)})
            only_noise += [] if stated else [f"{name} ({noise:.3g})"]
        elif stated:
            unseen.append(name)
        else:
            cause = "shows no noise in it" if name in history.tags else "has no column for it"
            cause = "has it compressed, which hides its noise" if name in history.storage else cause
            raise study.fault(
                f"measurements.{name}",
                f"{history.source} {cause}; add error, or name its column under [history.columns]",
            )
    alone = f" It is the whole error assumed for {some(only_noise, 6)}." if only_noise else ""
    notes.append(f"Noise is taken from {Path(history.source).name}.{alone} {BIAS_WARNING}")
    if unseen:
        notes.append(f"The history gives no noise for {some(unseen, 6)}: the stated error stands.")
    if hidden := [name for name in unseen if name in history.storage]:
        notes.append(f"Compression hides the noise of {some(hidden, 6)}.")
    return study.model_copy(update={"measurements": measurements})


def _find_scenarios(
    study: Study, history: History, notes: list[str]
) -> tuple[list[Scenario], Operation]:
    seen = [name for name in study.disturbances if name in history.tags]
    if not seen:
        raise BadInput(
            f"{history.source}: no column has values of a disturbance "
            f"({', '.join(study.disturbances) or 'the study has none'}), so scenarios cannot be "
            "told apart. Name their columns with --column NAME=TAG or under [history.columns]."
        )
    if unseen := [f"{n} = {e.nominal:g}" for n, e in study.disturbances.items() if n not in seen]:
        notes.append(
            f"The history has no values of some disturbances, which are taken as nominal: "
            f"{', '.join(unseen)}. If they did change, the optimal costs and the losses are wrong. "
            "Name their columns with --column NAME=TAG or under [history.columns]."
        )
    tolerances, window = _tolerances(study, history, seen), _window(study, history, seen)
    found = steady_periods(history, list(tolerances), window, tolerances)
    if not found:
        raise BadInput(f"{history.source}: {_why_never_steady(history, window, tolerances)}")
    averages, step = Averages(history), natural_period(history, list(history.tags))
    step = step if history.storage else history.period
    groups = group_scenarios([_later_half(averages, period, step) for period in found], seen)
    length = float(np.ptp(history.seconds)) + step
    share = min(sum(period.seconds for period in found) / length, 1.0)
    if share < _LITTLE_STEADY_TIME:
        notes.append(
            f"Only {share:.0%} of the history is steady, so its scenarios may not be typical. "
            "Try wider tolerances or a shorter window."
        )
    scenarios = [
        Scenario(
            name=f"history {number}",
            values={name: group.means[name] for name in seen},
            probability=group.probability,
        )
        for number, group in enumerate(groups, start=1)
    ]
    notes += _range_warnings(study, scenarios, tolerances)
    periods = [group.periods for group in groups]
    return scenarios, Operation(history.source, window, tolerances, share, periods, history)


def _range_warnings(study: Study, scenarios: list[Scenario], bands: dict[str, float]) -> list[str]:
    outside = [
        f"{name} = {value:.5g} in {scenario.name}"
        for scenario in scenarios
        for name, value in scenario.values.items()
        if (span := study.disturbances[name].range)
        and not span[0] - bands[name] <= value <= span[1] + bands[name]
    ]
    warning = (
        f"The history leaves the study's ranges: {some(outside)}. Check the units, and cut any "
        "shutdown out of the record."
    )
    return [warning] if outside else []


def _tolerances(study: Study, history: History, seen: list[str]) -> dict[str, float]:
    """Of every tag that must stand still."""
    low, high = ranges(study)
    sizes = dict(zip(study.disturbances, (high - low).tolist(), strict=True))
    sizes |= {name: entry.scale for name, entry in study.inputs.items()}
    # The model's cost at the inputs' mean is the plant's only while they stand still.
    from_model = study.cost not in history.tags and all(n in history.tags for n in study.inputs)
    for name in study.history.tolerances:
        if name not in history.tags:
            raise BadInput(f"{history.source}: has no values of {name}; remove its tolerance")
    return {
        name: max(default_tolerance(history, name), _SAME_WITHIN * sizes[name])
        for name in [*seen, *(study.inputs if from_model else ())]
    } | study.history.tolerances


def _window(study: Study, history: History, seen: list[str]) -> float:
    """Long enough, where the study knows the dynamics, for the later half to be near settled."""
    step = natural_period(history, seen)
    slowest = [2 * (entry.lag + entry.delay) for entry in study.tuning.responses.values()]
    usual = max([DEFAULT_WINDOW_SAMPLES * step, (study.tuning.horizon or 0) / 8, *slowest])
    return study.history.window or usual


def _later_half(averages: Averages, period: SteadyPeriod, step: float) -> SteadyPeriod:
    """The plant is still answering the last change when the disturbances first stand still."""
    later = averages.between((period.start + period.end) / 2, period.end, step)
    means = {tag: period.means[tag] if np.isnan(mean) else mean for tag, mean in later.items()}
    return SteadyPeriod(period.start, period.end, means, period.tolerances)


def _why_never_steady(history: History, window: float, tolerances: dict[str, float]) -> str:
    length, wanted = float(np.ptp(history.seconds)), format_duration(window)
    if length < window or not length:
        return (
            f"the record lasts {format_duration(length)}, which is too short for a steady period "
            f"of {wanted}. Export more, or give a shorter --window."
        )
    shares = {
        name: sum(p.seconds for p in steady_periods(history, [name], window, {name: band})) / length
        for name, band in tolerances.items()
    }
    restless = [
        f"{name} stays within {tolerances[name]:.3g} for {min(shares[name], 1):.0%} of the record"
        for name in sorted(shares, key=lambda name: shares[name])
    ]
    return (
        f"there is no period of {wanted} in which everything is steady and recorded: "
        f"{some(restless)}. Give a wider --tolerance NAME=SIZE or a shorter --window."
        + ("" if history.storage else " If the record is compressed, give --interpolation.")
    )
