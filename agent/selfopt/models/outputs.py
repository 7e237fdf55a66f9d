"""Running a user's code and reading what it returns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from selfopt.core.kernel import Array
from selfopt.errors import BadInput
from selfopt.files.schema import suggestion


class NoSteadyState(Exception):
    """The model raised, or gave a value that is not finite."""


def call(what: str, function: Callable[..., Any], given: dict[str, float], *more: float) -> Any:
    """Whatever the user's function raises becomes `NoSteadyState`, which names it as `what`."""
    try:
        return function(dict(given), *more)
    except NoSteadyState:
        raise
    except (Exception, SystemExit) as error:
        cause = f"{what} raised {describe(error)}"
        if isinstance(error, KeyError) and error.args and str(error.args[0]) not in given:
            cause += f" (the study has no such variable: {suggestion(str(error.args[0]), given)})"
        raise NoSteadyState(cause) from error


def read_outputs(names: tuple[str, ...], given: dict[str, float], outputs: object) -> Array:
    """The named outputs. A name may also be that of an argument, "L/F" or "-Profit"."""
    if not isinstance(outputs, Mapping):
        raise BadInput(f"must return a dict of outputs, not {type(outputs).__name__}")
    known = {**given, **outputs}
    found = [known[name] if name in known else _derived(name, known) for name in names]
    try:
        # A plain cast would drop the imaginary part of NumPy's complex numbers.
        values = np.array(found).astype(float, casting="same_kind").reshape(len(names))
    except (TypeError, ValueError):
        values = np.array([_number(name, value) for name, value in zip(names, found, strict=True)])
    if not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values)))
        raise NoSteadyState(f"{names[row]} is {'NaN' if np.isnan(values[row]) else 'infinite'}")
    return values


def _derived(name: str, known: dict[str, object]) -> float:
    if name.startswith("-"):
        rest = name[1:].strip()
        return -(_number(rest, known[rest]) if rest in known else _derived(rest, known))
    above, _, below = (part.strip() for part in name.partition("/"))
    if missing := [part for part in ([above, below] if below else [name]) if part not in known]:
        raise BadInput(f"has no output {missing[0]!r}: {suggestion(missing[0], map(str, known))}")
    denominator = _number(below, known[below])
    return _number(above, known[above]) / denominator if denominator else np.inf


def _number(name: str, value: object) -> float:
    try:
        if np.iscomplexobj(array := np.asarray(value)):
            # A negative number's root is no answer, but numpy.roots gives real ones so too.
            number = complex(array.item())
            return number.real if abs(number.imag) <= 1e-9 * abs(number.real) else np.nan
        return float(np.asarray(value, dtype=float).item())
    except (TypeError, ValueError):
        raise BadInput(f"its output {name!r} must be one number, not {value!r:.60}") from None


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:300]
