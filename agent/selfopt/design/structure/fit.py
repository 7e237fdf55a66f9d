"""The least-squares fit of c = W φ(y), for any features φ and any mix of active limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from selfopt.core.kernel import Array
from selfopt.design.structure.methods import Singular

# The usual weight of the paired rows.
PAIRED_WEIGHT = 1e-3


@dataclass(frozen=True)
class FeatureFit:
    """Minimises, subject to W `gain` = I,

        mean ½ (W f − t)ᵀ P (W f − t)  +  μ mean ½ (W g − δ)ᵀ B (W g − δ)  +  ½ tr B W R Wᵀ

    The first term is the loss at the scenarios' optima. The second keeps the gain right away from
    them. With linear φ, P = B and μ = 0 this is gSOC.
    """

    # f, as scenarios × draws of bias × features. Include a feature that is always 1.
    optimal: Array
    # The mean of (∂φ/∂y) Gy: features × inputs.
    gain: Array
    # B, the curvature: inputs × inputs.
    curvature: Array
    # Of each scenario. Equal if None.
    probability: Array | None = None
    # P, as scenarios × inputs × inputs: what an error in c costs there. B if None.
    weights: Array | None = None
    # t, as scenarios × inputs: what c should be there. Zero if None.
    targets: Array | None = None
    # The features' covariance from bias, if `optimal` holds no draws of it.
    noise: Array | None = None
    # g = φ(y(u) + n) − φ(y* + n) as rows × features, and δ = u − u* as rows × inputs.
    paired: tuple[Array, Array] | None = None
    mu: float = PAIRED_WEIGHT
    # The diagonal of R, one number for each feature.
    ridge: Array | None = None

    @cached_property
    def _objective(self) -> tuple[Array, Array, float]:
        """Q, q and r of ½ wᵀ Q w − qᵀ w + r, where w is W as features × inputs."""
        f, B = self.optimal, self.curvature
        count, draws, features = f.shape
        share = np.ones(count) if self.probability is None else self.probability
        share = share / share.sum()
        P = np.broadcast_to(B, (count, *B.shape)) if self.weights is None else self.weights
        P = P * share[:, None, None]
        t = np.zeros((count, len(B))) if self.targets is None else self.targets
        moments = f.transpose(0, 2, 1) @ f / draws + (0.0 if self.noise is None else self.noise)
        Q = np.tensordot(moments, P, (0, 0)).transpose(0, 2, 1, 3)
        pull = np.einsum("kij,kj->ki", P, t)
        q, r = f.mean(axis=1).T @ pull, float((pull * t).sum()) / 2
        common = np.diag(np.zeros(features) if self.ridge is None else self.ridge)
        if self.paired is not None and len(self.paired[0]):
            (g, delta), weight = self.paired, self.mu / len(self.paired[0])
            common = common + weight * g.T @ g
            q, r = q + weight * g.T @ delta @ B, r + weight * float((delta @ B * delta).sum()) / 2
        return Q + np.einsum("ab,ij->aibj", common, B), q, r

    def solve(self, features: list[int] | None = None) -> tuple[Array, float]:
        """W, as inputs × these features (all if None), and the least value.

        Raises `Singular` if they cannot tell the inputs apart.
        """
        Q, q, r = self._objective
        rows = list(range(len(q))) if features is None else features
        Q, q, inputs = Q[rows][:, :, rows], q[rows], len(self.curvature)
        # Without units, so that the rank tests mean the same on every plant.
        reach = 1 / np.sqrt(np.diag(self.curvature))
        size = np.sqrt(np.einsum("aiai,i->a", Q, reach**2))
        size = np.where(size > 0, size, 1.0)
        unit = np.outer(1 / size, reach).ravel()
        Q, q = Q.reshape(len(unit), -1) * np.outer(unit, unit), q.ravel() * unit
        gain = self.gain[rows] / size[:, None] * reach
        lengths = np.linalg.norm(gain, axis=0)
        U, singular, Vt = np.linalg.svd(gain / np.where(lengths > 0, lengths, 1.0))
        if len(singular) < inputs or singular[-1] < 1e-7:
            raise Singular
        w = (U[:, :inputs] / singular @ Vt / lengths).ravel()
        if len(rows) > inputs:
            free = np.kron(U[:, inputs:], np.eye(inputs))
            reduced = free.T @ Q @ free + 1e-14 * np.eye(free.shape[1])
            w = w + free @ np.linalg.solve(reduced, free.T @ (q - Q @ w))
        return (w * unit).reshape(-1, inputs).T, float(w @ Q @ w / 2 - q @ w + r)
