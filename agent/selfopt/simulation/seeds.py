"""Many runs, spread over the cores."""

import multiprocessing
import os
import re
import signal
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TypeVar

from selfopt.cores import available_cores
from selfopt.errors import BadInput, SelfoptError
from selfopt.simulation.closed_loop import RunResult, simulate

MOST_SEEDS = 10_000
Task = TypeVar("Task")
Answer = TypeVar("Answer")
Progress = Callable[[str, float, float], None]


def parse_seeds(text: str) -> range:
    found = re.fullmatch(r"(\d{1,18})(?:-(\d{1,18}))?", text.strip())
    seeds = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
    if not 0 < len(seeds) <= MOST_SEEDS:
        raise BadInput(f"--seeds: give a range such as 0-9, of at most {MOST_SEEDS}, not {text!r}")
    return seeds


def simulate_seeds(
    run: Path, seeds: Sequence[int], workers: int | None = None, progress: Progress | None = None
) -> dict[int, RunResult]:
    """Each result is the one that `simulate` gives for that seed."""
    return dict(zip(seeds, spread(partial(simulate, run), seeds, workers, progress), strict=True))


def spread(
    function: Callable[[Task], Answer],
    tasks: Sequence[Task],
    workers: int | None = None,
    progress: Progress | None = None,
) -> list[Answer]:
    """The answers, in the tasks' order. With one worker, this process does the work."""
    workers = min(workers or available_cores(), len(tasks))
    progress = progress or (lambda stage, done, total: None)
    answers: list[Answer] = []
    with ExitStack() as exits:
        try:
            progress("Simulating", 0, len(tasks))
            pool = _pool(workers, exits) if workers > 1 else None
            for answer in pool.map(function, tasks) if pool else map(function, tasks):
                answers.append(answer)
                progress("Simulating", len(answers), len(tasks))
        except BrokenExecutor as error:
            why = "a worker process ended early, perhaps for lack of memory"
            raise SelfoptError(why) from error
    return answers


def _pool(workers: int, exits: ExitStack) -> ProcessPoolExecutor:
    # The matrices are small: a second thread in each worker would only take the other's core.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    pool = ProcessPoolExecutor(
        workers,
        multiprocessing.get_context("spawn"),
        # Ctrl-C then ends a worker at once, and without a traceback.
        initializer=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
    )
    exits.callback(pool.shutdown, cancel_futures=True)
    return pool
