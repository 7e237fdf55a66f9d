"""The best subsets of each size."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from selfopt.design.search.checks import row_numbers, scaled, whole_numbers
from selfopt.design.search.floor import least_possible_loss
from selfopt.design.search.kernels.state import Floats, SubsetProblem
from selfopt.design.search.loss import (
    Criterion,
    check_criterion,
    gain_rank,
    narrowed,
    scaled_loss,
)
from selfopt.errors import BadInput

MAX_BEST = 100_000
# A disturbance direction this small beside the noise changes no loss by more than its square.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Subset:
    """One answer of `best_subsets` or `select_measurements`.

    Attributes
    ----------
    size : int
        The number of measurements.
    subset : tuple of int
        Their row numbers, from 0.
    loss : float
        The loss with the best H on them.
    proven : bool
        Whether the search of this size finished.
    bound : float or None
        If it did not, a loss that no subset of this size can beat.

    Examples
    --------
    >>> from selfopt import best_subsets
    >>> (found,) = best_subsets([[1], [2], [4]], [[1], [0], [4]], [1, 1, 1], sizes=[1])
    >>> found.subset, round(found.loss, 3), found.proven, found.bound
    ((1,), 0.125, True, None)
    """

    size: int
    subset: tuple[int, ...]
    loss: float
    proven: bool
    bound: float | None = None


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
    workers: int = 1,
) -> list[Subset]:
    """The `best` subsets of each size, by size and then by loss, found by branch and bound.

    Parameters
    ----------
    G : (ny, nu) array
        The scaled gain, Gy Juu^(-1/2).
    F : (ny, r) array
        How the optimal measurements vary: a column per scaled disturbance or centred scenario.
    w : (ny,) array
        The measurement errors, all above zero.
    sizes : whole numbers
        Each from nu to the number of rows allowed. Forced rows count.
    best : whole number
        How many subsets to list for each size.
    criterion : "average" or "worst"
        Which loss ranks them. `subset_loss` defines both.
    forced, excluded : row numbers
        Rows that every subset has, and rows that none has.
    time_limit : seconds
        For all sizes together, compilation apart. Each size still gets an answer, but one whose
        search is cut short is not `proven`, and has a `bound`.
    progress : function
        Called now and then with the sizes done, as a fraction, and their number.
    workers : whole number
        Threads that share the sizes. The answers do not depend on it.

    Returns
    -------
    list of Subset
        A subset whose gains lack full rank is never listed, so a size may have fewer than `best`.

    Examples
    --------
    >>> from selfopt import best_subsets
    >>> G, F, w = [[1], [2], [4]], [[1], [0], [4]], [1, 1, 1]
    >>> [(x.subset, round(x.loss, 3)) for x in best_subsets(G, F, w, sizes=[1, 2])]
    [((1,), 0.125), ((1, 2), 0.101)]
    """
    from selfopt.design.search.running import Found, Search  # brings in numba

    G, F = scaled(G, F, w)
    forced, excluded = (
        row_numbers("forced", forced, len(G)),
        row_numbers("excluded", excluded, len(G)),
    )
    if both := set(forced) & set(excluded):
        raise BadInput(f"row {min(both)} is both forced and excluded; choose one")
    rows = np.array(sorted(set(range(len(G))) - {*forced, *excluded}) + forced, int)
    G, F, sizes = G[rows], narrowed(F[rows]), whole_numbers("sizes", sizes)
    _check_options(best, criterion, time_limit, workers)
    _check_sizes(sizes, G, len(forced))

    X, nu = _columns(G, F), G.shape[1]
    problems = [
        SubsetProblem(X, len(X) - nu, nu, size, criterion == "worst")
        for size in sizes
        if size > len(forced)
    ]
    results = []

    def add(members: list[int], bound: float | None = None) -> None:
        subset = tuple(sorted(rows[members].tolist()))
        loss = scaled_loss(G[members], F[members], criterion)
        results.append(Subset(len(members), subset, loss, bound is None, bound))

    def take(found: Found) -> None:
        bound = None if found.proven else least_possible_loss(found.problem, len(forced))
        for members in found.subsets:
            add(members, bound)

    if len(forced) in sizes:
        add(list(range(len(rows) - len(forced), len(rows))))
    compile_search()
    Search(problems, len(forced), best, time_limit, progress, take).run(min(workers, len(sizes)))
    return sorted(results, key=lambda result: (result.size, result.loss, result.subset))


def compile_search() -> None:
    """Load the kernels, or compile them on first use, so that a timing can leave that out."""
    from selfopt.design.search.walk import Walk

    Walk(SubsetProblem(np.ones((1, 1)), 0, 1, 1, False), 0, 1).take_turn()


def _check_options(best: int, criterion: str, time_limit: float | None, workers: int) -> None:
    check_criterion(criterion)
    if whole_numbers("workers", [workers])[0] < 1:
        raise BadInput(f"workers: expected 1 or more, found {workers}")
    if not 1 <= whole_numbers("best", [best])[0] <= MAX_BEST:
        raise BadInput(f"best: expected 1 to {MAX_BEST}, found {best}")
    if time_limit is not None and not time_limit >= 0:
        raise BadInput(f"time limit: expected zero or more seconds, found {time_limit}")


def _check_sizes(sizes: list[int], G: Floats, forced: int) -> None:
    """G holds the allowed rows, the forced ones last."""
    allowed, nu = G.shape
    if not sizes:
        raise BadInput("sizes: expected at least one size, found none")
    if sizes[0] < nu:
        raise BadInput(f"size {sizes[0]}: {nu} inputs need at least {nu} measurements")
    if sizes[-1] > allowed:
        raise BadInput(f"size {sizes[-1]}: too few candidates; there are {allowed} to choose from")
    if sizes[0] < forced:
        raise BadInput(f"size {sizes[0]}: {forced} measurements are forced; raise the size")
    if (rank := gain_rank(G)) < nu:
        raise BadInput(
            f"no subset has full rank: the candidates' gains span {rank} of the {nu} input "
            "directions, so H Gy is singular for every H. Add a measurement that responds to "
            "the other directions, or hold an input fixed."
        )
    if sizes[0] < (least := forced + nu - (rank := gain_rank(G[allowed - forced :]))):
        raise BadInput(
            f"size {sizes[0]}: no subset has full rank, since the {forced} forced measurements' "
            f"gains span {rank} of the {nu} input directions. "
            f"Force fewer, or start at size {least}."
        )


def _columns(G: Floats, F: Floats) -> Floats:
    """Candidates as columns (f, g), in a form with the same losses that is quick to search."""
    _, sigma, directions = np.linalg.svd(F, full_matrices=False)
    F = F @ directions[sigma > NEGLIGIBLE].T
    if F.shape[1] == len(F):
        # What F Fᵀ has in every direction is as good as noise, and noise tightens the relaxation.
        spread = np.sqrt(1 + np.sum(F**2, axis=1, keepdims=True))
        shares, axes = np.linalg.eigh((F @ F.T + np.eye(len(F))) / (spread * spread.T))
        if shares[0] > 1e-3 and np.log(shares[0] * spread**2).mean() > 0:
            F = axes[:, 1:] * np.sqrt(shares[1:] / shares[0] - 1)
            G = G / (spread * math.sqrt(shares[0]))
    return np.ascontiguousarray(np.hstack([F, G]).T)
