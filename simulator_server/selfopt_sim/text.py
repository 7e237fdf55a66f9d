"""Users' text: durations, misspelt names, and small files as editors save them."""

import codecs
import difflib
import re
from collections.abc import Iterable
from pathlib import Path

from selfopt_sim.errors import BadInput

MAX_FILE_BYTES = 1_000_000
_LONGEST_DAYS = 36_600
_UNITS = {"ms": 0.001, "s": 1, "min": 60, "h": 3600, "d": 86400}
_DURATION = re.compile(r"((?:\d++\.?\d*+|\.\d+)(?:[eE][-+]?\d+)?)\s*(ms|s|min|h|d)")
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def seconds_in(duration: object) -> float:
    if isinstance(duration, str) and (found := _DURATION.fullmatch(duration.strip())):
        seconds = float(found[1]) * _UNITS[found[2]]
        if seconds > _LONGEST_DAYS * 86400:
            raise BadInput(f"{duration!r} is over a hundred years; check the number and its unit")
        return seconds
    raise BadInput(f'{duration!r} is not a duration; write text such as "200ms", "6min" or "2h"')


def unknown(kind: str, name: str, known: Iterable[str]) -> BadInput:
    """The error for a name that is not among `known`, with the nearest one or the choices."""
    by_lowercase = {choice.lower(): choice for choice in known}
    near = difflib.get_close_matches(name[:100].lower(), by_lowercase, n=1)
    if near:
        return BadInput(f"unknown {kind} {name!r}: did you mean {by_lowercase[near[0]]!r}?")
    choices = list(by_lowercase.values())
    listed = ", ".join(choices[:30]) + (", ..." if choices[30:] else "")
    return BadInput(f"unknown {kind} {name!r}: choose from {listed or 'none'}")


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise BadInput(f"{path}: cannot be read: {error.strerror}. Check the path.") from error
    if len(content) > MAX_FILE_BYTES:
        raise BadInput(f"{path}: larger than the limit of {MAX_FILE_BYTES / 1e6:g} MB.")
    return content


def read_lines(path: Path) -> list[str]:
    """UTF-8, UTF-16 or Windows-1252, with or without a byte-order mark, with any line ends."""
    content = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and 0 in content[:2]:
        # The first character is ASCII, so the place of its zero byte gives the byte order.
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = "\0" if encoding else content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise BadInput(f"{path}: not a text file, or cut short. Save it as UTF-8.")
    return re.split(r"\r\n|\r|\n", text)
