"""Starting each search for an optimum where the earlier optima say that it will be."""

import numpy as np
from scipy.interpolate import RBFInterpolator

from selfopt.core.kernel import Array
from selfopt.design.solve.optimum import Optimise
from selfopt.design.solve.problem import Solution
from selfopt.design.solve.solver import Solver

# Searches run in waves, each as large as all before it, so the starts do not depend on workers.
_FIRST_WAVE, _MOST_KNOWN = 16, 256
# With one input the curvature is measured in full, so a Newton step of this share of the optima's
# spread needs no further call.
_LAST_STEP = 5e-3


class WarmStarts:
    def __init__(self, d: Array, u: Array) -> None:
        self._nominal, self._known = u, {d.tobytes(): (d, u)}

    def solve(self, solver: Solver, stage: str, d: Array, Juu: Array | None) -> list[Solution]:
        found: list[Solution] = []
        report = solver.progress
        solver.progress = lambda name, done, _: report(name, len(found) + done, len(d))
        try:
            while len(found) < len(d):
                size = (
                    max(len(self._known), _FIRST_WAVE) if len(self._known) < _MOST_KNOWN else len(d)
                )
                wave = d[len(found) : len(found) + size]
                starts = np.clip(self._guess(wave), solver.problem.low, solver.problem.high)
                spread = np.ptp([u for _, u in self._known.values()], axis=0)
                last = _LAST_STEP * float(spread[0]) if len(spread) == 1 else 0.0
                tasks = [
                    Optimise(at, u, Juu, last_step=last) for at, u in zip(wave, starts, strict=True)
                ]
                found += self._with_second_chance(solver, stage, tasks)
        finally:
            solver.progress = report
        return found

    def _with_second_chance(
        self, solver: Solver, stage: str, tasks: list[Optimise]
    ) -> list[Solution]:
        """A guess may lie where the model fails."""
        found = solver.solve(stage, tasks)
        again = {
            place: Optimise(task.d, self._nominal, task.Juu)
            for place, task in enumerate(tasks)
            if found[place].status == "failed" and not np.array_equal(task.start, self._nominal)
        }
        for place, solution in zip(
            again, solver.solve(stage, [*again.values()]) if again else (), strict=True
        ):
            found[place] = solution
        for task, solution in zip(tasks, found, strict=True):
            if solution.values is not None and len(self._known) < _MOST_KNOWN:
                self._known[task.d.tobytes()] = task.d, solution.values[: len(task.start)]
        return found

    def _guess(self, wave: Array) -> Array:
        d, u = (np.array(part) for part in zip(*self._known.values(), strict=True))
        varied = np.ptp(d, axis=0) > 0
        if (count := int(varied.sum())) and len(d) > 2 * count + 2:
            middle, span = d.mean(axis=0)[varied], np.ptp(d, axis=0)[varied]
            kernel, degree = ("quintic", 2) if len(d) > (count + 1) * (count + 2) else ("cubic", 1)
            try:
                fit = RBFInterpolator(
                    (d[:, varied] - middle) / span, u, kernel=kernel, degree=degree, smoothing=1e-9
                )
                # An input that has always been on a limit stays exactly there.
                return np.asarray(np.clip(fit((wave[:, varied] - middle) / span), *_reach(u)))
            except np.linalg.LinAlgError:
                pass  # listed scenarios that do not span the disturbances
        return np.tile(self._nominal, (len(wave), 1))


def _reach(u: Array) -> tuple[Array, Array]:
    margin = np.ptp(u, axis=0) / 4
    return u.min(axis=0) - margin, u.max(axis=0) + margin
