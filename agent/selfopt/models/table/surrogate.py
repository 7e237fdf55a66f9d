"""A smooth model through a table's runs, by radial basis functions."""

import math
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator

from selfopt.core.kernel import Array
from selfopt.errors import BadInput
from selfopt.models.table.coverage import Coverage, OutsideTable
from selfopt.models.table.runs import Runs

# The fit takes time as the cube of this.
MAX_FITTED_RUNS = 2000
FOLDS, _REFITS = 8, 4
_DEGREES = (2, 3, 4)
# For results that are rounded or loosely converged. Without, the fit passes through every run.
_SMOOTHINGS = (1e-3, 1e-1, 10.0)
# The first is as good as straight.
_BENDS = (1e-12, 1.0, 4.0, 16.0, -1.0, -4.0, -16.0)


class Form(NamedTuple):
    """A quintic radial basis, whose curvature is continuous, beside a polynomial."""

    degree: int
    smoothing: float

    def fit(self, z: Array, y: Array) -> RBFInterpolator:
        return RBFInterpolator(z, y, kernel="quintic", degree=self.degree, smoothing=self.smoothing)


class Warp(NamedTuple):
    """A logarithmic scale for each output, which needs neither a sign nor a natural zero.

    A cost that soars in one corner would otherwise ripple the fit near the optimum, where it is
    flat. A positive bend squeezes the high values, and a negative one the low.
    """

    bend: Array
    anchor: Array
    span: Array

    @classmethod
    def spanning(cls, y: Array, bend: Array) -> "Warp":
        low, high = y.min(axis=0), y.max(axis=0)
        return cls(bend, np.where(bend > 0, low, high), np.where(high > low, high - low, 1.0))

    def apply(self, y: Array) -> Array:
        return np.asarray(np.log1p(self.bend * (y - self.anchor) / self.span) / self.bend)

    def undo(self, bent: Array) -> Array:
        growth = np.expm1(np.minimum(self.bend * bent, 50.0))  # a wild prediction stays finite
        return np.asarray(self.anchor + self.span * growth / self.bend)


class Trial(NamedTuple):
    form: Form
    warp: Warp
    # Runs × outputs: each run's error when it is left out of the fit.
    misses: Array
    # The mean log of the errors, in which the cost (the first output) counts for half.
    badness: float


def least_runs(variables: int) -> int:
    """Twice the coefficients of a quadratic, so that some can be held out."""
    return 2 * math.comb(variables + 2, 2)


class Surrogate:
    """A model function. It raises `OutsideTable` where the runs do not reach."""

    def __init__(self, runs: Runs) -> None:
        self.runs = runs
        x, first, repeats = np.unique(runs.x, axis=0, return_index=True, return_inverse=True)
        if len(x) < (least := least_runs(len(runs.variables))):
            raise BadInput(
                f"{runs.source}: {len(x)} different runs succeeded, and {len(runs.variables)} "
                f"variables need at least {least}. Add runs; `selfopt plan` writes them"
            )
        self.coverage = Coverage(runs)
        y = np.zeros((len(x), len(runs.outputs)))
        np.add.at(y, repeats.ravel(), runs.y)
        y /= np.bincount(repeats.ravel())[:, None]
        kept = _spread_out(self.coverage.scaled(x), MAX_FITTED_RUNS)
        z, y = self.coverage.scaled(x[kept]), y[kept]
        self.rows = np.array(runs.rows)[first[kept]]
        # The deviation of equal numbers is rounding, not always zero.
        self.spread = np.where(np.ptp(y, axis=0) > 1e-9 * np.abs(y).max(axis=0), y.std(axis=0), 0.0)
        self.form, self._warp, self.misses, _ = _best_trial(z, y, runs.source)
        self._fitted = z, self._warp.apply(y)
        self._interpolate = self.form.fit(*self._fitted)

    def __call__(self, v: dict[str, float]) -> dict[str, float]:
        for name, value in self.runs.fixed.items():
            if not math.isclose(v[name], value, rel_tol=1e-6):
                raise OutsideTable(f"every run has {name} = {value:.6g}, not {v[name]:.6g}")
        x = np.array([v[name] for name in self.runs.variables])
        self.coverage.check(x)
        y = self._warp.undo(self._interpolate(self.coverage.scaled(x)[None])[0])
        return dict(zip(self.runs.outputs, y.tolist(), strict=True))

    def refits(self) -> Iterator["Surrogate"]:
        """Copies, each fitted without another quarter of the runs."""
        z, y = self._fitted
        fold = np.random.default_rng(0).permutation(len(z)) % _REFITS
        for kept in (fold != k for k in range(_REFITS)):
            with suppress(np.linalg.LinAlgError):
                other = copy(self)
                other._interpolate = self.form.fit(z[kept], y[kept])
                yield other


def _best_trial(z: Array, y: Array, source: str) -> Trial:
    """Each degree that the runs can carry, then more smoothing for as long as it helps."""
    tried = []
    for degree in _DEGREES:
        if degree == 2 or 1.5 * math.comb(z.shape[1] + degree, degree) <= len(z):
            with suppress(np.linalg.LinAlgError):
                tried.append(_cross_validate(Form(degree, 0.0), z, y))
    if not tried:
        raise BadInput(
            f"{source}: too few runs vary several things at once. Add runs; `selfopt plan` "
            "writes them"
        )
    tried = [min(tried, key=lambda trial: trial.badness)]
    for smoothing in _SMOOTHINGS:
        tried.append(_cross_validate(tried[0].form._replace(smoothing=smoothing), z, y))
        if tried[-1].badness > tried[-2].badness + 0.01:
            break
    return min(tried, key=lambda trial: trial.badness)


def _cross_validate(form: Form, z: Array, y: Array) -> Trial:
    """Tries every bend on every output at once, as they share the fit's matrix."""
    warp = Warp.spanning(y, np.array(_BENDS)[:, None])
    bent = warp.apply(y[:, None, :])  # runs × bends × outputs
    predicted = np.empty_like(bent)
    fold = np.random.default_rng(0).permutation(len(z)) % FOLDS
    for out in (fold == k for k in range(min(FOLDS, len(z)))):
        predicted[out] = form.fit(z[~out], bent[~out])(z[out])
    misses = warp.undo(predicted) - y[:, None, :]
    # By the mean size, since squares would let a few far corners decide.
    errors = np.abs(misses).mean(axis=0) / warp.span
    best = errors.argmin(axis=0)
    logs = np.log(np.clip(errors.min(axis=0), 1e-9, None))
    return Trial(
        form=form,
        warp=Warp.spanning(y, np.array(_BENDS)[best]),
        misses=misses[:, best, np.arange(len(best))],
        badness=float(logs[0] + logs.mean()) / 2,
    )


def _spread_out(z: Array, count: int) -> list[int]:
    """All the rows or, of too many, those that lie furthest apart."""
    if len(z) <= count:
        return list(range(len(z)))
    kept, distance = [0], np.full(len(z), np.inf)
    while len(kept) < count:
        distance = np.minimum(distance, ((z - z[kept[-1]]) ** 2).sum(axis=1))
        kept.append(int(distance.argmax()))
    return kept
