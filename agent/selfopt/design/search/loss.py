"""The loss of the best combination of a given subset, computed without squaring the data."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

Criterion = Literal["average", "worst"]


def subset_loss(
    G: ArrayLike,
    F: ArrayLike,
    w: ArrayLike,
    subset: Sequence[int],
    criterion: Criterion = "average",
) -> float:
    rows = list(subset)
    G, F = np.asarray(G, float)[rows], np.asarray(F, float)[rows]
    r, nu = F.shape[1], G.shape[1]
    if len(rows) < nu or np.linalg.matrix_rank(G / np.asarray(w)[rows, None]) < nu:
        return np.inf
    stacked = np.vstack([np.hstack([F, G]) / np.asarray(w)[rows, None], np.eye(r, r + nu)])
    sigma = np.linalg.svd(np.linalg.qr(stacked, mode="r")[r:, r:], compute_uv=False)
    return float(0.5 * (np.sum(sigma**-2.0) if criterion == "average" else sigma[-1] ** -2.0))
