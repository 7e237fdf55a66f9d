"""Parquet files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from selfopt.errors import BadInput
from selfopt.history.limits import (
    MAX_BLOCK_BYTES,
    MAX_BYTES,
    MAX_PACKING_RATIO,
    check_size,
    check_unpacked,
)
from selfopt.history.read.block import BLOCK_CELLS, Block, Cells, from_rows


def parquet_blocks(path: Path) -> Iterator[Block]:
    """The column names come first, as row 1."""
    try:
        with path.open("rb") as raw, _open(raw) as file:
            names = file.schema_arrow.names
            # pandas stores an index that has no name under this one.
            yield from_rows([1], [["" if n == "__index_level_0__" else n for n in names]])
            row, unpacked = 2, 0
            for batch in file.iter_batches(_batch_rows(file, path.stat().st_size)):
                size = sum(map(_unpacked_bytes, batch.columns))
                check_unpacked(size, MAX_BLOCK_BYTES, f"{batch.num_rows:,} of its rows unpack")
                check_unpacked(unpacked := unpacked + size, MAX_BYTES, "it unpacks")
                yield Block(np.arange(batch.num_rows) + row, [_cells(c) for c in batch.columns])
                row += batch.num_rows
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise BadInput(
            f"not a readable Parquet table ({str(error)[:200]}). Export it again, with plain "
            "columns of times, numbers and text."
        ) from error


def _open(raw: BinaryIO) -> Any:
    """With repeated text left as a dictionary, so that its full size is known before it is made."""
    about = pq.read_metadata(raw)
    check_size(about.num_rows, about.num_columns)
    columns = [about.schema.column(index) for index in range(about.num_columns)]
    if odd := [c.path for c in columns if c.max_repetition_level or (c.length or 0) > 64]:
        raise pa.ArrowInvalid(f"{odd[0]} holds lists or binary data")
    delta = {chunk.path_in_schema for chunk in _chunks(about) if _is_delta(chunk)}
    texts = [c.path for c in columns if c.physical_type == "BYTE_ARRAY" and c.path not in delta]
    return pq.ParquetFile(raw, metadata=about, read_dictionary=texts)


def _chunks(about: Any) -> Iterator[Any]:
    for index in range(about.num_row_groups):
        group = about.row_group(index)
        yield from (group.column(column) for column in range(group.num_columns))


def _is_delta(chunk: Any) -> bool:
    return any(name.startswith("DELTA") for name in chunk.encodings)


def _batch_rows(file: Any, file_bytes: int) -> int:
    chunks = list(_chunks(file.metadata))
    allowed = min(MAX_BYTES, 100e6 + MAX_PACKING_RATIO * file_bytes)
    check_unpacked(sum(chunk.total_uncompressed_size for chunk in chunks), allowed, "it unpacks")
    rows = BLOCK_CELLS // max(file.metadata.num_columns, 1)
    # Text stored as its difference from the row above has no dictionary. Each row could be as
    # long as its whole chunk, which only a small file could hide.
    texts = [c for c in chunks if "DELTA_BYTE_ARRAY" in c.encodings and file_bytes < 2e6]
    if longest := sum(chunk.total_uncompressed_size for chunk in texts):
        rows = min(rows, MAX_BLOCK_BYTES * 2 // longest)
    return max(int(rows), 1)


def _unpacked_bytes(column: Cells) -> int:
    if pa.types.is_dictionary(column.type):
        lengths = pc.binary_length(column.dictionary.cast(pa.large_string()))
        return pc.sum(lengths.take(column.indices)).as_py() or 0
    return int(column.nbytes)


def _cells(column: Cells) -> Cells:
    if pa.types.is_floating(column.type):
        return column.cast(pa.float64())
    text = pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("")
    if pa.types.is_decimal(column.type):
        return column.cast(pa.string()).cast(pa.float64())
    return text
