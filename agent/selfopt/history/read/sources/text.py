"""Delimited and whitespace-separated text."""

import csv
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from selfopt.errors import BadInput
from selfopt.history.limits import MAX_LINE_CHARACTERS, check_size, too_large
from selfopt.history.options import OptionNeeded, ReadOptions
from selfopt.history.read.block import Block, Cells, from_rows
from selfopt.history.read.cell_units import number_in
from selfopt.history.read.numerals import is_number
from selfopt.history.read.sources.decoding import find_encoding
from selfopt.history.read.sources.labview import SIGNATURE, labview_blocks
from selfopt.history.read.sources.whitespace import split_at_whitespace
from selfopt.history.read.stamps import is_stamp
from selfopt.history.record import Notices

BLOCK_CHARACTERS = 8_000_000
WHITESPACE = " "
SAMPLE_CHARACTERS = 200_000  # the separator is judged from these


def text_blocks(path: Path, options: ReadOptions, notices: Notices) -> Iterator[Block]:
    with path.open(encoding="latin-1") as file:
        if re.match(r"(?i)\W{0,6}<(\?xml|!doctype|html|table)", file.read(100)):
            raise BadInput("this is HTML or XML, not a table. Save it as CSV or xlsx.")
    notices.used.add("encoding")
    encoding = find_encoding(path, options.encoding, notices)
    with path.open(encoding=encoding, errors="ignore") as file:
        if file.read(len(SIGNATURE) + 1).lstrip("\ufeff").startswith(SIGNATURE):
            file.seek(0)
            yield from labview_blocks(file)
            return
        file.seek(0)
        notices.used.add("separator")
        text = _checked(file.read(SAMPLE_CHARACTERS) + file.readline(MAX_LINE_CHARACTERS))
        separator = options.separator
        if declared := re.match(r'(?i)\ufeff?"?sep=(.)"?[,; \t]*(?=\n)', text):
            text, separator = text[declared.end() :], separator or declared[1]
        separator = separator or _find_separator(text.split("\n")[:300])
        splitter = _Splitter(file, text, separator, notices)
        while block := splitter.next_block():
            if (share := os.lseek(file.fileno(), 0, os.SEEK_CUR) / max(path.stat().st_size, 1)) < 1:
                check_size(splitter.cells / share, 1)  # refuses after a block, not at the end
            yield block


def _checked(text: str) -> str:
    if len(text) - text.rfind("\n") > MAX_LINE_CHARACTERS:
        raise too_large(f"a line of over {MAX_LINE_CHARACTERS:,} characters")
    # Zeros at the very end are what a logger leaves when it loses power.
    if "\0" in text and "\0" in (text := text.rstrip("\0")):
        raise BadInput("holds zero bytes, so it is damaged or not text. Export it as CSV or xlsx.")
    return text


def _find_separator(lines: list[str]) -> str:
    """The separator that puts the most characters into cells that are numbers or times."""
    lines = [line[:2000] for line in lines[:30] + lines[30:][-30:] if not line.startswith("#")]

    def merit(separator: str) -> float:
        rows = [_split_line(line, separator) for line in lines]
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row]
        cells = cells if separator == WHITESPACE else list(map(number_in, cells))
        clean = sum(len(cell) + 1 for cell in cells if is_number(cell) or is_stamp(cell))
        # Spaces also occur inside cells, so they must win by a distance.
        return (clean + sum(len(row) > 1 for row in rows)) / (1.5 if separator == " " else 1)

    return max(("\t", ";", "|", ",", WHITESPACE), key=merit)


def _split_line(line: str, separator: str) -> list[str]:
    if separator == WHITESPACE:
        return [] if re.search("[;|]|, ", line) else line.split()
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


