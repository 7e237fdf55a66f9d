"""A study's model behind the `Plant` interface: its inputs are the loops."""

import math
import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from selfopt_sim.errors import BadInput, NoSteadyState
from selfopt_sim.plant import Disturbance, Loop, Ramp, Tag
from selfopt_sim.study.file import Study
from selfopt_sim.study.model import Advance, Values, call, lagged, load_function, pick
from selfopt_sim.study.optimum import nominal_optimum
from selfopt_sim.text import seconds_in, unknown
from selfopt_sim.toml_file import load_toml

# The lag is in seconds, and the noise a share of each measurement's static error.
OPTIONS = {"lag": 300.0, "noise": 0.1}
STEPS_PER_LAG, STEPS_PER_HORIZON = 4, 200
SHORTEST_STEP = 1.0  # s
_OWN_TAGS = {"Time", "Cost", "TotalCost", "Tripped", "LimitsPassed", "Faults", "Operator"}


class StudyPlant:
    """A model that fails trips the plant. `limits_passed` then ends with the reason."""

    def __init__(
        self, study: Study, folder: Path, start: Values, seed: int, lag: float, noise: float
    ) -> None:
        self._study, self._seed = study, seed
        self._ramps = {name: Ramp(0, 0, value, value) for name, value in start.items()}
        # A dynamic model holds its own constraints, so it is told of their inputs only if set.
        holding = {limit.input for limit in study.constraints.values() if study.design.hold_active}
        self._told = set(study.inputs) - holding
        self._names = [study.cost, *study.measurements, *study.constraints, *study.inputs]
        self._advance, self._step, self._true = self._start(folder, start, lag)
        self.cost_unit, self._cost_factor = _cost_rate(study)
        self.time, self.total_cost, self.tripped = 0.0, 0.0, False
        self.limits_passed: tuple[str, ...] = ()

        # A measured disturbance, and a cost called Cost, have their tags already.
        published = {*study.disturbances, *({"Cost"} & {study.cost})}
        sensors = {name: x for name, x in study.measurements.items() if name not in published}
        for name in _OWN_TAGS & {*sensors, *study.disturbances}:
            raise BadInput(f"{name!r} is one of the DCS's own tags; rename that variable")
        self._sigma = {
            name: noise * max(x.error, x.relative_error * abs(self._true[name]))
            for name, x in sensors.items()
        }
        self.measurements = tuple(
            Tag(name, x.unit, x.description or name, *_around(self._true[name]))
            for name, x in sensors.items()
        )
        self.loops = tuple(
            Loop(name, x.unit, x.description or name, *x.limits, remote=name not in holding)
            for name, x in study.inputs.items()
        )
        self.disturbances = tuple(
            Disturbance(name, x.unit, x.description or name, *(x.range or _around(x.nominal)))
            for name, x in study.disturbances.items()
        )

    def _start(self, folder: Path, start: Values, lag: float) -> tuple[Advance, float, Values]:
        """The running model, its longest step, and its outputs at the start."""
        study, tuning = self._study, self._study.tuning
        key = "tuning.dynamics" if tuning.dynamics else "model"
        with _starting(key):
            if tuning.dynamics:
                advance = call(load_function(tuning.dynamics, folder), dict(start))
                step = tuning.period or (tuning.horizon or 3600) / STEPS_PER_HORIZON
            else:
                lags = dict.fromkeys(start, lag) | {u: x.lag for u, x in tuning.responses.items()}
                advance = lagged(load_function(study.model, folder), start, lags)
                shortest = min(filter(None, lags.values()), default=OPTIONS["lag"])
                step = max(SHORTEST_STEP, shortest / STEPS_PER_LAG)
            outputs = call(advance, {name: start[name] for name in self._told}, step)
            return advance, step, pick(self._names, start, outputs)

    @property
    def cost(self) -> float:
        return self._cost_factor * self._true[self._study.cost]

    def advance(self, seconds: float) -> None:
        steps = math.ceil(seconds / self._step)
        for step in range(steps):
            if not self.tripped:
                self._run(self.time + (step + 0.5) * seconds / steps, seconds / steps)
        self.time += seconds

    def _run(self, middle: float, seconds: float) -> None:
        given, before = {name: ramp.at(middle) for name, ramp in self._ramps.items()}, self.cost
        try:
            outputs = call(self._advance, {name: given[name] for name in self._told}, seconds)
            self._true = pick(self._names, given, outputs)
        except NoSteadyState as error:
            self.tripped = True
            self.limits_passed += (f"the model failed: {error}",)
            return
        per = seconds_in("1" + self.cost_unit.rpartition("/")[2])
        self.total_cost += (before + self.cost) / 2 * seconds / per
        for name, limit in self._study.constraints.items():
            if not limit.min <= self._true[name] <= limit.max and name not in self.limits_passed:
                self.limits_passed += (name,)

    def values(self) -> Values:
        # Noise depends on the time alone, not on how often the plant was stepped or read.
        noise = random.Random(f"{self._seed} {self.time:.3f}")
        return {name: noise.gauss(self._true[name], sigma) for name, sigma in self._sigma.items()}

    def pv(self, loop: str) -> float:
        return self._true[loop]

    def windup(self, loop: str) -> tuple[bool, bool]:
        low, high = self._study.inputs[loop].limits
        return self.get(loop) <= low, self.get(loop) >= high

    def get(self, name: str) -> float:
        return self._ramps[name].at(self.time)

    def set(self, name: str, value: float, over: float = 0.0) -> None:
        self._ramps[name] = Ramp(self.time, self.time + over, self.get(name), value)
        self._told.add(name)


