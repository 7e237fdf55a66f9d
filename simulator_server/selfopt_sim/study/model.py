"""A study's functions, as something that runs in time."""

import importlib
import importlib.util
import math
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

from selfopt_sim.errors import BadInput, NoSteadyState

Values = dict[str, float]
# Takes inputs and disturbances, runs for so many seconds, and returns the outputs.
Advance = Callable[[Values, float], Mapping[str, float]]


def load_function(reference: str, folder: Path) -> Callable[..., Any]:
    source, _, name = reference.rpartition(":")
    if not source or not name.isidentifier():
        raise BadInput(
            f'{reference!r} is no function such as "plant.py:steady_state". '
            "A table of runs cannot be simulated."
        )
    try:
        module = call(_import, source, folder)
    except NoSteadyState as error:
        raise BadInput(f"{source} cannot be imported: {error}") from error
    function: Callable[..., Any] | None = getattr(module, name, None)
    if not callable(function):
        raise BadInput(f"{source} has no function {name!r}")
    return function


def _import(source: str, folder: Path) -> ModuleType:
    if not source.endswith(".py"):
        return importlib.import_module(source)
    path = (folder / source).resolve()
    spec = importlib.util.spec_from_file_location("_selfopt_sim_model", path)
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # the model may import its neighbours
    # Compiled afresh: cached bytecode can miss an edit made within the same second.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def call(function: Callable[..., Any], *arguments: object) -> Any:
    """Run the user's code. What it prints stays out of a command's JSON."""
    try:
        with redirect_stdout(sys.stderr):
            return function(*arguments)
    except (Exception, SystemExit) as error:
        raise NoSteadyState(f"it raised {type(error).__name__}: {error}") from error


def pick(names: Iterable[str], given: Values, outputs: object) -> Values:
    """Each name is an output, an input, a disturbance, or the ratio of two of these."""
    if not isinstance(outputs, Mapping):
        raise NoSteadyState(f"it returned a {type(outputs).__name__}, not a dict")
    known, picked = {**given, **outputs}, {}
    for name in names:
        above, _, below = (part.strip() for part in name.partition("/"))
        try:
            is_ratio = below and name not in known
            picked[name] = float(known[above] / known[below] if is_ratio else known[name])
        except KeyError as missing:
            raise NoSteadyState(f"it gave no output {missing}") from None
        except (TypeError, ValueError, ArithmeticError):
            picked[name] = math.nan
        if not math.isfinite(picked[name]):
            raise NoSteadyState(f"its {name} is not a finite number")
    return picked


def lagged(steady_state: Callable[[Values], Any], start: Values, lags: Values) -> Advance:
    """The steady model, with each variable reaching it through a first-order lag, in seconds."""
    felt = dict(start)

    def advance(targets: Values, seconds: float) -> Any:
        for name, target in targets.items():
            left = math.exp(-seconds / lags[name]) if lags[name] else 0.0
            felt[name] = target + left * (felt[name] - target)
        return {**felt, **steady_state(dict(felt))}

    return advance
