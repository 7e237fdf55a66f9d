"""The steady response surface of a signal, from a record in which the plant was never steady.

    signal = polynomial(x, lagged) + transients + drift + noise

This is Bayesian linear regression. How large each kind of term is, is itself estimated from the
record by maximising the evidence (MacKay, 1992), so none of it needs a setting.
"""

import math
from collections import Counter
from functools import cache
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from selfopt.control.laws.isope.objective import Array
from selfopt.errors import SelfoptError

# A chain of lags, in settling times. The transients are the differences between its links, so
# they vanish in a steady state. The last is there in case the plant is slower than was said.
LAGS = (1 / 24, 1 / 14, 1 / 8, 1 / 4, 1 / 2, 1.2)
# The link that the polynomial is a function of.
FELT = 3
# Of a range: the distance over which a slope is expected to change by its own size.
BEND = 0.5
# Slopes are given a wide prior. One that shrank them would carry the search through a constraint.
SLOPE_LATITUDE = 2.5
# Settling times between the steps of the drift, which is a random walk.
DRIFT_SPACING = 1.5
MOST_TERMS = 100
PASSES, ITERATIONS = 3, 2
# Degrees of freedom of the Student's t for drift and noise: both may have rough spells.
TAILS = 3.0
# Of a signal's spread: less noise than this is never believed.
LEAST_NOISE = 1e-3


class Fit(NamedTuple):
    """The polynomial's coefficients, in x − v, and their covariance."""

    theta: Array
    covariance: Array
    # For each good row: what the setpoints account for, and the rest.
    explained: Array
    unexplained: Array


@cache
def exponents(inputs: int) -> NDArray[np.int_]:
    """A row for each term of the polynomial: the constant, the slopes, then the higher terms."""
    terms: list[tuple[int, ...]] = [(), *((i,) for i in range(inputs))]
    for degree in (2, 3, 4):
        if math.comb(inputs + degree, degree) > MOST_TERMS:
            terms += [(i, i) for i in range(inputs) if degree == 2]
            break
        terms += combinations_with_replacement(range(inputs), degree)
    return np.array([[Counter(term)[i] for i in range(inputs)] for term in terms])


def terms(away: Array) -> Array:
    """The polynomial's terms at x − v, which may have a row for each point."""
    powers = exponents(away.shape[-1])
    table = np.ones((*away.shape, powers.max() + 1))
    for degree in range(1, table.shape[-1]):
        table[..., degree] = table[..., degree - 1] * away
    return np.asarray(table[..., np.arange(away.shape[-1]), powers].prod(axis=-1))


def term_slopes(away: Array) -> Array:
    """Terms × inputs."""
    powers = exponents(len(away))
    lowered = np.maximum(powers[:, None, :] - np.eye(len(away), dtype=int), 0)
    return np.asarray(powers * np.prod(away**lowered, axis=-1))


def lagged(X: Array, settling: float) -> list[Array]:
    """The setpoints, and each link of the chain of lags. `settling` is in samples."""
    links = [X - X[0]]
    for share in LAGS:
        pole = math.exp(-1 / (share * settling))
        links.append(lfilter([1 - pole], [1.0, -pole], links[-1], axis=0))
    return [link + X[0] for link in links]


