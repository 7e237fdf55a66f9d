"""The bound from fractional selections: the one rule that uses the size limit high in the tree.

Take any matrix Λ = (Λd, Λu) with A's rows and nu columns, and give each candidate the score
s_j = ‖Λᵀ x_j‖². By Cauchy–Schwarz a completion S costs at least

    gain / (‖Λd‖² + tr(Λuᵀ N Λu) + Σ_S s_j),

where the gain is (tr Λu)² on average and ‖Λu‖² at worst. A poor Λ weakens the bound but cannot make
it wrong. The best is the last nu columns of A(z)⁻¹ at the best z with 0 ≤ z ≤ 1 and Σz = m, which
pairwise Frank–Wolfe steps approach from the parent's z.
"""

import math

from selfopt.design.search.kernels.algebra import (
    WHOLE,
    add_squares,
    combine_rows,
    dot,
    factor,
    invert_lower,
    rounding_margin,
)
from selfopt.design.search.kernels.compiled import kernel, part
from selfopt.design.search.kernels.downward import form_information
from selfopt.design.search.kernels.nodes import DROP, REQUIRE, sort_order
from selfopt.design.search.kernels.state import Floats, Records, Scratch, SubsetProblem

# A few steps pay even where the bound must fail, since they pick the candidate to branch on.
MIN_STEPS, MAX_STEPS = 4, 16
# Among many candidates further steps pay, as sharper scores narrow the screen.
CANDIDATES_PER_STEP = 64
# For the worst case, shares of 1/T to take off N, so that its weakest directions dominate Λ.
SHIFTS = (0.97, 0.85, 0.5, 0.0)


@part
def relax(
    problem: SubsetProblem,
    X: Floats,
    N: Floats,
    free: Records,
    c: int,
    m: int,
    T: float,
    scores: Floats,
    scratch: Scratch,
) -> float:
    """Give the candidates new weights and scores. Returns what a good subset's scores add up to:
    infinity if there is no such subset, minus infinity if nothing is known."""
    r, nu, p, inverse = problem.r, problem.nu, problem.r + problem.nu, scratch.A
    z, row = scratch.vectors[3], scratch.vectors[0]
    _inherit_weights(free, c, m, z)
    if not _invert_information(problem, X, N, z, c, T, scratch):
        return -math.inf
    needed = -math.inf
    for step in range(MAX_STEPS + 1):
        for j in range(c):
            scores[j] = 0.0
        for a in range(nu):
            combine_rows(inverse[r + a], X, p, c, row)
            add_squares(scores, 1.0, row, c)
        needed = _needed_score(problem, inverse[r:], N, T)
        gainer, loser = _steepest_pair(scores, z, c)
        if gainer < 0 or loser < 0:
            break
        # For any level, this is at least the sum of the m highest scores.
        level = (scores[gainer] + scores[loser]) / 2
        ceiling = m * level
        for j in range(c):
            ceiling += max(scores[j] - level, 0.0)
        if ceiling < needed:
            return math.inf
        enough = step >= MIN_STEPS + c // CANDIDATES_PER_STEP
        hopeless = enough and dot(z, scores, c) > needed  # this z already beats T
        if hopeless or step == MAX_STEPS or scores[gainer] <= scores[loser]:
            break
        _move_weight(problem, X, z, gainer, loser, scratch)
    if not abs(needed + dot(z, scores, c)) < math.inf:
        return -math.inf
    for j in range(c):
        free[j]["z"], free[j]["score"] = z[j], scores[j]
    return needed


@kernel
def mark_by_score(scores: Floats, c: int, m: int, needed: float, scratch: Scratch) -> bool:
    """Whether m scores can reach `needed`. If so, turn into DROP those too low to take part, and
    into REQUIRE those too high to spare. Leaves their order in `scratch.order`."""
    order = scratch.order
    sort_order(scores, c, order)
    slack = -needed
    for j in range(c - m, c):
        slack += scores[order[j]]
    last_in, first_out = scores[order[c - m]], scores[order[c - m - 1]]
    for j in range(c):
        if last_in - scores[j] > slack:
            scores[j] = DROP
        elif scores[j] - first_out > slack:
            scores[j] = REQUIRE
    return slack >= 0


