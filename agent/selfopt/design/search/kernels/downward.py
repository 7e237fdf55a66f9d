"""The bound from taking every free candidate: one more measurement never hurts."""

from selfopt.design.search.kernels.algebra import (
    add_squares,
    combine_rows,
    dot,
    factor,
    invert_lower,
    solve_lower,
)
from selfopt.design.search.kernels.compiled import kernel
from selfopt.design.search.kernels.nodes import REQUIRE
from selfopt.design.search.kernels.state import EPSILON, Floats, Scratch, SubsetProblem


@kernel
def form_information(
    problem: SubsetProblem, X: Floats, N: Floats, z: Floats, c: int, row: Floats, A: Floats
) -> None:
    """The lower triangle of A(z). Its diagonal is raised by more than rounding can take away."""
    r, p = problem.r, problem.r + problem.nu
    for k in range(p):
        for j in range(c):
            row[j] = z[j] * X[k, j]
        for l in range(k + 1):
            A[k, l] = dot(row, X[l], c) + (N[k - r, l - r] if l >= r else 1.0 if l == k else 0.0)
        A[k, k] *= 1 + 16 * p * EPSILON


@kernel
def bound_downward(
    problem: SubsetProblem, X: Floats, N: Floats, c: int, T: float, keys: Floats, scratch: Scratch
) -> bool:
    """Whether the node can beat T.

    If so, `keys` holds the harm of losing each candidate, or REQUIRE where that is too much.
    """
    r, nu, p, L, Y = problem.r, problem.nu, problem.r + problem.nu, scratch.A, scratch.Y
    row, remainder = scratch.vectors[0], scratch.vectors[1]
    for j in range(c):
        remainder[j], keys[j] = 1 + 4 * p * EPSILON, 0.0  # also the weights z: all are in
    form_information(problem, X, N, remainder, c, row, L)
    if problem.worst:
        for k in range(r, p):
            L[k, k] -= 1 / T
    if factor(L, p, row) != 0:
        return False
    trace = invert_lower(L, r, nu, scratch.B)
    if not problem.worst and trace > T:
        return False
    solve_lower(L, p, X, c, Y)
    for k in range(p):
        add_squares(remainder, -1.0, Y[k], c)  # 1 − x_jᵀ A⁻¹ x_j: below 0, A needs x_j
    for a in range(nu):
        combine_rows(scratch.B[a], Y[r:], nu, c, row)
        add_squares(keys, 1.0, row, c)
    for j in range(c):
        keys[j] /= max(remainder[j], EPSILON)  # the rise of the trace without j
        if remainder[j] < 0 or (not problem.worst and trace + keys[j] > T):
            keys[j] = REQUIRE
    return True
