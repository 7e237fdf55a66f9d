"""A smooth model through a table's runs, by radial basis functions."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator

from selfopt.design.problem import Array
from selfopt.design.tables.coverage import Coverage, OutsideTable
from selfopt.design.tables.runs import Runs
from selfopt.errors import BadInput

# The fit takes time as the cube of this.
MAX_FITTED_RUNS = 2000
FOLDS = 8
_DEGREES = (2, 3, 4)
# Zero passes through every run. The others are for results that are rounded or loosely converged.
_SMOOTHINGS = (0.0, 1e-3, 1e-1, 10.0)


class Form(NamedTuple):
    """A quintic radial basis, whose curvature is continuous, beside a polynomial."""

    degree: int
    smoothing: float

    def fit(self, z: Array, y: Array) -> RBFInterpolator:
        return RBFInterpolator(z, y, kernel="quintic", degree=self.degree, smoothing=self.smoothing)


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
        self._centre, self.spread = np.median(y, axis=0), y.std(axis=0)
        y = y - self._centre
        # `misses` is runs × outputs: each run's error when it is left out of the fit.
        self.form, self.misses = min(_trials(z, y, runs.source), key=lambda t: _badness(t[1], y))
        self._interpolate = self.form.fit(z, y)

    def __call__(self, v: dict[str, float]) -> dict[str, float]:
        for name, value in self.runs.fixed.items():
            if not math.isclose(v[name], value, rel_tol=1e-6):
                raise OutsideTable(f"every run has {name} = {value:.6g}, not {v[name]:.6g}")
        x = np.array([v[name] for name in self.runs.variables])
        self.coverage.check(x)
        y = self._interpolate(self.coverage.scaled(x)[None])[0] + self._centre
        return dict(zip(self.runs.outputs, y.tolist(), strict=True))


def _trials(z: Array, y: Array, source: str) -> Iterator[tuple[Form, Array]]:
    """Each degree that the runs can carry, then more smoothing for as long as it helps."""
    tried = []
    for degree in _DEGREES:
        if degree == 2 or 1.5 * math.comb(z.shape[1] + degree, degree) <= len(z):
            with suppress(np.linalg.LinAlgError):
                tried.append((Form(degree, 0.0), _cross_validate(Form(degree, 0.0), z, y)))
    if not tried:
        raise BadInput(
            f"{source}: too few runs vary several things at once. Add runs; `selfopt plan` "
            "writes them"
        )
    form, misses = min(tried, key=lambda trial: _badness(trial[1], y))
    yield form, misses
    for smoothing in _SMOOTHINGS[1:]:
        smoother = form._replace(smoothing=smoothing)
        before, misses = misses, _cross_validate(smoother, z, y)
        if _badness(misses, y) > _badness(before, y) + 0.01:
            return
        yield smoother, misses


def _cross_validate(form: Form, z: Array, y: Array) -> Array:
    fold = np.random.default_rng(0).permutation(len(z)) % FOLDS
    misses = np.empty_like(y)
    for out in (fold == k for k in range(min(FOLDS, len(z)))):
        misses[out] = form.fit(z[~out], y[~out])(z[out]) - y[out]
    return misses


def _badness(misses: Array, y: Array) -> float:
    """The log of the error as a share of the spread. The cost, which is first, counts for half."""
    shares = np.sqrt(np.mean(misses**2, axis=0)) / np.maximum(y.std(axis=0), 1e-300)
    logs = np.log(np.clip(shares, 1e-9, None))
    return float(logs[0] + logs.mean()) / 2


def _spread_out(z: Array, count: int) -> list[int]:
    """All the rows or, of too many, those that lie furthest apart."""
    if len(z) <= count:
        return list(range(len(z)))
    kept, distance = [0], np.full(len(z), np.inf)
    while len(kept) < count:
        distance = np.minimum(distance, ((z - z[kept[-1]]) ** 2).sum(axis=1))
        kept.append(int(distance.argmax()))
    return kept
