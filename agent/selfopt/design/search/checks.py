"""Turning what a caller passes into arrays and row numbers, or saying what is wrong with it."""

import operator
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from selfopt.design.search.kernels.state import Floats
from selfopt.errors import BadInput

# The search multiplies up to four scaled entries together, which must stay within a double.
MAX_MAGNITUDE = 1e35


def numbers(name: str, value: ArrayLike) -> Floats:
    try:
        array = np.asarray(value)
    except ValueError:
        raise BadInput(f"{name}: its rows differ in length; give every row the same") from None
    if array.dtype.kind not in "iuf":
        raise BadInput(
            f"{name}: expected real numbers only; remove any text, null or complex entry"
        )
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        found = np.atleast_1d(array)[tuple(place)]
        raise BadInput(
            f"{name}{place}: expected a finite number, found {'NaN' if np.isnan(found) else found}"
        )
    return array.astype(float, copy=False)


def shape_error(name: str, expected: str, found: Floats) -> BadInput:
    shape = " × ".join(map(str, found.shape))
    words = {0: "a single number", 1: f"a list of {shape}"}.get(found.ndim, shape)
    return BadInput(f"{name}: expected {expected}, found {words}")


def require_positive(name: str, noise: Floats) -> None:
    if (noise <= 0).any():
        row = int(np.argmax(noise <= 0))
        raise BadInput(
            f"{name}[{row}]: expected an error above zero, found {noise[row]:g}; "
            "for an exact measurement give about a millionth of its range"
        )


def scaled(G: ArrayLike, F: ArrayLike, w: ArrayLike) -> tuple[Floats, Floats]:
    """G and F in units of each measurement's error."""
    G, F, w = numbers("G", G), numbers("F", F), numbers("w", w)
    if G.ndim != 2 or not G.size:
        raise shape_error("G", "a matrix (measurements × inputs)", G)
    if F.ndim != 2 or len(F) != len(G):
        raise shape_error("F", f"a matrix of {len(G)} rows, one per measurement", F)
    if w.shape != (len(G),):
        raise shape_error("w", f"a list of {len(G)}, one per measurement", w)
    require_positive("w", w)
    too_large = np.abs(np.hstack([G, F])).max(axis=1) / MAX_MAGNITUDE > w
    if too_large.any():
        raise BadInput(
            f"row {np.argmax(too_large)}: the signal is over {MAX_MAGNITUDE:g} times the "
            "measurement's error; check the units"
        )
    return G / w[:, None], F / w[:, None]


def whole_numbers(name: str, values: Iterable[int]) -> list[int]:
    """Sorted, without repeats."""
    try:
        return sorted({operator.index(value) for value in values})
    except TypeError:
        raise BadInput(f"{name}: expected whole numbers, found {values!r}") from None


def row_numbers(name: str, values: Iterable[int], ny: int) -> list[int]:
    rows = whole_numbers(name, values)
    if outside := [row for row in rows if not 0 <= row < ny]:
        raise BadInput(f"{name}: there is no row {outside[0]}; the rows are 0 to {ny - 1}")
    return rows
