"""The one place where a model's kind is chosen. A new kind adds its module and a line here."""

from collections.abc import Callable
from typing import Any

from selfopt.models.fmu.description import read_description
from selfopt.models.fmu.source import FmuSource
from selfopt.models.function import FunctionSource, load_function
from selfopt.models.source import ModelSource, ModelSpec
from selfopt.models.table.source import TableSource


def open_source(spec: ModelSpec) -> ModelSource:
    # A function ends in ":name"; a file ends in a suffix, even after a drive letter.
    _, dot, suffix = spec.reference.rpartition(":")[2].rpartition(".")
    if not dot or suffix == "py":
        return FunctionSource(spec)
    return FmuSource(spec) if suffix.lower() == "fmu" else TableSource(spec)


def load_dynamics(source: ModelSource) -> Callable[[dict[str, float]], Any]:
    """A function that starts at a steady state, and returns `advance(inputs, seconds)`."""
    if isinstance(source, FmuSource):
        read_description(source.spec.path).outputs_for(source.spec)
        return source.dynamics
    return load_function(source.spec.reference, source.spec.folder)
