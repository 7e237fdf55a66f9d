"""Small dense algebra in place, on the leading part of arrays made once."""

import math
from typing import cast

import numpy as np

from selfopt.design.search.kernels.compiled import kernel
from selfopt.design.search.kernels.state import EPSILON, Floats

SINGULAR = -1
# The first row of a whole matrix. For a plain 0, numba would compile the callee a second time.
WHOLE = cast(int, np.int64(0))
MAX_JACOBI_SWEEPS = 40


@kernel
def add_multiple(target: Floats, factor: float, source: Floats, count: int) -> None:
    for j in range(count):
        target[j] += factor * source[j]


@kernel
def dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += a[j] * b[j]
    return total


@kernel
def combine_rows(weights: Floats, X: Floats, rows: int, count: int, out: Floats) -> None:
    """out = Σ weights[k] X[k]. Three rows a pass, since starting a short loop is half its cost."""
    for j in range(count):
        out[j] = 0.0
    for k in range(0, rows - 2, 3):
        a, b, c = weights[k], weights[k + 1], weights[k + 2]
        for j in range(count):
            out[j] += a * X[k, j] + b * X[k + 1, j] + c * X[k + 2, j]
    for k in range(rows - rows % 3, rows):
        add_multiple(out, weights[k], X[k], count)


@kernel
def add_squares(target: Floats, factor: float, source: Floats, count: int) -> None:
    for j in range(count):
        target[j] += factor * source[j] * source[j]


@kernel
def rounding_margin(N: Floats) -> float:
    """More than rounding can have moved any eigenvalue of N."""
    trace = 0.0
    for a in range(len(N)):
        trace += N[a, a]
    return 32 * len(N) * EPSILON * trace


@kernel
def factor(A: Floats, size: int, signs: Floats) -> int:
    """Overwrite the lower triangle with L, where A = L diag(signs) Lᵀ and each sign is ±1.

    Returns the number of negative eigenvalues, or SINGULAR.
    """
    negatives = 0
    for k in range(size):
        pivot = A[k, k]
        if not abs(pivot) > 0:
            return SINGULAR
        signs[k] = math.copysign(1.0, pivot)
        negatives += pivot < 0
        A[k, k] = math.sqrt(abs(pivot))
        scale = signs[k] / A[k, k]
        for i in range(k + 1, size):
            A[i, k] *= scale
            step = signs[k] * A[i, k]
            for l in range(k + 1, i + 1):
                A[i, l] -= step * A[l, k]
    return negatives


@kernel
def solve_lower(L: Floats, size: int, X: Floats, count: int, Y: Floats) -> None:
    """Y = L⁻¹ X."""
    for k in range(size):
        combine_rows(L[k], Y, k, count, Y[k])
        scale = 1 / L[k, k]
        for j in range(count):
            Y[k, j] = (X[k, j] - Y[k, j]) * scale


@kernel
def invert_lower(L: Floats, first: int, size: int, out: Floats) -> float:
    """Put in `out` the transposed inverse of the block of L that starts at (first, first).

    Returns its squared Frobenius norm.
    """
    total = 0.0
    for k in range(size):
        scale = 1 / L[first + k, first + k]
        for a in range(size):
            if a < k:
                out[a, k] = -scale * dot(L[first + k, first + a :], out[a, a:], k - a)
            else:
                out[a, k] = scale if a == k else 0.0
            total += out[a, k] ** 2
    return total


@kernel
def largest_squared_singular_value(B: Floats, size: int) -> float:
    """By one-sided Jacobi rotations, which destroy B."""
    for _ in range(MAX_JACOBI_SWEEPS):
        orthogonal = True
        for a in range(size):
            for b in range(a):
                aa, bb, ab = dot(B[a], B[a], size), dot(B[b], B[b], size), dot(B[a], B[b], size)
                if abs(ab) > 1e-14 * (aa + bb):
                    orthogonal = False
                    ratio = (bb - aa) / (2 * ab)
                    tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio**2))
                    cosine = 1 / math.sqrt(1 + tangent**2)
                    rotate(B[a], B[b], cosine, -cosine * tangent, size)
        if orthogonal:
            break
    largest = 0.0
    for a in range(size):
        largest = max(largest, dot(B[a], B[a], size))
    return largest


@kernel
def rotate(a: Floats, b: Floats, cosine: float, sine: float, count: int) -> None:
    for j in range(count):
        a[j], b[j] = cosine * a[j] + sine * b[j], cosine * b[j] - sine * a[j]
