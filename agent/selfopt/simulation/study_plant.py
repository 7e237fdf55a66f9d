"""A study's model behind the `Plant` interface: its inputs are the loops."""

import math
import random
import sys
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from pathlib import Path

from selfopt.design.solve.reference import nominal_optimum
from selfopt.design.solve.solver import Solver
from selfopt.design.study.loading import read_study
from selfopt.design.study.model import model_source
from selfopt.design.study.scenarios import nominal_values
from selfopt.design.study.schema import Study
from selfopt.errors import BadInput
from selfopt.files.quantities import SECONDS_PER
from selfopt.models.loading import load_dynamics
from selfopt.models.outputs import NoSteadyState, call, read_outputs
from selfopt.models.source import Model
from selfopt.simulation.own_loops import OwnLoops, may_have_loops, own_loops
from selfopt_sim import errors
from selfopt_sim.plant import Disturbance, Loop, Ramp, Tag
from selfopt_sim.text import unknown

Values = dict[str, float]
# Takes inputs and disturbances, runs for so many seconds, and returns the outputs.
Advance = Callable[[Values, float], Mapping[str, float]]

# The lag is in seconds, and noise and bias are shares of each measurement's static error.
OPTIONS = {"lag": 300.0, "noise": 0.1, "bias": 0.0}
STEPS_PER_LAG, STEPS_PER_HORIZON = 4, 200
SHORTEST_STEP = 1.0  # s
_OWN_TAGS = {"Time", "Cost", "TotalCost", "Tripped", "LimitsPassed", "Faults", "Operator"}


class StudyPlant:
    """A model that fails trips the plant. `limits_passed` then ends with the reason."""

    def __init__(
        self,
        study: Study,
        start: Values,
        own: OwnLoops | None,
        seed: int,
        lag: float,
        noise: float,
        bias: float,
    ) -> None:
        self._study, self._seed = study, seed
        self._ramps = {name: Ramp(0, 0, value, value) for name, value in start.items()}
        # The model holds the plant's own constraints, so it is told of their inputs only if set.
        holding = set(own.inputs if own else ())
        self._told = set(study.inputs) - holding
        self._names = (study.cost, *study.measurements, *study.constraints, *study.inputs)
        self._advance, self._step, self._true = self._start(start, own, lag)
        self.cost_unit, self._cost_factor = _cost_rate(study)
        self.time, self.total_cost, self.tripped = 0.0, 0.0, False
        self.limits_passed: tuple[str, ...] = ()

        # A measured disturbance, and a cost called Cost, have their tags already.
        published = {*study.disturbances, *({"Cost"} & {study.cost})}
        sensors = {name: x for name, x in study.measurements.items() if name not in published}
        for name in _OWN_TAGS & {*sensors, *study.disturbances}:
            raise study.fault(name, "is one of the DCS's own tags; rename that variable")
        sizes = {name: x.error_at(self._true[name]) for name, x in sensors.items()}
        self._sigma = {name: noise * error for name, error in sizes.items()}
        draws = random.Random(f"{seed} bias")
        self._bias = {name: draws.gauss(0.0, bias * error) for name, error in sizes.items()}
        self.measurements = tuple(
            Tag(name, x.unit, x.description or name, *_around(self._true[name]))
            for name, x in sensors.items()
        )
        self.loops = tuple(
            Loop(name, x.unit, x.description or name, *x.limits, remote=name not in holding)
            for name, x in study.inputs.items()
        )
        self.disturbances = tuple(
            Disturbance(
                name,
                x.unit,
                x.description or name,
                *(x.range or _around(x.nominal)),
                price=name in study.prices,
            )
            for name, x in study.disturbances.items()
        )

    def _start(
        self, start: Values, own: OwnLoops | None, lag: float
    ) -> tuple[Advance, float, Values]:
        """The running model, its longest step, and its outputs at the start."""
        study, tuning = self._study, self._study.tuning
        key = "tuning.dynamics" if tuning.dynamics else "model"
        try:
            if tuning.dynamics:
                advance = call("it", load_dynamics(model_source(study, tuning.dynamics)), start)
                step = tuning.period or (tuning.horizon or 3600) / STEPS_PER_HORIZON
            else:
                lags = dict.fromkeys(start, lag) | {u: x.lag for u, x in tuning.responses.items()}
                lags |= dict.fromkeys(study.prices, 0.0)
                model = model_source(study).load()
                advance = _lagged(own.closed(model) if own else model, start, lags)
                shortest = min(filter(None, lags.values()), default=OPTIONS["lag"])
                step = max(SHORTEST_STEP, shortest / STEPS_PER_LAG)
            return advance, step, self._outputs(advance, start, step)
        except NoSteadyState as error:
            raise study.fault(key, f"at the start, {error}") from error
        except BadInput as error:
            raise study.fault(key, str(error)) from error

    def _outputs(self, advance: Advance, given: Values, seconds: float) -> Values:
        with redirect_stdout(sys.stderr):  # what a model prints stays out of a command's JSON
            outputs = call("it", advance, {name: given[name] for name in self._told}, seconds)
        return dict(
            zip(self._names, read_outputs(self._names, given, outputs).tolist(), strict=True)
        )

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
            self._true = self._outputs(self._advance, given, seconds)
        except (NoSteadyState, BadInput) as error:
            self.tripped = True
            self.limits_passed += (f"the model failed: {error}",)
            return
        per = SECONDS_PER[self.cost_unit.rpartition("/")[2]]
        self.total_cost += (before + self.cost) / 2 * seconds / per
        for name, limit in self._study.constraints.items():
            value = self._true[name]
            low, high = (value if bound is None else bound for bound in (limit.min, limit.max))
            if not low <= value <= high and name not in self.limits_passed:
                self.limits_passed += (name,)

    def values(self) -> Values:
        # Noise depends on the time alone, not on how often the plant was stepped or read.
        noise = random.Random(f"{self._seed} {self.time:.3f}")
        return {
            name: noise.gauss(self._true[name] + self._bias[name], sigma)
            for name, sigma in self._sigma.items()
        }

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


