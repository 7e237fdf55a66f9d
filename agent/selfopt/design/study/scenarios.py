"""Sets of scenarios: those listed, or those drawn from the disturbances' ranges."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from selfopt.core.kernel import Array
from selfopt.design.study.schema import Scenario, Study, check_scenarios
from selfopt.design.study.sobol import sobol_points
from selfopt.errors import BadInput

DEFAULT_COUNT = 200
# With prices or a quadratic c, which have many more coefficients.
COUNT_FOR_TERMS = 512
# Each purpose has a random stream of its own, so that no set shares a scenario with another.
_STREAMS = ("scenario", "ranking", "test", "bias", "paired", "terms", "checks")


@dataclass(frozen=True)
class Scenarios:
    names: list[str]
    d: Array  # scenarios × disturbances
    probability: Array  # adds up to 1


def with_scenarios(study: Study, scenarios: Sequence[Scenario] | None) -> Study:
    """The study with `scenarios` in place of its own, listed or sampled."""
    if scenarios is None:
        return study
    if not scenarios:
        raise BadInput("scenarios: the list is empty; give at least one")
    try:
        check_scenarios(list(scenarios), list(study.disturbances))
    except ValueError as error:
        raise BadInput(str(error)) from None
    settings = study.design.model_copy(update={"scenarios": None})
    changed = study.model_copy(update={"scenarios": list(scenarios), "design": settings})
    return changed.noting(study.notes, None)


def nominal_values(study: Study, changed: Mapping[str, float] | None = None) -> Array:
    entries = study.disturbances.items()
    return np.array([(changed or {}).get(name, entry.nominal) for name, entry in entries])


def listed(study: Study) -> Scenarios:
    entries = study.scenarios or [Scenario(name="nominal")]
    d = [
        [scenario.values.get(name, entry.nominal) for name, entry in study.disturbances.items()]
        for scenario in entries
    ]
    weights = np.array([1.0 if s.probability is None else s.probability for s in entries])
    return Scenarios([s.name for s in entries], np.array(d), weights / weights.sum())


def ranges(study: Study) -> tuple[Array, Array]:
    """Each disturbance's range. Without one, what the listed scenarios and the nominal span."""
    seen = np.vstack([nominal_values(study), listed(study).d])
    low, high = seen.min(axis=0), seen.max(axis=0)
    for index, entry in enumerate(study.disturbances.values()):
        if entry.range:
            low[index], high[index] = entry.range
    return low, high


def variable_box(study: Study) -> tuple[Array, Array]:
    """The inputs' limits, then the disturbances' ranges, widened to any listed scenario."""
    low, high = ranges(study)
    for index, (name, entry) in enumerate(study.disturbances.items()):
        seen = [scenario.values.get(name, entry.nominal) for scenario in study.scenarios]
        if low[index] == high[index] and entry.magnitude:
            seen += [entry.nominal - entry.magnitude, entry.nominal + entry.magnitude]
        low[index], high[index] = min([low[index], *seen]), max([high[index], *seen])
    least, most = np.array([entry.limits for entry in study.inputs.values()]).T
    return np.append(least, low), np.append(most, high)


def generator(study: Study, purpose: str) -> np.random.Generator:
    return np.random.default_rng([study.design.seed, _STREAMS.index(purpose)])


def sampled(study: Study, count: int, purpose: str = "scenario") -> Scenarios:
    """Uniform over the ranges, all disturbances at once, from a scrambled Sobol sequence."""
    low, high = ranges(study)
    unit = sobol_points(len(low), count, generator(study, purpose))
    names = [f"{purpose} {number + 1}" for number in range(count)]
    return Scenarios(names, low + unit * (high - low), np.full(count, 1 / count))


def to_assess(study: Study) -> Scenarios:
    low, high = ranges(study)
    if study.scenarios or not (high > low).any():
        return listed(study)
    return sampled(study, study.design.scenarios or DEFAULT_COUNT)


def to_fit(study: Study) -> Scenarios:
    count = study.design.scenarios
    if not count and study.scenarios and study.prices:
        return _at_drawn_prices(study, listed(study))
    low, high = ranges(study)
    drawn = count or (not study.scenarios and (high > low).any())
    return sampled(study, _count(study)) if drawn else listed(study)


def _at_drawn_prices(study: Study, given: Scenarios) -> Scenarios:
    """Each scenario several times, since c must be fitted over the whole range of each price."""
    times = math.ceil(DEFAULT_COUNT / len(given.names))
    names = [f"{name}, prices {number + 1}" for name in given.names for number in range(times)]
    priced = [name in study.prices for name in study.disturbances]
    d = np.where(priced, sampled(study, len(names)).d, np.repeat(given.d, times, axis=0))
    return Scenarios(names, d, np.repeat(given.probability, times) / times)


def to_rank(study: Study) -> Scenarios:
    return sampled(study, study.design.ranking_scenarios or _share(study, 4), "ranking")


def to_test(study: Study) -> Scenarios:
    return sampled(study, study.design.test_scenarios or _share(study, 2), "test")


def _share(study: Study, divisor: int) -> int:
    return max(_count(study) // divisor, 4)


def _count(study: Study) -> int:
    with_terms = study.prices or study.design.quadratic
    return study.design.scenarios or (COUNT_FOR_TERMS if with_terms else DEFAULT_COUNT)