def _around(value: float) -> tuple[float, float]:
    """A range for a variable whose study gives none."""
    width = max(abs(value), 1.0)
    return value - width, value + width


def _cost_rate(study: Study) -> tuple[str, float]:
    """The unit to publish the cost in, and the factor that leads there."""
    money, _, per = study.cost_unit.rpartition("/")
    if per == "yr":
        return f"{money}/h", 1 / study.hours_per_year
    if money and per in ("s", "min", "h", "d"):
        return study.cost_unit, 1.0
    return "cost/h", 1.0


@contextmanager
def _starting(key: str) -> Iterator[None]:
    """Blames this key of the study for a model that does not start."""
    try:
        yield
    except NoSteadyState as error:
        raise BadInput(f"{key}: at the start, {error}") from error
    except BadInput as error:
        raise BadInput(f"{key}: {error}") from error


def _starting_values(study: Study, folder: Path, at_optimum: bool) -> Values:
    start = {name: entry.start for name, entry in study.inputs.items()}
    start |= {name: entry.nominal for name, entry in study.disturbances.items()}
    if not at_optimum:
        return start
    with _starting("model"):
        return nominal_optimum(study, load_function(study.model, folder), start)


def create(
    path: Path, layer: str | None, start: str | None, seed: int, options: Mapping[str, float]
) -> StudyPlant:
    if layer:
        raise BadInput("a study has no layer to choose")
    if start is not None and start not in ("optimum", "base"):
        raise unknown("start", start, ("optimum", "base"))
    for name, value in options.items():
        if name not in OPTIONS:
            raise unknown("option", name, OPTIONS)
        if not 0 <= value < math.inf:
            raise BadInput(f"the option {name} must be 0 or more, not {value:g}")
    study = load_toml(path, Study)
    if study.design.hold_active and study.constraints and not study.tuning.dynamics:
        raise BadInput(
            f"{path}: design.hold_active: a steady model has no loops to hold its constraints. "
            "Add tuning.dynamics, with those loops closed."
        )
    try:
        values = _starting_values(study, path.parent, start != "base")
        return StudyPlant(study, path.parent, values, seed, **{**OPTIONS, **options})
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from error
