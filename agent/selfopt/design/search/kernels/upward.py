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
    Integers,
    Records,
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
def screen(
    problem: SubsetProblem, X: Floats, free: Records, c: int, m: int, spare: int, scratch: Scratch
) -> int:
    """With one or two places to spare, mark the candidates that cannot lead a branch.

    This looks up to three levels ahead at a few operations a subset, and is what is left when
    the noise is tiny and no bound works. Returns how many it marked.
    """
    r, nu, K, Y = problem.r, problem.nu, scratch.K, scratch.Y
    weights, rest = scratch.vectors[0], scratch.vectors[1]
    signs, diagonal = scratch.vectors[SIGNS], scratch.vectors[DIAGONAL]
    marked = 0
    for i in range(c):
        for k in range(r):
            weights[k] = X[k, i]
        combine_rows(weights, X, r, i, K[i])
        for a in range(nu):
            weight = signs[a] * Y[a, i]
            for j in range(i):
                K[i, j] += weight * Y[a, j]
        if i >= m - 1 and diagonal[i] > 0:
            scale = 1 / diagonal[i]
            for j in range(i):
                rest[j] = diagonal[j] - K[i, j] * K[i, j] * scale
            if not (
                _has_lifters(K, i, scale, rest, m - 1, scratch.order)
                if spare == 1
                else _has_triples(K, i, scale, rest, m)
            ):
                free[i]["may_lead"] = 0
                marked += 1
    return marked


@kernel
def _has_lifters(K: Floats, i: int, scale: float, rest: Floats, m: int, lifters: Integers) -> bool:
    """With the spare place spent on i, what is left of K must be negative definite on the other m
    members. Whether enough candidates before i pass that test, alone and in pairs."""
    count = 0
    for j in range(i):
        count += rest[j] <= 0
    if count < m or m < 2:
        return count >= m
    count = 0
    for j in range(i):
        if rest[j] <= 0:
            partners, step = 0, K[i, j] * scale
            for k in lifters[:count]:
                entry = K[j, k] - step * K[i, k]
                partners += entry * entry <= rest[j] * rest[k]
            if partners >= m - 1:
                return True
            lifters[count] = j
            count += 1
    return False


@kernel
def _has_triples(K: Floats, i: int, scale: float, rest: Floats, m: int) -> bool:
    """Whether some j < i has m − 2 partners k < j with K's block (i, j, k) not definite."""
    for j in range(max(m - 2, 0), i):
        pivot, step, partners = rest[j], K[i, j] * scale, 0
        for k in range(j):
            entry = K[j, k] - step * K[i, k]
            partners += entry * entry >= pivot * rest[k]
        if pivot <= 0 or partners >= m - 2:
            return True
    return False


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
