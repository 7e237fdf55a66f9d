"""Step 2: which measurements to combine."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import combinations, groupby

import numpy as np

from selfopt.design.search import best_subsets
from selfopt.design.search.loss import gain_rank
from selfopt.design.solve.solver import Progress
from selfopt.design.structure.local_model import LocalModel
from selfopt.design.structure.methods import Singular, matrix_power
from selfopt.design.structure.scoring import Policy
from selfopt.design.study.schema import Criterion, Study
from selfopt.errors import BadInput

SEARCHING = "Searching subsets"
# Disturbances this many times their size make the least-loss H cancel them, as the nullspace does.
_NULLSPACE_WEIGHT = 1e4
# The search does not rank by these methods' own losses, so it offers them more to choose from.
_POOL = 20
_BEST_OF_A_SIZE = 3
# Trying this many subsets one by one takes less time than loading the compiled search.
_FEW_SUBSETS = 500


@dataclass(frozen=True)
class Choice:
    """A subset with its combination and predicted loss."""

    policy: Policy
    loss: float
    # Whether the search that found it ran to its end.
    proven: bool = True


class Selector:
    """Searches a study's candidates, after checking that they can give a design."""

    def __init__(self, study: Study, model: LocalModel, progress: Progress, cores: int = 1) -> None:
        self.study, self.model, self.settings = study, model, study.design
        self._progress, self._cores = progress, cores
        self._inputs = model.needed
        self.forced = self._rows(study.members(self.settings.force))
        banned = self._rows(study.members(self.settings.exclude))
        self.screened = [row for row in model.constant if row not in self.forced + banned]
        self.usable = [row for row in range(len(model.names)) if row not in banned + self.screened]
        self.size = self._checked_size()

    def _rows(self, names: Sequence[str]) -> list[int]:
        return [self.model.names.index(name) for name in names]

    def _checked_size(self) -> int:
        settings, model, inputs = self.settings, self.model, self._inputs
        key = "design.subset" if settings.subset else "design.size"
        usual = inputs if model.method == "max-gain" else inputs + len(model.visible)
        size = len(settings.subset or []) or settings.size
        size = size or max(min(usual, len(self.usable)), inputs, len(self.forced))
        if size < inputs:
            raise self.study.fault(
                key,
                f"too few measurements: {inputs} free inputs need at least {inputs}, not {size}",
            )
        if model.method == "max-gain" and size != inputs:
            raise self.study.fault(
                key,
                f"max-gain holds one measurement for each input: expected {inputs}, found {size}",
            )
        if size < len(self.forced):
            raise self.study.fault(key, f"force names {len(self.forced)} measurements; raise size")
        pool = self._rows(settings.subset) if settings.subset else self.usable
        if not model.controllable(pool) and len(model.names) >= size:
            raise self._singular(pool)
        if len(pool) < size:
            constant = ", ".join(model.names[row] for row in self.screened)
            raise self.study.fault(
                key,
                f"too few candidates: {size} measurements are wanted and {len(pool)} can be used"
                + (f" (constant, so dropped: {constant})" if constant else "")
                + "; lower size or add measurements",
            )
        return size

    def _singular(self, rows: list[int]) -> BadInput:
        model = self.model
        key = "design.subset" if self.settings.subset else "measurements"
        names = (
            ", ".join(model.names[row] for row in rows) if 0 < len(rows) < 10 else "the candidates"
        )
        if not model.controllable(rows):
            return self.study.fault(
                key,
                f"H Gy is singular for every H: {names} do not respond to each free input in its "
                "own way. Add a measurement that does",
            )
        needed = self._inputs + len(model.visible)
        if self.size < needed and model.method == "nullspace":
            return self.study.fault(
                "design.size",
                f"too few measurements for the nullspace method: it needs {needed}, one for each "
                f"free input and disturbance, and has {self.size}. Raise size or use exact-local",
            )
        if model.method in ("nullspace", "extended-nullspace"):
            return self.study.fault(
                key,
                f"H Gy is singular: to {names}, a disturbance looks just like a move of the "
                "inputs, so cancelling it cancels their gain too. Add a measurement that tells "
                "them apart, or use exact-local",
            )
        return self.study.fault(
            "design.force", f"H Gy is singular for every subset of {self.size}; raise size"
        )

    def shortlist(self) -> list[Choice]:
        """The given subset, or the best few by predicted loss."""
        if self.settings.subset:
            rows = self._rows(self.settings.subset)
            found = self._choices([(rows, True)])
        else:
            rows = self.usable
            found = self._search(SEARCHING, rows, [self.size], self.settings.shortlist)
        if not found:
            raise self._singular(rows)
        return found

    def curve(self) -> dict[int, list[Choice]]:
        """The best few subsets of each size. All the sizes share one time limit."""
        largest = min(self.settings.curve_up_to or len(self.usable), len(self.usable))
        if self.model.method == "max-gain":
            largest = self._inputs
        sizes = list(range(self._inputs, largest + 1))
        found = self._search("Searching every size", self.usable, sizes, _BEST_OF_A_SIZE)
        return {size: list(own) for size, own in groupby(found, lambda c: len(c.policy.names))}

    def fallback(self, chosen: Policy, lost: str) -> Choice | None:
        """The best combination without `lost`; None if the others cannot hold the inputs."""
        pool = self._rows(chosen.names)
        if self.settings.fallbacks == "any":
            pool = sorted({*pool, *self.usable})
        pool.remove(self.model.names.index(lost))
        if not self.model.controllable(pool):
            return None
        size = min(self.size, len(pool))
        if found := self._search("", pool, [size], 1):
            return found[0]
        if size < len(pool):
            return None
        policy = self.model.policy(pool, "exact-local")  # too few remain for a nullspace
        return Choice(policy, self.model.loss(policy))

    def _search(self, stage: str, pool: list[int], sizes: list[int], best: int) -> list[Choice]:
        """The `best` choices of each size, by size and then by loss."""
        forced = [row for row in self.forced if row in pool]
        free = [row for row in pool if row not in forced]
        places = [size - len(forced) for size in sizes if size >= len(forced)]
        if sum(math.comb(len(free), count) for count in places) <= _FEW_SUBSETS:
            others = (rows for count in places for rows in combinations(free, count))
            found = [(sorted([*forced, *rows], key=pool.index), True) for rows in others]
        else:
            found = self._branch_and_bound(stage, pool, sizes, best)
        return [
            choice
            for size in sizes
            for choice in self._choices([item for item in found if len(item[0]) == size])[:best]
        ]

    def _branch_and_bound(
        self, stage: str, pool: list[int], sizes: list[int], best: int
    ) -> list[tuple[list[int], bool]]:
        """Subsets among which are the `best` of each size, and whether each search finished."""
        model, inputs = self.model, self._inputs
        G = model.Gy[pool] @ matrix_power(model.Juu, -0.5)
        F, w = model.F[pool], model.w[pool]
        forced = [pool.index(row) for row in self.forced if row in pool]
        # Forced rows that repeat each other's gains need more company to reach every input.
        least = len(forced) + inputs - gain_rank(G[forced] / w[forced, None])
        sizes = [size for size in sizes if size >= least]
        if not sizes or not model.controllable(pool):
            return []
        if stage:  # announced now, since a first search has to be compiled
            self._progress(stage, 0, len(sizes))
        searches: list[tuple[np.ndarray, np.ndarray, Criterion]] = [(F, w, model.criterion)]
        count = best if model.method in ("gsoc", "exact-local") else max(best, _POOL)
        if model.method == "max-gain":
            searches = [(np.zeros((len(pool), 1)), np.abs(F).sum(axis=1) + w, "worst")]
        elif model.method in ("nullspace", "extended-nullspace"):
            weights = np.ones(F.shape[1])
            weights[model.visible] = _NULLSPACE_WEIGHT
            searches.append((F * weights, w, model.criterion))
        return [
            ([pool[k] for k in result.subset], result.proven)
            for variation, errors, criterion in searches
            for result in best_subsets(
                G,
                variation,
                errors,
                sizes,
                best=count,
                criterion=criterion,
                forced=forced,
                time_limit=self.settings.time_limit,
                progress=partial(self._progress, stage) if stage else None,
                workers=self._cores,
            )
        ]

    def _choices(self, subsets: list[tuple[list[int], bool]]) -> list[Choice]:
        choices = {}
        for rows, proven in subsets:
            with suppress(Singular):
                policy = self.model.policy(rows)
                choices[tuple(rows)] = Choice(policy, self.model.loss(policy), proven)
        return sorted(choices.values(), key=lambda choice: choice.loss)
