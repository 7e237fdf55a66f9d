"""The agent's state machine. Every change of mode is decided by `next_mode`, with its reason."""

from enum import StrEnum
from typing import NamedTuple

from selfopt.core.notices import Notice
from selfopt.files.quantities import format_duration

_BAD_ENABLE = Notice("handshake", "the enable tag is bad")


class Mode(StrEnum):
    DISCONNECTED = "disconnected"  # no plant to read
    TRACKING = "tracking"  # follows the setpoints in force, ready to start from them
    ADVISORY = "advisory"  # computes and records, writes nothing
    ACTIVE = "active"  # moves the setpoints
    HOLDING = "holding"  # has the loops, but something is in doubt, so nothing moves
    SHED = "shed"  # gave the loops back; the operator must enable again


class ModeState(NamedTuple):
    mode: Mode = Mode.DISCONNECTED
    reason: Notice = Notice("starting", "not connected yet")
    trouble_since: float | None = None
    # Why the loops were shed. It outlives a lost connection; only a new enable clears it.
    shed_for: str = ""
    # Since the shed, enable has been read as false.
    rearmed: bool = False

    @property
    def has_loops(self) -> bool:
        return self.mode in (Mode.ACTIVE, Mode.HOLDING)


class Conditions(NamedTuple):
    """What one cycle found. Each text is empty when there is nothing to say."""

    time: float
    advisory: bool
    standby: str
    enabled: bool | None  # None if the tag is bad
    trouble: Notice  # a doubt: hold, and shed if it lasts
    not_ready: str  # keeps the agent from taking the loops
    idle: str  # the operator has left nothing to move, which is no fault


def disconnected(last: ModeState, why: str) -> ModeState:
    return last._replace(mode=Mode.DISCONNECTED, reason=Notice("disconnected", why))


def next_mode(last: ModeState, now: Conditions, shed_after: float) -> ModeState:
    if now.advisory:
        reason = now.trouble or Notice("advisory", "set to advise only")
        return ModeState(Mode.ADVISORY, reason, None, last.shed_for, last.rearmed)

    if last.shed_for and not (last.rearmed and now.enabled):
        rearmed = last.rearmed or now.enabled is False
        return ModeState(Mode.SHED, Notice("shed", last.shed_for), None, last.shed_for, rearmed)

    if now.standby:
        return ModeState(Mode.TRACKING, Notice("standby", now.standby))
    if now.enabled is False:
        return ModeState(Mode.TRACKING, Notice("disabled", "not enabled by the operator"))
    if not last.has_loops:
        if now.enabled is None:
            return ModeState(Mode.TRACKING, _BAD_ENABLE)
        if now.not_ready or now.idle:
            return ModeState(Mode.TRACKING, Notice("not_ready", now.not_ready or now.idle))

    if trouble := (_BAD_ENABLE if now.enabled is None else now.trouble):
        since = now.time if last.trouble_since is None else min(last.trouble_since, now.time)
        if now.time - since >= shed_after:
            why = f"held for {format_duration(shed_after)}: {trouble}"
            return ModeState(Mode.SHED, Notice("shed", why), None, why)
        return ModeState(Mode.HOLDING, trouble, since)
    if now.idle:
        return ModeState(Mode.HOLDING, Notice("local", now.idle))
    return ModeState(Mode.ACTIVE, Notice("active", "enabled, and all is well"))
