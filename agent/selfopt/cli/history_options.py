"""The reader's options, for every command that takes a data file.

@app.command()
@with_read_options
def assess(study: Path, reading: "ReadOptions") -> None: ...
"""

import functools
import inspect
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from selfopt.errors import BadInput

if TYPE_CHECKING:
    from selfopt.history.options import ReadOptions


def _flag(name: str, metavar: str | None, description: str) -> Any:
    return typer.Option(name, metavar=metavar, help=description, show_default=False)


Text = str | None
Texts = list[str] | None

Encoding = Annotated[Text, _flag("--encoding", "NAME", "The text's encoding, such as cp1251.")]
Separator = Annotated[
    Text, _flag("--separator", "CHAR", "One character, or comma, semicolon, tab or space.")
]
Decimal = Annotated[Text, _flag("--decimal", "MARK", "The decimal mark: point or comma.")]
Sheet = Annotated[Text, _flag("--sheet", "NAME", "The workbook's sheet.")]
HeaderRow = Annotated[int | None, _flag("--header-row", "N", "The row of names; 0 for none.")]
Names = Annotated[
    Text, _flag("--names", "LIST", "The columns' names, such as A,B or XMEAS1..41,XMV1..11.")
]
Tags = Annotated[Texts, _flag("--tag", "NAME", "Read only this tag. May be repeated.")]
TimeColumn = Annotated[Text, _flag("--time-column", "NAME", "The column of times.")]
TagColumn = Annotated[
    Text, _flag("--tag-column", "NAME", "A long table's column of tag names, or several: A,B.")
]
ValueColumn = Annotated[Text, _flag("--value-column", "NAME", "A long table's column of values.")]
Period = Annotated[
    Text, _flag("--period", "DURATION", "The time between rows that have no times, such as 3min.")
]
Start = Annotated[Text, _flag("--start", "TIME", "The start of a record that has no dates.")]
TimeFormat = Annotated[
    Text,
    _flag(
        "--time-format",
        "FORMAT",
        "A strptime pattern; excel; epoch-s, -ms, -us or -ns; or ms, s, min, h or d elapsed.",
    ),
]
DateOrder = Annotated[Text, _flag("--date-order", "ORDER", "dmy, mdy or ymd.")]
Timezone = Annotated[Text, _flag("--timezone", "ZONE", "The clock's zone, such as Europe/Oslo.")]
RepeatedHour = Annotated[
    Text, _flag("--repeated-hour", "PASS", "first or second, if only one pass of it is recorded.")
]
Duplicates = Annotated[
    Text, _flag("--duplicates", "RULE", "Of different values at one time: first, last or mean.")
]
SkipBadTimes = Annotated[
    bool | None, _flag("--skip-bad-times", None, "Leave out rows whose time cannot be read.")
]
GoodQuality = Annotated[
    Texts, _flag("--good-quality", "CODE", "A quality code or word that is good. May be repeated.")
]
Missing = Annotated[
    list[float] | None, _flag("--missing", "NUMBER", "A stand-in such as -9999. May be repeated.")
]
States = Annotated[
    Texts, _flag("--state", "WORD=NUMBER", "The number for a digital state. May be repeated.")
]
QualityColumns = Annotated[
    Texts, _flag("--quality-column", "NAME", "A column of quality codes. May be repeated.")
]
Interpolation = Annotated[
    Texts,
    _flag(
        "--interpolation",
        "[TAG=]HOW",
        "Between compressed points: hold or linear; none if not compressed. May be repeated.",
    ),
]
MaxGap = Annotated[
    Text, _flag("--max-gap", "DURATION", "A compressed tag's longer silences are outages.")
]
ColumnOption = Annotated[
    Texts, _flag("--column", "NAME=TAG", "The file's name for a variable. May be repeated.")
]

