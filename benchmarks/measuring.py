"""What the benchmarks share."""

import resource
import sys


def verdict(met: bool) -> str:
    return "met" if met else "NOT MET"


def peak_megabytes() -> float:
    """The most that this process has had resident."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