class _Splitter:
    """Splits lines with Arrow, or with the csv module where there are quotes."""

    def __init__(self, file: TextIO, start: str, separator: str, notices: Notices) -> None:
        self._file, self._start, self._separator, self._notices = file, start, separator, notices
        self._lines_read = 0
        self._previous_length = 0
        self._told_of_short_rows = False
        self.cells = 0

    def next_block(self) -> Block | None:
        more = self._file.read(BLOCK_CHARACTERS) + self._file.readline(MAX_LINE_CHARACTERS)
        text, self._start = self._start + _checked(more), ""
        if not text:
            return None
        if '"' in text and self._separator != WHITESPACE:
            quoted = list(io.StringIO(text))
            rows, cells = self._split_quoted(quoted)
            last = "".join(quoted[rows[-1] - self._lines_read - 1 :])
            self._lines_read += len(quoted)
        else:
            lines = pc.split_pattern(pa.array([text.removesuffix("\n")]), "\n").flatten()
            if self._separator == WHITESPACE:
                cells = split_at_whitespace(lines)
            else:
                cells = pc.split_pattern(lines, self._separator)
            rows = np.arange(len(lines)) + self._lines_read + 1
            last = text[text.rfind("\n", 0, -1) + 1 :]
            self._lines_read += len(lines)
        lengths = pc.list_value_length(cells).to_numpy()
        self.cells += int(lengths.sum())
        before_last = int(lengths[-2]) if len(lengths) > 1 else self._previous_length
        self._previous_length = int(lengths[-1])
        if len(more) < BLOCK_CHARACTERS and _is_cut(last, lengths[-1], before_last):
            self._notices.add(
                "rows_left_out", f"row {rows[-1]} is cut short and left out: {last[:60]!r}"
            )
            rows, cells, lengths = rows[:-1], cells[:-1], lengths[:-1]
        block = from_rows(rows, cells)
        self._check_lengths(block, lengths[np.searchsorted(rows, block.rows)])
        return Block(block.rows, block.columns, self._separator)

    def _split_quoted(self, lines: list[str]) -> tuple[np.ndarray, Cells]:
        """Appends to `lines` those that the last record runs on into."""
        count = len(lines)

        def supply() -> Iterator[str]:
            yield from lines[:count]
            while line := _checked(self._file.readline(MAX_LINE_CHARACTERS)):
                lines.append(line)
                yield line

        reader = csv.reader(supply(), delimiter=self._separator, skipinitialspace=True)
        rows, cells = [], []
        while (first := reader.line_num) < count:
            rows.append(self._lines_read + first + 1)
            try:
                cells.append(next(reader))
            except csv.Error:
                raise _open_quote(rows[-1]) from None
            if reader.line_num > first + 1 and self._swallows_rows(cells[-1]):
                raise _open_quote(rows[-1])
        return np.array(rows), pa.array(cells, pa.list_(pa.string()))

    def _swallows_rows(self, record: list[str]) -> bool:
        inner = (line for cell in record for line in cell.split("\n")[1:])
        starts = (line.partition(self._separator) for line in inner)
        return any(found and (is_number(cell) or is_stamp(cell)) for cell, found, _ in starts)

    def _check_lengths(self, block: Block, lengths: np.ndarray) -> None:
        if not len(lengths) or self._told_of_short_rows:
            return
        usual = np.bincount(lengths)[::-1]
        width = min(len(usual) - 1 - int(usual.argmax()), len(block.columns))
        short = np.flatnonzero((lengths < width) & (np.cumsum(lengths >= width) > 0))[:1000]
        for position, cells in zip(short, block.texts(short), strict=True):
            if not is_number(cells[0]) and not is_stamp(cells[0]):
                continue  # a title or a footer
            fault = (
                f"row {block.rows[position]} has {lengths[position]} cells and most have {width}"
            )
            if self._separator == WHITESPACE:
                raise OptionNeeded(
                    f"{fault}; spaces do not show which are absent. Write NaN for a missing "
                    "value, or give --separator."
                )
            self._notices.add(
                "short_rows", f"{fault}; the last cells of short rows count as missing"
            )
            self._told_of_short_rows = True
            return


def _is_cut(line: str, length: int, length_before: int) -> bool:
    """Whether a file's last line stops in mid-row."""
    if line.endswith("\n"):  # an editor may have added that; half a date can look like a whole one
        return length == 1 < length_before and line[0].isdigit()
    return bool(line.strip(" \t\x1a")) and (length < length_before or line.count('"') % 2 == 1)


def _open_quote(row: int) -> BadInput:
    return BadInput(f'row {row} opens a quotation (") that runs on over other rows. Close it.')
