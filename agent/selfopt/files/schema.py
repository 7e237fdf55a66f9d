"""Loading TOML and JSON into pydantic models, with errors that name the file, key and remedy."""

import difflib
import json
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from selfopt.errors import BadInput
from selfopt.files.text import read_text

MAX_FAULTS_SHOWN = 20
MAX_KEY_PARTS, MAX_NESTED_PARTS = 32, 200_000
# Strings and comments. A closing quote is optional, so that no part is scanned twice.
_TOML_TEXT = re.compile(
    r'"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'
    r"|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#.*"
)
# The keys by which each kind of TOML file is known.
_KINDS = {
    "a study": {"model", "inputs"},
    "an agent file": {"handshake", "setpoints"},
    "a run file": {"duration", "plant"},
}


def suggestion(name: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or the choices."""
    choices = list(known)
    near = [choice for choice in choices if choice.casefold() == name.casefold() and choice != name]
    if near := near or difflib.get_close_matches(name, choices, n=1):
        return f"did you mean {near[0]!r}?"
    return "choose from " + ", ".join(choices[:30]) + (", ..." if len(choices) > 30 else "")


class Section(BaseModel):
    """A table in a user's file. Unknown keys are errors."""

    # A study has keys such as model_files, of which pydantic 2.9 would warn.
    model_config = ConfigDict(
        extra="forbid", frozen=True, defer_build=True, protected_namespaces=()
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            if unknown := [key for key in data if key not in known][:MAX_FAULTS_SHOWN]:
                by_remedy: dict[str, list[str]] = {}
                for key in unknown:
                    by_remedy.setdefault(suggestion(key, known), []).append(repr(key))
                raise ValueError(
                    "; ".join(f"unknown key {', '.join(k)}: {to}" for to, k in by_remedy.items())
                )
        return data


def _known_format(version: object) -> int:
    if version == "1":
        raise ValueError("write the 1 without quotes")
    if type(version) not in (int, float) or version != 1:
        raise ValueError(
            f"this selfopt reads format 1, not {version!r}; correct it or upgrade selfopt"
        )
    return 1


Format = Annotated[int, BeforeValidator(_known_format)]
SectionT = TypeVar("SectionT", bound=BaseModel)


def load_toml(path: Path, schema: type[SectionT]) -> SectionT:
    return validate(parse_toml(read_text(path), path), schema, path)


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    _refuse_deep_keys(text, path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{path}: not valid TOML: {error}{_likely_cause(text, error)}") from error


def _refuse_deep_keys(text: str, path: Path) -> None:
    """tomllib needs memory in the square of a key's dotted parts, and much for each of them."""
    bare = _TOML_TEXT.sub(lambda match: "\n" * match[0].count("\n"), text)
    nested = 0
    for number, line in enumerate(bare.split("\n"), start=1):
        dots = [piece.count(".") for piece in re.split(r"[=,\]]", line) if "." in piece]
        nested += sum(count for count in dots if count > 1)
        if max(dots, default=0) >= MAX_KEY_PARTS or nested > MAX_NESTED_PARTS:
            raise BadInput(
                f"{path}: line {number}: a key has over {MAX_KEY_PARTS} dotted parts, or the keys "
                f"have over {MAX_NESTED_PARTS:,} in all. Put a name that has dots in quotes."
            )


def parse_json(text: str, path: Path) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{path}: not valid JSON: {error}{_likely_cause(text, error)}") from error


def _likely_cause(text: str, error: Exception) -> str:
    """The remedy for what people often type or paste, which the parsers do not name."""
    if not text.strip():
        return ". The file is empty."
    if place := re.search(r"line (\d+),? column (\d+)", str(error)):
        line, column = map(int, place.groups())
        lines = text.split("\n")
        own = "".join(lines[line - 1 : line])
        before, after = "".join(lines[: line - 1]) + own[: column - 1], own[column - 1 :]
        if not (letter := after[:1]).isascii():  # it may only look like a plain space or quote
            return f". There is a {unicodedata.name(letter, repr(letter))} there; type it anew."
        if after.startswith("```"):
            return ". Remove the lines of ``` around the text."
        if after.startswith("//"):
            return ". Remove the // comment."
        if letter in ("]", "}") and before.rstrip().endswith(","):
            return f". Remove the comma before the {letter}."
        if "\\" in own and re.search("escape|hex value", str(error)):
            return ". Write each \\ twice, or use / in a path."
    return ""


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} appears twice")
        table[key] = value
    return table


def validate(data: object, schema: type[SectionT], path: Path) -> SectionT:
    """Check `data`, which came from `path`. Paths inside it become relative to that file."""
    _refuse_another_kind(data, schema, path)
    try:
        return schema.model_validate(data, context={"folder": path.parent})
    except ValidationError as error:
        faults = [f"{path}: {_describe(fault)}" for fault in error.errors()]
        if len(faults) > MAX_FAULTS_SHOWN:
            faults[MAX_FAULTS_SHOWN:] = [f"and {len(faults) - MAX_FAULTS_SHOWN} more"]
        # Not chained: pydantic's own text repeats the input, which may hold a misplaced secret.
        raise BadInput("\n".join(faults)) from None


def _refuse_another_kind(data: object, schema: type[BaseModel], path: Path) -> None:
    wanted = [kind for kind, keys in _KINDS.items() if keys <= schema.model_fields.keys()]
    found = [kind for kind, keys in _KINDS.items() if isinstance(data, dict) and keys <= set(data)]
    if wanted and found and wanted[0] not in found:
        raise BadInput(f"{path}: is {found[0]}, where {wanted[0]} is needed. See --help.")


def _describe(fault: Mapping[str, Any]) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
    if fault["type"] == "missing":
        problem = "is missing; add it"
    elif fault["type"] in ("model_type", "dict_type"):
        problem = "should be a table of keys and values"
    elif fault["type"] in ("float_type", "int_type") and isinstance(fault["input"], str):
        problem = fault["msg"].replace("Input should", "should") + ", without quotes"
    else:
        problem = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
    return f"{key.removeprefix('.')}: {problem}" if key else problem
