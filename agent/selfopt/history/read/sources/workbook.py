"""Excel workbooks."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import openpyxl

from selfopt.errors import BadInput
from selfopt.files.schema import suggestion
from selfopt.history import limits
from selfopt.history.options import OptionNeeded, ReadOptions
from selfopt.history.read.numerals import is_number
from selfopt.history.read.sources.block import BLOCK_CELLS, STORED_NUMBER, Block, from_rows
from selfopt.history.record import Notices

MAX_SHEET_ROWS = 1_048_576


def workbook_blocks(path: Path, options: ReadOptions, notices: Notices) -> Iterator[Block]:
    try:
        with ExitStack() as stack:
            # openpyxl warns of every style and extension that it does not keep.
            warnings.filterwarnings("ignore", module="openpyxl")
            has_formulas = _inspect_archive(path)
            sheet = _choose_sheet(_open(path, stack, data_only=True), options.sheet, notices)
            rows = _values(sheet)
            if has_formulas:
                rows = _calculated_values(sheet, _open(path, stack, data_only=False)[sheet.title])
            yield from _blocks(rows)
    except (BadInput, MemoryError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own kinds
        raise BadInput(
            f"not a readable xlsx workbook ({type(error).__name__}: {str(error)[:200]}). "
            "Save it again as xlsx or CSV."
        ) from error


def _open(path: Path, stack: ExitStack, data_only: bool) -> Any:
    file = stack.enter_context(path.open("rb"))  # given a path, openpyxl would judge its suffix
    book = openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers state a wrong size, which would cut rows off
    return stack.enter_context(closing(book))


def _inspect_archive(path: Path) -> bool:
    """Refuses what would unpack beyond the limits, and tells whether there are formulas."""
    with zipfile.ZipFile(path) as archive:
        # zipfile never unpacks more than the stated size, so a false one does no harm.
        parts = archive.infolist()
        if not any(part.filename.startswith("xl/") for part in parts):
            raise BadInput("a zip archive, but no xlsx workbook. Unpack it, or save it as xlsx.")
        sheets = [part for part in parts if re.fullmatch(r"xl/worksheets/[^/]+", part.filename)]
        unpacked = sum(part.file_size for part in parts)
        allowed = min(limits.MAX_BYTES, 20e6 + limits.MAX_PACKING_RATIO * path.stat().st_size)
        others = unpacked - sum(part.file_size for part in sheets)
        for what, size, limit in (
            ("the workbook unpacks", unpacked, allowed),
            ("its texts, styles and pictures unpack", others, limits.MAX_WORKBOOK_PART_BYTES),
        ):
            if size > limit:
                raise limits.too_large(
                    f"{what} to {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB"
                )
        for part in sheets:
            with archive.open(part) as file:
                tail = b""
                while chunk := file.read(1 << 22):
                    if re.search(rb"</(?:\w+:)?f>", tail + chunk):
                        return True
                    tail = chunk[-16:]
    return False


def _choose_sheet(book: Any, name: str | None, notices: Notices) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        if name not in sheets:
            raise OptionNeeded(f"--sheet: there is no sheet {name!r}: {suggestion(name, sheets)}")
        return sheets[name]
    tables = [title for title, sheet in sheets.items() if _holds_table(sheet)]
    tables = [title for title in tables if sheets[title].sheet_state == "visible"] or tables
    if len(tables) > 1:
        raise OptionNeeded(
            f"the sheets {', '.join(map(repr, tables))} all hold numbers. Choose one with --sheet."
        )
    chosen = tables[0] if tables else next(iter(sheets))
    if others := [title for title in sheets if title != chosen]:
        notices.add(
            "sheet", f"read the sheet {chosen!r}, not {', '.join(map(repr, others))} (--sheet)"
        )
    return sheets[chosen]


def _holds_table(sheet: Any) -> bool:
    rows = ([_text(value) for value in row] for row in itertools.islice(_values(sheet), 200))
    return sum(sum(map(bool, row)) > 1 and any(map(is_number, row)) for row in rows) >= 2


def _values(sheet: Any) -> Iterator[Any]:
    yield from sheet.iter_rows(values_only=True)


def _calculated_values(sheet: Any, with_formulas: Any) -> Iterator[Any]:
    for cells, sources in zip(sheet.iter_rows(), with_formulas.iter_rows(), strict=True):
        for cell, source in zip(cells, sources, strict=True):
            if source.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise BadInput(
                    f"cell {source.coordinate} holds a formula that was never calculated. "
                    "Open the workbook in Excel and save it."
                )
        yield [cell.value for cell in cells]


def _blocks(rows: Iterator[Any]) -> Iterator[Block]:
    numbers: list[int] = []
    cells: list[list[str]] = []
    pending = total = 0
    for number, row in enumerate(rows, start=1):
        pending, total = pending + len(row), total + len(row)
        if number > MAX_SHEET_ROWS:
            raise limits.too_large(f"more than Excel's {MAX_SHEET_ROWS:,} rows")
        limits.check_size(total, 1)
        numbers.append(number)
        cells.append(["" if value is None else _text(value) for value in row])
        if pending > BLOCK_CELLS:
            yield from_rows(numbers, cells)
            numbers, cells, pending = [], [], 0
    yield from_rows(numbers, cells)


def _text(value: object) -> str:
    if isinstance(value, float):
        text = repr(value)
        return text if "e" in text or "n" in text else text + STORED_NUMBER
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value)
