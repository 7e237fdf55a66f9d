"""How c follows from the measurements y and the prices p. Design and agent both call it.

    c = H y − setpoint + W (x_i x_j),    x = [1, axes ([y, p] − centre)]

The last part is absent unless the design follows prices or is quadratic.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from selfopt.core.kernel import Array, controlled_variables
from selfopt.files.quantities import Interval, Number
from selfopt.files.schema import Section

Place = Annotated[int, Field(strict=True, ge=0)]
NO_PRICES = np.zeros(0)


class Price(Section):
    """A price that a design follows, and the range over which it was fitted."""

    name: str = Field(min_length=1)
    nominal: Number
    range: Interval
    unit: str = ""

    @model_validator(mode="after")
    def _check_nominal(self) -> Self:
        if not self.range[0] <= self.nominal <= self.range[1]:
            raise ValueError(f"nominal = {self.nominal:g} must lie within range {list(self.range)}")
        return self

    def clipped(self, value: float) -> float:
        return min(max(value, self.range[0]), self.range[1])


class Terms(Section):
    """What c has beyond H y − setpoint, as design.json holds it."""

    prices: list[str] = Field(default_factory=list)
    # One number for each measurement, then for each price. So has each row of `axes`.
    centre: list[Number]
    axes: list[list[Number]] = Field(min_length=1)
    # Pairs of places in x. Place 0 is the number 1, and place k is the k-th axis.
    products: list[tuple[Place, Place]] = Field(min_length=1)
    # Inputs × products.
    W: list[list[Number]]

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        if len(set(self.prices)) < len(self.prices):
            raise ValueError("prices: a name is listed twice")
        if any(len(row) != len(self.centre) for row in self.axes):
            raise ValueError(f"axes: each row needs {len(self.centre)} numbers, as centre has")
        if max(map(max, self.products)) > len(self.axes):
            raise ValueError(f"products: a place may be at most {len(self.axes)}, the axes' count")
        if any(len(row) != len(self.products) for row in self.W):
            raise ValueError(f"W: each row needs one number per product ({len(self.products)})")
        return self

    @property
    def quadratic(self) -> bool:
        """Whether measurements are multiplied by one another."""
        count = len(self.centre) - len(self.prices)
        measured = [False, *(any(row[:count]) for row in self.axes)]
        return any(measured[i] and measured[j] for i, j in self.products)


@dataclass(frozen=True)
class Features:
    """The products x_i x_j. `y` and `p` are one vector each, or have one in each row."""

    centre: Array
    axes: Array
    # Products × 2.
    products: np.ndarray

    def __call__(self, y: Array, p: Array) -> Array:
        x = self._x(y, p)
        return np.asarray(x[..., self.products[:, 0]] * x[..., self.products[:, 1]])

    def slope(self, y: Array, p: Array) -> Array:
        """By y: products × measurements, for each row of `y`."""
        x, (i, j) = self._x(y, p)[..., None], self.products.T
        dx = np.vstack([np.zeros(y.shape[-1]), self.axes[:, : y.shape[-1]]])
        return np.asarray(x[..., i, :] * dx[j] + x[..., j, :] * dx[i])

    def _x(self, y: Array, p: Array) -> Array:
        count = y.shape[-1]
        x = (y - self.centre[:count]) @ self.axes[:, :count].T
        x = x + (p - self.centre[count:]) @ self.axes[:, count:].T
        return np.concatenate([np.ones((*x.shape[:-1], 1)), x], axis=-1)


@dataclass(frozen=True)
class Formula:
    """c as a function of y and of the prices `p`, which are in the order of `prices`.

    >>> terms = Terms(prices=["steam"], centre=[0, 20], axes=[[0, 1]], products=[(0, 1)], W=[[2]])
    >>> Formula(np.eye(1), np.ones(1), terms)(np.array([5.0]), np.array([23.0]))
    array([10.])
    """

    H: Array
    setpoint: Array
    terms: Terms | None = None

    @property
    def prices(self) -> list[str]:
        return self.terms.prices if self.terms else []

    @property
    def nominal_prices(self) -> Array:
        return np.array(self.terms.centre[self.H.shape[1] :]) if self.terms else NO_PRICES

    def pick(self, values: Mapping[str, float]) -> Array:
        """Its `p`, from values by name."""
        return np.array([values[name] for name in self.prices], dtype=float)

    def __call__(self, y: Array, p: Array = NO_PRICES) -> Array:
        """`y` is one vector of measurements, or has one in each row."""
        c = controlled_variables(self.H, y, self.setpoint)
        if self.terms is None:
            return c
        features, W = self._arrays
        return np.asarray(c + features(y, p) @ W.T)

    def slope(self, y: Array, p: Array = NO_PRICES) -> Array:
        """∂c/∂y: inputs × measurements, for each row of `y`."""
        if self.terms is None:
            return np.broadcast_to(self.H, (*y.shape[:-1], *self.H.shape))
        features, W = self._arrays
        return np.asarray(self.H + W @ features.slope(y, p))

    @cached_property
    def _arrays(self) -> tuple[Features, Array]:
        assert self.terms is not None
        centre, axes = np.array(self.terms.centre), np.array(self.terms.axes)
        return Features(centre, axes, np.array(self.terms.products)), np.array(self.terms.W)
