"""Excel workbooks."""

import itertools
import zipfile
from collections.abc import Iterator, Sequence
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from selfopt.errors import BadInput
from selfopt.files.schema import suggestion
from selfopt.history.options import OptionNeeded, ReadOptions
from selfopt.history.read.block import BLOCK_CELLS, STORED_NUMBER, Block, Cells, filled, trimmed
from selfopt.history.read.numerals import is_number
from selfopt.history.read.sources.sheet_survey import SheetSurvey, check_packing, sheet_parts
from selfopt.history.record import Notices


def workbook_blocks(path: Path, options: ReadOptions, notices: Notices) -> Iterator[Block]:
    notices.used.add("sheet")
    try:
        with zipfile.ZipFile(path) as archive, path.open("rb") as file:
            check_packing(archive, path.stat().st_size)
            sheet = _choose_sheet(CalamineWorkbook.from_filelike(file), archive, options, notices)
        if cell := sheet.survey.uncalculated:
            raise BadInput(
                f"cell {cell} holds a formula that was never calculated. "
                "Open the workbook in Excel and save it."
            )
        yield from _blocks(sheet)
    except (BadInput, MemoryError, GeneratorExit, KeyboardInterrupt, SystemExit):
        raise
    except (
        BaseException
    ) as error:  # each library has its own kinds, and a Rust panic is no Exception
        raise BadInput(
            f"not a readable xlsx workbook ({type(error).__name__}: {str(error)[:200]}). "
            "Save it again as xlsx or CSV."
        ) from error


class _Sheet:
    def __init__(self, book: CalamineWorkbook, archive: zipfile.ZipFile, name: str) -> None:
        self.survey = SheetSurvey(archive, sheet_parts(archive)[name])
        self._cells = book.get_sheet_by_name(name)
        self.first_column = (self._cells.start or (0, 0))[1]
        self.width = self._cells.width

    def rows(self) -> Iterator[list[Any]]:
        """From the sheet's first row, and from `first_column`."""
        for number, row in enumerate(self._cells.iter_rows() if self.width else ()):
            for column, word in self.survey.errors.get(number, {}).items():
                if 0 <= column - self.first_column < len(row):
                    row[column - self.first_column] = word
            yield row

    def holds_table(self) -> bool:
        rows = ([_text(value) for value in row] for row in itertools.islice(self.rows(), 200))
        return sum(sum(map(bool, row)) > 1 and any(map(is_number, row)) for row in rows) >= 2


def _choose_sheet(
    book: CalamineWorkbook, archive: zipfile.ZipFile, options: ReadOptions, notices: Notices
) -> _Sheet:
    about = {
        sheet.name: sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet
    }
    if (name := options.sheet) is not None:
        if name not in about:
            raise OptionNeeded(f"--sheet: there is no sheet {name!r}: {suggestion(name, about)}")
        return _Sheet(book, archive, name)
    tables: list[str] = []
    chosen = None
    for visible in (True, False):
        names = [n for n in about if (about[n].visible == SheetVisibleEnum.Visible) == visible]
        for name in () if tables else names:
            if (sheet := _Sheet(book, archive, name)).holds_table():
                tables.append(name)
                chosen = sheet
    if len(tables) > 1:
        raise OptionNeeded(
            f"the sheets {', '.join(map(repr, tables))} all hold numbers. Choose one with --sheet."
        )
    name = tables[0] if tables else next(iter(about))
    if others := ", ".join(repr(title) for title in about if title != name):
        notices.add("sheet", f"read the sheet {name!r}, not {others} (--sheet)")
    return chosen or _Sheet(book, archive, name)


def _blocks(sheet: _Sheet) -> Iterator[Block]:
    rows, done = sheet.rows(), 0
    # The header comes in a small block of its own, since its text slows a column of numbers.
    size = max(BLOCK_CELLS // 4 // max(sheet.width, 1), 1)
    while batch := list(itertools.islice(rows, size if done else min(size, 50))):
        columns = [_cells(values) for values in zip(*batch, strict=True)]
        used = [filled(cells) for cells in columns]
        width = max((index + 1 for index, own in enumerate(used) if own.any()), default=0)
        before = [pa.repeat("", len(batch))] * sheet.first_column
        block = Block(np.arange(len(batch)) + done + 1, before + columns[:width])
        yield block.keep(np.any(used, axis=0))
        done += len(batch)


def _cells(values: Sequence[object]) -> Cells:
    """Numbers as they are if the column has nothing else, and otherwise as text."""
    if len(values) <= 50 or (kinds := set(map(type, values))).isdisjoint((float,)):
        return trimmed(pa.array([_text(value) for value in values], pa.string()))
    if kinds == {float}:
        return pa.array(np.array(values, dtype=np.float64))
    numbers = pa.array([value if type(value) is float else None for value in values], pa.float64())
    others = numbers.is_null()
    texts = trimmed(pa.array([_text(v) for v in values if type(v) is not float], pa.string()))
    if not filled(texts).any():
        return numbers
    written = numbers.cast(pa.string())
    fraction = pc.and_(
        pc.match_substring(written, "."), pc.invert(pc.match_substring(written, "e"))
    )
    written = pc.if_else(fraction, pc.binary_join_element_wise(written, STORED_NUMBER, ""), written)
    return pc.replace_with_mask(written, others, texts)


def _text(value: object) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + STORED_NUMBER if "." in text and "e" not in text else text
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)
