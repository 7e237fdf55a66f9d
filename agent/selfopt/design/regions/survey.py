"""Finding the optimum's active limits on a grid, with most solves spent along the boundaries."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise, product
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from selfopt.core.kernel import Array
from selfopt.design.regions.feasibility import OptimiseIfFeasible
from selfopt.design.solve.optimum import Optimise
from selfopt.design.solve.problem import Solution, Task
from selfopt.design.solve.solver import Progress, Solver

# Indices along the two axes.
Cell = tuple[int, int]
Pairs = list[tuple[Cell, Cell]]
# The active limits of an optimum or, if there is none, the status.
Label = tuple[int, ...] | str

# Neighbours whose inputs differ by more than this share of their scale may be on two local optima.
_JUMP = 0.03
_CHEAPER = 1e-7  # relative


def label(point: Solution) -> Label:
    return point.status if point.values is None else point.active


class Survey:
    """Solves a coarse grid, bisects between points that differ, and follows each boundary found.

    At the end, the points on both sides of every boundary have been solved. A region can be missed
    only if it holds no point of the coarse grid and touches no other boundary.
    """

    def __init__(self, solver: Solver, d: Array, spacing: int) -> None:
        """`d` is first axis × second axis × disturbances. `spacing` is the coarse grid's."""
        self._solver, self._d, self._spacing = solver, d, spacing
        self._infeasible: list[Cell] = []
        self._shape = d.shape[:2]
        self.points: dict[Cell, Solution] = {}
        # The regions from which each cell has been approached, and the neighbours of a speck.
        self._tried: set[tuple[Cell, Label]] = set()
        self._retried: set[tuple[Cell, Cell]] = set()

    def run(self, progress: Progress) -> None:
        rows, columns = ([*range(0, n - 1, self._spacing), n - 1] for n in self._shape)
        for done, (previous, row) in enumerate(pairwise([-1, *rows]), start=1):
            self._solve(((row, j), None if previous < 0 else (previous, j)) for j in columns)
            progress("Solving the coarse grid", done, len(rows))
        # A second local optimum that is found at one corner spreads from there.
        problem, corners = (
            self._solver.problem,
            product(rows[:: len(rows) - 1], columns[:: len(columns) - 1]),
        )
        others = [
            np.clip(self._solver.start + share * problem.scale, problem.low, problem.high)
            for share in (0.7, -0.7)
        ]
        self._keep_best([(cell, Optimise(self._d[cell], u)) for cell in corners for u in others])
        stage, coarse = "Following the boundaries", len(self.points)
        # Each crossing of the coarse grid leads to about a spacing of boundary, on both sides.
        expected = 2 * self._spacing * len(self._unlike_pairs())
        while True:
            pairs = self._unlike_pairs()
            if not (
                self._solve(self._challenges(pairs))
                or self._solve(self._midpoints(pairs))
                or self._solve(self._along_boundaries(pairs))
                or self._solve(self._beside_guesses())
                or self._retry_specks(pairs)
            ):
                break
            done = len(self.points) - coarse
            progress(stage, done, max(expected, 1.05 * done, 1))
        progress(stage, 1, 1)

    def labels(self) -> tuple[list[Label], NDArray[np.int_]]:
        """The labels found, and each cell's index among them: its own, or the nearest solved."""
        found = list(dict.fromkeys(label(self.points[cell]) for cell in sorted(self.points)))
        known = np.full(self._shape, -1)
        for cell, point in self.points.items():
            known[cell] = found.index(label(point))
        nearest = distance_transform_edt(known < 0, return_distances=False, return_indices=True)
        return found, known[tuple(nearest)]

    def _solve(self, wanted: Iterable[tuple[Cell, Cell | None]]) -> bool:
        """Solves each cell from the optimum of another. False if there was nothing new to try."""
        tasks: list[tuple[Cell, Task]] = []
        for cell, source in wanted:
            origin = None if source is None else self.points[source]
            start = self._solver.start
            if origin is not None and origin.values is not None:
                if (cell, origin.active) in self._tried:
                    continue
                self._tried.add((cell, origin.active))
                start = origin.values[: len(start)]
            search = OptimiseIfFeasible if self._near_infeasible(cell) else Optimise
            tasks.append((cell, search(self._d[cell], start)))
        self._keep_best(tasks)
        return bool(tasks)

    def _retry_specks(self, pairs: Pairs) -> bool:
        """A cell unlike all its neighbours but one may owe that to one search that overshot."""
        both_ways = [*pairs, *((b, a) for a, b in pairs)]
        unlike = Counter(cell for cell, _ in both_ways)
        tasks: list[tuple[Cell, Task]] = []
        for cell, source in both_ways:
            values = self.points[source].values
            on_an_edge = any(k in (0, n - 1) for k, n in zip(cell, self._shape, strict=True))
            is_speck = unlike[cell] >= (2 if on_an_edge else 3)
            if is_speck and values is not None and (cell, source) not in self._retried:
                self._retried.add((cell, source))
                tasks.append((cell, Optimise(self._d[cell], values[: len(self._solver.start)])))
        self._keep_best(tasks)
        return bool(tasks)

    def _keep_best(self, tasks: list[tuple[Cell, Task]]) -> None:
        solved = self._solver.solve("", [task for _, task in tasks])
        for (cell, _), point in zip(tasks, solved, strict=True):
            if cell not in self.points or self._is_better(point, self.points[cell]):
                self.points[cell] = point
            if point.status == "infeasible":
                self._infeasible.append(cell)

    def _near_infeasible(self, cell: Cell) -> bool:
        if not self._infeasible:
            return False
        return bool(np.abs(np.array(self._infeasible) - cell).max(axis=1).min() <= self._spacing)

    def _is_better(self, new: Solution, old: Solution) -> bool:
        if new.values is None or old.values is None:
            return new.values is not None
        row = self._solver.problem.cost_row
        return bool(new.values[row] < old.values[row] - _CHEAPER * abs(old.values[row]))

    def _unlike_pairs(self) -> Pairs:
        """Solved cells of different regions, with no solved cell between them along an axis."""
        labels = {cell: label(point) for cell, point in self.points.items()}
        return [
            (a, b)
            for axis in (0, 1)
            for a, b in pairwise(sorted(labels, key=itemgetter(axis, 1 - axis)))
            if a[axis] == b[axis] and labels[a] != labels[b]
        ]

    def _challenges(self, pairs: Pairs) -> Iterator[tuple[Cell, Cell]]:
        """Where the optimum jumps or ends, one side may only have been started badly."""
        scale = self._solver.problem.scale
        for a, b in pairs:
            u, v = self.points[a].values, self.points[b].values
            if u is None or v is None or (np.abs(u - v)[: len(scale)] > _JUMP * scale).any():
                yield from (pair for pair in ((a, b), (b, a)) if self._has_optimum(pair[1]))

    def _midpoints(self, pairs: Pairs) -> Iterator[tuple[Cell, Cell]]:
        wanted = {}
        for a, b in pairs:
            middle = ((a[0] + b[0]) // 2, (a[1] + b[1]) // 2)
            if middle not in self.points:
                wanted[middle] = a if self._has_optimum(a) else b
        yield from wanted.items()

    def _along_boundaries(self, pairs: Pairs) -> Iterator[tuple[Cell, Cell]]:
        """The other corners of each square of four cells through which a boundary passes."""
        wanted = {}
        for a, b in pairs:
            across = (b[1] - a[1], b[0] - a[0])
            for cell, sign in product((a, b), (1, -1)):
                beside = (cell[0] + sign * across[0], cell[1] + sign * across[1])
                inside = all(0 <= beside[k] < self._shape[k] for k in (0, 1))
                if inside and beside not in self.points:
                    wanted[beside] = cell if self._has_optimum(cell) else (b if cell == a else a)
        yield from wanted.items()

    def _beside_guesses(self) -> Iterator[tuple[Cell, None]]:
        """Cells that the filled map puts on a boundary, though they have not been solved."""
        filled = self.labels()[1]
        edge = np.zeros(self._shape, dtype=bool)
        for view, marks in ((filled, edge), (filled.T, edge.T)):
            changes = view[1:] != view[:-1]
            marks[1:] |= changes
            marks[:-1] |= changes
        for i, j in np.argwhere(edge).tolist():
            if (i, j) not in self.points:
                yield (i, j), None

    def _has_optimum(self, cell: Cell) -> bool:
        return self.points[cell].values is not None
