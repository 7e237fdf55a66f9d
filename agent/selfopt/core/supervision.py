"""The `supervision` part of design.json: what the design knows of its plant."""

import math
from functools import cache
from itertools import combinations_with_replacement
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from selfopt.core.kernel import Array
from selfopt.files.quantities import Number, Positive
from selfopt.files.schema import Section

NonNegative = Annotated[Number, Field(ge=0)]


class Known(Section):
    """One measurement or setpoint, over all the steady states that the design solved."""

    low: Number
    high: Number
    # The standard deviation of its bias is the larger of these.
    error: Positive
    relative_error: NonNegative = 0.0
    # Its coefficient for each of the surrogate's `terms`.
    fit: list[Number]
    # Its part in each independent source of the surrogate's own error.
    misfit: list[Number] = Field(default_factory=list)


class Supervision(Section):
    """The surrogate is a polynomial in `variables`, each scaled to run from −1 to 1."""

    variables: list[str] = Field(min_length=1, max_length=200)
    degree: Annotated[int, Field(strict=True, ge=1, le=4)]
    # Takes [1, variables] to the setpoints' distance from those that were solved at such
    # disturbances. Within 1 the surrogate is known to hold.
    reach: list[list[Number]] = Field(default_factory=list)
    measurements: dict[str, Known]
    setpoints: dict[str, Known]
    # The range of the estimated optimum, u − c, of each input.
    optimum: dict[str, tuple[Number, Number]]
    # The loss in the optimum's swings at which the economic loop runs at half its speed.
    restless_loss: Positive
    # How long the plant takes to settle, if the study says.
    settling_seconds: Positive | None = None

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        count = term_count(len(self.variables), self.degree)
        if any(len(row) != 1 + len(self.variables) for row in self.reach):
            raise ValueError(f"reach: each row needs {1 + len(self.variables)} numbers")
        known = [*self.measurements.items(), *self.setpoints.items()]
        for name, entry in known:
            if len(entry.fit) != count:
                raise ValueError(f"{name}.fit: expected {count} numbers, found {len(entry.fit)}")
            if len(entry.misfit) != len(known[0][1].misfit):
                raise ValueError(f"{name}.misfit: must be as long as the others")
            if entry.low > entry.high:
                raise ValueError(f"{name}: low is above high")
        return self


def term_count(variables: int, degree: int) -> int:
    return math.comb(variables + degree, degree)


def terms(x: Array, degree: int) -> Array:
    """Every product of up to `degree` variables. `x` is one point, or has one in each row."""
    padded = np.concatenate([np.ones_like(x[..., :1]), x], axis=-1)
    return np.asarray(padded[..., _factors(x.shape[-1], degree)].prod(axis=-1))


@cache
def _factors(variables: int, degree: int) -> NDArray[np.intp]:
    return np.array(list(combinations_with_replacement(range(variables + 1), degree)))
