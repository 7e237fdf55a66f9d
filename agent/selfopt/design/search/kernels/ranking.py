"""Scoring a complete subset afresh, and keeping the best."""

import math

from selfopt.design.search.kernels.algebra import (
    WHOLE,
    dot,
    invert_lower,
    largest_squared_singular_value,
    rotate,
)
from selfopt.design.search.kernels.compiled import kernel, part
from selfopt.design.search.kernels.state import (
    RANK_TOLERANCE,
    Floats,
    Integers,
    Ranking,
    Scratch,
    SubsetProblem,
)

# A subset has to win by this share. Ties, of which redundant sensors make very many, are pruned.
TIE = 1e-10


@kernel
def cost_to_beat(ranking: Ranking) -> float:
    return float(ranking.costs[-1] * (1 - TIE))


@part
def offer(problem: SubsetProblem, members: Integers, ranking: Ranking, scratch: Scratch) -> None:
    """Enter a subset in the ranking, if it belongs there and is not there yet."""
    subset, costs, subsets = scratch.order, ranking.costs, ranking.subsets
    for i in range(problem.size):  # sorted, so that one subset always gets the very same cost
        place = 0
        for j in range(problem.size):
            place += members[j] < members[i]
        subset[place] = members[i]
    cost = _cost(problem, subset, scratch)
    if not cost < cost_to_beat(ranking) or not _has_full_rank(problem, subset, scratch):
        return
    place = len(costs) - 1
    while place > 0 and costs[place - 1] >= cost:
        place -= 1
        shared = 0
        for i in range(problem.size):
            shared += subsets[place, i] == subset[i]
        if shared == problem.size:
            return
    for row in range(len(costs) - 1, place - 1, -1):
        costs[row] = costs[row - 1] if row > place else cost
        for i in range(problem.size):
            subsets[row, i] = subsets[row - 1, i] if row > place else subset[i]


@kernel
def _cost(problem: SubsetProblem, subset: Integers, scratch: Scratch) -> float:
    """By QR of the members' rows under [I, 0], which does not square the condition number."""
    p, R, row = problem.r + problem.nu, scratch.A, scratch.vectors[0]
    for k in range(p):
        for l in range(p):
            R[k, l] = k == l and k < problem.r
    for i in range(problem.size):
        for k in range(p):
            row[k] = problem.X[k, subset[i]]
        _add_row(R, row, p)
    average = invert_lower(R, problem.r, problem.nu, scratch.B)
    if problem.worst and average < math.inf:
        return largest_squared_singular_value(scratch.B, problem.nu)
    return average


@kernel
def _has_full_rank(problem: SubsetProblem, subset: Integers, scratch: Scratch) -> bool:
    """Of the gains, whatever the units of the measurements."""
    nu, R, row = problem.nu, scratch.A, scratch.vectors[0]
    for k in range(nu):
        for l in range(nu):
            R[k, l] = 0.0
    for i in range(problem.size):
        for k in range(nu):
            row[k] = problem.X[problem.r + k, subset[i]]
        length = math.sqrt(dot(row, row, nu))
        if length > 0:
            for k in range(nu):
                row[k] /= length
            _add_row(R, row, nu)
    return invert_lower(R, WHOLE, nu, scratch.B) < RANK_TOLERANCE**-2


@kernel
def _add_row(R: Floats, row: Floats, size: int) -> None:
    """Givens update of a triangular factor. R is kept in the upper triangle, Rᵀ in the lower."""
    for k in range(size):
        if row[k] != 0:
            length = math.sqrt(R[k, k] ** 2 + row[k] ** 2)
            rotate(R[k, k:], row[k:], R[k, k] / length, row[k] / length, size - k)
            for l in range(k + 1, size):
                R[l, k] = R[k, l]
