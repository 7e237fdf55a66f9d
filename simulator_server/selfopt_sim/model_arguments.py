"""Reading the dict that a steady-state model is called with."""

import math
from collections.abc import Mapping, Sequence

from selfopt_sim.errors import BadInput, NoSteadyState
from selfopt_sim.text import unknown


def read_arguments(
    given: Mapping[str, float], inputs: Sequence[str], defaults: Mapping[str, float]
) -> dict[str, float]:
    """The inputs and every parameter. A misspelt name must not pass for a disturbance."""
    known = [*inputs, *defaults]
    if strangers := [name for name in given if name not in known]:
        raise unknown("variable", strangers[0], known)
    if missing := [name for name in inputs if name not in given]:
        raise BadInput(f"the input {missing[0]!r} is missing: give {', '.join(inputs)}")
    values = {name: float(value) for name, value in {**defaults, **given}.items()}
    if broken := [name for name, value in values.items() if not math.isfinite(value)]:
        raise NoSteadyState(f"{broken[0]} is not a finite number")
    return values