_FLAGS = {
    "encoding": Encoding,
    "separator": Separator,
    "decimal": Decimal,
    "sheet": Sheet,
    "header_row": HeaderRow,
    "names": Names,
    "tags": Tags,
    "time_column": TimeColumn,
    "tag_column": TagColumn,
    "value_column": ValueColumn,
    "period": Period,
    "start": Start,
    "time_format": TimeFormat,
    "date_order": DateOrder,
    "timezone": Timezone,
    "repeated_hour": RepeatedHour,
    "duplicates": Duplicates,
    "skip_bad_times": SkipBadTimes,
    "good_quality": GoodQuality,
    "missing": Missing,
    "states": States,
    "quality_columns": QualityColumns,
    "interpolation": Interpolation,
    "max_gap": MaxGap,
}


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command all the reader's flags, which reach it as its `reading` argument.

    A flag is left out if the command has a parameter of that name itself. `reading` is a
    ReadOptions whose `model_fields_set` holds the flags given.
    """
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=flag)
        for name, flag in _FLAGS.items()
        if name not in {parameter.name for parameter in own}
    ]

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        flags = {parameter.name: arguments.pop(parameter.name) for parameter in added}
        command(**arguments, reading=read_options(**flags))

    vars(with_flags)["__signature__"] = inspect.Signature(own + added)
    with_flags.__annotations__ = {p.name: p.annotation for p in own + added}
    return with_flags


def read_options(**flags: Any) -> "ReadOptions":
    """ReadOptions from the flags' values. None stands for a flag that was not given."""
    from pydantic import ValidationError

    from selfopt.history.options import EVERY_TAG, ReadOptions, flag_of

    given = {key: value for key, value in flags.items() if value is not None}
    if "names" in given:
        given["names"] = _expand_names(given["names"])
    if "good_quality" in given:
        given["good_quality"] = ",".join(given["good_quality"]).split(",")
    if "states" in given:
        given["states"] = dict(map(_state, given["states"]))
    if "interpolation" in given:
        pairs = (text.rpartition("=") for text in given["interpolation"])
        given["interpolation"] = {tag or EVERY_TAG: how for tag, _, how in pairs}
    try:
        return ReadOptions.model_validate(given)
    except ValidationError as error:
        fault = error.errors()[0]
        problem = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
        raise BadInput(f"{flag_of(str(fault['loc'][0]))}: {problem}") from None


def named_values(flag: str, texts: list[str] | None, known: list[str]) -> dict[str, str]:
    """The pairs of a flag that is repeated as NAME=VALUE."""
    from selfopt.files.schema import suggestion

    pairs = {}
    for name, _, value in (text.partition("=") for text in texts or ()):
        if not value:
            raise BadInput(f"{flag}: write a name, = and its value, not {name!r}")
        if name not in known:
            raise BadInput(f"{flag}: unknown name {name!r}: {suggestion(name, known)}")
        pairs[name] = value
    return pairs


def duration_flag(flag: str, text: str | None) -> float | None:
    from selfopt.files.quantities import parse_duration

    try:
        seconds = None if text is None else parse_duration(text)
    except ValueError as error:
        raise BadInput(f"{flag}: {error}") from None
    if seconds == 0:
        raise BadInput(f"{flag}: must be longer than zero")
    return seconds


def _expand_names(text: str) -> list[str]:
    names = []
    for name in map(str.strip, text.split(",")):
        if match := re.fullmatch(r"(.*?)([0-9]{1,4})\.\.(?:\1)?([0-9]{1,4})", name):
            stem, first, last = match.groups()
            names += [f"{stem}{n:0{len(first)}}" for n in range(int(first), int(last) + 1)]
        else:
            names.append(name)
    return names


def _state(text: str) -> tuple[str, float]:
    word, _, number = text.rpartition("=")
    try:
        return word, float(number if word else "")
    except ValueError:
        raise BadInput(
            f"--state: write a word and its number, as in Auto=1, not {text!r}"
        ) from None
