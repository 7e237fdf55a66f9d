"""The arrays that hold a search, so that it can pause and go on.

Candidate j is the column x_j = (f_j, g_j) / w_j, with r disturbance rows over nu gain rows. For a
0/1 selection z, let A(z) = diag(I, 0) + Σ z_j x_j x_jᵀ. The last nu × nu block of A⁻¹ is N⁻¹, and
the cost (twice the loss) is tr N⁻¹ on average or 1 / λmin(N) at worst. A node has fixed some
members, which leaves the same problem in its c free candidates and m places, with diag(I, N) in
place of diag(I, 0). T is the cost to beat.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Records: TypeAlias = Any  # one record or an array of them, of a type below

EPSILON = float(np.finfo(float).eps)
# Gains, each row of unit length, count as dependent once a singular value is about this small.
RANK_TOLERANCE = 1e-13
MAX_SCREENED = 512  # candidates; the screen holds a square matrix of them

CANDIDATE = np.dtype(
    [
        ("column", "i8"),  # its place in the problem
        ("z", "f8"),  # its weight in the last relaxation
        ("score", "f8"),  # what it adds to that relaxation's bound
        ("may_lead", "i8"),  # 0 if no good subset joins it to the candidates before it alone
    ]
)
NODE = np.dtype(
    [
        ("count", "i8"),  # free candidates, the most promising last; 0 closes the node
        ("required", "i8"),  # so many of the last are in every good subset
        ("fresh", "i8"),  # 1 until it is first visited
        ("screened", "i8"),  # 1 once the screen has ruled out most branches; the order then stays
        ("needed", "f8"),  # the scores of a good subset add up to at least this
    ]
)
TRACK_RECORD = np.dtype([("tries", "f8"), ("wins", "f8")])
DOWNWARD, RELAXATION, SCREEN = range(3)
# Rows of Scratch.vectors that carry results from one kernel to the next. Rows 0 and 1 never do.
KEYS, SIGNS, DIAGONAL = 2, 3, 4


class SubsetProblem(NamedTuple):
    X: Floats  # r + nu by candidates
    r: int
    nu: int
    size: int
    worst: bool


class Tree(NamedTuple):
    """One path from the root. The first index is the number of members fixed."""

    nodes: Records
    free: Records
    X: Floats
    N: Floats
    members: Integers


class Ranking(NamedTuple):
    """The best subsets so far, cheapest first. Empty places cost infinity."""

    costs: Floats
    subsets: Integers


class Scratch(NamedTuple):
    """Working space. Nothing in it outlasts a call of a rule."""

    A: Floats
    B: Floats
    Y: Floats
    K: Floats
    vectors: Floats
    order: Integers
    free: Records


def new_tree(problem: SubsetProblem) -> Tree:
    (p, ny), depths = problem.X.shape, problem.size + 1
    return Tree(
        nodes=np.zeros(depths, NODE),
        free=np.zeros((depths, ny), CANDIDATE),
        X=np.zeros((depths, p, ny)),
        N=np.zeros((depths, problem.nu, problem.nu)),
        members=np.zeros(problem.size, np.int64),
    )


def plant(problem: SubsetProblem, tree: Tree, columns: Integers, required: int) -> None:
    """Make a root of these candidates, the last `required` of which must be members."""
    count = len(columns)
    tree.nodes[0] = (count, required, 1, 0, -np.inf)
    tree.free[0] = (0, 0.0, 0.0, 1)
    tree.free["column"][0, :count] = columns
    tree.X[0, :, :count] = problem.X[:, columns]


def new_ranking(problem: SubsetProblem, best: int) -> Ranking:
    return Ranking(np.full(best, np.inf), np.full((best, problem.size), -1, np.int64))


def new_scratch(problem: SubsetProblem) -> Scratch:
    p, ny = problem.X.shape
    width, screened = max(p, ny), min(ny, MAX_SCREENED)
    return Scratch(
        A=np.zeros((p, p)),
        B=np.zeros((p, p)),
        Y=np.zeros((p, width)),
        K=np.zeros((screened, screened)),
        vectors=np.zeros((5, width)),
        order=np.zeros(ny, np.int64),
        free=np.zeros(ny, CANDIDATE),
    )


def new_track_records(problem: SubsetProblem) -> Records:
    """How often each costly rule has helped, by free candidates, places left and rule."""
    return np.zeros((problem.X.shape[1] + 1, problem.size + 1, 3), TRACK_RECORD)
