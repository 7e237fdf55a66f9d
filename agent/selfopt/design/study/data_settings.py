"""The tables of a study that point at plant data: `[history]` and `[table]`."""

from pydantic import Field

from selfopt.files.quantities import Duration, Flag, Positive
from selfopt.files.schema import Section
from selfopt.history.options import ReadOptions


class DataSettings(Section):
    # The study's name → the file's, where they differ.
    columns: dict[str, str] = Field(default_factory=dict)
    read: ReadOptions = Field(default_factory=ReadOptions)


class HistorySettings(DataSettings):
    file: str | None = None
    noise: Flag = False
    scenarios: Flag = False
    window: Duration | None = None
    tolerances: dict[str, Positive] = Field(default_factory=dict)