@kernel
def _inherit_weights(free: Records, c: int, m: int, z: Floats) -> None:
    """The last weights, made to add up to m in favour of the most promising candidates."""
    missing = float(m)
    for j in range(c - 1, -1, -1):
        z[j] = min(free[j]["z"], missing)
        missing -= z[j]
    for j in range(c - 1, -1, -1):
        added = min(1 - z[j], missing)
        z[j] += added
        missing -= added


@part
def _invert_information(
    problem: SubsetProblem, X: Floats, N: Floats, z: Floats, c: int, T: float, scratch: Scratch
) -> bool:
    """Put the inverse of A(z), shifted for the worst case, in scratch.A."""
    r, p, A, B = problem.r, problem.r + problem.nu, scratch.A, scratch.B
    form_information(problem, X, N, z, c, scratch.vectors[0], B)
    for shift in SHIFTS:
        for k in range(p):
            for l in range(k + 1):
                A[k, l] = B[k, l]
            if problem.worst and k >= r:
                A[k, k] -= shift / T
        if factor(A, p, scratch.vectors[0]) == 0:
            invert_lower(A, WHOLE, p, B)
            for k in range(p):
                for l in range(k + 1):
                    A[k, l] = A[l, k] = dot(B[k, k:], B[l, k:], p - k)
            return True
    return False


@kernel
def _needed_score(problem: SubsetProblem, Λt: Floats, N: Floats, T: float) -> float:
    r, nu = problem.r, problem.nu
    fixed = trace = squares = 0.0
    for a in range(nu):
        Λu = Λt[a, r:]
        fixed += dot(Λt[a], Λt[a], r)
        trace += Λu[a]
        for b in range(nu):
            squares += Λu[b] ** 2
            fixed += Λu[b] * dot(N[b], Λu, nu)
    gain = squares if problem.worst else trace**2
    return gain / T * (1 - 1e-12) - fixed - rounding_margin(N) * squares


@kernel
def _steepest_pair(scores: Floats, z: Floats, c: int) -> tuple[int, int]:
    """The highest score that can gain weight and the lowest that can lose it, or −1."""
    gainer, loser, highest, lowest = -1, -1, -math.inf, math.inf
    for j in range(c):
        if z[j] < 1 and scores[j] > highest:
            gainer, highest = j, scores[j]
        if z[j] > 0 and scores[j] < lowest:
            loser, lowest = j, scores[j]
    return gainer, loser


@kernel
def _move_weight(
    problem: SubsetProblem, X: Floats, z: Floats, i: int, j: int, scratch: Scratch
) -> None:
    """Move the best amount δ from candidate j to i, and update the inverse.

    The trace falls by δ (a + δ b) / (1 + δ d − δ² e), whose peak is the root of a quadratic.
    """
    r, p, inverse = problem.r, problem.r + problem.nu, scratch.A
    xi, xj, ui, uj = scratch.vectors[0], scratch.vectors[1], scratch.Y[0], scratch.vectors[4]
    for k in range(p):
        xi[k], xj[k] = X[k, i], X[k, j]
    # u = A⁻¹ x, h = xᵀ u and s = uᵀ u over the gain rows, in one loop as each is slow to start.
    hi = hj = hij = si = sj = sij = 0.0
    for k in range(p):
        uik = ujk = 0.0
        for l in range(p):
            uik, ujk = uik + inverse[k, l] * xi[l], ujk + inverse[k, l] * xj[l]
        ui[k], uj[k] = uik, ujk
        hi, hj, hij = hi + xi[k] * uik, hj + xj[k] * ujk, hij + xi[k] * ujk
        if k >= r:
            si, sj, sij = si + uik * uik, sj + ujk * ujk, sij + uik * ujk
    a, b, d, e = si - sj, 2 * hij * sij - hj * si - hi * sj, hi - hj, hi * hj - hij**2
    divisor = math.sqrt(max(b * b - a * (a * e + b * d), 0.0)) - b
    δ = min(1 - z[i], z[j])
    if 0 < a < δ * divisor:
        δ = a / divisor
    z[i], z[j] = z[i] + δ, z[j] - δ
    scale = δ / (1 + δ * d - δ * δ * e)
    for k in range(p):
        of_ui = -scale * ((1 - δ * hj) * ui[k] + δ * hij * uj[k])
        of_uj = scale * ((1 + δ * hi) * uj[k] - δ * hij * ui[k])
        for l in range(p):
            inverse[k, l] += of_ui * ui[l] + of_uj * uj[l]
