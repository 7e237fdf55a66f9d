"""The subset search beside pysoc, on hard cases, and at ten times the usual size.

Times are processor seconds on one core, with the kernels already compiled.
"""

import contextlib
import json
import math
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from functools import partial

import numpy as np

from benchmarks.measuring import peak_megabytes, verdict
from selfopt.design.search import best_subsets, select_measurements
from tests.support.commands import SHARED
from tests.support.subsets import random_problem

SEED = 2024
PYSOC_CASE = SHARED / "data/local-cases/pysoc-random-40x15.json"


def timed(function, *arguments, **options):
    began = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - began, result


def hard_cases():
    for noise, sizes, target in ((0.1, range(7, 11), 1), (1e-6, [8], 30)):
        problem = random_problem(92, 2, 8, noise, SEED)
        for size in sizes:
            seconds, _ = timed(best_subsets, *problem, [size])
            print(
                f"92 candidates, 2 inputs, 8 scenarios, noise {noise:g}, size {size}: "
                f"{seconds:.2f} s (target under {target} s: {verdict(seconds < target)})"
            )


def growth():
    small, large = (random_problem(candidates, 3, 7, 0.1, SEED) for candidates in (43, 430))
    ratio = np.median(
        [
            timed(best_subsets, *large, [6])[0]
            / np.median([timed(best_subsets, *small, [6])[0] for _ in range(9)])
            for _ in range(5)
        ]
    )
    print(
        f"size 6, 430 candidates beside 43: {ratio:.0f} times (under 300: {verdict(ratio < 300)})"
    )
    for candidates, scenarios in ((43, 7), (430, 7), (43, 70)):
        problem = random_problem(candidates, 3, scenarios, 0.1, SEED)
        for size in (4, 6, 20):
            tracemalloc.start()
            seconds, (found,) = timed(best_subsets, *problem, [size], time_limit=15)
            megabytes = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            unproven = (
                "" if found.proven else f", within {found.loss / found.bound:.2f} of the best"
            )
            print(
                f"{candidates} candidates, 3 inputs, {scenarios} scenarios, size {size}: "
                f"{seconds:.3f} s{unproven}, {megabytes:.1f} MB more"
            )


def beside_pysoc(pb3wc, title, matrices, sizes, best, target):
    search = partial(select_measurements, *matrices, sizes, best=best, criterion="worst")
    Gy, Gyd, Juu, Jud, Wd, Wn = matrices
    found, theirs, answers, one_core, two_cores = search(), 0.0, [], [], []
    # Ours runs between the peer's sizes, since the machine's speed drifts within seconds.
    for size in sizes:
        seconds, answer = timed(pb3wc, Gy, Gyd, Wd, Wn, Juu, Jud, size, nc=best)
        theirs += seconds
        answers.append(answer)
        for _ in range(math.ceil(10 / len(sizes))):
            one_core.append(timed(search)[0])
            two_cores.append(timeit.timeit(partial(search, workers=2), number=1))
    ours, both = np.mean(one_core), np.mean(two_cores)
    losses = np.concatenate([np.ravel(answer[0]) for answer in answers])
    equal = np.allclose([subset.loss for subset in found], losses, rtol=1e-6, atol=0)
    ratio = theirs / ours
    print(
        f"{title}: {ours:.3f} s, pysoc {theirs:.1f} s, {ratio:.0f} times as fast, "
        f"{'equal' if equal else 'DIFFERENT'} losses "
        f"(target {target}: {verdict(equal and ratio >= target)})"
    )
    if len(sizes) > 1:
        print(
            f"  on two cores, by the wall clock: {both:.3f} s, {theirs / both:.0f} times as fast "
            f"(target {1.5 * target:.0f}: {verdict(theirs / both >= 1.5 * target)})"
        )


def peers():
    np.Inf, np.NaN, np.int = np.inf, np.nan, int  # pysoc predates NumPy 2
    try:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            from pysoc.bnb import pb3wc  # it opens a log in the current folder
    except ImportError:
        print("pysoc skipped: pip install -r benchmarks/requirements.txt")
        return
    for candidates in (36, 40, 43):
        G, F, w = random_problem(candidates, 3, 7, 0.1, SEED)
        matrices = G, F, np.eye(3), np.zeros((3, 7)), np.ones(7), w
        title = f"{candidates} random candidates, all sizes"
        beside_pysoc(pb3wc, title, matrices, range(3, candidates + 1), 1, 300)
    if not PYSOC_CASE.exists():
        print("pysoc's 40 × 15 case skipped: its matrices are not distributed with selfopt")
        return
    case = json.loads(PYSOC_CASE.read_text())
    matrices = [np.array(case[key]) for key in ("Gy", "Gyd", "Juu", "Jud", "Wd", "Wn")]
    for size in (15, 20, 25):
        beside_pysoc(pb3wc, f"pysoc's 40 × 15 case, best 5 of size {size}", matrices, [size], 5, 20)


def main():
    sys.stdout.reconfigure(line_buffering=True)
    # Compiled in a process of its own, so that the memory below is the search's.
    code = "from selfopt.design.search.subsets import compile_search; compile_search()"
    subprocess.run([sys.executable, "-c", code], check=True)
    best_subsets(*random_problem(43, 3, 7, 0.1, SEED), range(3, 44))
    hard_cases()
    growth()
    megabytes = peak_megabytes()
    print(f"peak memory so far: {megabytes:.0f} MB (target under 300: {verdict(megabytes < 300)})")
    peers()


if __name__ == "__main__":
    main()
