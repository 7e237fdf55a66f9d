"""The depth-first walk, which applies each costly rule only where it has been worth its cost."""

import math

from selfopt.design.search.kernels.compiled import entry_point, kernel, part
from selfopt.design.search.kernels.downward import bound_downward
from selfopt.design.search.kernels.nodes import (
    DROP,
    REQUIRE,
    arrange,
    branch,
    last_scores,
    sort_order,
)
from selfopt.design.search.kernels.ranking import cost_to_beat, offer
from selfopt.design.search.kernels.relaxation import mark_by_score, relax
from selfopt.design.search.kernels.screen import screen
from selfopt.design.search.kernels.state import (
    DIAGONAL,
    DOWNWARD,
    KEYS,
    MAX_SCREENED,
    RELAXATION,
    SCREEN,
    Floats,
    Ranking,
    Records,
    Scratch,
    SubsetProblem,
    Tree,
)
from selfopt.design.search.kernels.upward import count_weak_directions, last_place_averages

# A bound runs if its rate of success, times the nodes below, exceeds this many per row of X.
DOWNWARD_PRICE, RELAXATION_PRICE = 20.0, 50.0
# With this many candidates to a place, taking them all says little that the relaxation does not.
CROWD = 3
# One candidate fewer hardly moves a bound over many, so it waits until one in this many has gone.
BOUND_PACE = 16
# The screen runs while it closes at least this share of the branches.
SCREEN_YIELD = 0.25
# Once it has closed this share, with one or two places to spare, the bounds are left out: they
# would reorder the candidates, which loses its marks.
SCREENED_SHARES = (0.5, 0.97)


@entry_point
def explore(
    problem: SubsetProblem,
    tree: Tree,
    ranking: Ranking,
    scratch: Scratch,
    records: Records,
    depth: int,
    effort: int,
) -> int:
    """Go on from `depth` for about `effort` operations. Returns the new depth, −1 at the end."""
    while depth >= 0 and effort > 0:
        node, free, m = tree.nodes[depth], tree.free[depth], problem.size - depth
        X, N, T = tree.X[depth], tree.N[depth], cost_to_beat(ranking)
        while node["count"] >= m and not free[node["count"] - 1]["may_lead"]:
            node["count"] -= 1
        if node["count"] < m or node["required"] > m or _scores_fall_short(node, free, m):
            depth -= 1
            continue
        effort -= 200 + node["count"] * len(X)

        if m == 1 or not node["required"]:
            first_visit, node["fresh"] = node["fresh"], 0
            if m <= problem.nu and (first_visit if m > 1 else problem.worst):
                _prune_upward(problem, node, free, X, N, m, T, scratch)
            if m == 1:
                effort -= _complete(problem, tree, depth, effort, ranking, scratch)
                continue
            if node["count"] >= m and not node["screened"] and (first_visit or _due(node, free, m)):
                effort -= _prune_by_bounds(problem, node, free, X, N, m, T, records, scratch)
            if first_visit and not node["required"] and m <= min(problem.nu + 2, node["count"]):
                effort -= _look_ahead(problem, node, free, X, N, m, T, records, scratch)
            if node["count"] < m or not free[node["count"] - 1]["may_lead"]:
                continue
        branch(problem, tree, depth, scratch)
        depth += 1
    return depth


@part
def _prune_upward(
    problem: SubsetProblem,
    node: Records,
    free: Records,
    X: Floats,
    N: Floats,
    m: int,
    T: float,
    scratch: Scratch,
) -> None:
    """With no place to spare, every member has to lift an eigenvalue."""
    weak = count_weak_directions(problem, X, N, node["count"], T, scratch)
    if weak > m:
        node["count"] = 0
    elif weak == m:
        keys, place = scratch.vectors[KEYS], node["count"]
        for j in range(node["count"] - 1, -1, -1):  # those that stay close ranks at the end
            keys[j] = DROP if scratch.vectors[DIAGONAL, j] > 0 else j
            scratch.order[place - 1] = j
            place -= keys[j] != DROP
        arrange(node, free, X, keys, scratch)


