"""Looking up to three levels ahead, at a few operations a subset.

It uses the matrix K of `upward.py`, and is what is left when the noise is tiny and no bound works.
A good subset's scores must also add up to what the last relaxation found. Candidates stand in the
order of their scores, so that leaves only the last few to look at.
"""

import numpy as np

from selfopt.design.search.kernels.algebra import combine_rows
from selfopt.design.search.kernels.compiled import kernel, part
from selfopt.design.search.kernels.nodes import first_leader
from selfopt.design.search.kernels.state import (
    DIAGONAL,
    SIGNS,
    Floats,
    Records,
    Scratch,
    SubsetProblem,
)

# The row of Scratch.vectors with what is left of K's diagonal once the leader is a member.
REST = 1


@kernel
def screen(
    problem: SubsetProblem,
    X: Floats,
    node: Records,
    free: Records,
    m: int,
    spare: int,
    scratch: Scratch,
) -> float:
    """With one or two places to spare, mark the candidates that cannot lead a branch.

    Returns their share of those whose scores would have let them lead.
    """
    c, K = node["count"], scratch.K
    diagonal, rest = scratch.vectors[DIAGONAL], scratch.vectors[REST]
    first, marked = first_leader(free, c, m, node["needed"]), 0
    for k in range(problem.r):  # F goes below L⁻¹ G, so that a row of K is one combination of rows
        for j in range(c):
            scratch.Y[problem.nu + k, j] = X[k, j]
    # A leader's few lifters have their rows made on demand. Triples need nearly all.
    lowest = first
    if spare == 2:
        second = first_leader(free, c - 1, m - 1, node["needed"] - free[c - 1]["score"])
        lowest = min(first, second)
    for j in range(lowest):
        K[j, j] = 0
    _fill_rows(problem.nu, lowest, c, scratch)
    for i in range(first, c):
        if diagonal[i] > 0:
            scale, needed = 1 / diagonal[i], node["needed"] - free[i]["score"]
            for j in range(i):
                rest[j] = diagonal[j] - K[i, j] * K[i, j] * scale
            if not (
                _has_lifters(problem.nu, free, i, m - 1, needed, scratch)
                if spare == 1
                else _has_triples(free, i, m - 1, needed, scratch)
            ):
                free[i]["may_lead"] = 0
                marked += 1
    return marked / (c - first) if first < c else 1.0


@kernel
def _fill_rows(nu: int, first: int, end: int, scratch: Scratch) -> None:
    """These rows of K, left of the diagonal. A 1 on the diagonal says that a row is there."""
    Y, weights = scratch.Y, scratch.vectors[0]
    for i in range(first, end):
        for k in range(len(Y)):
            weights[k] = scratch.vectors[SIGNS, k] * Y[k, i] if k < nu else Y[k, i]
        combine_rows(weights, Y, len(Y), i, scratch.K[i])
        scratch.K[i, i] = 1


@part
def _has_lifters(nu: int, free: Records, i: int, m: int, needed: float, scratch: Scratch) -> bool:
    """With the spare place spent on i, what is left of K must be negative definite on the other m
    members. Whether enough candidates before i pass that test, alone and in pairs."""
    K, rest, lifters, count = scratch.K, scratch.vectors[REST], scratch.order, 0
    scale = 1 / scratch.vectors[DIAGONAL, i]
    for j in range(i):
        count += rest[j] <= 0
    if count < m:
        return False
    count = 0
    for j in range(i):  # with no branch, which the processor could not predict
        lifters[count] = j
        count += rest[j] <= 0
    for place in range(count - 1, m - 2, -1):
        j, least_score = lifters[place], needed
        for before in range(place - m + 2, place + 1):
            least_score -= free[lifters[before]]["score"]
        if free[lifters[place - m + 1]]["score"] < least_score:
            break
        if not K[j, j]:
            _fill_rows(nu, j, j + 1, scratch)
        partners, step = 0, K[i, j] * scale
        for before in range(place - 1, -1, -1):
            k = np.uint64(lifters[before])  # unsigned, it needs no test for counting from the end
            if free[k]["score"] < least_score:
                break
            entry = K[j, k] - step * K[i, k]
            partners += entry * entry <= rest[j] * rest[k]
        if partners >= m - 1:
            return True
    return False


@part
def _has_triples(free: Records, i: int, m: int, needed: float, scratch: Scratch) -> bool:
    """Whether some j < i has m − 1 partners k < j with K's block (i, j, k) not definite."""
    K, rest, scale = scratch.K, scratch.vectors[REST], 1 / scratch.vectors[DIAGONAL, i]
    for j in range(first_leader(free, i, m, needed), i):
        if rest[j] <= 0:
            return True
        pivot, step, partners = rest[j], K[i, j] * scale, 0
        for k in range(j):
            entry = K[j, k] - step * K[i, k]
            partners += entry * entry >= pivot * rest[k]
        if partners >= m - 1:
            return True
    return False
