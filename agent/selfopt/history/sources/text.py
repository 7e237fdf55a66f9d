"""Delimited and whitespace-separated text."""

import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from selfopt.errors import BadInput
from selfopt.history import vocabulary
from selfopt.history.limits import MAX_LINE_CHARACTERS, check_size, too_large
from selfopt.history.numerals import is_number
from selfopt.history.options import ReadOptions
from selfopt.history.sources.block import Block, Cells, from_rows
from selfopt.history.sources.decoding import find_encoding
from selfopt.history.stamps import is_stamp

BLOCK_CHARACTERS = 8_000_000
WHITESPACE = " "
_GLUE = "\ue000"  # stands for a space inside a cell while a line is split at whitespace
_SPACES_INSIDE_CELLS = (
    r"(?i)\b(\d{1,2}) ((?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*)\b",
    rf"(\d{_GLUE}[A-Za-z]{{3,9}}) (\d\d)",
    r"(\d) +(\d{1,2}:\d\d)",
    r"(?i)(:\d\d(?:\.\d+)?) ([ap]m\b|utc\b|[+-]\d\d:\d\d)",
    r"([^\s\])]) ([\[(])",
    r"(?i)\b(date) +(time)\b",
    *(
        rf"(?i)\b({re.escape(left)}) ({re.escape(right)})\b"
        for phrase in vocabulary.STATUS_WORDS
        for left, right in itertools.pairwise(phrase.split())
    ),
)


def text_blocks(path: Path, options: ReadOptions, notices: list[str]) -> Iterator[Block]:
    with path.open(encoding="latin-1") as file:
        if re.match(r"(?i)\W{0,6}<(\?xml|!doctype|html|table)", file.read(100)):
            raise BadInput("this is HTML or XML, not a table. Save it as CSV or xlsx.")
    encoding = find_encoding(path, options.encoding, notices)
    with path.open(encoding=encoding, errors="ignore") as file:
        lines = _lines(file)
        start = list(itertools.islice(lines, 300))
        if start and (declared := re.fullmatch(r'(?i)\ufeff?"?sep=(.)"?[,;\s]*', start[0])):
            start[0] = "\n"
            separator = options.separator or declared[1]
        else:
            separator = options.separator or _find_separator(start)
        splitter = _Splitter(itertools.chain(start, lines), separator, notices)
        while block := splitter.next_block():
            if (share := file.buffer.tell() / max(path.stat().st_size, 1)) < 1:
                check_size(splitter.cells / share, 1)  # refuses after a block, not at the end
            yield block


def _lines(file: TextIO) -> Iterator[str]:
    while line := file.readline(MAX_LINE_CHARACTERS):
        if len(line) == MAX_LINE_CHARACTERS:
            raise too_large(f"a line of over {MAX_LINE_CHARACTERS:,} characters")
        # Zeros at the very end are what a logger leaves when it loses power.
        if "\0" in line and "\0" in (line := line.rstrip("\0")):
            raise BadInput("not a text file, a workbook or Parquet. Export it as CSV or xlsx.")
        yield line


def _find_separator(lines: list[str]) -> str:
    """The separator that puts the most characters into cells that are numbers or times."""
    lines = [line[:2000] for line in lines[:30] + lines[30:][-30:] if not line.startswith("#")]

    def merit(separator: str) -> float:
        rows = [_split_line(line, separator) for line in lines]
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row]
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

    def __init__(self, lines: Iterator[str], separator: str, notices: list[str]) -> None:
        self._lines, self._separator, self._notices = lines, separator, notices
        self._lines_read = 0
        self._previous_length = 0
        self._told_of_short_rows = False
        self.cells = 0

    def next_block(self) -> Block | None:
        lines, size = [], 0
        for line in self._lines:
            lines.append(line)
            if (size := size + len(line)) > BLOCK_CHARACTERS:
                break
        if not lines:
            return None
        rows = np.arange(len(lines)) + self._lines_read + 1
        if self._separator == WHITESPACE:
            cells = _split_at_whitespace(lines)
        elif any('"' in line for line in lines):
            rows, cells = self._split_quoted(lines)
        else:
            cells = pc.split_pattern(pa.array(lines, pa.string()), self._separator)
        self._lines_read += len(lines)
        lengths = pc.list_value_length(cells).to_numpy()
        self.cells += int(lengths.sum())
        before_last = int(lengths[-2]) if len(lengths) > 1 else self._previous_length
        self._previous_length = int(lengths[-1])
        last_line = lines[-1]
        if not last_line.endswith("\n") and _is_cut(last_line, lengths[-1], before_last):
            self._notices.append(f"row {rows[-1]} is cut short and left out: {last_line[:60]!r}")
            rows, cells, lengths = rows[:-1], cells[:-1], lengths[:-1]
        block = from_rows(rows, cells)
        self._check_lengths(block, lengths[np.searchsorted(rows, block.rows)])
        return Block(block.rows, block.columns, self._separator)

    def _split_quoted(self, lines: list[str]) -> tuple[np.ndarray, Cells]:
        """Appends to `lines` those that the last record runs on into."""
        count = len(lines)

        def supply() -> Iterator[str]:
            yield from lines[:count]
            for line in self._lines:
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
                raise BadInput(
                    f"{fault}; spaces do not show which are absent. Write NaN for a missing "
                    "value, or give --separator."
                )
            self._notices.append(f"{fault}; the last cells of short rows count as missing")
            self._told_of_short_rows = True
            return


def _is_cut(line: str, length: int, length_before: int) -> bool:
    """Whether a last line with no line end stops in mid-row."""
    return bool(line.strip(" \t\x1a")) and (length < length_before or line.count('"') % 2 == 1)


def _open_quote(row: int) -> BadInput:
    return BadInput(f'row {row} opens a quotation (") that runs on over other rows. Close it.')


def _split_at_whitespace(lines: list[str]) -> Cells:
    text = pc.ascii_trim_whitespace(pa.array(lines, pa.string()))
    wordy = pc.match_substring_regex(text, r"[a-df-zA-DF-Z(\[]")
    words = text.filter(wordy)
    for pattern in _SPACES_INSIDE_CELLS:
        words = pc.replace_substring_regex(words, pattern, rf"\1{_GLUE}\2")
    text = pc.replace_with_mask(text, wordy, words)
    for pattern in _SPACES_INSIDE_CELLS[2:4]:
        text = pc.replace_substring_regex(text, pattern, rf"\1{_GLUE}\2")
    if any('"' in line for line in lines):
        found = (re.findall(r'"([^"]*)"|(\S+)', line) for line in text.to_pylist())
        cells = pa.array([[a or b for a, b in row] for row in found], pa.list_(pa.string()))
    else:
        cells = pc.ascii_split_whitespace(text)
    return pa.ListArray.from_arrays(cells.offsets, pc.replace_substring(cells.values, _GLUE, " "))
