"""Where a table's runs say enough about the plant, and where an answer would be a guess."""

import numpy as np
from scipy.spatial import KDTree

from selfopt.core.kernel import Array
from selfopt.errors import BadInput
from selfopt.models.table.runs import Runs

# Of a variable's span. Random runs stop just short of the range they were drawn from.
EDGE = 0.02
# How much less certain than at the outermost run a quadratic through the runs may be.
_LEVERAGE_RATIO = 4.0
_INDEPENDENT = 1e-4


class OutsideTable(Exception):
    """The runs do not cover this point."""


class Coverage:
    """Three tests: each variable's range, the variables' combination, and failed neighbours.

    The convex hull would not do: with many variables it holds little of a well-filled box.
    """

    def __init__(self, runs: Runs) -> None:
        self.names = runs.variables
        self.low, self.high = runs.x.min(axis=0), runs.x.max(axis=0)
        self._pairs = np.triu_indices(len(self.names) + 1)
        terms = self._quadratic_terms(self.scaled(runs.x))
        U, sigma, Vt = np.linalg.svd(terms, full_matrices=False)
        if sigma[-1] < _INDEPENDENT * sigma[0]:
            raise BadInput(f"{runs.source}: {self._unknown_effect(runs.x, Vt[-1])}")
        self._whitening = Vt.T / sigma
        self._most_leverage = _LEVERAGE_RATIO * float((U**2).sum(axis=1).max())
        self._good = len(runs.x)
        everywhere = self.scaled(np.vstack([runs.x, runs.failed]))
        self._neighbours = KDTree(everywhere) if len(runs.failed) else None

    def scaled(self, x: Array) -> Array:
        """From −1 to 1 across the runs."""
        return np.asarray(2 * (x - self.low) / (self.high - self.low) - 1)

    def check(self, x: Array) -> None:
        z = self.scaled(x)
        if abs(z[index := int(np.abs(z).argmax())]) > 1 + 2 * EDGE:
            raise OutsideTable(
                f"{self.names[index]} = {x[index]:.6g} is outside the table's runs "
                f"({self.low[index]:.6g} to {self.high[index]:.6g}), which are not extrapolated"
            )
        if np.sum((self._quadratic_terms(z) @ self._whitening) ** 2) > self._most_leverage:
            raise OutsideTable(
                f"the table has no runs around {self._text(x)}, and is not extrapolated"
            )
        if self._neighbours is not None:
            # One failure among successes is the simulator's bad luck; a cluster is the plant's.
            nearest = self._neighbours.query(z, k=min(2 * len(z) + 3, self._good))[1]
            failed = np.asarray(nearest) >= self._good
            if failed[0] and failed.mean() > 0.5:
                raise OutsideTable(f"the table's runs failed around {self._text(x)}")

    def _text(self, x: Array) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.names, x, strict=True))

    def _quadratic_terms(self, z: Array) -> Array:
        padded = np.concatenate([z, np.ones((*z.shape[:-1], 1))], axis=-1)
        return np.asarray(padded[..., self._pairs[0]] * padded[..., self._pairs[1]])

    def _unknown_effect(self, x: Array, direction: Array) -> str:
        remedy = "Add runs that vary everything at once, as `selfopt plan` does"
        for name, column in zip(self.names, x.T, strict=True):
            if len(np.unique(column)) < 3:
                return f"{name} has only two values, which show no curvature. {remedy}"
        strong = np.abs(direction) > 0.3 * np.abs(direction).max()
        involved = {*self._pairs[0][strong], *self._pairs[1][strong]}
        names = " and ".join(name for k, name in enumerate(self.names) if k in involved)
        return f"the runs do not show how {names} act apart and together. {remedy}"
