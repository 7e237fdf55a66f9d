"""Parquet files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from selfopt.errors import BadInput
from selfopt.history.limits import MAX_BYTES, check_size, too_large
from selfopt.history.read.sources.block import BLOCK_CELLS, Block, Cells, from_rows


def parquet_blocks(path: Path) -> Iterator[Block]:
    """The column names come first, as row 1."""
    try:
        with path.open("rb") as raw, pq.ParquetFile(raw) as file:
            about, names = file.metadata, file.schema_arrow.names
            check_size(about.num_rows, len(names))
            groups = (about.row_group(index) for index in range(about.num_row_groups))
            if sum(group.total_byte_size for group in groups) > MAX_BYTES:
                raise too_large(f"it unpacks to more than the limit of {MAX_BYTES / 1e6:,.0f} MB")
            # pandas stores an index that has no name under this one.
            yield from_rows([1], [["" if n == "__index_level_0__" else n for n in names]])
            row = 2
            for batch in file.iter_batches(max(1, BLOCK_CELLS // max(len(names), 1))):
                yield Block(np.arange(batch.num_rows) + row, [_cells(c) for c in batch.columns])
                row += batch.num_rows
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise BadInput(
            f"not a readable Parquet table ({str(error)[:200]}). Export it again, with plain "
            "columns of times, numbers and text."
        ) from error


def _cells(column: Cells) -> Cells:
    if pa.types.is_floating(column.type):
        return column.cast(pa.float64())
    text = pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("")
    if pa.types.is_decimal(column.type):
        return column.cast(pa.string()).cast(pa.float64())
    return text
