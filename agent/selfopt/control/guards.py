"""Guards: while a measurement is past a threshold, named setpoints are held or backed off."""

from collections.abc import Mapping
from typing import NamedTuple

from selfopt.control.law import Implausible, reading_for_limit
from selfopt.control.settings import GuardSettings, StepSettings
from selfopt.core.notices import Notice


class Demand(NamedTuple):
    """What the guards ask of one setpoint."""

    pace: float  # a signed multiple of its rate limit; 0 holds it
    why: Notice


def apply_guards(
    settings: StepSettings,
    acting: frozenset[str],
    values: Mapping[str, float],
    implausible: Mapping[str, Implausible],
) -> tuple[frozenset[str], dict[str, Demand]]:
    """The guards whose thresholds are now passed, and the demand on each setpoint concerned."""
    now_acting: set[str] = set()
    demands: dict[str, Demand] = {}
    for name, guard in settings.guards.items():
        threshold, watched = _threshold(guard, name in acting), guard.measurement
        high = guard.above is not None
        value = reading_for_limit(values, implausible, watched, "max" if high else "min", threshold)
        if value is None:
            # A blind guard cannot tell that a move is safe, nor that backing off is needed.
            paces = dict.fromkeys(guard.setpoints, 0.0)
            why = Notice("guard_blind", f"guard {name} cannot see {watched}", name)
            now_acting |= acting & {name}
        elif value > threshold if high else value < threshold:
            paces = dict.fromkeys(guard.hold, 0.0)
            for sign, setpoints in ((-1, guard.decrease), (1, guard.increase)):
                for setpoint in setpoints:
                    paces[setpoint] = sign * guard.pace * speed(settings, guard, setpoint)
            why = Notice("guard", f"guard {name}: {watched} is {'high' if high else 'low'}", name)
            now_acting.add(name)
        else:
            continue
        for setpoint, pace in paces.items():
            demands[setpoint] = _combined(demands.get(setpoint), Demand(pace, why))
    return frozenset(now_acting), demands


def speed(settings: StepSettings, guard: GuardSettings, setpoint: str) -> float:
    """The guard's rate limit, as a multiple of the setpoint's."""
    return guard.max_rate / settings.setpoints[setpoint].max_rate if guard.max_rate else 1.0


def unable(why: Notice, reason: str) -> Notice:
    return Notice("guard_unable", f"{why}, but it cannot act: {reason}", *why.about)


def _threshold(guard: GuardSettings, was_passed: bool) -> float:
    threshold = guard.below if guard.above is None else guard.above
    if was_passed and guard.clear is not None:
        threshold = guard.clear
    assert threshold is not None
    return threshold


def _combined(first: Demand | None, second: Demand) -> Demand:
    """Guards that agree get the faster pace. Guards that disagree hold the setpoint."""
    if first is None:
        return second
    why = Notice(first.why.code, f"{first.why}; {second.why}", *first.why.about, *second.why.about)
    if first.pace * second.pace > 0:
        return Demand(max(first.pace, second.pace, key=abs), why)
    if first.pace or second.pace:
        return Demand(0.0, unable(why, "the guards disagree"))
    return Demand(0.0, why)