class Regressors:
    """What the fits of all signals share. `settling` is in samples."""

    def __init__(self, X: Array, good: NDArray[np.bool_], v: Array, settling: float) -> None:
        inputs, links = len(v), [link[good] for link in lagged(X, settling)]
        self.away = away = links[FELT] - v
        self.settling, powers = settling, exponents(inputs)
        degree = powers.sum(axis=1)
        factorials = np.prod(np.vectorize(math.factorial)(powers), axis=1)
        # Each column is scaled so that its group's coefficients are expected to be alike.
        self.scale = BEND ** (1.0 - degree) / np.sqrt(factorials)
        self.scale[degree == 1] *= SLOPE_LATITUDE
        self.polynomial = terms(away)
        blocks = [self.polynomial * self.scale]
        groups = [np.select([degree == 0, degree <= 2], [0, 1], 2)]
        *bands, slow = (ahead - behind for ahead, behind in pairwise(links))
        for i in range(inputs):
            own = np.column_stack([band[:, i] for band in bands])
            # A transient differs with where the plant is, and with the direction of the move.
            where = away if inputs <= 3 else away[:, i : i + 1]
            bends = np.column_stack([where, own.sum(axis=1)]) / BEND
            blocks.append(np.hstack([own, *(own * bend[:, None] for bend in bends.T)]))
            groups.append(np.full(blocks[-1].shape[1], 3 + i))
        age = (len(X) - 1 - np.flatnonzero(good)) / (DRIFT_SPACING * settling)
        drift = np.clip(age[:, None] - np.arange(math.ceil(age[0] + 1e-9)), 0, 1)
        self.Phi = np.hstack([*blocks, slow, drift])
        self.group = np.concatenate(
            [*groups, 3 + inputs + np.arange(inputs), np.full(drift.shape[1], 3 + 2 * inputs)]
        )
        self.is_drift = self.group == 3 + 2 * inputs
        # What the terms that were left out may amount to, far from v.
        beyond = degree.max() + 1
        distance = np.linalg.norm(away, axis=1) / BEND
        self.remainder = (BEND * distance**beyond) ** 2 / math.factorial(beyond)
        self.swing = max(float(np.sqrt(np.mean(bands[FELT] ** 2))), 1e-3)

    def fit(self, signal: Array) -> Fit:
        """`signal` has the good rows only."""
        level = float(signal[-1])
        spread = max(float(signal.std()), 1e-9 * abs(level), 1e-100)
        y, inputs = (signal - level) / spread, self.away.shape[1]
        noise = max(float(np.median(np.diff(y) ** 2)), LEAST_NOISE**2)
        slope = 1 / max(float(self.away.var(axis=0).sum()), 1e-6)
        sizes = np.array([1e4, slope, slope / 4, *[slope] * inputs, *[slope / 400] * inputs, noise])
        roughness, jumps, pole = np.ones(len(y)), np.ones(len(self.group)), 0.0
        for _ in range(PASSES):
            # Noise that is correlated in time is whitened, and rough spells count for less.
            left_out = 2 * sizes[2] * self.remainder * (1 - pole) ** 2
            weights = 1 / np.sqrt(roughness + left_out / noise)
            both = np.column_stack([self.Phi, y])
            both[1:] -= pole * both[:-1]
            both[0] *= math.sqrt(1 - pole**2)
            both *= weights[:, None]
            gram = both.T @ both
            for _ in range(ITERATIONS):
                theta, covariance, learnt = _posterior(gram / noise, sizes[self.group] * jumps)
                sizes = self._sizes(sizes, theta**2 / jumps, learnt, noise)
                surprise = (TAILS + theta**2 / sizes[-1]) / (TAILS + learnt)
                jumps = np.where(self.is_drift, surprise, 1.0)
            # Distant rows say little about the noise, and rows that the fit leans on hide some.
            rows, say = both[:, :-1], roughness * weights**2
            freedom = say @ (1 - np.sum((rows @ covariance) * rows, axis=1) / noise)
            misfit = both[:, -1] - rows @ theta
            noise = max(float(say @ misfit**2 / max(freedom, 1.0)), LEAST_NOISE**2)
            residual = y - self.Phi @ theta
            seen = residual * weights
            pole = float(np.clip(seen[1:] @ seen[:-1] / (seen @ seen + 1e-100), 0, 0.8))
            local = uniform_filter1d(residual**2, max(round(self.settling), 3))
            roughness = (1 + 2 * local / (np.median(local) + LEAST_NOISE**2)) / 3
        count = len(self.scale)
        scale = spread * self.scale
        explained = level + spread * self.Phi[:, ~self.is_drift] @ theta[~self.is_drift]
        return Fit(
            scale * theta[:count] + level * np.eye(count)[0],
            covariance[:count, :count] * np.outer(scale, scale),
            explained,
            signal - explained,
        )

    def _sizes(self, sizes: Array, squares: Array, learnt: Array, noise: float) -> Array:
        """MacKay's update of each group's variance, drawn to what the other groups suggest."""
        inputs = self.away.shape[1]
        slope, transients = sizes[1], sizes[3 : 3 + inputs]
        expected = np.array(
            [0, slope, slope / 4, *[slope] * inputs, *transients / 1e3, noise / 100]
        )
        trust = np.array([1, 0.2, 2, *[0.5] * (2 * inputs), 1])
        total, count = (np.bincount(self.group, x, len(sizes)) for x in (squares, learnt))
        fresh = (trust * expected + total) / (trust + count)
        # A slope that the noise hides is unknown. It must not be taken for one known to be zero.
        fresh[:2] = (
            sizes[0],
            max(fresh[1], noise / self.settling / (SLOPE_LATITUDE * self.swing) ** 2),
        )
        return np.asarray(fresh)


def _posterior(gram: Array, variances: Array) -> tuple[Array, Array, Array]:
    """The coefficients, their covariance, and how far the data have settled each, from 0 to 1."""
    prior = np.sqrt(variances)
    scales = np.outer(prior, prior)
    precision = gram[:-1, :-1] * scales
    precision[np.diag_indices_from(precision)] *= 1 + 1e-12  # stays above the rounding
    factor, failed = lapack.dpotrf(precision + np.eye(len(prior)), lower=True)
    if failed:
        raise SelfoptError("the record cannot be fitted")
    root = lapack.dtrtri(factor, lower=True)[0]
    inverse = root.T @ root
    theta = prior * (root.T @ (root @ (prior * gram[:-1, -1])))
    return theta, inverse * scales, np.clip(1 - np.diag(inverse), 0, 1)
