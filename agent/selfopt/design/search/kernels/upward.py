"""Rules that look at the fixed members and the few places left.

Either cost is below T only if every eigenvalue of N is above β = 1/T. Suppose that q of them are
not, and let K = I + FᵀF + Gᵀ (N − βI)⁻¹ G over the free candidates. Adding a set S lifts as many
eigenvalues past β as K[S, S] has negative ones. With m places there are m − q to spare, so no
m − q + 1 members of a good S have a positive definite block of K.
"""

from selfopt.design.search.kernels.algebra import (
    SINGULAR,
    WHOLE,
    add_squares,
    combine_rows,
    factor,
    invert_lower,
    rounding_margin,
    solve_lower,
)
from selfopt.design.search.kernels.compiled import kernel
from selfopt.design.search.kernels.state import (
    DIAGONAL,
    EPSILON,
    SIGNS,
    Floats,
    Scratch,
    SubsetProblem,
)

UNKNOWN = -1


@kernel
def count_weak_directions(
    problem: SubsetProblem, X: Floats, N: Floats, c: int, T: float, scratch: Scratch
) -> int:
    """Returns q, or UNKNOWN where rounding could hide it.

    Leaves K's diagonal, lowered by more than any rounding in K, and Y = L⁻¹ G, where
    N − βI = L diag(signs) Lᵀ.
    """
    r, nu, L, Y = problem.r, problem.nu, scratch.A, scratch.Y
    signs, diagonal = scratch.vectors[SIGNS], scratch.vectors[DIAGONAL]
    margin = 8 * rounding_margin(N) + 1e-11 / T
    _shift(N, margin - 1 / T, L)
    weak = factor(L, nu, signs)
    growth = 0.0  # a small pivot makes the factors large, and their rounding errors with them
    for a in range(nu):
        for b in range(a + 1):
            growth += L[a, b] ** 2
    if weak == SINGULAR or not 2 * EPSILON * growth < margin:
        return UNKNOWN
    solve_lower(L, nu, X[r:], c, Y)
    rounding = 16 * (r + nu) * EPSILON
    for j in range(c):
        diagonal[j] = 1 - rounding
    for k in range(r):
        add_squares(diagonal, 1 - rounding, X[k], c)
    for a in range(nu):
        add_squares(diagonal, signs[a] - rounding, Y[a], c)
    return weak


@kernel
def last_place_averages(
    problem: SubsetProblem, X: Floats, N: Floats, c: int, T: float, costs: Floats, scratch: Scratch
) -> None:
    """A close lower bound on the average cost with each candidate as the last member."""
    r, nu, L, Y = problem.r, problem.nu, scratch.A, scratch.Y
    row, v = scratch.vectors[0], scratch.vectors[1]
    # N may be singular with one member to go. The shift only lowers the bound, and by little.
    _shift(N, rounding_margin(N) + 1e-6 / T, L)
    regular = factor(L, nu, row) == 0
    trace = invert_lower(L, WHOLE, nu, scratch.B)
    solve_lower(L, nu, X[r:], c, Y)
    for j in range(c):
        v[j], costs[j] = 1.0, 0.0
    for k in range(r):
        add_squares(v, 1.0, X[k], c)
    for a in range(nu):
        add_squares(v, 1.0, Y[a], c)
        combine_rows(scratch.B[a], Y, nu, c, row)
        add_squares(costs, 1.0, row, c)
    for j in range(c):
        costs[j] = trace * (1 - 1e-12) - costs[j] / v[j] if regular else 0.0


@kernel
def _shift(N: Floats, shift: float, out: Floats) -> None:
    for a in range(len(N)):
        for b in range(a):
            out[a, b] = N[a, b]
        out[a, a] = N[a, a] + shift
