"""What a study asks of its model, and what every kind of source gives."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from pydantic import Field

from selfopt.errors import BadInput
from selfopt.files.schema import Section
from selfopt.history.options import ReadOptions

# Inputs and disturbances in, the outputs at their steady state out.
Model = Callable[[dict[str, float]], Mapping[str, float]]


class DataSettings(Section):
    # The study's name → the file's, where they differ.
    columns: dict[str, str] = Field(default_factory=dict)
    read: ReadOptions = Field(default_factory=ReadOptions)


@dataclass(frozen=True)
class ModelSpec:
    reference: str
    folder: Path
    data_files: tuple[str, ...]
    # The inputs and disturbances, each with None, except for a fixed parameter with its value.
    variables: tuple[tuple[str, float | None], ...]
    outputs: tuple[str, ...]
    table: DataSettings = field(hash=False)

    @property
    def path(self) -> Path:
        return self.folder / self.reference


class ModelSource(Protocol):
    """Says where a model is. It is small and hashable, so that another process can load it too."""

    @property
    def spec(self) -> ModelSpec: ...

    @property
    def portable(self) -> bool:
        """Whether another process can load it."""

    def __hash__(self) -> int: ...

    def load(self) -> Model: ...

    def fingerprint(self) -> str:
        """Changes whenever the model does."""


def file_digest(path: Path, remedy: str = "") -> bytes:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except OSError as error:
        raise BadInput(f"{path} cannot be read: {error.strerror}{remedy}") from error
