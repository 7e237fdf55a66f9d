"""One DCS loop: where its setpoint is, where it may go, and whether the last write arrived.

Every setpoint write is made by `move`, which is the one place that enforces the limits.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from selfopt.control.guards import Demand, unable
from selfopt.control.number_types import resolution, scaled_representable
from selfopt.control.reading import Reading
from selfopt.control.sensors import usable, why_unusable
from selfopt.control.settings import SetpointSettings
from selfopt.control.tags import parse_tag
from selfopt.core.notices import NO_NOTICE, Notice

LOCAL = Notice("local", "in local")
NOT_TRACKING = "its remote and working setpoints differ"


class LoopMemory(NamedTuple):
    # The remote and working setpoints have agreed since the agent took the loop.
    engaged: bool = False
    # The last write until it has been read back, and the setpoint in force before it.
    sent: float | None = None
    before: float = 0.0
    misses: int = 0
    # What rounding to the node's type or the least move left over, so that small moves add up.
    remainder: float = 0.0


class Loop(NamedTuple):
    """A loop as found in this cycle."""

    setpoint: float | None  # in force; None if it cannot be read
    remote_setpoint: float | None
    limits: tuple[float, float]
    room: tuple[float, float]
    blocked: Notice = NO_NOTICE  # why it cannot move at all
    alarm: bool = False
    restraint: Notice = NO_NOTICE  # why it cannot move freely
    # It is in remote and its two setpoints differ, so taking it would bump it.
    differs: bool = False
    # Of a guard's back-off, as a multiple of the rate limit. 0 without one.
    back_off: float = 0.0

    @property
    def in_local(self) -> bool:
        return self.blocked.code == LOCAL.code


def tolerance(tag: SetpointSettings) -> float:
    """Differences smaller than this are rounding: somewhere in a DCS, most values are Floats."""
    if tag.tolerance:
        return tag.tolerance
    offset = parse_tag(tag.node).offset
    return 2 * resolution(max(map(abs, tag.limits)) + abs(offset), "Float")


def read_back(
    tag: SetpointSettings, memory: LoopMemory, readings: Mapping[str, Reading]
) -> LoopMemory:
    """Count the writes in a row that were not there a cycle later."""
    if memory.sent is None:
        return memory
    stored, in_force = usable(readings[tag.node]), usable(readings[tag.working or tag.node])
    misses = memory.misses
    if stored is not None and in_force is not None:
        slack = tolerance(tag)
        # A DCS may ramp its working setpoint, so any movement there will do.
        ignored = in_force == memory.before and abs(in_force - memory.sent) > slack
        if ignored or abs(stored - memory.sent) > slack:
            misses += 1
        elif abs(memory.sent - memory.before) > slack:  # a smaller move proves nothing
            misses = 0
    return memory._replace(sent=None, misses=misses)


def inspect(
    tag: SetpointSettings,
    memory: LoopMemory,
    readings: Mapping[str, Reading],
    demand: Demand | None,
    max_move: float,
    lag_allowed: float,
    missed_writes: int,
) -> Loop:
    stored, u = usable(readings[tag.node]), usable(readings[tag.working or tag.node])
    found = {key: readings[node] for key, node in tag.nodes().items()}
    local = "remote" in found and usable(found["remote"]) == 0
    slack = tolerance(tag)
    lag = 0.0 if local or u is None or stored is None else abs(stored - u)
    differs = lag > slack + (lag_allowed if memory.engaged else 0.0)

    def blocked(code: str, why: str) -> Loop:
        room = tag.limits if u is None else (u, u)
        alarm, restraint = not local, NO_NOTICE
        if demand and demand.pace:
            alarm, restraint = True, unable(demand.why, why)
            why = f"{why}, so guard {', '.join(demand.why.about)} cannot act"
        return Loop(u, stored, tag.limits, room, Notice(code, why), alarm, restraint, differs)

    if local:
        return blocked(LOCAL.code, LOCAL)
    for key, reading in found.items():
        if usable(reading) is None:
            return blocked("bad_tag", f"its {key} tag is bad ({why_unusable(reading)})")
    assert u is not None and stored is not None
    low, high = tag.limits
    if not low - slack <= u <= high + slack:
        return blocked("outside_limits", f"found outside its limits, {low:g} to {high:g}")
    if memory.misses >= missed_writes:
        why = f"dropped until the next enable: {missed_writes} writes had no effect"
        return blocked("dropped", why)
    if differs:
        return blocked("not_tracking", NOT_TRACKING)

    operator_low = found["low"].value if "low" in found else -math.inf
    operator_high = found["high"].value if "high" in found else math.inf
    if operator_low > operator_high:
        return blocked("crossed_limits", "the operator's low limit is above the high limit")
    limits = (_clip(operator_low, low, high), _clip(operator_high, low, high))
    room, restraint = limits, NO_NOTICE
    if not limits[0] - slack <= u <= limits[1] + slack:
        nearest = _clip(u, *limits)
        room = (nearest, nearest)
        restraint = Notice("operator_limits", "walking back inside the operator's limits")
    if demand is not None:
        # A back-off stops at the limits, and never reverses in order to reach them.
        goal = _clip(u + demand.pace * max_move, min(u, limits[0]), max(u, limits[1]))
        room, restraint = (goal, goal), demand.why
    floor = u if "windup_low" in found and found["windup_low"].value else -math.inf
    ceiling = u if "windup_high" in found and found["windup_high"].value else math.inf
    if floor == u or ceiling == u:
        room = (_clip(room[0], floor, ceiling), _clip(room[1], floor, ceiling))
        restraint = restraint or Notice("windup", f"wound up {'high' if ceiling == u else 'low'}")
    pace = demand.pace if demand else 0.0
    if pace < 0 and u <= max(floor, limits[0] + slack):
        restraint = unable(restraint, "the setpoint can go no lower")
    elif pace > 0 and u >= min(ceiling, limits[1] - slack):
        restraint = unable(restraint, "the setpoint can go no higher")
    return Loop(u, stored, limits, room, NO_NOTICE, demand is not None, restraint, False, abs(pace))


def move(
    tag: SetpointSettings,
    memory: LoopMemory,
    loop: Loop,
    target: float | None,
    max_move: float,
    data_type: str,
    least_move: float | None = None,
) -> tuple[float | None, float]:
    """The value to write, if any, on the way to `target`; and what is left over."""
    u, stored = loop.setpoint, loop.remote_setpoint
    if loop.blocked or u is None or stored is None or memory.sent is not None:
        return None, 0.0
    goal = u if target is None else target + memory.remainder
    max_move *= max(loop.back_off, 1.0)
    # Rate-limited from both setpoints, in case the working one lags.
    lowest, highest = max(u, stored) - max_move, min(u, stored) + max_move
    low = max(lowest, tag.limits[0], min(u, loop.room[0]))
    high = min(highest, tag.limits[1], max(u, loop.room[1]))
    if low > high:
        return None, 0.0
    goal = _clip(_clip(goal, *loop.room), low, high)
    if goal == u:
        return None, 0.0
    if least_move and abs(goal - u) < least_move and low < goal < high:
        return None, goal - u
    node = parse_tag(tag.node)
    value = scaled_representable(goal, low, high, data_type, node)
    if value is None:
        return None, 0.0
    if loop.limits[0] <= goal <= loop.limits[1] and not loop.limits[0] <= value <= loop.limits[1]:
        # The type cannot hold the limit at which a walk back ends, so end just inside it.
        low, high = max(lowest, loop.limits[0]), min(highest, loop.limits[1])
        if (inside := scaled_representable(goal, low, high, data_type, node)) is not None:
            value = inside
    return (None if value == u else value), goal - value


def at_limit(tag: SetpointSettings, loop: Loop) -> str:
    """ "low" or "high" if the setpoint sits at that limit."""
    if loop.setpoint is not None:
        if loop.setpoint <= loop.limits[0] + tolerance(tag):
            return "low"
        if loop.setpoint >= loop.limits[1] - tolerance(tag):
            return "high"
    return ""


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
