"""One run file under many seeds, spread over the cores."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import partial
from pathlib import Path

from selfopt.errors import SelfoptError
from selfopt.simulation.closed_loop import RunResult, simulate


def simulate_seeds(
    run: Path,
    seeds: Sequence[int],
    workers: int | None = None,
    progress: Callable[[str, float, float], None] = lambda stage, done, total: None,
) -> dict[int, RunResult]:
    """Each result is the one that `simulate` gives for that seed."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # The matrices are small: a second thread in each worker would only take the other's core.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    pool = ProcessPoolExecutor(
        min(workers or cores or 1, len(seeds)),
        multiprocessing.get_context("spawn"),
        # Ctrl-C then ends a worker at once, and without a traceback.
        initializer=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
    )
    results: dict[int, RunResult] = {}
    try:
        progress("Simulating", 0, len(seeds))
        for seed, result in zip(seeds, pool.map(partial(simulate, run), seeds), strict=True):
            results[seed] = result
            progress("Simulating", len(results), len(seeds))
    except BrokenExecutor as error:
        raise SelfoptError("a worker process ended early, perhaps for lack of memory") from error
    finally:
        pool.shutdown(cancel_futures=True)
    return results
