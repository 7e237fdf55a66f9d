"""Noticing a c that does not answer its setpoint.

H Gy = I says that c falls as its setpoint moves against it. A setpoint that has travelled far
without that may be following a ramp in the optimum, or chasing a dead sensor, a broken loop or a
wrong sign. Watching cannot tell these apart, so the agent tries it: it waits, steps back, and
returns. The loop is at fault only if c does not answer the two steps taken together.
"""

from enum import Enum, auto
from typing import NamedTuple

# As shares of the range of the optimum: the travel that raises a doubt if c has grown, the travel
# that does so in any case, and the step of the test.
_GROWN, _FAR, _STEP = 0.35, 0.6, 0.15
# Of the move that it should show: c has grown, has answered, and stands still enough for a test.
_GROWTH, _ANSWER, _STILL = 0.5, 0.25, 0.5
# The first step alone clears the loop if its gain is in this range. Two gains that differ by more
# than the second number are the work of a disturbance.
_CLEAR, _SCATTER = (0.6, 1.6), 2.0
_LAG = 0.1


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
    # A c that is small beside the travel is the usual lag behind a ramp.
    lagging = abs(c) < _LAG * travel and not at_limit
    return travel > far * span and abs(c) > 0.9 * since.peak and not lagging


def is_large(c: float, span: float) -> bool:
    return abs(c) > _STEP * span


def is_small(c: float, span: float) -> bool:
    return abs(c) < _STEP * span / 5


class Stage(Enum):
    SETTLING = auto()
    LOOKING = auto()
    STEPPED = auto()
    RETURNED = auto()
    # The ends of a test.
    ANSWERED = auto()
    UNCLEAR = auto()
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
    # How c drifted while nothing moved, per second, and then how it answered the first step.
    drift: float = 0.0
    gain: float = 0.0


def begin(name: str, time: float, u: float, c: float, span: float) -> Probe:
    return Probe(name, Stage.SETTLING, u, _STEP * span * (1 if c > 0 else -1), time, u, c)


def advance(probe: Probe, time: float, u: float, c: float, wait: float) -> Probe:
    """`wait` lets c settle."""
    stage, step = probe.stage, probe.step
    if stage is Stage.SETTLING and (probe.c - c) / step > _ANSWER:
        return probe._replace(stage=Stage.UNCLEAR)  # its moves did that, or a disturbance
    if time - probe.time < (wait / 2 if stage is Stage.LOOKING else wait):
        return probe
    now = probe._replace(time=time, u=u, c=c)
    if stage is Stage.SETTLING:
        return now._replace(stage=Stage.LOOKING)
    if stage is Stage.LOOKING:
        if abs(c - probe.c) > _STILL * abs(step):
            return now._replace(stage=Stage.UNCLEAR)
        return now._replace(
            stage=Stage.STEPPED, goal=u + step, drift=(c - probe.c) / (time - probe.time)
        )
    moved = u - probe.u
    if abs(moved) < abs(step) / 2:
        return now._replace(stage=Stage.UNCLEAR)
    gain = (c - probe.c) / moved
    if stage is Stage.STEPPED:
        drift = probe.drift * (time - probe.time) / moved
        if all(_CLEAR[0] < x < _CLEAR[1] for x in (gain, gain - drift)):
            return now._replace(stage=Stage.ANSWERED)
        return now._replace(stage=Stage.RETURNED, goal=probe.u, gain=gain)
    # A steady drift adds to one gain what it takes from the other.
    if (gain + probe.gain) / 2 > _ANSWER:
        return now._replace(stage=Stage.ANSWERED)
    return now._replace(stage=Stage.FAILED if abs(gain - probe.gain) < _SCATTER else Stage.UNCLEAR)