def _lagged(steady_state: Model, start: Values, lags: Values) -> Advance:
    """The steady model, with each variable reaching it through a first-order lag, in seconds."""
    felt = dict(start)

    def advance(targets: Values, seconds: float) -> Values:
        for name, target in targets.items():
            left = math.exp(-seconds / lags[name]) if lags[name] else 0.0
            felt[name] = target + left * (felt[name] - target)
        return {**felt, **steady_state(dict(felt))}

    return advance


def _start(study: Study, at_optimum: bool) -> tuple[Values, OwnLoops | None]:
    values = {name: entry.start for name, entry in study.inputs.items()}
    values |= {name: entry.nominal for name, entry in study.disturbances.items()}
    if not (at_optimum or may_have_loops(study)):
        return values, None
    with Solver(study) as solver:
        if at_optimum:
            best = nominal_optimum(solver, nominal_values(study), solver.start)[0]
            values |= zip(study.inputs, best.tolist(), strict=False)
        return values, own_loops(solver) if may_have_loops(study) else None


def create(
    path: Path, layer: str | None, start: str | None, seed: int, options: Mapping[str, float]
) -> StudyPlant:
    """The simulator calls this through an entry point, since it never imports the agent."""
    if layer:
        raise errors.BadInput("a study has no layer to choose")
    if start is not None and start not in ("optimum", "base"):
        raise unknown("start", start, ("optimum", "base"))
    for name, value in options.items():
        if name not in OPTIONS:
            raise unknown("option", name, OPTIONS)
        if not 0 <= value < math.inf:
            raise errors.BadInput(f"the option {name} must be 0 or more, not {value:g}")
    try:
        study = read_study(path)
        with redirect_stdout(sys.stderr):
            values, own = _start(study, start != "base")
            return StudyPlant(study, values, own, seed, **{**OPTIONS, **options})
    except BadInput as error:
        raise errors.BadInput(str(error)) from error
