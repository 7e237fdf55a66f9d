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
def sort_order(keys: Floats, count: int, order: Integers) -> None:
    """Indices by rising key. An insertion sort, since a node inherits nearly the right order."""
    for j in range(count):
        place = j
        while place > 0 and keys[order[place - 1]] > keys[j]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = j


@kernel
def arrange(node: Records, free: Records, X: Floats, keys: Floats, scratch: Scratch) -> None:
    """Sort the candidates by rising key, and obey the keys DROP and REQUIRE."""
    c, dropped, required, moved = node["count"], 0, 0, False
    sort_order(keys, c, scratch.order)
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
