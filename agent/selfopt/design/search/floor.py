"""A loss that no subset of a size can beat, for a search that was cut short.

It is the bound of `kernels/relaxation.py` for all candidates at once, taken to convergence. Every
step gives a true bound, however far its weights z are from the best.
"""

import numpy as np

from selfopt.design.search.kernels.state import Floats, SubsetProblem

STEPS = 300


def least_possible_loss(problem: SubsetProblem, forced: int) -> float:
    """The last `forced` columns of the problem are in every subset."""
    X, r, nu = problem.X, problem.r, problem.nu
    free, places = X.shape[1] - forced, problem.size - forced
    z = np.r_[np.full(free, places / free), np.ones(forced)]
    prior = np.eye(r, r + nu)
    cost = 0.0
    for step in range(STEPS):
        # A = RᵀR, so that tiny errors do not have their conditioning squared.
        R_inverse = np.linalg.inv(np.linalg.qr(np.vstack([prior, (X * np.sqrt(z)).T]), mode="r"))
        Λ = R_inverse @ R_inverse[r:].T
        if problem.worst:
            Λ = _weakest_directions(Λ, r)
        scores = np.sum((Λ.T @ X) ** 2, axis=0)
        chosen = np.r_[np.argsort(-scores[:free])[:places], free : free + forced]
        gain = np.sum(Λ[r:] ** 2) if problem.worst else np.trace(Λ[r:]) ** 2
        cost = max(cost, gain / (np.sum(Λ[:r] ** 2) + scores[chosen].sum()))
        pace = 2 / (step + 3)  # Frank–Wolfe
        z *= 1 - pace
        z[chosen] += pace
    return float(cost / 2)


def _weakest_directions(Λ: Floats, r: int) -> Floats:
    """The worst case is set by N's least eigenvalues, so the others get little weight."""
    spreads, axes = np.linalg.eigh(Λ[r:])
    return np.asarray(Λ @ axes * (spreads / spreads[-1]) ** 2)
