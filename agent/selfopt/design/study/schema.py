"""The study file: a plant model, what may move, what disturbs it and what can be measured."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from selfopt.design.study.operation import Operation
from selfopt.errors import BadInput
from selfopt.files.quantities import (
    SECONDS_PER,
    Duration,
    DurationOrZero,
    Flag,
    Interval,
    Number,
    Positive,
)
from selfopt.files.schema import Format, Section, suggestion
from selfopt.models.source import DataSettings

MAX_SCENARIOS = 100_000
MAX_STEP_TEST_SAMPLES = 20_000

Method = Literal["gsoc", "exact-local", "nullspace", "extended-nullspace", "max-gain"]
Criterion = Literal["average", "worst"]
# How c follows the prices, from the simplest way.
PriceLevel = Literal["linear-setpoint", "quadratic-setpoint", "moving-H"]
NotNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, Field(strict=True, ge=1, le=MAX_SCENARIOS)]


class Described(Section):
    unit: str = ""
    description: str = ""


class Input(Described):
    start: Number
    limits: Interval
    back_off: NotNegative = 0.0
    step: Positive | None = None

    @model_validator(mode="after")
    def _check_room(self) -> Self:
        low, high = self.limits
        if not low <= self.start <= high:
            raise ValueError(f"start = {self.start:g} must lie within limits [{low:g}, {high:g}]")
        for key in ("back_off", "step"):
            if 4 * (getattr(self, key) or 0.0) > high - low:
                raise ValueError(f"{key} may be at most a quarter of the span of limits")
        return self

    @property
    def scale(self) -> float:
        """The size of a large move. Limits such as ±1e6 mean "no limit" and say nothing of it."""
        return min(self.limits[1] - self.limits[0], 10 * max(abs(self.start), 1.0))


class Disturbance(Described):
    nominal: Number
    range: Interval | None = None
    magnitude: Positive | None = None

    @model_validator(mode="after")
    def _check_nominal(self) -> Self:
        if self.range and not self.range[0] <= self.nominal <= self.range[1]:
            raise ValueError(f"nominal = {self.nominal:g} must lie within range {list(self.range)}")
        return self


class Price(Disturbance):
    """A disturbance that the agent is told, exactly."""

    range: Interval


class Measurement(Described):
    error: Positive | None = None
    relative_error: Positive | None = None
    groups: list[str] = Field(default_factory=list)

    def error_at(self, value: float) -> float:
        return max(self.error or 0.0, (self.relative_error or 0.0) * abs(value))


class Constraint(Described):
    min: Number | None = None
    max: Number | None = None
    back_off: NotNegative = 0.0
    input: str | None = None
    # None: the agent if it is measured, unless hold_active gives it to the plant.
    held_by: Literal["agent", "plant"] | None = None
    # If not all can be met, those with the lowest number are met first.
    priority: Annotated[int, Field(strict=True, ge=1, le=1000)] = 1

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("add min, max or both")
        if self.min is None or self.max is None:
            return self
        if self.min + 2 * self.back_off >= self.max:
            raise ValueError("min must be below max, by more than twice back_off")
        return self


class Scenario(Section):
    """One operating condition. Disturbances left out of `values` are at their nominal values.

    Parameters
    ----------
    name : str
        What reports call it.
    values : dict, optional
        The disturbances, by name.
    probability : float, optional
        Its weight in the mean loss. Give one to all scenarios or to none; they are scaled to
        add up to 1.

    Examples
    --------
    >>> from selfopt import Scenario
    >>> Scenario(name="fouled", values={"Clean1": 0.5}, probability=0.2).values
    {'Clean1': 0.5}
    """

    name: str = Field(min_length=1)
    values: dict[str, Number] = Field(default_factory=dict)
    probability: NotNegative | None = None


class Candidate(Section):
    """Variables to hold constant: outputs, inputs, or ratios such as "L/F"."""

    hold: list[str] = Field(min_length=1)
    setpoints: dict[str, Number] = Field(default_factory=dict)
    errors: dict[str, NotNegative] = Field(default_factory=dict)
    relative_error: NotNegative | None = None

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        _refuse_repeats("hold", self.hold)
        _refuse_unknown("setpoints", list(self.setpoints), self.hold)
        _refuse_unknown("errors", list(self.errors), self.hold)
        return self


class Settings(Section):
    method: Method = "gsoc"
    criterion: Criterion = "average"
    size: Count | None = None
    subset: list[str] | None = Field(default=None, min_length=1)
    force: list[str] = Field(default_factory=list)
    exclude: list[str] = Field(default_factory=list)
    scenarios: Count | None = None
    ranking_scenarios: Count | None = None
    test_scenarios: Count | None = None
    seed: Annotated[int, Field(strict=True, ge=0)] = 0
    shortlist: Annotated[Count, Field(le=100)] = 5
    curve_up_to: Count | None = None
    time_limit: Duration = 20.0
    fallbacks: Literal["any", "chosen", "none"] = "any"
    hold_active: Flag = False
    max_model_calls: Annotated[int, Field(strict=True, ge=1)] | None = None
    # None: the simplest that is about as good as any.
    price_level: PriceLevel | None = None
    quadratic: Flag = False
    compare: list[Literal["gsoc", "exact-local", "nullspace", "extended-nullspace"]] = Field(
        default_factory=list
    )

    @model_validator(mode="after")
    def _check_subset(self) -> Self:
        if self.subset is not None:
            _refuse_repeats("subset", self.subset)
            if self.size not in (None, len(self.subset)):
                raise ValueError(
                    f"size = {self.size}, but subset has {len(self.subset)} names; remove size"
                )
            if self.force:
                raise ValueError("force has no effect beside subset; remove one of them")
        return self


class RegionSettings(Section):
    """A set of active limits, given by disturbances at which they are active."""

    at: dict[str, Number] = Field(default_factory=dict)
    size: Count | None = None
    subset: list[str] | None = Field(default=None, min_length=1)


class SwitchingSettings(Section):
    dwell: Duration | None = None
    hysteresis: dict[str, Positive] = Field(default_factory=dict)


class Response(Section):
    """How c answers a step in its own input."""

    gain: Positive = 1.0
    lag: DurationOrZero
    delay: DurationOrZero = 0.0


class TuningSettings(Section):
    dynamics: str | None = None
    horizon: Duration | None = None
    period: Duration | None = None
    step: dict[str, Positive] = Field(default_factory=dict)
    responses: dict[str, Response] = Field(default_factory=dict)
    closed_loop_time: Duration | None = None
    # The least time in which the disturbances cross their ranges. It sizes the back-offs.
    ramp: Duration = 86400.0

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if self.dynamics is None:
            if self.horizon or self.step:
                raise ValueError("horizon and step belong to a dynamic model; add dynamics")
            if not self.responses and (self.period or self.closed_loop_time):
                raise ValueError("add dynamics or responses, or remove this table")
        elif self.responses:
            raise ValueError("give dynamics or responses, not both")
        elif self.period and self.horizon:
            periods, most = self.horizon / self.period, MAX_STEP_TEST_SAMPLES
            if not 10 <= periods <= most:
                raise ValueError(f"horizon must be 10 to {most} periods long, not {periods:.3g}")
        return self


class HistorySettings(DataSettings):
    file: str | None = None
    noise: Flag = False
    scenarios: Flag = False
    window: Duration | None = None
    tolerances: dict[str, Positive] = Field(default_factory=dict)


class Study(Section):
    """The contents of a study file. Get one from `load_study`.

    Each key of the file is an attribute; docs/study-files.md describes them all.

    Attributes
    ----------
    model : str
        The steady-state model.
    cost, cost_unit : str
        The model's output that is to be minimised, and its unit.
    inputs, disturbances, measurements, constraints : dict
        The file's tables, by name.
    scenarios : list of Scenario
        The operating conditions that are listed, if any.

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`:

    >>> from selfopt import load_study
    >>> study = load_study("study.toml")
    >>> study.cost, study.cost_unit, study.disturbances["Feed"].nominal
    ('Fuel', '$/h', 50.0)
    """

    format: Format
    title: str = ""
    model: str
    model_files: list[str] = Field(default_factory=list)
    model_timeout: Duration | None = None
    cost: str
    cost_unit: str = ""
    hours_per_year: Annotated[Positive, Field(le=8784)] = 8000.0
    inputs: dict[str, Input] = Field(min_length=1)
    # Once the study is checked, the prices follow the file's own here: a model takes both alike.
    disturbances: dict[str, Disturbance] = Field(default_factory=dict)
    prices: dict[str, Price] = Field(default_factory=dict)
    measurements: dict[str, Measurement] = Field(default_factory=dict)
    constraints: dict[str, Constraint] = Field(default_factory=dict)
    scenarios: list[Scenario] = Field(default_factory=list)
    today: Candidate | None = None
    candidates: dict[str, Candidate] = Field(default_factory=dict)
    design: Settings = Field(default_factory=Settings)
    tuning: TuningSettings = Field(default_factory=TuningSettings)
    regions: dict[str, RegionSettings] = Field(default_factory=dict)
    switching: SwitchingSettings = Field(default_factory=SwitchingSettings)
    history: HistorySettings = Field(default_factory=HistorySettings)
    table: DataSettings = Field(default_factory=DataSettings)

    _path: Path = PrivateAttr(default=Path("study.toml"))
    _notes: tuple[str, ...] = PrivateAttr(default=())
    _operation: Operation | None = PrivateAttr(default=None)

    @model_validator(mode="before")
    @classmethod
    def _tune_on_the_fmu(cls, data: object) -> object:
        if isinstance(data, dict) and str(data.get("model")).lower().endswith(".fmu"):
            tuning = data.get("tuning")
            if isinstance(tuning, dict) and tuning.keys() - {"ramp"} and "responses" not in tuning:
                return data | {"tuning": {"dynamics": data["model"]} | tuning}
        return data

    @model_validator(mode="after")
    def _add_prices(self) -> Self:
        tables = {
            "an input": list(self.inputs),
            "a measurement": list(self.measurements),
            "a constraint": list(self.constraints),
            "the cost": [self.cost],
            "a disturbance": [n for n, x in self.disturbances.items() if x != self.prices.get(n)],
        }
        for name in self.prices:
            for kind in (kind for kind, names in tables.items() if name in names):
                raise ValueError(f"prices.{name}: is also {kind}; remove or rename one of them")
        if self.design.price_level and not self.prices:
            raise ValueError("design.price_level: has no effect without [prices]; remove it")
        self.disturbances.update(self.prices)
        return self

    @model_validator(mode="after")
    def _check_data(self) -> Self:
        known = [*self.disturbances, *self.quantities]
        _refuse_unknown("history.columns", list(self.history.columns), known)
        _refuse_unknown("history.tolerances", list(self.history.tolerances), known)
        parts = [part.strip() for name in known for part in name.removeprefix("-").split("/")]
        _refuse_unknown("table.columns", list(self.table.columns), known + parts)
        return self

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        inputs = list(self.inputs)
        if both := [name for name in inputs if name in self.disturbances]:
            raise ValueError(f"{both[0]!r} is both an input and a disturbance; rename one")
        if self.cost.removeprefix("-") in self.disturbances:
            raise ValueError(f"cost: {self.cost!r} is a disturbance; name an output of the model")
        for name, constraint in self.constraints.items():
            if name in inputs:
                raise ValueError(f"constraints.{name}: is an input; use inputs.{name}.limits")
            if constraint.held_by == "agent" and name not in self.measurements:
                raise ValueError(
                    f"constraints.{name}.held_by: the agent must see {name} to keep it; add it "
                    "to [measurements]"
                )
            if constraint.input is not None:
                _refuse_unknown(f"constraints.{name}.input", [constraint.input], inputs)
        check_scenarios(self.scenarios, list(self.disturbances))
        groups = [group for entry in self.measurements.values() for group in entry.groups]
        for key in ("force", "exclude"):
            known = list(dict.fromkeys([*self.measurements, *groups]))
            _refuse_unknown(f"design.{key}", getattr(self.design, key), known)
        _refuse_unknown("design.subset", self.design.subset or [], list(self.measurements))
        wanted = self.design.subset or self.members(self.design.force)
        if clash := [name for name in self.members(self.design.exclude) if name in wanted]:
            raise ValueError(f"design.exclude: {clash[0]!r} is also in force or subset; drop one")
        _refuse_unknown("tuning.step", list(self.tuning.step), inputs)
        _refuse_unknown(
            "tuning.responses", list(self.tuning.responses), [*inputs, *self.constraints]
        )
        if taken := [method for method in self.design.compare if method in self.candidates]:
            raise ValueError(f"candidates.{taken[0]}: design.compare has this name; rename it")
        return self

    @model_validator(mode="after")
    def _check_regions(self) -> Self:
        for name, region in self.regions.items():
            if not name.strip() or name in ("infeasible", "unsolved"):
                raise ValueError(f"regions: {name!r} cannot be the name of a region; rename it")
            _refuse_unknown(f"regions.{name}.at", list(region.at), list(self.disturbances))
            _refuse_unknown(f"regions.{name}.subset", region.subset or [], list(self.measurements))
            _refuse_repeats(f"regions.{name}.subset", region.subset or [])
            if region.size and region.subset:
                raise ValueError(f"regions.{name}: give size or subset, not both")
        limited = [*self.inputs, *self.constraints]
        _refuse_unknown("switching.hysteresis", list(self.switching.hysteresis), limited)
        if self.switching.model_fields_set and len(self.regions) < 2:
            raise ValueError("switching: needs two [regions.NAME] tables or more; add them")
        return self

    @property
    def path(self) -> Path:
        return self._path

    @property
    def quantities(self) -> tuple[str, ...]:
        """Everything that a solve records: the inputs first, then the cost and other outputs."""
        candidates = [*([self.today] if self.today else []), *self.candidates.values()]
        held = [name for candidate in candidates for name in candidate.hold]
        names = [*self.inputs, self.cost, *self.constraints, *self.measurements, *held]
        return tuple(dict.fromkeys(names))

    @property
    def notes(self) -> list[str]:
        """The warnings from reading its history."""
        return list(self._notes)

    @property
    def operation(self) -> Operation | None:
        """The steady periods behind the scenarios, if those come from a history."""
        return self._operation

    def noting(self, notes: list[str], operation: Operation | None) -> Self:
        study = self.model_copy()
        study._notes, study._operation = tuple(notes), operation
        return study

    def fault(self, key: str, problem: str) -> BadInput:
        """The error for a key that proves wrong only once the model has run."""
        return BadInput(f"{self.path}: {key}: {problem}")

    def members(self, names: list[str]) -> list[str]:
        """The measurements that are named, or are in a group that is named."""
        return [
            name
            for name, entry in self.measurements.items()
            if name in names or any(group in names for group in entry.groups)
        ]

    @property
    def yearly(self) -> tuple[float, str]:
        """The factor from a cost rate to a yearly sum, and the unit of that sum."""
        money, _, per = (part.strip() for part in self.cost_unit.rpartition("/"))
        if per in ("y", "yr", "year", "a"):
            return 1.0, f"{money}/yr"
        if seconds := (SECONDS_PER | {"hr": 3600.0, "day": 86400.0}).get(per):
            return self.hours_per_year * 3600.0 / seconds, f"{money}/yr"
        return self.hours_per_year, "a year, if the cost is per hour"


def check_scenarios(scenarios: list[Scenario], disturbances: list[str]) -> None:
    _refuse_repeats("scenarios", [scenario.name for scenario in scenarios])
    for index, scenario in enumerate(scenarios):
        _refuse_unknown(f"scenarios[{index}].values", list(scenario.values), disturbances)
    given = [s.probability for s in scenarios if s.probability is not None]
    if given and (len(given) < len(scenarios) or sum(given) <= 0):
        raise ValueError("scenarios: give a probability to all or to none, and not all zero")


def _refuse_repeats(key: str, names: list[str]) -> None:
    if repeated := [name for name, n in Counter(names).items() if n > 1]:
        raise ValueError(f"{key}: {repeated[0]!r} is listed twice; remove one")


def _refuse_unknown(key: str, names: list[str], known: list[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"{key}: unknown name {unknown[0]!r}: {suggestion(unknown[0], known)}")
