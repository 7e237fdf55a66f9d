"""The search from the six matrices of a local model."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from selfopt.design.search.checks import numbers, require_positive, shape_error
from selfopt.design.search.kernels.state import EPSILON, Floats
from selfopt.design.search.loss import Criterion
from selfopt.design.search.subsets import Subset, best_subsets
from selfopt.errors import BadInput

# A Hessian from finite differences is this far from symmetric at most, relative to its diagonal.
MAX_ASYMMETRY = 1e-3


def select_measurements(
    Gy: ArrayLike,
    Gyd: ArrayLike,
    Juu: ArrayLike,
    Jud: ArrayLike,
    Wd: ArrayLike,
    Wn: ArrayLike,
    sizes: Iterable[int],
    *,
    best: int = 1,
    criterion: Criterion = "average",
    forced: Iterable[int] = (),
    excluded: Iterable[int] = (),
    time_limit: float | None = None,
    progress: Callable[[float, float], None] | None = None,
    workers: int = 1,
) -> list[Subset]:
    """The subsets with the least exact local loss, for y = Gy u + Gyd Wd d + Wn e.

    Parameters
    ----------
    Gy : (ny, nu) array
        The gains from the inputs to the measurements.
    Gyd : (ny, nd) array
        The gains from the disturbances to the measurements.
    Juu : (nu, nu) array
        The cost's second derivatives in the inputs, at the optimum.
    Jud : (nu, nd) array
        Its mixed derivatives in the inputs and the disturbances.
    Wd, Wn : (nd,) and (ny,) arrays, or diagonal matrices
        The sizes of the disturbances, and of the measurement errors.
    sizes, best, criterion, forced, excluded, time_limit, progress, workers
        As for `best_subsets`.

    Returns
    -------
    list of Subset

    Examples
    --------
    >>> from selfopt import select_measurements
    >>> Gy, Gyd = [[0.1], [20], [10], [1]], [[-0.1], [0], [-5], [0]]
    >>> found = select_measurements(Gy, Gyd, [[2]], [[-2]], [1], [1, 1, 1, 1], sizes=[1, 2])
    >>> [(x.subset, round(x.loss, 4)) for x in found]
    [((2,), 0.26), ((1, 2), 0.0406)]
    """
    return best_subsets(
        *search_matrices(Gy, Gyd, Juu, Jud, Wd, Wn),
        sizes,
        best=best,
        criterion=criterion,
        forced=forced,
        excluded=excluded,
        time_limit=time_limit,
        progress=progress,
        workers=workers,
    )


def search_matrices(
    Gy: ArrayLike, Gyd: ArrayLike, Juu: ArrayLike, Jud: ArrayLike, Wd: ArrayLike, Wn: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """G = Gy Juu^(-1/2), F = (Gyd − Gy Juu⁻¹ Jud) Wd and the diagonal w of Wn."""
    Gy, Gyd = _per_measurement("Gy", Gy, "inputs"), _per_measurement("Gyd", Gyd, "disturbances")
    (ny, nu), nd = Gy.shape, Gyd.shape[1]
    Gyd = _matrix("Gyd", Gyd, ny, nd, "the rows of Gy × disturbances")
    Juu = _matrix("Juu", Juu, nu, nu, "inputs × inputs, the inputs being the columns of Gy")
    Jud = _matrix("Jud", Jud, nu, nd, "inputs × disturbances, the columns of Gy and of Gyd")
    Wd, Wn = _diagonal("Wd", Wd, nd, "column of Gyd"), _diagonal("Wn", Wn, ny, "row of Gy")
    require_positive("Wn", Wn)
    root = _inverse_root(Juu)
    with np.errstate(over="ignore", invalid="ignore"):  # the search refuses what overflows
        G = Gy @ root
        return G, (Gyd - G @ (root.T @ Jud)) * Wd, Wn


def _per_measurement(name: str, value: ArrayLike, columns: str) -> Floats:
    """A plain list is one column, which is how MATLAB writes such a matrix to JSON."""
    array = numbers(name, value)
    if array.ndim > 2 or not array.size:
        raise shape_error(name, f"a matrix (measurements × {columns})", array)
    return array if array.ndim == 2 else array.reshape(-1, 1)


def _matrix(name: str, value: ArrayLike, height: int, width: int, axes: str) -> Floats:
    array = numbers(name, value)
    is_flat_vector = array.ndim < 2 and 1 in (height, width) and array.size == height * width
    if array.shape != (height, width) and not is_flat_vector:
        raise shape_error(name, f"{height} × {width} ({axes})", array)
    return array.reshape(height, width)


def _diagonal(name: str, value: ArrayLike, length: int, each: str) -> Floats:
    array = numbers(name, value)
    if array.shape == (length, length):
        if len(stray := np.argwhere(array - np.diag(np.diag(array)))):
            raise BadInput(
                f"{name}{stray[0].tolist()}: expected 0 off the diagonal, "
                f"found {array[tuple(stray[0])]:g}; correlations are not supported"
            )
        return np.diag(array)
    if array.size != length or array.squeeze().ndim > 1:
        expected = f"a list of {length} (one per {each}) or a {length} × {length} diagonal matrix"
        raise shape_error(name, expected, array)
    return array.ravel()


def _inverse_root(Juu: Floats) -> Floats:
    """R with R Rᵀ = Juu⁻¹. Any such root gives the same losses; this one ignores the units."""
    diagonal = np.diag(Juu)
    remedy = "Take it at a minimum of the cost (not of a profit), with active constraints held."
    if (diagonal <= 0).any():
        k = int(np.argmin(diagonal))
        raise BadInput(
            f"Juu: expected a positive definite matrix, found {diagonal[k]:g} at [{k}, {k}]. "
            + remedy
        )
    scale = np.sqrt(diagonal)
    unit = Juu / scale / scale[:, None]
    if (asymmetry := np.abs(unit - unit.T)).max() > MAX_ASYMMETRY:
        i, j = np.unravel_index(asymmetry.argmax(), Juu.shape)
        raise BadInput(
            f"Juu: expected a symmetric matrix, found {Juu[i, j]:g} at [{i}, {j}] and "
            f"{Juu[j, i]:g} at [{j}, {i}]. Correct it, or average it with its transpose."
        )
    eigenvalues, axes = np.linalg.eigh((unit + unit.T) / 2)
    if not eigenvalues[0] > 8 * len(Juu) * EPSILON:
        raise BadInput(
            "Juu: expected a positive definite matrix, found an eigenvalue of "
            f"{np.linalg.eigvalsh(Juu)[0]:.3g}. {remedy}"
        )
    return np.asarray(axes / np.sqrt(eigenvalues) / scale[:, None])
