"""The [console] table, and what the operators' displays are told after a cycle.

Displays are built on these numbers, so one that has been released never changes its meaning.
"""

from typing import Annotated, NamedTuple

from pydantic import Field

from selfopt.control.loops import at_limit
from selfopt.control.modes import Mode
from selfopt.control.sample import Decision
from selfopt.control.settings import StepSettings
from selfopt.control.tags import PlainNode, WrittenNode
from selfopt.files.schema import Section

STOPPED = "stopped"
MODE_NUMBERS = {
    STOPPED: 0,
    Mode.DISCONNECTED: 1,
    Mode.TRACKING: 2,
    Mode.ADVISORY: 3,
    Mode.ACTIVE: 4,
    Mode.HOLDING: 5,
    Mode.SHED: 6,
}
LOOP_STATE_NUMBERS = {
    "off": 0,
    "optimising": 1,
    "holding": 2,
    "local": 3,
    "at limit": 4,
    "restrained": 5,
    "blocked": 6,
    "advised": 7,
}
# By the code of a mode's reason.
REASON_NUMBERS = {
    "active": 0,
    STOPPED: 1,
    "disabled": 2,
    "advisory": 3,
    "advisory_switch": 4,
    "not_ready": 5,
    "local": 6,
    "shed": 7,
    "handshake": 10,
    "runtime": 11,
    "loops": 12,
    "no_setpoint": 13,
    "no_value": 20,
    "not_finite": 21,
    "retreat": 30,
    "outside_design": 31,
    "not_following": 32,
    "unanswered": 33,
    "costly_mismatch": 34,
}
OTHER_REASON = 99
COUNTER_WRAPS_AT = 100  # so that it fits any integer type


class LoopConsole(Section):
    state: PlainNode | None = None
    advice: WrittenNode | None = None
    heading: WrittenNode | None = None


class ConsoleSettings(Section):
    mode: PlainNode | None = None
    reason: PlainNode | None = None
    reason_code: PlainNode | None = None
    alarm: PlainNode | None = None
    counter: PlainNode | None = None
    # In bytes of UTF-8. The default is the size of a Siemens STRING.
    text_length: Annotated[int, Field(strict=True, ge=1)] = 254
    setpoints: dict[str, LoopConsole] = Field(default_factory=dict)

    def nodes(self) -> dict[str, str]:
        """By key."""
        keys = ("mode", "reason", "reason_code", "alarm", "counter")
        nodes = {key: getattr(self, key) for key in keys}
        for name, loop in self.setpoints.items():
            nodes |= {f"setpoints.{name}.{key}": node for key, node in loop}
        return {f"console.{key}": node for key, node in nodes.items() if node}


class Shown(NamedTuple):
    """A number tag gets the first, and a text tag the second."""

    number: float
    text: str


def after_cycle(
    console: ConsoleSettings,
    settings: StepSettings,
    decision: Decision,
    troubled: bool,
    cycles: int,
) -> dict[str, Shown]:
    """By node."""
    alarm = troubled or decision.mode is Mode.SHED or bool(decision.faults)
    alarm = alarm or decision.review.alarm or decision.proposal.alarm
    alarm = alarm or any(quote.fault for quote in decision.prices.values())
    alarm = alarm or any(loop.alarm for loop in decision.loops.values())
    reason = Shown(REASON_NUMBERS.get(decision.reason.code, OTHER_REASON), decision.reason)
    shown = _headline(console, decision.mode, reason, decision.reason.code, alarm)
    shown[console.counter] = Shown(cycles % COUNTER_WRAPS_AT, str(cycles % COUNTER_WRAPS_AT))
    for name, tags in console.setpoints.items():
        state = _loop_state(settings, decision, name)
        shown[tags.state] = Shown(LOOP_STATE_NUMBERS[state], state)
        in_force = decision.loops[name].setpoint
        advice = decision.advice.get(name, in_force)
        heading = decision.heading(name)
        for node, value in (
            (tags.advice, advice),
            (tags.heading, advice if heading is None else heading),
        ):
            if value is not None:
                shown[node] = Shown(value, f"{value:.6g}")
    return {node: value for node, value in shown.items() if node}


def after_stop(console: ConsoleSettings) -> dict[str, Shown]:
    reason = Shown(REASON_NUMBERS[STOPPED], "the agent was stopped")
    shown = _headline(console, STOPPED, reason, STOPPED, alarm=False)
    for tags in console.setpoints.values():
        shown[tags.state] = Shown(LOOP_STATE_NUMBERS["off"], "off")
    return {node: value for node, value in shown.items() if node}


def _headline(
    console: ConsoleSettings, mode: str, reason: Shown, code: str, alarm: bool
) -> dict[str | None, Shown]:
    return {
        console.mode: Shown(MODE_NUMBERS[mode], str(mode)),
        console.reason: reason,
        console.reason_code: reason._replace(text=code),
        console.alarm: Shown(int(alarm), "alarm" if alarm else ""),
    }


def _loop_state(settings: StepSettings, decision: Decision, name: str) -> str:
    loop = decision.loops[name]
    if loop.blocked:
        return "local" if loop.in_local else "blocked"
    if decision.mode is Mode.ADVISORY:
        return "advised"
    if decision.mode not in (Mode.ACTIVE, Mode.HOLDING):
        return "off"
    if loop.restraint:
        return "restrained"
    if decision.mode is Mode.HOLDING or (decision.trial and not decision.trial.on):
        return "holding"
    return "at limit" if at_limit(settings.setpoints[name], loop) else "optimising"
