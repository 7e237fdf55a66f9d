"""Which table serves as a study's model, and what the study needs of it."""

import hashlib
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from selfopt.design.study.data_settings import DataSettings
from selfopt.design.study.schema import Study
from selfopt.errors import BadInput

if TYPE_CHECKING:
    from selfopt.models.table.surrogate import Surrogate


@dataclass(frozen=True)
class TableSource:
    """The counterpart of `FunctionSource` for a table."""

    reference: str
    folder: Path
    # The inputs and disturbances, each with the value that it has if the table lacks its column:
    # None, except for a fixed parameter.
    variables: tuple[tuple[str, float | None], ...]
    outputs: tuple[str, ...]
    settings: DataSettings = field(hash=False)

    @property
    def path(self) -> Path:
        return self.folder / self.reference

    def load(self) -> "Surrogate":
        return _fitted(self, self.fingerprint())

    def fingerprint(self) -> str:
        try:
            with self.path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise BadInput(
                f"{self.path} cannot be read: {error.strerror}. Name a table of runs, which "
                '`selfopt plan` starts, or a function, as in "plant.py:steady_state"'
            ) from error


@lru_cache(maxsize=4)
def _fitted(source: TableSource, fingerprint: str) -> "Surrogate":
    # Imported late: a study with a function for its model needs neither pyarrow nor the fit.
    from selfopt.models.table.runs import read_runs
    from selfopt.models.table.surrogate import Surrogate

    return Surrogate(read_runs(source))


def names_a_table(model: str) -> bool:
    """A function ends in ":name"; a file ends in a suffix, even after a drive letter."""
    last = model.rpartition(":")[2]
    return "." in last and not last.endswith(".py")


def table_source(study: Study) -> TableSource:
    variables: dict[str, float | None] = dict.fromkeys(study.inputs)
    for name, entry in study.disturbances.items():
        listed = any(s.values.get(name, entry.nominal) != entry.nominal for s in study.scenarios)
        variables[name] = None if entry.range or entry.magnitude or listed else entry.nominal
    outputs = []
    for name in study.quantities:
        parts = [part.strip() for part in name.split("/", 1)]
        # The ratio of two known quantities is worked out; any other name is a column.
        known = len(parts) == 2 and all(p in variables or p in study.quantities for p in parts)
        if not known and name not in variables:
            outputs.append(name)
    return TableSource(
        study.model,
        study.path.parent.resolve(),
        tuple(variables.items()),
        tuple(outputs),
        study.table,
    )
