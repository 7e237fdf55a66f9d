"""The search for one size, taken in short turns so that the caller keeps control."""

import math

import numpy as np

from selfopt.design.search.kernels import state
from selfopt.design.search.kernels.state import Integers, SubsetProblem, Tree
from selfopt.design.search.kernels.tree import explore

# Operations in a turn: a millisecond or two at first, doubling up to some tens.
FIRST_EFFORT, MAX_EFFORT = 4_000_000, 30_000_000


class Walk:
    """Branch and bound over the columns of `problem.X`, of which the last `forced` are members."""

    def __init__(self, problem: SubsetProblem, forced: int, best: int) -> None:
        self.problem, self._forced = problem, forced
        self._columns = np.arange(problem.X.shape[1])
        self._tree, self._side_tree = state.new_tree(problem), state.new_tree(problem)
        self._ranking = state.new_ranking(problem, best)
        self._scratch = state.new_scratch(problem)
        self._records = state.new_track_records(problem)
        self._depth, self._effort = 0, FIRST_EFFORT
        self._polished_cost = math.inf
        self._untried: list[int] = []
        state.plant(problem, self._tree, self._columns, forced)

    @property
    def finished(self) -> bool:
        return self._depth < 0

    @property
    def subsets(self) -> Integers:
        """The best so far, one to a row."""
        return self._ranking.subsets[np.isfinite(self._ranking.costs)]

    @property
    def share_done(self) -> float:
        """The share of all subsets that has been scored or ruled out."""
        size, counts = self.problem.size, self._tree.nodes["count"][: self._depth + 1].tolist()
        left = sum(math.comb(count, size - depth) for depth, count in enumerate(counts))
        total = math.comb(len(self._columns) - self._forced, size - self._forced)
        return 1 - min(left, total) / total

    def take_turn(self) -> None:
        """Swaps around a new best subset come first: every bound gains from a lower cost."""
        if self._ranking.costs[0] < self._polished_cost and not self._untried:
            self._polished_cost = self._ranking.costs[0]
            self._untried = self._ranking.subsets[0, : -self._forced or None].tolist()
        if self._untried:
            self._replace(self._untried.pop())
        else:
            self._depth = self._explore(self._tree, self._depth, self._effort)
            self._effort = min(2 * self._effort, MAX_EFFORT)

    def _replace(self, member: int) -> None:
        """Try every other candidate in the place of one member of the best subset."""
        kept = np.zeros(len(self._columns), bool)
        kept[self._ranking.subsets[0]] = True
        if kept[member]:
            kept[member] = False
            columns = np.argsort(kept, kind="stable")
            state.plant(self.problem, self._side_tree, columns, self.problem.size - 1)
            self._explore(self._side_tree, 0, MAX_EFFORT)

    def _explore(self, tree: Tree, depth: int, effort: int) -> int:
        return explore(
            self.problem, tree, self._ranking, self._scratch, self._records, depth, effort
        )
