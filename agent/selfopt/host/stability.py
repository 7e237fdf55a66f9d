"""Whether a design's loops still settle at a longer period than they were tuned for."""

import math

import numpy as np

from selfopt.core.design import Design
from selfopt.core.kernel import pi_move
from selfopt.core.provenance import Fit
from selfopt.files.quantities import format_duration

# What the tuning promises: the loops settle at this many times the plant's gain.
GAIN_MARGIN = 2.0
# A period that goes into the delay more often than this adds nothing to it.
_NEGLIGIBLE = 100


def settles(fit: Fit, kc: float, ti: float, period: float) -> bool:
    """The poles of a velocity PI around a sampled first-order lag with delay."""
    whole, rest = divmod(fit.delay_seconds, period)
    if whole > _NEGLIGIBLE:
        return True
    a, late = (math.exp(-t / max(fit.lag_seconds, 1e-9)) for t in (period, period - rest))
    # Polynomials in 1/z.
    plant = fit.gain * np.array([*[0.0] * (int(whole) + 1), 1 - late, late - a])
    law = pi_move(kc, ti, np.array([1.0, 0.0]), np.array([1.0, -1.0]), period)
    closed = -np.convolve(plant, law)
    closed[:3] += np.convolve([1, -a], [1, -1])
    return bool(np.isfinite(closed).all() and np.abs(np.roots(closed)).max() < 1 + 1e-9)


def period_trouble(design: Design, period: float) -> tuple[str, bool]:
    """What is wrong with this period, or ""; and whether a loop would never settle."""
    found = [_trouble(own, period) for own in design.by_region if own]
    return max(found, key=lambda trouble: (trouble[1], bool(trouble[0])))


def _trouble(design: Design, period: float) -> tuple[str, bool]:
    gains = zip(design.inputs, design.kc, design.ti_seconds, strict=True)
    loops = [loop for loop in gains if loop[0] in design.tuned_inputs]
    kept = [(f"the loop that keeps {x}", x.kc, x.ti_seconds) for x in design.constraints]
    start = f"cycle.period: at {format_duration(period)}"
    tuned = design.origin.tuning
    if tuned.period_seconds is None or tuned.fits is None:  # by hand, or with cautious gains
        for name, kc, ti in loops + kept:
            if kc * period > ti:
                return f"{start}, one cycle moves {name} by more than its c. Shorten it", False
        return "", False
    remedy = (
        f"The design was tuned for {format_duration(tuned.period_seconds)}. Shorten the period, "
        "or set tuning.period and design again"
    )
    fitted = [
        *zip(loops, tuned.fits, strict=False),
        *zip(kept, (row.response for row in design.constraints), strict=True),
    ]
    if period > 1.001 * tuned.period_seconds:
        for factor, outcome in ((1.0, "would never settle"), (GAIN_MARGIN, "may oscillate")):
            for (name, kc, ti), fit in fitted:
                if fit and not settles(fit, factor * kc, ti, period):
                    return f"{start}, {name} {outcome}. {remedy}", factor == 1.0
    return "", False