@part
def _complete(
    problem: SubsetProblem, tree: Tree, depth: int, effort: int, ranking: Ranking, scratch: Scratch
) -> int:
    """Fill the last place, stopping early if the cost to beat falls. Returns the effort spent."""
    node, costs, T = tree.nodes[depth], scratch.vectors[KEYS], cost_to_beat(ranking)
    if not problem.worst:
        last_place_averages(problem, tree.X[depth], tree.N[depth], node["count"], T, costs, scratch)
    spent = 0
    while node["count"] and cost_to_beat(ranking) == T and spent <= max(effort, 0):
        node["count"] -= 1
        if problem.worst or not costs[node["count"]] > T:
            tree.members[depth] = tree.free[depth, node["count"]]["column"]
            offer(problem, tree.members, ranking, scratch)
            spent += 4 * problem.size * len(problem.X) ** 2
    return spent


@part
def _prune_by_bounds(
    problem: SubsetProblem,
    node: Records,
    free: Records,
    X: Floats,
    N: Floats,
    m: int,
    T: float,
    records: Records,
    scratch: Scratch,
) -> int:
    """The downward bound, then the relaxation. Returns the effort spent."""
    c, p, keys, spent = node["count"], len(X), scratch.vectors[KEYS], 0
    downward, relaxation = records[c, m, DOWNWARD], records[c, m, RELAXATION]
    below = _binomial(c, m - 1) / p
    will_relax = c > m and math.inf > T and _success_rate(relaxation) * below > RELAXATION_PRICE

    crowded = will_relax and c > CROWD * m
    if not crowded and _success_rate(downward) * below > DOWNWARD_PRICE:
        spent += (c + p) * p * p
        if bound_downward(problem, X, N, c, T, keys, scratch):
            if will_relax:  # the order stays that of the scores
                for j in range(c):
                    keys[j] = REQUIRE if keys[j] == REQUIRE else j
            else:
                node["needed"] = -math.inf
            sort_order(keys, c, scratch.order)
            arrange(node, free, X, keys, scratch)
        else:
            node["count"] = 0
        helped = node["count"] == 0 or node["required"] > 0
        downward["tries"] += 1
        downward["wins"] += helped
        will_relax &= not helped

    if will_relax:
        spent += 8 * (c + p) * p * p
        relaxation["tries"] += 1
        needed = relax(problem, X, N, free, c, m, T, keys, scratch)
        if needed == math.inf or (
            needed > -math.inf and not mark_by_score(keys, c, m, needed, scratch)
        ):
            relaxation["wins"] += 1
            node["count"] = 0
        elif needed > -math.inf:
            node["needed"] = needed
            arrange(node, free, X, keys, scratch)
    return spent


@part
def _look_ahead(
    problem: SubsetProblem,
    node: Records,
    free: Records,
    X: Floats,
    N: Floats,
    m: int,
    T: float,
    records: Records,
    scratch: Scratch,
) -> int:
    """The screen, for a node with one or two places to spare. Returns the effort spent."""
    c: int = node["count"]
    record = records[c, m, SCREEN]
    if c > MAX_SCREENED or record["wins"] + 3 < SCREEN_YIELD * record["tries"]:
        return 0
    record["tries"] += 1
    weak = count_weak_directions(problem, X, N, c, T, scratch)
    spare = m - weak
    if weak < 1 or not 1 <= spare <= 2:
        return 0
    share = screen(problem, X, node, free, m, spare, scratch)
    record["wins"] += share
    node["screened"] = share > SCREENED_SHARES[spare - 1]
    return c * c * (len(X) + c * (spare - 1) // 6)


@kernel
def _scores_fall_short(node: Records, free: Records, m: int) -> bool:
    """The last relaxation's bound, at the price of m additions."""
    # Required candidates are out of order.
    return not node["required"] and last_scores(free, node["count"], m) < node["needed"]


@kernel
def _due(node: Records, free: Records, m: int) -> bool:
    """Whether to bound a node again, now that it has lost a candidate."""
    c, wait = node["count"], node["count"] // BOUND_PACE
    if node["needed"] == -math.inf or c % (wait + 1) == 0 or c - 2 * wait < m:
        return True
    return bool(last_scores(free, c - 2 * wait, m) < node["needed"])  # it may be about to close


@kernel
def _success_rate(record: Records) -> float:
    return float((record["wins"] + 1) / (record["tries"] + 1))


@kernel
def _binomial(n: int, k: int) -> float:
    above = below = 1.0
    for i in range(min(k, n - k, 20)):  # beyond 20 factors it is vast anyway
        above, below = above * (n - i), below * (i + 1)
    return above / below
