"""The agent's state machine. Every change of mode is decided by `next_mode`, with its reason."""

import math
from enum import StrEnum
from typing import NamedTuple

from selfopt.core.notices import Notice
from selfopt.files.quantities import format_duration

# A second of good readings makes up for this much of a hold, so that flapping ends in a shed.
_FORGIVEN = 0.25
_BAD_ENABLE = Notice("handshake", "the enable tag is bad")
_ALL_WELL = Notice("active", "enabled, and all is well")


class Mode(StrEnum):
    DISCONNECTED = "disconnected"  # no plant to read
    TRACKING = "tracking"  # follows the setpoints in force, ready to start from them
    ADVISORY = "advisory"  # computes and records, writes nothing
    ACTIVE = "active"  # moves the setpoints
    HOLDING = "holding"  # has the loops, but something is in doubt, so it does not optimise
    SHED = "shed"  # gave the loops back; the operator must enable again


class ModeState(NamedTuple):
    mode: Mode = Mode.DISCONNECTED
    reason: Notice = Notice("starting", "not connected yet")
    trouble_since: float | None = None
    # Why the loops were shed. It outlives a lost connection; only a new enable clears it.
    shed_for: str = ""
    # Since the shed, enable has been read as false.
    rearmed: bool = False
    # Seconds of earlier holds for a measurement that still count towards a shed, and as of when.
    held: tuple[float, float] = (0.0, 0.0)
    # When a retreat began, and for what.
    retreat: tuple[float, str] | None = None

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
    # The trouble is the law's alone. The DCS can be relied on, so guards and a retreat may move.
    may_move: bool = False
    away: bool = False  # a setpoint that can move is not at its retreat value
    switched: bool = False  # it only advises because the operator's switch says so


def disconnected(last: ModeState, why: str) -> ModeState:
    return last._replace(mode=Mode.DISCONNECTED, reason=Notice("disconnected", why))


def next_mode(
    last: ModeState, now: Conditions, shed_after: float, longest_retreat: float = 0.0
) -> ModeState:
    if now.switched:
        # An enable that was given before the switch is turned back does not count.
        shed_for = "" if now.enabled is False else last.shed_for or "it was switched to advisory"
        reason = now.trouble or Notice("advisory_switch", "switched to advisory by the operator")
        return ModeState(Mode.ADVISORY, reason, None, shed_for)
    if now.advisory:
        reason = now.trouble or Notice("advisory", "set to advise only")
        return ModeState(Mode.ADVISORY, reason, None, last.shed_for, last.rearmed)

    if last.shed_for and not (last.rearmed and now.enabled):
        rearmed = last.rearmed or now.enabled is False
        return ModeState(Mode.SHED, Notice("shed", last.shed_for), None, last.shed_for, rearmed)

    bad_enable = now.trouble if now.trouble.code == _BAD_ENABLE.code else _BAD_ENABLE
    if now.standby:
        return ModeState(Mode.TRACKING, Notice("standby", now.standby))
    if now.enabled is False:
        return ModeState(Mode.TRACKING, Notice("disabled", "not enabled by the operator"))
    if not last.has_loops:
        if now.enabled is None:
            return ModeState(Mode.TRACKING, bad_enable)
        if now.not_ready or now.idle:
            return ModeState(Mode.TRACKING, Notice("not_ready", now.not_ready or now.idle))

    trouble = bad_enable if now.enabled is None else now.trouble
    if last.retreat:
        began, why = min(last.retreat[0], now.time), last.retreat[1]
        if not now.away or now.time - began >= longest_retreat:
            return _shed(why)
        reason = trouble if trouble and not now.may_move else _retreating(why)
        return ModeState(Mode.HOLDING, reason, last.trouble_since, retreat=(began, why))

    held, as_of = last.held
    since = now.time if last.trouble_since is None else min(last.trouble_since, now.time)
    held = max(held - _FORGIVEN * max(since - as_of, 0.0), 0.0)
    if trouble:
        if now.time - since + (held if now.may_move else 0.0) < shed_after:
            as_of = since if now.may_move else math.inf
            return ModeState(Mode.HOLDING, trouble, since, held=(held, as_of))
        why = f"held for {format_duration(shed_after)}: {trouble}"
        if now.may_move and now.away:
            return ModeState(Mode.HOLDING, _retreating(why), since, retreat=(now.time, why))
        return _shed(why)
    if as_of == since:  # the hold that has just ended was the law's
        held += now.time - since
    if now.idle:
        return ModeState(Mode.HOLDING, Notice("local", now.idle), held=(held, now.time))
    return ModeState(Mode.ACTIVE, _ALL_WELL, held=(held, now.time))


def _shed(why: str) -> ModeState:
    return ModeState(Mode.SHED, Notice("shed", why), None, why)


def _retreating(why: str) -> Notice:
    return Notice("retreat", f"going to the retreat setpoints before it sheds; {why}")
