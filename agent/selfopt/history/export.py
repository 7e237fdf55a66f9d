"""Writing CSV files in which text stays text when a spreadsheet opens them."""

import csv
import math
import numbers
from collections.abc import Iterable, Sequence
from datetime import date
from pathlib import Path

from selfopt.files.text import replacing

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> int:
    """Write the rows as they come, replace `path` in one step, and return their number.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers keep every
    digit and their sign; None and NaN are blank. The file is UTF-8 with the byte-order mark by
    which Excel recognises it.
    """
    count = 0
    with (
        replacing(path) as partial,
        partial.open("w", encoding="utf-8-sig", errors="replace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        for row in rows:
            writer.writerow(map(_cell, row))
            count += 1
    return count


def unguarded(text: str) -> str:
    """The text that `write_csv` was given for a cell that it wrote."""
    return text[1:] if text.startswith("'") and _needs_guard(text) else text


def _needs_guard(text: str) -> bool:
    bare = text.lstrip("'")
    return bare.startswith(("\t", "\r", "\n")) or bare.lstrip().startswith(_FORMULA_STARTS)


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else repr(float(value))
    text = value.isoformat() if isinstance(value, date) else str(value)
    return "'" + text if _needs_guard(text) else text
