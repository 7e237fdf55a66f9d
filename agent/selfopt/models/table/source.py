"""A table of simulator runs as a model."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

from selfopt.models.source import ModelSpec, file_digest

if TYPE_CHECKING:
    from selfopt.models.table.surrogate import Surrogate


@dataclass(frozen=True)
class TableSource:
    spec: ModelSpec
    portable = True

    def load(self) -> "Surrogate":
        return _fitted(self.spec, self.fingerprint())

    def fingerprint(self) -> str:
        remedy = (
            ". Name a table of runs, which `selfopt plan` starts, or a function, as in "
            '"plant.py:steady_state"'
        )
        return file_digest(self.spec.path, remedy).hex()


@lru_cache(maxsize=4)
def _fitted(spec: ModelSpec, fingerprint: str) -> "Surrogate":
    # Imported late: a study with a function for its model needs neither pyarrow nor the fit.
    from selfopt.models.table.runs import read_runs
    from selfopt.models.table.surrogate import Surrogate

    return Surrogate(read_runs(spec))
