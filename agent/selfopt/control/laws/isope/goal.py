"""Leading the setpoints to a place that someone else has chosen, such as their retreat."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from selfopt.control.law import Situation
from selfopt.control.laws.isope.objective import Bound, Objective
from selfopt.control.laws.isope.search import Search


def towards_goal(objective: Objective, search: Search, now: Situation) -> dict[str, float]:
    """The goal, less each move that is known to worsen a constraint which is at its limit."""
    targets = {name: u for name, u in now.goal.items() if name in objective.inputs}
    for row, bound in enumerate(objective.limits):
        if bound.penalty is not None:
            continue
        if set(bound.expression.names) - {*objective.measured, *objective.inputs}:
            reached = bound.name in search.violated  # only the model can tell
        elif (excess := _excess(bound, now)) is None:
            return {}
        else:
            reached = excess + bound.back_off > 0
        if reached and search.constraint_slopes:
            slopes = zip(search.constraint_slopes[row], search.errors[1 + row], strict=True)
            for name, (slope, error) in zip(objective.inputs, slopes, strict=True):
                way = np.sign(targets.get(name, now.setpoints[name]) - now.setpoints[name])
                if way * slope > 2 * error:
                    del targets[name]
    return targets


def is_blind(objective: Objective, search: Search, now: Situation) -> bool:
    """Whether a constraint cannot be seen, so that even staying put is no goal it would serve."""
    return not towards_goal(objective, search, replace(now, goal=now.setpoints))


def _excess(bound: Bound, now: Situation) -> float | None:
    names = bound.expression.names
    values: Mapping[str, float | None] = {**now.values, **now.setpoints}
    if names == (bound.name,) and bound.name not in values:
        values = {
            bound.name: now.for_limit(bound.name, "max" if bound.sign > 0 else "min", bound.bound)
        }
    seen = {name: np.array(value) for name in names if (value := values.get(name)) is not None}
    if len(seen) < len(names):
        return None
    with np.errstate(all="ignore"):
        excess = float(bound.sign * (bound.expression.evaluate(seen) - bound.bound))
    return excess if np.isfinite(excess) else None
