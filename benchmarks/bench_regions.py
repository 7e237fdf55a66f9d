"""The recycle plant's 200 × 200 map on two cores, beside optimising at every point."""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import resource  # noqa: E402
import tempfile  # noqa: E402
import time  # noqa: E402
from pathlib import Path  # noqa: E402

import numpy as np  # noqa: E402

from selfopt.design import Resources, load_study  # noqa: E402
from selfopt.design.solve.optimum import Optimise  # noqa: E402
from selfopt.design.solve.solver import Solver  # noqa: E402
from selfopt.reports.regions import write_map  # noqa: E402

STUDY = Path(__file__).resolve().parents[1] / "config/recycle/study-map.toml"
TARGET_SECONDS, SAMPLE = 120, 200


def processor_seconds():
    users = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    return sum(sum(resource.getrusage(who)[:2]) for who in users)


def check_by_sampling(study, found):
    """Processor seconds for one point from cold, and how many points the map has wrong."""
    cells = np.random.default_rng(0).integers(0, len(found.grid), (SAMPLE, 2))
    # The second start has no reflux and purges nearly everything: the other local optimum.
    with Solver(study, Resources(workers=0)) as solver:  # here, where its time is counted
        starts = solver.start, np.array([390, 11000, 0, 0, 0.95])
        places = [np.array([found.values[0][i], found.values[1][j]]) for i, j in cells]
        began = time.process_time()
        first = solver.solve("", [Optimise(d, starts[0]) for d in places])
        each = (time.process_time() - began) / SAMPLE
        second = solver.solve("", [Optimise(d, starts[1]) for d in places])
    wrong, problem = 0, solver.problem
    for (i, j), *points in zip(cells, first, second, strict=True):
        solved = [point for point in points if point.values is not None]
        best = min(solved, key=lambda point: point.values[problem.cost_row], default=None)
        active = best and [problem.limits[index] for index in best.active]
        wrong += active != found.regions[found.grid[i, j]].active
    return each, wrong


def main():
    study = load_study(STUDY)
    with Solver(study):
        pass  # compiles the plant
    with tempfile.TemporaryDirectory() as folder:
        began, processor = time.perf_counter(), processor_seconds()
        found = write_map(study, folder, resources=Resources(workers=2))
        seconds, processor = time.perf_counter() - began, processor_seconds() - processor
    print(
        f"200 × 200 map: {seconds:.0f} s on two workers, {processor:.0f} s of processor, "
        f"{found.points_solved} points solved (target under {TARGET_SECONDS} s: "
        f"{'met' if seconds < TARGET_SECONDS else 'NOT met'})"
    )
    each, wrong = check_by_sampling(study, found)
    everywhere = each * found.grid.size
    print(
        f"optimising at every point, from {SAMPLE} random ones: {everywhere:.0f} s of processor, "
        f"{everywhere / processor:.1f} times as much; the map differs at {wrong} of them"
    )


if __name__ == "__main__":
    main()
