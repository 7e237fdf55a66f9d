"""Regression that learns from the data how smooth and how noisy each output is.

A Gaussian process with a linear trend and a squared-exponential kernel, with one length for each
variable, by maximum likelihood (Rasmussen and Williams, 2006, chapters 2 and 5).
"""

import numpy as np
from scipy.linalg import cho_solve, cholesky, eigh
from scipy.linalg.lapack import dpotri
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from selfopt.core.kernel import Array

# Noise variances, as shares of the kernel's. Below the least, rounding would roughen the fit.
_NUGGETS = np.logspace(-11, 2, 40)
_LOG_LENGTHS = (np.log(0.3), np.log(300.0))
_LOG_NUGGET, _LOG_REMOTE = (np.log(1e-10), np.log(100.0)), (np.log(1e-7), np.log(100.0))


class GaussianProcess:
    """Several outputs that share their lengths.

    `z` is points × variables, and spans about ±1 where the fit matters. `remoteness` is 0 there,
    and grows outside: the likelihood decides how much less such points count. The lengths are
    fitted to no more than `most` points, starting from the `settings` of an earlier fit.
    """

    def __init__(
        self, z: Array, y: Array, remoteness: Array, most: int, settings: Array | None = None
    ) -> None:
        weight, basis = 1 / (1 + remoteness[:, None]), np.column_stack([z, np.ones(len(z))])
        self._trend = np.linalg.lstsq(basis * weight, y * weight)[0]
        rest = y - basis @ self._trend
        size = np.abs(rest * weight).max(axis=0)
        curved = size > 1e-11 * np.abs(y).max(axis=0)
        rest = rest[:, curved] / size[curved]
        usual = np.array([np.log(3.0)] * z.shape[1] + [np.log(1e-5)] * 2)
        self.settings = usual if settings is None else settings
        self._weights = np.zeros_like(y)
        if curved.any():
            some = np.random.default_rng(0).permutation(len(z))[:most]
            data = (z[some], rest[some], remoteness[some])
            self.settings = minimize(
                _unlikeliness,
                min([usual, self.settings], key=lambda x: _unlikeliness(x, *data)[0]),
                data,
                jac=True,
                method="L-BFGS-B",
                bounds=[_LOG_LENGTHS] * z.shape[1] + [_LOG_NUGGET, _LOG_REMOTE],
                options={"maxfun": 40, "ftol": 1e-4},
            ).x
        self._lengths = np.exp(self.settings[:-2])
        self._points = z / self._lengths
        if curved.any():
            K = _kernel(self._points) + np.diag(np.exp(self.settings[-1]) * remoteness)
            self._weights[:, curved] = _weights(K, rest) * size[curved]

    def __call__(self, z: Array) -> Array:
        """Points × outputs."""
        near = np.exp(-0.5 * cdist(z / self._lengths, self._points, "sqeuclidean"))
        return np.asarray(near @ self._weights + z @ self._trend[:-1] + self._trend[-1])


def _kernel(points: Array) -> Array:
    return np.asarray(np.exp(-0.5 * cdist(points, points, "sqeuclidean")))


def _unlikeliness(settings: Array, z: Array, y: Array, remoteness: Array) -> tuple[float, Array]:
    """The negative log likelihood of one point, each output at its best size; and its gradient."""
    count, points = len(z), z / np.exp(settings[:-2])
    nugget, remote = np.exp(settings[-2]), np.exp(settings[-1]) * remoteness
    smooth = _kernel(points)
    L = cholesky(smooth + np.diag(nugget + remote), lower=True, check_finite=False)
    alpha = cho_solve((L, True), y, check_finite=False)
    fit = np.maximum((y * alpha).sum(axis=0), 1e-300)
    inverse = dpotri(L, lower=True)[0]
    inverse += np.tril(inverse, -1).T
    W = inverse / count - (alpha / fit) @ alpha.T / y.shape[1]
    P = W * smooth
    by_length = P.sum(axis=1) @ points**2 - (points * (P @ points)).sum(axis=0)
    by_noise = [nugget * np.trace(W) / 2, remote @ np.diag(W) / 2]
    value = np.log(fit).mean() / 2 + np.log(np.diag(L)).mean()
    return float(value), np.append(by_length, by_noise)


def _weights(K: Array, y: Array) -> Array:
    """(K + nugget I)⁻¹ y, with the likeliest nugget for each output."""
    eigenvalues, vectors = eigh(K, driver="evd", check_finite=False)
    turned = vectors.T @ y
    variances = np.maximum(eigenvalues, 0.0) + _NUGGETS[:, None]
    badness = np.log((1 / variances) @ turned**2) + np.log(variances).mean(axis=1)[:, None]
    return np.asarray(vectors @ (turned / variances[badness.argmin(axis=0)].T))
