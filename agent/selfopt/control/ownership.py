"""Telling from the heartbeat whether another agent has the loops."""

from enum import Enum, auto
from typing import NamedTuple

from selfopt.control.settings import StepSettings

RIVAL_PERIODS = 3
# A plant clock has stopped, rather than being coarse, after this many watches without a tick.
STOPPED_CLOCK_WATCHES = 5


class Owner(Enum):
    UNKNOWN = auto()  # still watching
    OTHER = auto()
    SELF = auto()


class Ownership(NamedTuple):
    owner: Owner = Owner.UNKNOWN
    # The heartbeat as last read, and the beat sent since then.
    seen: float | None = None
    sent: float | None = None
    # When the heartbeat last moved, in wall and in plant seconds.
    moved: float = 0.0
    moved_in_plant: float = 0.0
    # The plant clock as last read, and when it last moved in wall seconds.
    clock: float = 0.0
    clock_moved: float = 0.0
    # How many watches the heartbeat must stand still for.
    watches: int = 1


def observe(
    last: Ownership, beat: float, wall: float, time: float, settings: StepSettings
) -> Ownership:
    """Take in one good reading of the heartbeat. `time` is the plant's, if it has a clock."""
    clock_moved = last.clock_moved if time == last.clock and last.seen is not None else wall
    if last.owner is Owner.SELF and beat in (last.seen, last.sent):
        # A beat that has not shown yet may still arrive.
        sent = None if beat == last.sent else last.sent
        return Ownership(Owner.SELF, beat, sent, wall, time, time, clock_moved)
    if beat != last.seen:
        owner = Owner.UNKNOWN if last.seen is None else Owner.OTHER
        watches = last.watches if owner is Owner.UNKNOWN else 1
        return Ownership(owner, beat, None, wall, time, time, clock_moved, watches)

    free = wall - last.moved >= last.watches * settings.watch
    if last.owner is Owner.OTHER and settings.cycle.clock:
        # The other agent beats by the plant's clock, which may be slow.
        free = free and (
            abs(time - last.moved_in_plant) >= RIVAL_PERIODS * settings.cycle.period
            or wall - clock_moved >= STOPPED_CLOCK_WATCHES * settings.watch
        )
    owner = Owner.SELF if free else last.owner
    return last._replace(owner=owner, clock=time, clock_moved=clock_moved)


def given_up(last: Ownership, wall: float, time: float) -> Ownership:
    """Another agent has claimed the loops by the owner tag, and gets a whole watch to beat."""
    return last._replace(owner=Owner.OTHER, sent=None, moved=wall, moved_in_plant=time, watches=1)


def after_reconnect(last: Ownership, beat: float | None) -> Ownership:
    """Ownership lasts through an outage only if nobody else has touched the heartbeat."""
    untouched = beat is not None and beat in (last.seen, last.sent)
    if last.owner is Owner.SELF:
        return last if untouched else Ownership()
    # Both agents come back from a server's outage together, and must not start to beat together.
    return Ownership(watches=2 if last.owner is Owner.OTHER else last.watches)
