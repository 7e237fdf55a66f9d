"""Student's t, here so that an agent's host needs no scipy to judge a trial."""

import math


def t_factor(confidence: float, degrees_of_freedom: int) -> float:
    """The half-width of a two-sided interval, in standard errors."""
    low, high = 0.0, math.pi / 2
    for _ in range(60):
        angle = (low + high) / 2
        if _share_within(angle, degrees_of_freedom) < confidence:
            low = angle
        else:
            high = angle
    return math.sqrt(degrees_of_freedom) * math.tan(angle)


def _share_within(angle: float, n: int) -> float:
    """P(|t| < √n tan(angle)), which for whole n is a finite series in the cosine."""
    cosine, odd = math.cos(angle), n % 2
    total, term = 0.0, cosine if odd else 1.0
    for k in range(1 + odd, n, 2):
        total += term
        term *= cosine**2 * k / (k + 1)
    total *= math.sin(angle)
    return 2 / math.pi * (angle + total) if odd else total
