"""Slowing the economic loop while the estimated optimum, z = u − c, will not stand still.

H is a steady-state design. While the plant wanders at about the loop's own speed, c is mostly
transient, and an agent at full speed arrives late at every swing and adds to it.
"""

import math
from typing import NamedTuple

import numpy as np

from selfopt.core.kernel import Array

SLOWEST = 1 / 20
# In units of the loop's time: the noise filter, the trend, and the rise and fall of restlessness.
_NOISE, _TREND, _RISE, _FALL = 0.25, 1.5, 1.0, 6.0
# One wild reading must not slow the loop for weeks.
_MOST_RESTLESS = 30.0


class Swings(NamedTuple):
    # z without its noise, and a trend that follows its steps and ramps. None after a pause.
    smooth: Array | None = None
    trend: Array | None = None
    slope: Array | None = None
    # What the swings about the trend cost, in units of the design's `restless_loss`.
    restlessness: float = 0.0

    @property
    def pace(self) -> float:
        return max(1 / (1 + self.restlessness**2), SLOWEST)

    def moved(self, by: Array) -> "Swings":
        if self.smooth is None or self.trend is None:
            return self
        return self._replace(smooth=self.smooth + by, trend=self.trend + by)

    def restarted(self) -> "Swings":
        return Swings(restlessness=self.restlessness)


def share(elapsed: float, time_constant: float) -> float:
    """How far a first-order filter goes towards its input."""
    return -math.expm1(-elapsed / time_constant)


def follow(last: Swings, z: Array, elapsed: float, loop_time: float, weights: Array) -> Swings:
    """`weights` is ½ Juu over the design's `restless_loss`."""
    if last.smooth is None or last.trend is None or last.slope is None:
        return Swings(z, z, np.zeros_like(z), last.restlessness)
    smooth = last.smooth + share(elapsed, _NOISE * loop_time) * (z - last.smooth)
    # An alpha-beta filter, critically damped at any period. The slope is per second.
    gain = share(elapsed, _TREND * loop_time)
    expected = last.trend + last.slope * elapsed
    swing = smooth - expected
    loss = float(swing @ weights @ swing)
    time = loop_time * (_RISE if loss > last.restlessness else _FALL)
    restlessness = last.restlessness + share(elapsed, time) * (loss - last.restlessness)
    return Swings(
        smooth,
        expected + gain * (2 - gain) * swing,
        last.slope + gain**2 / elapsed * swing,
        min(restlessness, _MOST_RESTLESS),
    )
