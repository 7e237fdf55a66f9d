"""The plant's gains, multipliers and curvature at each scenario's optimum, as the agent sees it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from selfopt.core.kernel import Array, Mask
from selfopt.design.solve.holding import Evaluate
from selfopt.design.solve.problem import Limit
from selfopt.design.solve.reference import Reference
from selfopt.design.structure.ownership import Ownership
from selfopt.design.structure.scoring import SolvedScenarios

# The curvature is the mean over so many scenarios.
_CURVED = 8
# A cost may be linear in a feed. No eigenvalue of B is below this share of the largest.
_FLATTEST = 1e-2
# A gain below this share of a constraint's largest is not worth moving an input for.
_FAINT = 2e-3


@dataclass(frozen=True)
class Linearised:
    """The first axis is the scenarios in which the law can reach the optimum.

    Inputs are the agent's, with the plant's own loops closed.
    """

    reference: Reference
    ownership: Ownership
    d: Array
    probability: Array
    # Of every quantity: at the optimum, and by each input.
    values: Array
    gains: Array
    # The agent's limits: the constraints that it keeps, and then those of its inputs.
    limits: list[Limit]
    active: Mask
    # The fall in cost for each unit by which a limit is eased.
    prices: Array
    # The mean Hessian of the Lagrangian, made positive definite.
    B: Array

    @property
    def scale(self) -> Array:
        return self.reference.problem.scale[self.ownership.loops.moved]

    @cached_property
    def normals(self) -> Array:
        """Scenarios × limits × inputs: the gains of each limit's excess."""
        signs = np.array([limit.sign for limit in self.limits])
        return np.asarray(-signs[:, None] * self.gains[:, [limit.row for limit in self.limits]])

    @cached_property
    def relevant(self) -> Mask:
        """Where each limit is active or, if it never is, the quarter in which it comes nearest."""
        near = self.excess >= np.quantile(self.excess, 0.75, axis=0)
        return np.where(self.active.any(axis=0), self.active, near)

    @cached_property
    def A(self) -> Array:
        """Limits × inputs: each limit's mean gain where it matters."""
        A = np.einsum("kj,kji->ji", self.relevant / self.relevant.sum(axis=0), self.normals)
        reach = np.abs(A) * self.scale
        return np.where(reach > _FAINT * reach.max(axis=1, keepdims=True), A, 0.0)

    @cached_property
    def excess(self) -> Array:
        """Scenarios × limits: zero where one is active, and otherwise below."""
        columns = [x.sign * (x.target - self.values[:, x.row]) for x in self.limits]
        return np.where(self.active, 0.0, np.array(columns).T)

    @property
    def always(self) -> list[Limit]:
        return [x for x, on in zip(self.limits, self.active.T, strict=True) if on.all()]

    def along(self, active: Mask) -> Array:
        """P: what an error in c costs while these limits take up the rest of it."""
        root = np.linalg.cholesky(self.B)
        normals = np.linalg.solve(root, self.A[active].T)
        normals = normals / np.maximum(np.linalg.norm(normals, axis=0), 1e-300)
        return np.asarray(self.B - root @ normals @ np.linalg.pinv(normals, 1e-6) @ root.T)


def linearise(solved: SolvedScenarios, ownership: Ownership) -> Linearised:
    reference, loops = solved.reference, ownership.loops
    problem, count = reference.problem, reference.count
    found = [
        (d, probability, best.values, [problem.limits[index] for index in best.active])
        for d, probability, best in zip(
            solved.scenarios.d, solved.scenarios.probability, solved.optima, strict=True
        )
        if best.values is not None and probability > 0
    ]
    # The nominal optimum counts for the limits that it lies on, and hardly at all for the fit.
    found = [x for x in found if ownership.covers(x[3])]
    found.append((reference.d, 1e-9, reference.values, reference.held))
    d, probability, values = (np.array([x[part] for x in found]) for part in range(3))
    steps = _inward(reference, values, problem.step)
    moved = _evaluate(reference, d, values, np.eye(count) * steps[:, None])
    slopes = (moved - values[:, None]).transpose(0, 2, 1) / steps[:, None]
    good = np.flatnonzero(np.isfinite(slopes).all(axis=(1, 2)))
    slopes[-1], good = reference.gains, np.union1d(good, [len(found) - 1])
    d, probability, values, slopes = d[good], probability[good], values[good], slopes[good]

    rows, used = loops.equations.rows, loops.equations.moved
    follow = np.tile(loops.follow, (len(d), 1, 1))
    own = np.linalg.pinv(slopes[:, rows][:, :, used])
    follow[:, used] = -own @ slopes[:, rows][:, :, loops.moved]
    gains = slopes @ follow
    limits = ownership.kept + [limit for limit in problem.limits if limit.row in loops.moved]
    active = np.array([[limit in found[k][3] for limit in limits] for k in good])
    signs, places = np.array([x.sign for x in limits]), [x.row for x in limits]
    scale, prices = problem.scale[loops.moved], np.zeros(active.shape)
    for k in np.flatnonzero(active.any(axis=1)):
        easing = (signs[:, None] * gains[k, places] * scale)[active[k]]
        prices[k, active[k]] = nnls(easing.T, gains[k, problem.cost_row] * scale)[0]

    # The Lagrangian as a weighted sum of the quantities, the plant's own constraints included.
    weights = np.zeros(values.shape)
    weights[:, problem.cost_row] = 1.0
    np.add.at(weights.T, places, -(signs * prices).T)
    pull = np.einsum("kq,kqi->ki", weights, slopes)[:, used]
    weights[:, rows] -= np.einsum("ki,kij->kj", pull, own)
    few = np.unique(np.linspace(0, len(d) - 1, _CURVED).astype(int))
    steps = np.clip(0.01 * problem.scale, problem.step, 10 * problem.step)
    h = _inward(reference, values[few], steps)[:, loops.moved]
    # The differences are one-sided, so two sizes of step are combined to cancel their error.
    fine, coarse = (
        _hessians(reference, d[few], values[few], weights[few], follow[few], size)
        for size in (h, 2 * h)
    )
    reduced = 2 * fine - coarse
    slope = float(np.linalg.norm(gains[:, problem.cost_row] * scale, axis=1).mean())
    always = gains[:, places].mean(axis=0)[active.all(axis=0)]
    B = _positive(reduced[np.isfinite(reduced).all(axis=(1, 2))], always, scale, slope)
    share = probability / probability.sum()
    return Linearised(reference, ownership, d, share, values, gains, limits, active, prices, B)


