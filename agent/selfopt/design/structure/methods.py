"""The combination H of each method, and its local loss. Plain linear algebra.

Throughout, Gy is measurements × inputs, F is measurements × anything and holds how the
measurements' optimal values vary, and w is each measurement's static error. Every H has H Gy = I.
"""

import numpy as np
from scipy.linalg import qr, solve_triangular

from selfopt.core.kernel import Array
from selfopt.design.study.schema import Criterion

# Relative size below which a direction in F is the noise of the finite differences.
_NEGLIGIBLE = 1e-6


class Singular(Exception):
    """No combination of these measurements does what the method asks and also has H Gy = I."""


def matrix_power(Juu: Array, exponent: float) -> Array:
    eigenvalues, vectors = np.linalg.eigh(Juu)
    return np.asarray(vectors * eigenvalues**exponent @ vectors.T)


def optimal_variation(optima: Array, probability: Array) -> tuple[Array, Array]:
    """gSOC's F and the mean optimum, from scenarios × measurements (Ye, Cao and Yuan, 2015)."""
    share = probability / probability.sum()
    mean = share @ optima
    F = ((optima - mean) * np.sqrt(share)[:, None]).T
    if F.shape[1] > F.shape[0]:
        F = np.asarray(np.linalg.qr(F.T, mode="r")).T  # the same F Fᵀ from fewer columns
    return F, mean


def least_loss(Gy: Array, F: Array, w: Array) -> Array:
    """The H with the least average and worst-case loss: the exact local method, and gSOC.

    Works on a triangular factor, as forming F Fᵀ + diag(w²) would lose a small w.
    """
    R = qr(np.vstack([(F / w[:, None]).T, np.eye(len(w))]), mode="r")[0][: len(w)]
    B = solve_triangular(R, Gy / w[:, None], trans="T")
    Q, _ = np.linalg.qr(B)
    return _unit_gain(solve_triangular(R, Q).T / w, Gy)


def nullspace(Gy: Array, F: Array, w: Array) -> Array:
    """Of all H with H F = 0, the one that passes the least sensor error."""
    # Rank is judged in units of each measurement's own movement, which errors would distort.
    size = np.linalg.norm(np.hstack([F, _unit_columns(Gy / w[:, None]) * w[:, None]]), axis=1)
    size = np.where(size > 0, size, 1.0)[:, None]
    U, singular, _ = np.linalg.svd(_unit_columns(F / size))
    blind = U[:, int((singular > _NEGLIGIBLE).sum()) :].T
    seen = np.linalg.svd(blind @ _unit_columns(Gy / size), compute_uv=False)
    if (seen > _NEGLIGIBLE).sum() < Gy.shape[1]:
        raise Singular
    basis = np.linalg.qr((blind / size.T * w).T)[0].T / w
    return _unit_gain(np.linalg.qr(basis @ Gy)[0].T @ basis, Gy)


def extended_nullspace(Gy: Array, Gyd: Array, Juu: Array, Jud: Array, w: Array) -> Array:
    """Cancels disturbances first and sensor error second (Alstad, Skogestad and Hori, 2009)."""
    gains = np.hstack([Gy, Gyd]) / w[:, None]
    H = np.hstack([Juu, Jud]) @ np.linalg.pinv(gains, rcond=1e-10) / w
    size = np.sqrt(np.diag(Juu))
    if np.linalg.svd(H @ Gy / np.outer(size, size), compute_uv=False)[-1] < 1e-9:
        raise Singular
    return _unit_gain(H, Gy)


def local_loss(H: Array, Juu: Array, F: Array, w: Array, criterion: Criterion) -> float:
    Z = matrix_power(Juu, 0.5) @ np.hstack([H @ F, H * w])
    return float(np.linalg.norm(Z, "fro" if criterion == "average" else 2) ** 2 / 2)


def bias_losses(H: Array, Juu: Array, w: Array) -> Array:
    """The loss when one sensor alone is off by its error, for each sensor."""
    return np.asarray(np.einsum("ik,ij,jk->k", H, Juu, H) * w**2 / 2)


def _unit_gain(H: Array, Gy: Array) -> Array:
    return np.asarray(np.linalg.solve(H @ Gy, H), dtype=float)


def _unit_columns(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=0)
    return np.asarray(matrix / np.where(lengths > 0, lengths, 1.0))
