"""The best subsets of each size."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from selfopt.design.search.checks import row_numbers, scaled, whole_numbers
from selfopt.design.search.kernels.state import Floats, Problem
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
REPORT_SECONDS = 0.1


@dataclass(frozen=True)
class Subset:
    """Row numbers from 0 and their loss. `proven` says that the search of this size finished."""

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
    forced, excluded : row numbers
        Rows that every subset has, and rows that none has.
    time_limit : seconds
        For all sizes together, compilation apart. Each size still gets an answer, but one whose
        search is cut short is not `proven`.
    progress : function
        Called now and then with the sizes done, as a fraction, and their number.

    A subset whose gains lack full rank is never listed, so a size may have fewer than `best`.
    """
    G, F = scaled(G, F, w)
    forced, excluded = (
        row_numbers("forced", forced, len(G)),
        row_numbers("excluded", excluded, len(G)),
    )
    if both := set(forced) & set(excluded):
        raise BadInput(f"row {min(both)} is both forced and excluded; choose one")
    rows = np.array(sorted(set(range(len(G))) - {*forced, *excluded}) + forced, int)
    G, F, sizes = G[rows], narrowed(F[rows]), whole_numbers("sizes", sizes)
    _check_options(best, criterion, time_limit)
    _check_sizes(sizes, G, len(forced))

    X, nu = _columns(G, F), G.shape[1]
    problems = [
        Problem(X, len(X) - nu, nu, size, criterion == "worst")
        for size in sizes
        if size > len(forced)
    ]
    found = _search(problems, len(forced), best, time_limit, progress)
    if len(forced) in sizes:
        found.append((list(range(len(rows) - len(forced), len(rows))), True))
    results = [
        Subset(
            size=len(members),
            subset=tuple(sorted(rows[members].tolist())),
            loss=scaled_loss(G[members], F[members], criterion),
            proven=proven,
        )
        for members, proven in found
    ]
    return sorted(results, key=lambda result: (result.size, result.loss, result.subset))


def compile_search() -> None:
    """Load the kernels, or compile them on first use, so that a timing can leave that out."""
    from selfopt.design.search.walk import Walk

    Walk(Problem(np.ones((1, 1)), 0, 1, 1, False), 0, 1).take_turn()


def _check_options(best: int, criterion: str, time_limit: float | None) -> None:
    check_criterion(criterion)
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


def _search(
    problems: list[Problem],
    forced: int,
    best: int,
    time_limit: float | None,
    progress: Callable[[float, float], None] | None,
) -> list[tuple[list[int], bool]]:
    """The best columns for each problem, and whether they are proven."""
    from selfopt.design.search.walk import Walk

    compile_search()
    reported = time.monotonic()
    deadline = reported + (math.inf if time_limit is None else time_limit)
    waiting, running = deque(problems), deque[Walk]()
    found: list[tuple[list[int], bool]] = []
    done = 0.0
    while waiting or running:
        # Under a time limit the sizes take turns, so that a hard one cannot starve the others.
        if waiting and (time_limit is not None or not running):
            running.appendleft(Walk(waiting.popleft(), forced, best))
        walk = running.popleft()
        walk.take_turn()
        now = time.monotonic()
        if walk.finished or (now >= deadline and len(walk.subsets)):
            found += [(members, walk.finished) for members in walk.subsets.tolist()]
        else:
            running.append(walk)
        if progress and now - reported > REPORT_SECONDS:
            ended = len(problems) - len(waiting) - len(running)
            done, reported = max(done, ended + sum(walk.share_done for walk in running)), now
            progress(done, len(problems))
    if progress:
        progress(len(problems), len(problems))
    return found
