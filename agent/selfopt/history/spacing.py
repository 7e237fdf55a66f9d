"""How a tag's samples are spaced in time."""

import numpy as np

from selfopt.history.record import Floats

GAP_STEPS = 1.5  # usual steps; one lost sample of an evenly sampled tag is a gap
UNEVEN_GAP_STEPS = 10.0


def is_even(steps: Floats) -> bool:
    usual = float(np.median(steps)) if len(steps) else 0.0
    return not usual or bool(np.mean(np.abs(steps - usual) < 0.25 * usual) >= 0.6)


def longest_usual_step(t: Floats) -> float:
    """The longest time between samples that is no gap, for a tag that is not compressed."""
    steps = np.diff(t)
    if not len(steps):
        return 0.0
    return float(np.median(steps)) * (GAP_STEPS if is_even(steps) else UNEVEN_GAP_STEPS)


def off_line(t: Floats, y: Floats) -> Floats:
    """Each inner sample's distance from its neighbours' line, scaled so that noise keeps its σ."""
    before = (t[2:] - t[1:-1]) / (t[2:] - t[:-2])  # the weight of the earlier neighbour
    distance = before * (y[:-2] - y[1:-1]) + (1 - before) * (y[2:] - y[1:-1])
    return np.asarray(distance / np.sqrt(1 + before**2 + (1 - before) ** 2))
