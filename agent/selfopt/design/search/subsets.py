"""The best subsets of each size."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from selfopt.design.search.loss import Criterion, subset_loss


@dataclass(frozen=True)
class Subset:
    size: int
    subset: tuple[int, ...]
    loss: float
    proven: bool


def best_subsets(
    G: ArrayLike,
    F: ArrayLike,
    w: ArrayLike,
    sizes: Iterable[int],
    *,
    best: int = 1,
    criterion: Criterion = "average",
    forced: Iterable[int] = (),
    excluded: Iterable[int] = (),
    time_limit: float | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> list[Subset]:
    """A beam search, marked unproven."""
    G, F, w = np.asarray(G, float), np.asarray(F, float), np.asarray(w, float)
    F = np.linalg.qr(F.T, mode="r").T
    kept, wanted, results = set(forced), set(sizes), []
    beam = [tuple(sorted(set(range(len(w))) - set(excluded)))]
    for size in range(len(beam[0]), min(wanted) - 1, -1):
        ranked = sorted((subset_loss(G, F, w, s, criterion), s) for s in beam)[: max(best, 3)]
        if size in wanted:
            results += [Subset(size, s, loss, False) for loss, s in ranked[:best]]
        beam = list({tuple(j for j in s if j != i) for _, s in ranked for i in set(s) - kept})
    return sorted(results, key=lambda found: (found.size, found.loss))
