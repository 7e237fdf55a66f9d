"""When a regional design starts to hold a limit, and when it lets go."""

from collections.abc import Iterable


def wanted_slack(slack: float, sign: float, gains: Iterable[float], c: Iterable[float]) -> float:
    """The slack that a limit would have if the c of the region that leaves it free were zero."""
    return slack - sign * sum(gain * error for gain, error in zip(gains, c, strict=True))


def calls_for_switch(holding: bool, slack: float, wanted: float, hysteresis: float) -> bool:
    """Whether to let go of a limit that is being held, or to hold one that is not."""
    return wanted > hysteresis if holding else wanted < 0 and slack < hysteresis
