"""The tables of the agent file that decide what the control step does."""

from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from selfopt.control.tags import Node, Part, PlainNode, Scaled, WrittenNode, with_defaults
from selfopt.files.quantities import Duration, Flag, Interval, Number, Positive, Rate, RelativePath
from selfopt.files.schema import Section

# A slow analyser may miss this many results before it counts as stopped.
MISSED_UPDATES = 3


class CycleSettings(Section):
    period: Duration
    clock: Node | None = None
    deadline: Duration | None = None
    cost: Node | None = None

    @model_validator(mode="after")
    def _check_period(self) -> Self:
        if not 1e-3 <= self.period <= 30 * 86400:
            raise ValueError('period must lie between "1ms" and "30d"')
        return self


class ControlSettings(Section):
    method: Literal["soc", "isope"]
    design: RelativePath | None = None
    mode: Literal["advisory", "active"] = "advisory"
    shed_after: Duration | None = None
    switch_back_after: Duration | None = None
    missed_writes: Annotated[int, Field(strict=True, ge=1)] = 3


class HandshakeSettings(Section):
    enable: Node
    heartbeat: PlainNode
    active: PlainNode | None = None
    advisory: Node | None = None
    owner: PlainNode | None = None
    standby_heartbeat: PlainNode | None = None
    watch: Duration | None = None
    standby: Flag = False
    scan_counter: Node | None = None
    scan_timeout: Duration | None = None


class MeasurementSettings(Part):
    node: Node
    quality: Node | None = None
    in_service: Node | None = None
    accept_pinned: Flag = False
    range: Interval | None = None
    filter: Duration | None = None
    spike: Positive | None = None
    flat_after: Duration | None = None
    max_age: Duration | None = None
    updates_every: Duration | None = None

    @field_validator("node")
    @classmethod
    def _decode_as_given(cls, node: str, info: ValidationInfo) -> str:
        return with_defaults(node, info.data)

    @property
    def needs_memory(self) -> bool:
        return any((self.filter, self.spike, self.flat_after, self.max_age, self.updates_every))

    @model_validator(mode="after")
    def _check_against_updates(self) -> Self:
        for key in ("flat_after", "max_age"):
            limit = getattr(self, key)
            if limit and self.updates_every and limit <= self.updates_every:
                raise ValueError(f"{key} must be longer than updates_every, or it always fails")
        return self


class SetpointSettings(Scaled):
    node: WrittenNode
    limits: Interval
    max_rate: Rate
    working: Node | None = None
    remote: Node | None = None
    windup_high: Node | None = None
    windup_low: Node | None = None
    low: Node | None = None
    high: Node | None = None
    tolerance: Positive | None = None
    least_move: Positive | None = None
    retreat: Number | None = None

    @field_validator("node", "working", "low", "high")
    @classmethod
    def _scale_as_given(cls, node: str | None, info: ValidationInfo) -> str | None:
        return node and with_defaults(node, info.data)

    @model_validator(mode="after")
    def _check_retreat(self) -> Self:
        if self.retreat is not None and not self.limits[0] <= self.retreat <= self.limits[1]:
            raise ValueError("retreat must lie within limits")
        return self

    def nodes(self) -> dict[str, str]:
        keys = ("node", "working", "remote", "windup_high", "windup_low", "low", "high")
        return {key: node for key in keys if (node := getattr(self, key))}


class GuardSettings(Section):
    measurement: str
    above: Number | None = None
    below: Number | None = None
    clear: Number | None = None
    hold: tuple[str, ...] = ()
    decrease: tuple[str, ...] = ()
    increase: tuple[str, ...] = ()
    pace: Annotated[Positive, Field(le=1)] = 1.0
    # For a back-off, in place of the setpoints' own.
    max_rate: Rate | None = None

    @property
    def setpoints(self) -> tuple[str, ...]:
        return self.hold + self.decrease + self.increase

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.above is None) == (self.below is None):
            raise ValueError("give either above or below")
        if self.clear is not None:
            if self.above is not None and self.clear > self.above:
                raise ValueError("clear must not be higher than above")
            if self.below is not None and self.clear < self.below:
                raise ValueError("clear must not be lower than below")
        if not self.setpoints:
            raise ValueError("name at least one setpoint under hold, decrease or increase")
        if self.max_rate and not (self.decrease or self.increase):
            raise ValueError("max_rate has no effect without decrease or increase; remove it")
        if len(set(self.setpoints)) < len(self.setpoints):
            raise ValueError("name each setpoint only once among hold, decrease and increase")
        return self


class SupervisionSettings(Section):
    caution: Flag = True
    trust: Flag = True


class PriceSettings(Section):
    node: Node | None = None
    value: Number | None = None
    # As for a measurement: a reading that fails one of these is bad.
    range: Interval | None = None
    flat_after: Duration | None = None

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.node is None) == (self.value is None):
            raise ValueError("give either node or value")
        if self.node is None and (self.range or self.flat_after):
            raise ValueError("range and flat_after check a tag, so remove them beside value")
        return self


class StepSettings(Section):
    cycle: CycleSettings
    control: ControlSettings
    handshake: HandshakeSettings
    measurements: dict[str, MeasurementSettings] = Field(min_length=1)
    setpoints: dict[str, SetpointSettings] = Field(min_length=1)
    guards: dict[str, GuardSettings] = Field(default_factory=dict)
    prices: dict[str, PriceSettings] = Field(default_factory=dict)
    # Without this table, the agent is supervised if its design has the data for that.
    supervision: SupervisionSettings | None = None

    @model_validator(mode="after")
    def _check_least_moves(self) -> Self:
        for name, tag in self.setpoints.items():
            if tag.least_move and tag.least_move > (most := tag.max_rate * self.cycle.period):
                raise ValueError(
                    f"setpoints.{name}.least_move: is more than max_rate allows in one period, "
                    f"{most:.4g}, so the setpoint would never move; lower it"
                )
        return self

    @property
    def retreat(self) -> dict[str, float]:
        return {name: x.retreat for name, x in self.setpoints.items() if x.retreat is not None}

    @property
    def longest_retreat(self) -> float:
        """Twice what the slowest setpoint needs to cross its limits, as guards may delay it."""
        tags = [self.setpoints[name] for name in self.retreat]
        crossings = [(tag.limits[1] - tag.limits[0]) / tag.max_rate for tag in tags]
        return max(2 * max(crossings, default=0.0), self.shed_after)

    def flags(self) -> dict[str, str]:
        """The tags that are true or false, by key."""
        tables: list[tuple[str, Section, tuple[str, ...]]] = [
            ("handshake", self.handshake, ("enable", "active", "advisory"))
        ]
        tables += [
            (f"measurements.{name}", tag, ("quality", "in_service"))
            for name, tag in self.measurements.items()
        ]
        tables += [
            (f"setpoints.{name}", tag, ("remote", "windup_high", "windup_low"))
            for name, tag in self.setpoints.items()
        ]
        return {
            f"{table}.{key}": node
            for table, section, keys in tables
            for key in keys
            if (node := getattr(section, key))
        }

    @property
    def shed_after(self) -> float:
        return self.control.shed_after or max(300.0, 10 * self.cycle.period)

    @property
    def switch_back_after(self) -> float:
        return self.control.switch_back_after or 20 * self.cycle.period

    @property
    def scan_timeout(self) -> float:
        return self.handshake.scan_timeout or 3 * self.cycle.period

    @property
    def watch(self) -> float:
        """Wall seconds for which the heartbeat must stand still before this agent may beat."""
        return self.handshake.watch or (1.0 if self.cycle.clock else 3 * self.cycle.period)
