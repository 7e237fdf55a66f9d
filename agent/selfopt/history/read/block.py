"""Consecutive rows of a file, held by column."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from selfopt.history.limits import check_size
from selfopt.history.record import Integers, Mask

Cells: TypeAlias = Any  # an Arrow array of trimmed text (never null), or of stored doubles

BLOCK_CELLS = 1_000_000
# A workbook's own numbers end in this exponent, so that 1.234 cannot be taken for a thousand.
STORED_NUMBER = "e+0000"


@dataclass(frozen=True)
class Block:
    rows: Integers  # as an editor or a spreadsheet numbers them
    columns: list[Cells]
    separator: str = ""  # of a text file

    def column(self, index: int) -> Cells:
        if index < len(self.columns):
            return self.columns[index]
        return pa.repeat("", len(self.rows))

    def keep(self, wanted: Mask) -> "Block":
        if wanted.all():
            return self
        mask = pa.array(wanted)
        return Block(self.rows[wanted], [column.filter(mask) for column in self.columns])

    def texts(self, positions: Integers) -> list[list[str]]:
        """Some rows, each as a list of text."""
        columns = [as_text(column.take(positions)).to_pylist() for column in self.columns]
        return [list(row) for row in zip(*columns, strict=True)]


def as_text(cells: Cells) -> Cells:
    return cells if pa.types.is_string(cells.type) else cells.cast(pa.string()).fill_null("")


def as_mask(flags: Cells) -> Mask:
    return np.asarray(flags.to_numpy(zero_copy_only=False), dtype=bool)


def filled(cells: Cells) -> Mask:
    return as_mask(pc.not_equal(cells, "") if pa.types.is_string(cells.type) else cells.is_valid())


def matches(cells: Cells, pattern: str) -> Mask:
    return as_mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def distinct(cells: Cells) -> tuple[list[str], Integers]:
    """The different texts, and for each cell its place among them."""
    encoded = as_text(cells).dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def trimmed(text: Cells) -> Cells:
    return pc.utf8_trim(text, " \t\r\n\x0b\x0c\xa0\u2009\u202f\u3000\u200b\ufeff\x1a")


def from_rows(rows: Sequence[int] | Integers, cells: Any) -> Block:
    """A block from lists of text of any lengths. Blank rows are left out."""
    lists = cells if isinstance(cells, pa.Array) else pa.array(cells, pa.list_(pa.string()))
    text = trimmed(lists.flatten())
    lengths = pc.list_value_length(lists).to_numpy()
    starts = np.cumsum(lengths) - lengths
    used = np.flatnonzero(filled(text))
    first, stop = np.searchsorted(used, starts), np.searchsorted(used, starts + lengths)
    kept = stop > first
    starts = starts[kept]
    lengths = used[stop[kept] - 1] - starts + 1
    width = int(lengths.max(initial=0))
    check_size(len(starts), width)
    columns = [
        text.take(pa.array(starts + index, mask=lengths <= index)).fill_null("")
        for index in range(width)
    ]
    return Block(np.asarray(rows, dtype=np.int64)[kept], columns)
