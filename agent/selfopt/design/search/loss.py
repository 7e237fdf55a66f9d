"""The loss of the best combination of a given subset, computed without squaring the data."""

import math
from collections.abc import Iterable
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from selfopt.design.search.checks import row_numbers, scaled
from selfopt.design.search.kernels.state import RANK_TOLERANCE, Floats
from selfopt.errors import BadInput

Criterion = Literal["average", "worst"]
"""Which loss ranks the subsets: "average" or "worst". `subset_loss` defines both.

Examples
--------
>>> from typing import get_args
>>> from selfopt.design.search import Criterion
>>> get_args(Criterion)
('average', 'worst')
"""


def subset_loss(
    G: ArrayLike,
    F: ArrayLike,
    w: ArrayLike,
    subset: Iterable[int],
    criterion: Criterion = "average",
) -> float:
    """The loss with the best H on these rows; infinite if their gains lack full rank.

    With N = Gᵀ (F Fᵀ + diag(w²))⁻¹ G on the subset, the average loss is ½ tr N⁻¹ and the worst is
    1 / (2 λmin(N)).

    Parameters
    ----------
    G, F, w : arrays
        As for `best_subsets`.
    subset : row numbers
        The measurements that are combined, counted from 0.
    criterion : "average" or "worst"
        Which loss to give.

    Examples
    --------
    >>> from selfopt.design.search import subset_loss
    >>> G, F, w = [[1], [2], [4]], [[1], [0], [4]], [1, 1, 1]
    >>> round(subset_loss(G, F, w, [1]), 3)
    0.125
    """
    check_criterion(criterion)
    G, F = scaled(G, F, w)
    rows = row_numbers("subset", subset, len(G))
    if gain_rank(G[rows]) < G.shape[1]:
        return math.inf
    return scaled_loss(G[rows], F[rows], criterion)


def scaled_loss(G: Floats, F: Floats, criterion: Criterion) -> float:
    """The loss of all these rows, whose errors are 1 and whose gains have full rank."""
    F = narrowed(F)
    r, stacked = F.shape[1], np.hstack([F, G])
    # Householder QR keeps the accuracy of small rows only if the large ones come first.
    stacked = np.vstack([stacked, np.eye(r, stacked.shape[1])])
    stacked = stacked[np.argsort(-np.abs(stacked).max(axis=1))]
    root_of_inverse = np.linalg.inv(_triangle(stacked)[r:, r:])
    return float(np.linalg.norm(root_of_inverse, "fro" if criterion == "average" else 2) ** 2 / 2)


def narrowed(F: Floats) -> Floats:
    """A matrix with the same F Fᵀ and no more columns than rows."""
    return F if F.shape[1] <= len(F) else _triangle(F.T).T


def _triangle(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def gain_rank(G: Floats) -> int:
    """The rank, whatever the units of the measurements."""
    lengths = np.linalg.norm(G, axis=1)
    directions = G[lengths > 0] / lengths[lengths > 0, None]
    return int(np.sum(np.linalg.svd(directions, compute_uv=False) > RANK_TOLERANCE))


def check_criterion(criterion: str) -> None:
    if criterion not in get_args(Criterion):
        raise BadInput(f'criterion: expected "average" or "worst", found {criterion!r}')
