"""Noticing a c that does not answer its setpoint.

H Gy = I says that c falls as its setpoint moves against it. A setpoint that has travelled far
without that may be following a ramp in the optimum, or chasing a dead sensor, a broken loop or a
wrong sign. Watching cannot tell these apart, so the agent tries it: it waits, steps back, and
returns. The loop is at fault only if c answers neither step.
"""

from enum import Enum, auto
from typing import NamedTuple

# As shares of the range of the optimum: the travel that raises a doubt if c has grown, the travel
# that does so in any case, and the step of the test.
_GROWN, _FAR, _STEP = 0.35, 0.6, 0.15
# Of the move that it should show: c has grown, has answered, and stands still enough for a test.
_GROWTH, _ANSWER, _STILL = 0.5, 0.25, 0.2


class Chase(NamedTuple):
    """A setpoint's travel since its c last fell."""

    time: float
    u: float
    c: float
    peak: float


def chase(last: Chase | None, time: float, u: float, c: float, span: float) -> Chase:
    if last is None or c * last.c <= 0 or abs(c) < last.peak - max(last.peak / 4, span / 50):
        return Chase(time, u, c, abs(c))
    return last if abs(c) <= last.peak else last._replace(peak=abs(c))


def in_doubt(since: Chase, u: float, c: float, span: float, at_limit: bool) -> bool:
    travel = (since.u - u) * (1 if c > 0 else -1)
    grown = abs(c) - abs(since.c) > _GROWTH * travel
    far = _STEP if at_limit else _GROWN if grown else _FAR
    return travel > far * span and abs(c) > 0.9 * since.peak


class Stage(Enum):
    SETTLING = auto()
    LOOKING = auto()
    STEPPED = auto()
    RETURNED = auto()
    FAILED = auto()


class Probe(NamedTuple):
    name: str
    stage: Stage
    # Where the setpoint is to be, and the signed step of the test.
    goal: float
    step: float
    # When this stage began, and the setpoint and c then.
    time: float
    u: float
    c: float


def begin(name: str, time: float, u: float, c: float, span: float) -> Probe:
    return Probe(name, Stage.SETTLING, u, _STEP * span * (1 if c > 0 else -1), time, u, c)


def advance(probe: Probe, time: float, u: float, c: float, wait: float) -> Probe | None:
    """None once c has answered, or the test cannot tell. `wait` lets c settle."""
    stage, step = probe.stage, probe.step
    if stage is Stage.SETTLING and (probe.c - c) / step > _ANSWER:
        return None
    if time - probe.time < (wait / 2 if stage is Stage.LOOKING else wait):
        return probe
    now = probe._replace(time=time, u=u, c=c)
    if stage is Stage.SETTLING:
        return now._replace(stage=Stage.LOOKING)
    if stage is Stage.LOOKING:
        still = abs(c - probe.c) < _STILL * abs(step)
        return now._replace(stage=Stage.STEPPED, goal=u + step) if still else None
    moved = u - probe.u
    if abs(moved) < abs(step) / 2 or (c - probe.c) / moved > _ANSWER:
        return None
    if stage is Stage.STEPPED:
        return now._replace(stage=Stage.RETURNED, goal=probe.u)
    return now._replace(stage=Stage.FAILED)
