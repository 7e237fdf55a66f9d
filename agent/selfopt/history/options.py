"""What a user can say about a data file that the file itself leaves open."""

import io
from collections import Counter
from datetime import datetime
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from selfopt.errors import BadInput
from selfopt.files.quantities import Duration, Flag, Number
from selfopt.files.schema import Section

SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
NUMERIC_TIME_FORMATS = ("excel", "epoch-s", "epoch-ms", "epoch-us", "epoch-ns")
ELAPSED_TIME_FORMATS = ("ms", "s", "min", "h", "d")
EVERY_TAG = "*"


class OptionNeeded(BadInput):
    """The file leaves something open, and the message names the flag that settles it."""


def flag_of(key: str) -> str:
    singular = key.removesuffix("s") if key in ("tags", "states", "quality_columns") else key
    return "--" + singular.replace("_", "-")


class ReadOptions(Section):
    r"""What a data file leaves open. Most files need none of this; an error names what is needed.

    Each key is also a flag: `date_order` is `--date-order`. docs/plant-data.md has examples.

    Parameters
    ----------
    encoding : str
        The text's code page, such as "cp1251".
    separator, decimal : str
        The character between cells, and the decimal mark.
    sheet : str
        The sheet of a workbook.
    header_row : int
        The row that has the names, or 0 if none has.
    names : list of str
        Names for all the columns.
    tags : list of str
        Read only these.
    time_column : str
        The column that has the times.
    tag_column, value_column : str
        The columns of a long table that have the tag names and the values.
    period : duration
        The time between rows, such as "3min", if there is no time column.
    start : datetime
        When a record without dates begins.
    time_format : str
        A `strptime` pattern, "excel", an epoch such as "epoch-ms", or a unit such as "h".
    date_order : "dmy", "mdy" or "ymd"
        How to read 01/02/2024.
    timezone : str
        The zone of local times, such as "Europe/Oslo".
    repeated_hour : "first" or "second"
        Which pass the file holds of the hour that repeats in autumn.
    duplicates : "first", "last" or "mean"
        What to keep if a tag has different values at one time.
    skip_bad_times : bool
        Leave out the rows that have no readable time.
    good_quality : list
        The quality codes that mean good.
    quality_columns : list of str
        Quality columns whose names are not recognised.
    missing : list of float
        Numbers that stand for "no value".
    states : dict
        The number for each word of a digital tag.
    interpolation : "hold", "linear" or "none", or a dict of them by tag
        How to read between the points of a compressed tag.
    max_gap : duration
        The longest that a healthy compressed tag can be silent.

    Examples
    --------
    >>> from pathlib import Path
    >>> from selfopt import ReadOptions, read_history
    >>> _ = Path("log.csv").write_text("Time,TI101\n01/02/2024 06:00,80\n01/02/2024 06:01,81")
    >>> print(read_history("log.csv", ReadOptions(date_order="dmy")).start)
    2024-02-01 06:00:00
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    header_row: Annotated[int, Field(strict=True, ge=0, le=500)] | None = None
    names: tuple[str, ...] = ()
    tags: tuple[str, ...] = ()
    time_column: str | None = None
    tag_column: str | None = None
    value_column: str | None = None
    period: Duration | None = None
    start: datetime | None = None
    time_format: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: str | None = None
    repeated_hour: Literal["first", "second"] | None = None
    duplicates: Literal["first", "last", "mean"] | None = None
    skip_bad_times: Flag = False
    good_quality: tuple[int | str, ...] = ()
    missing: tuple[Number, ...] = ()
    states: dict[str, Number] = Field(default_factory=dict)
    quality_columns: tuple[str, ...] = ()
    interpolation: dict[str, Literal["hold", "linear", "none"]] = Field(default_factory=dict)
    max_gap: Duration | None = None

    @field_validator("interpolation", mode="before")
    @classmethod
    def _for_every_tag(cls, choice: object) -> object:
        return {EVERY_TAG: choice} if isinstance(choice, str) else choice

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            io.TextIOWrapper(io.BytesIO(), encoding=name or "utf-8")
        except LookupError:
            raise ValueError(f"{name!r} is unknown; write one such as utf-8 or cp1251") from None
        return name

    @field_validator("separator")
    @classmethod
    def _one_character(cls, name: str | None) -> str | None:
        character = name and SEPARATORS.get(name, name)
        if character is not None and (len(character) != 1 or character in '"\r\n\0'):
            raise ValueError("write one character, or comma, semicolon, tab or space")
        return character

    @field_validator("decimal", mode="before")
    @classmethod
    def _named_mark(cls, mark: object) -> object:
        return {"point": ".", "comma": ","}.get(mark, mark) if isinstance(mark, str) else mark

    @field_validator("time_format")
    @classmethod
    def _known_time_format(cls, text: str | None) -> str | None:
        named = NUMERIC_TIME_FORMATS + ELAPSED_TIME_FORMATS
        if text is not None and text not in named and "%" not in text:
            raise ValueError(f'write a pattern such as "%d/%m/%Y %H:%M" or {", ".join(named)}')
        return text

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            ZoneInfo("UTC" if name is None else name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is unknown; write one such as Europe/Oslo or UTC") from None
        return name

    @field_validator("names", "tags")
    @classmethod
    def _each_once(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if repeated := [name for name, count in Counter(names).items() if count > 1 or not name]:
            raise ValueError(f"{repeated[0]!r} is blank or listed twice")
        return names
