"""The limit programme's time beside SLSQP's, and four plants in closed loop with noise and bias.

python -m benchmarks.bench_constraints [FIRST_SEED [SEEDS]]
"""

import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from benchmarks.measuring import verdict
from selfopt.core.programme import Programme
from selfopt.design import Resources
from tests.support.constrained import CASES, copied, designed, enter_back_offs, play

INPUTS, CONSTRAINTS, PROGRAMMES = 6, 10, 300
OPTIMAL_F200 = 217.74


def time_the_programme():
    rng, ours, theirs, apart = np.random.default_rng(0), [], [], 0.0
    for _ in range(PROGRAMMES):
        root, A = rng.normal(size=(INPUTS, INPUTS)), rng.normal(size=(CONSTRAINTS, INPUTS))
        B, c = root @ root.T + 0.1 * np.eye(INPUTS), rng.normal(0, 3, INPUTS)
        g, high = -rng.uniform(0, 1, CONSTRAINTS), rng.uniform(0, 2, INPUTS)
        programme = Programme(B, A)
        solve = partial(programme.solve, c, g, -high, high)
        # The least of three leaves out what other processes do to this one.
        ours.append(min(timeit.repeat(solve, timer=time.process_time, repeat=3, number=1)))
        step = solve()
        between = time.process_time()
        peer = minimize(
            lambda x, B=B, c=c: ((x + c) @ B @ (x + c) / 2, B @ (x + c)),
            0 * c,
            jac=True,
            bounds=np.column_stack([-high, high]),
            constraints=LinearConstraint(A, ub=-g),
            method="SLSQP",
            tol=1e-10,
        )
        theirs.append(time.process_time() - between)
        apart = max(apart, np.abs(peer.x - step.delta).max())
    mean, slowest = 1e3 * np.mean(ours), 1e3 * max(ours)
    print(
        f"{INPUTS} inputs, {CONSTRAINTS} constraints: {mean:.2f} ms of processor on average, and "
        f"{slowest:.2f} ms at most (under 1 ms: {verdict(slowest < 1)}). SLSQP takes "
        f"{sum(theirs) / sum(ours):.1f} times as long, and differs by {apart:.0e} at most"
    )


def run_the_plants(folder, seeds):
    resources = Resources(cache=folder / "cache")
    for name, (most, ramps) in CASES.items():
        path = copied(name, folder / name)
        first = designed(path, resources)
        loss = first.scored.perfect.mean
        print(f"{name}: loses {loss:.2g} with perfect sensors ({most}: {verdict(loss <= most)})")
        if name == "evaporator":
            report_quiet("this design", path, seeds, bias=0)
            report_quiet("this design, with bias", path, seeds, bias=1)
        enter_back_offs(path, first)
        study = designed(path, resources).study
        runs = [play(path, 56, seed, ramps) for seed in seeds]
        passed = sorted({limit for run in runs for limit in run.result.limits_passed})
        alarms = sorted({alarm.code for run in runs for alarm in run.result.alarms})
        fixed = play(path, 56, seeds[0], ramps, agent=False).result.limits_passed
        print(
            f"  ramps: limits passed {passed} ({verdict(not passed)}), without the agent {fixed}; "
            f"chatter {max(run.chatter(study) for run in runs):.1%} of the range; "
            f"alarms {alarms}"
        )
    path = copied("drift", folder / "drift", as_given=True)
    report_quiet("a design with one H for each region", path, seeds[:1], bias=0)


def report_quiet(what, path, seeds, bias):
    runs = [play(path, 100, seed, bias=bias).setpoints["F200"] for seed in seeds]
    off = np.abs(np.array(runs) / OPTIMAL_F200 - 1).max(axis=1)
    wander = max(np.abs(run[len(run) // 10 :] / run.mean() - 1).max() for run in runs)
    print(
        f"  100 quiet hours, {what}: F200 is off by {off.min():.1%} to {off.max():.1%} at most "
        f"(5 %: {verdict(off.max() < 0.05)}), and within {wander:.1%} of its own mean"
    )


def main(first=100, count=5):
    time_the_programme()
    with tempfile.TemporaryDirectory() as folder:
        run_the_plants(Path(folder), range(first, first + count))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
