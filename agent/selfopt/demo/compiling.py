"""Compiling what the demo needs, each part once and on both cores. Later runs only load it."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_COMPILE_SEARCH = (
    "import gc; gc.disable(); "
    "from selfopt.design.search.subsets import compile_search; compile_search()"
)


@contextmanager
def compiling_search(needed: bool) -> Iterator[Callable[[], object]]:
    """In another process, which fills numba's cache. Yields a function that waits for it.

    Should that process fail, the design compiles the search itself and reports any error.
    """
    if not needed:
        yield lambda: None
        return
    command = [sys.executable, "-P", "-c", _COMPILE_SEARCH]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process.wait
        finally:
            process.kill()


def compile_plant() -> None:
    """Before the simulators and the design's workers start, or each would do it for itself."""
    from selfopt_sim.plants.tep import create

    create("ricker", "base", seed=0, options={}).advance(1.0)
