"""The tags that the DCS publishes for a plant."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal

from selfopt_sim.plant import Plant

Value = float | int | bool | str
DataType = Literal["Double", "Boolean", "UInt32", "String"]

ENABLE, HEARTBEAT, ACTIVE = "Agent.Enable", "Agent.Heartbeat", "Agent.Active"
# A price may be set this many times its usual span beyond either end of that span.
_PRICE_SPANS = 10
LONGEST_TEXT = 254  # bytes


@dataclass(frozen=True, slots=True)
class TagInfo:
    name: str
    description: str
    data_type: DataType = "Double"
    unit: str = ""
    range: tuple[float, float] | None = None
    # Who is meant to write it. The DCS cannot tell clients apart, so any of them may.
    writer: Literal["operator", "agent"] | None = None
    # Where a client finds it when browsing.
    folder: tuple[str, ...] = ("Plant",)

    @property
    def writable(self) -> bool:
        return self.writer is not None

    def refusal(self, value: object) -> str:
        """The OPC UA status for a value that a tag of this type cannot hold, or ""."""
        if self.data_type == "String":
            if not isinstance(value, str):
                return "BadTypeMismatch"
            return "" if len(value.encode(errors="replace")) <= LONGEST_TEXT else "BadOutOfRange"
        if isinstance(value, bool):
            return "" if self.data_type == "Boolean" else "BadTypeMismatch"
        if not isinstance(value, float | Real):
            return "BadTypeMismatch"
        number = float(value)
        if self.data_type == "Boolean":
            return "" if number in (0, 1) else "BadTypeMismatch"
        if self.data_type == "UInt32":
            return "" if number.is_integer() and 0 <= number < 2**32 else "BadOutOfRange"
        return "" if math.isfinite(number) else "BadOutOfRange"


def describe_tags(plant: Plant) -> dict[str, TagInfo]:
    agent = ("Agent",)
    tags = [
        TagInfo("Time", "Plant time since the start", unit="s"),
        TagInfo("Cost", "Operating cost, without noise", unit=plant.cost_unit),
        TagInfo("TotalCost", "Cost since the start", unit=plant.cost_unit.partition("/")[0]),
        TagInfo("Tripped", "The plant has shut down", "Boolean"),
        TagInfo("LimitsPassed", "Normal operating limits passed so far", "String"),
        TagInfo("Faults", "Injected faults in force, each as tag:kind", "String"),
        TagInfo(ENABLE, "The agent may move setpoints", "Boolean", writer="operator", folder=agent),
        TagInfo(HEARTBEAT, "Changed by the agent each cycle", "UInt32", "", None, "agent", agent),
        TagInfo(ACTIVE, "The agent has the loops", "Boolean", writer="agent", folder=agent),
    ]
    tags += [
        TagInfo(f"Agent.{field}", meaning, data_type, writer=writer, folder=agent)
        for field, meaning, data_type, writer in _AGENT_FIELDS
    ]
    for tag in plant.measurements:
        span, folder = (tag.low, tag.high), ("Measurements",)
        tags.append(TagInfo(tag.name, tag.description, "Double", tag.unit, span, None, folder))
        switch = f"{tag.name}.InService", f"{tag.description}: false during a calibration"
        tags.append(TagInfo(*switch, "Boolean", writer="operator", folder=("InService",)))
    for cause in plant.disturbances:
        beyond = _PRICE_SPANS * (cause.high - cause.low) if cause.price else 0.0
        tags.append(
            TagInfo(
                cause.name,
                cause.description,
                "Boolean" if cause.switch else "Double",
                "" if cause.switch else cause.unit,
                None if cause.switch else (cause.low - beyond, cause.high + beyond),
                "operator",
                ("Disturbances",),
            )
        )
    for loop in plant.loops:
        for field, meaning, data_type, writer in _LOOP_FIELDS:
            analog = data_type == "Double"
            tags.append(
                TagInfo(
                    f"{loop.name}.{field}",
                    f"{loop.description}: {meaning}",
                    data_type,
                    loop.unit if analog else "",
                    (loop.low, loop.high) if analog else None,
                    writer,
                    ("Loops", loop.name),
                )
            )
    return {tag.name: tag for tag in tags}


_Fields = tuple[tuple[str, str, DataType, Literal["operator", "agent"] | None], ...]
_AGENT_FIELDS: _Fields = (
    ("Status", "Bits: 0 enabled, 1 heartbeat alive, 2 active, 8 always set", "UInt32", None),
    ("Advisory", "The agent shall only advise", "Boolean", "operator"),
    ("Owner", "The agent that has claimed the loops", "UInt32", "agent"),
    ("StandbyHeartbeat", "Changed by a standby agent each cycle", "UInt32", "agent"),
    ("Mode", "For the console: the agent's mode", "UInt32", "agent"),
    ("Reason", "For the console: the reason for the mode", "String", "agent"),
    ("ReasonCode", "For the console: the reason as a number", "UInt32", "agent"),
    ("Alarm", "For the console: the agent needs attention", "Boolean", "agent"),
    ("Counter", "For the console: changes while the agent runs", "UInt32", "agent"),
)
_LOOP_FIELDS: _Fields = (
    ("PV", "measured value", "Double", None),
    ("SP", "setpoint in force", "Double", "operator"),
    ("RemoteSP", "the agent's setpoint", "Double", "agent"),
    ("Remote", "the loop may follow the agent", "Boolean", "operator"),
    ("Low", "the operator's low limit on the setpoint", "Double", "operator"),
    ("High", "the operator's high limit on the setpoint", "Double", "operator"),
    ("WindupHigh", "raising the setpoint has no more effect", "Boolean", None),
    ("WindupLow", "lowering the setpoint has no more effect", "Boolean", None),
    ("Mode", "2 in remote, 8 in local auto", "UInt32", None),
    ("ModeText", "RCAS in remote, AUTO in local", "String", None),
    ("Status", "bits: 0 remote, 1 wound up high, 2 wound up low, 8 always set", "UInt32", None),
    ("AgentState", "for the console: what the agent does with it", "UInt32", "agent"),
    ("Advice", "for the console: the agent's next setpoint", "Double", "agent"),
    ("Heading", "for the console: where the setpoint is heading", "Double", "agent"),
)
