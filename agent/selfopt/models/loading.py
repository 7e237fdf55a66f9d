"""The one place where a study's `model` becomes a function."""

import hashlib
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from selfopt.design.study.schema import Study
from selfopt.errors import BadInput
from selfopt.models.function import Model, load_function
from selfopt.models.table.source import TableSource, names_a_table, table_source


@dataclass(frozen=True)
class FunctionSource:
    """Says where a model function is, so that another process can load it too."""

    reference: str
    folder: Path
    data_files: tuple[str, ...] = ()

    def load(self) -> Model:
        return load_function(self.reference, self.folder)

    def fingerprint(self) -> str:
        """Changes whenever the model's code, its neighbours or its declared data files do."""
        self.load()
        digest = hashlib.sha256(self.reference.encode())
        for path in [*sorted(set(self._code())), *(self.folder / n for n in self.data_files)]:
            try:
                with path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
            except OSError as error:
                raise BadInput(f"{path} cannot be read: {error.strerror}") from error
        return digest.hexdigest()

    def _code(self) -> Iterable[Path]:
        source = self.reference.rpartition(":")[0]
        if source.endswith(".py"):
            folder = (self.folder / source).parent
            yield from (path for path in folder.glob("*.py") if path.is_file())
            for marker in folder.glob("*/__init__.py"):
                yield from marker.parent.rglob("*.py")
            return
        top = sys.modules[source.partition(".")[0]]
        for folder in map(Path, getattr(top, "__path__", ())):
            yield from folder.rglob("*.py")
        if file := getattr(sys.modules[source], "__file__", None):
            yield Path(file)


ModelSource = FunctionSource | TableSource


def model_source(study: Study) -> ModelSource:
    if names_a_table(study.model):
        return table_source(study)
    return FunctionSource(study.model, study.path.parent.resolve(), tuple(study.model_files))
