"""The one place where a model's kind is chosen. A new kind adds its module and a line here."""

from selfopt.models.function import FunctionSource
from selfopt.models.source import ModelSource, ModelSpec
from selfopt.models.table.source import TableSource


def open_source(spec: ModelSpec) -> ModelSource:
    # A function ends in ":name"; a file ends in a suffix, even after a drive letter.
    _, dot, suffix = spec.reference.rpartition(":")[2].rpartition(".")
    return TableSource(spec) if dot and suffix != "py" else FunctionSource(spec)
