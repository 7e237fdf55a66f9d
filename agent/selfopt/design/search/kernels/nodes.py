"""Making nodes and arranging their candidates."""

import math

from selfopt.design.search.kernels.algebra import combine_rows, dot
from selfopt.design.search.kernels.compiled import kernel
from selfopt.design.search.kernels.state import (
    Floats,
    Integers,
    Records,
    Scratch,
    SubsetProblem,
    Tree,
)

DROP, REQUIRE = -math.inf, math.inf  # keys for `arrange`


@kernel
def branch(problem: SubsetProblem, tree: Tree, depth: int, scratch: Scratch) -> None:
    """Make the child that has the node's last candidate; the node goes on without it.

    The child's columns are what a Householder reflection leaves of them once the new member's
    disturbances are accounted for. Nothing is ever undone, so errors do not build up.
    """
    r, nu, X, child_X = problem.r, problem.nu, tree.X[depth], tree.X[depth + 1]
    node, child = tree.nodes[depth], tree.nodes[depth + 1]
    c = node["count"] - 1
    x, overlap = scratch.vectors[0], scratch.vectors[1]
    for k in range(r + nu):
        x[k] = X[k, c]
    v = 1 + dot(x, x, r)
    combine_rows(x, X, r, c, overlap)
    f_scale, g_scale = 1 / (v + math.sqrt(v)), 1 / v
    for k in range(r + nu):
        step = x[k] * (f_scale if k < r else g_scale)
        for j in range(c):
            child_X[k, j] = X[k, j] - step * overlap[j]
    for a in range(nu):
        for b in range(nu):
            tree.N[depth + 1, a, b] = tree.N[depth, a, b] + x[r + a] * g_scale * x[r + b]
    for j in range(c):
        tree.free[depth + 1, j] = tree.free[depth, j]
        tree.free[depth + 1, j]["may_lead"] = 1

    member = tree.free[depth, c]
    tree.members[depth] = member["column"]
    child["count"], child["required"], child["fresh"] = c, max(node["required"] - 1, 0), 1
    child["screened"] = 0
    child["needed"] = node["needed"] - member["score"]
    node["count"] = 0 if node["required"] else c


@kernel
def last_scores(free: Records, count: int, m: int) -> float:
    """The most that m of the first `count` candidates can score, as they stand in that order."""
    total = 0.0
    for j in range(count - m, count):
        total += free[j]["score"]
    return total


@kernel
def first_leader(free: Records, count: int, m: int, needed: float) -> int:
    """The first candidate that can score `needed` with m − 1 of those before it, or `count`."""
    if needed == -math.inf:
        return m - 1
    while count >= m and not last_scores(free, count, m) < needed:
        count -= 1
    return count


@kernel
def sort_order(keys: Floats, count: int, order: Integers) -> None:
    """Indices by rising key.

    A short list gets a plain insertion sort, since a node inherits nearly the right order. A long
    one first gets Shell's passes with wider gaps.
    """
    gap = 1
    while 40 * gap < count:
        gap = 4 * gap + 1
    for j in range(count):
        order[j] = j
    while gap:
        for j in range(gap, count):
            place, moving = j, order[j]
            while place >= gap and keys[order[place - gap]] > keys[moving]:
                order[place] = order[place - gap]
                place -= gap
            order[place] = moving
        gap //= 4


@kernel
def arrange(node: Records, free: Records, X: Floats, keys: Floats, scratch: Scratch) -> None:
    """Obey the keys DROP and REQUIRE. `scratch.order` ends with those that stay, by rising key."""
    c, dropped, required, moved = node["count"], 0, 0, False
    for j in range(c):
        dropped += keys[j] == DROP
        required += keys[j] == REQUIRE
        moved |= scratch.order[j] != j
    node["count"], node["required"] = c - dropped, required
    if not (moved or dropped):
        return
    kept, row = scratch.order[dropped:], scratch.Y[0]
    for j in range(c):
        scratch.free[j] = free[j]
    for j in range(c - dropped):
        free[j] = scratch.free[kept[j]]
        free[j]["may_lead"] = 1  # it was judged for the old order
    for k in range(len(X)):
        for j in range(c - dropped):
            row[j] = X[k, kept[j]]
        for j in range(c - dropped):
            X[k, j] = row[j]
