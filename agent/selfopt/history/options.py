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
    """Each key is also a flag: `date_order` is `--date-order`. Most files need none."""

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