def _inward(reference: Reference, values: Array, steps: Array) -> Array:
    """These steps, turned in each scenario towards the further limit."""
    middle = (reference.problem.low + reference.problem.high) / 2
    return np.where(values[:, : reference.count] > middle, -steps, steps)


def _evaluate(reference: Reference, d: Array, values: Array, moves: Array) -> Array:
    """Scenarios × moves × quantities, and NaN where the model fails."""
    problem, u = reference.problem, values[:, None, : reference.count] + moves
    inside = ((problem.low <= u) & (u <= problem.high)).all(axis=2)
    tasks = [Evaluate(d[k], u[k, move]) for k, move in np.argwhere(inside)]
    found, failed = np.full((*inside.shape, values.shape[1]), np.nan), np.nan * values[0]
    points = reference.solver.solve("Taking gains in the scenarios", tasks, exact=True)
    found[inside] = [failed if point.values is None else point.values for point in points]
    return found


def _hessians(
    reference: Reference, d: Array, values: Array, weights: Array, follow: Array, h: Array
) -> Array:
    """Of a weighted sum of the quantities, along the columns of `follow`, with the steps `h`."""
    eye = np.eye(h.shape[1])
    i, j = np.array(list(combinations_with_replacement(range(len(eye)), 2))).T
    moves = np.vstack([eye, eye[i] + eye[j]]) * h[:, None] @ follow.transpose(0, 2, 1)
    rise = np.einsum(
        "kmq,kq->km", _evaluate(reference, d, values, moves) - values[:, None], weights
    )
    hessians = np.zeros((len(d), *eye.shape))
    second = (rise[:, len(eye) :] - rise[:, i] - rise[:, j]) / (h[:, i] * h[:, j])
    hessians[:, i, j] = hessians[:, j, i] = second
    return hessians


def _positive(hessians: Array, always: Array, scale: Array, slope: float) -> Array:
    """Their mean, made positive definite. `slope` is the cost's, over the inputs' scale.

    It need not be so across the limits that are `always` active, whose gains these are. Mending it
    there leaves it as it is along them, where the loss arises.
    """
    mean = hessians.sum(axis=0) / max(len(hessians), 1) * np.outer(scale, scale)
    lengths = np.linalg.norm(always * scale, axis=1, keepdims=True)
    along = null_space(np.vstack([always * scale / np.maximum(lengths, 1e-300), 0 * scale]))
    across = null_space(np.vstack([along.T, 0 * scale]))
    largest = max(float(np.linalg.norm(along.T @ mean @ along)), slope) or 1.0

    def mended(matrix: Array) -> Array:
        eigenvalues, vectors = np.linalg.eigh(matrix)
        raised = np.maximum(np.abs(eigenvalues), _FLATTEST * largest)
        return np.asarray(vectors * raised @ vectors.T)

    own, cross = mended(along.T @ mean @ along), along.T @ mean @ across
    explained = cross.T @ np.linalg.solve(own, cross)
    rest = explained + mended(across.T @ mean @ across - explained)
    basis = np.hstack([along, across]) / scale[:, None]
    B = basis @ np.block([[own, cross], [cross.T, rest]]) @ basis.T
    return np.asarray((B + B.T) / 2)
