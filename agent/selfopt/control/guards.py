"""Guards: while a measurement is past a threshold, named setpoints are held or backed off."""

from collections.abc import Mapping
from typing import NamedTuple

from selfopt.control.settings import GuardSettings
from selfopt.core.notices import Notice


class Demand(NamedTuple):
    """What the guards ask of one setpoint."""

    pace: float  # a signed fraction of its rate limit; 0 holds it
    why: Notice


def apply_guards(
    guards: Mapping[str, GuardSettings], acting: frozenset[str], values: Mapping[str, float]
) -> tuple[frozenset[str], dict[str, Demand]]:
    """The guards whose thresholds are now passed, and the demand on each setpoint concerned."""
    now_acting: set[str] = set()
    demands: dict[str, Demand] = {}
    for name, guard in guards.items():
        value = values.get(guard.measurement)
        if value is None:
            # A blind guard cannot tell that a move is safe, nor that backing off is needed.
            paces = dict.fromkeys(guard.setpoints, 0.0)
            why = Notice("guard_blind", f"guard {name} cannot see {guard.measurement}")
            now_acting |= acting & {name}
        elif _is_passed(guard, value, name in acting):
            paces = (
                dict.fromkeys(guard.hold, 0.0)
                | dict.fromkeys(guard.decrease, -guard.pace)
                | dict.fromkeys(guard.increase, guard.pace)
            )
            side = "low" if guard.above is None else "high"
            why = Notice("guard", f"guard {name}: {guard.measurement} is {side}")
            now_acting.add(name)
        else:
            continue
        for setpoint, pace in paces.items():
            demands[setpoint] = _combined(demands.get(setpoint), Demand(pace, why))
    return frozenset(now_acting), demands


def _is_passed(guard: GuardSettings, value: float, was_passed: bool) -> bool:
    threshold = guard.below if guard.above is None else guard.above
    if was_passed and guard.clear is not None:
        threshold = guard.clear
    assert threshold is not None
    return value < threshold if guard.above is None else value > threshold


def _combined(first: Demand | None, second: Demand) -> Demand:
    """Guards that agree get the faster pace. Guards that disagree hold the setpoint."""
    if first is None:
        return second
    agree = first.pace * second.pace > 0
    pace = max(first.pace, second.pace, key=abs) if agree else 0.0
    return Demand(pace, first.why.reworded(f"{first.why}; {second.why}"))
