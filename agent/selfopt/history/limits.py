"""How much data is read. A year of one-minute data for 50 tags is 27 million cells."""

from selfopt.errors import BadInput

MAX_CELLS = 150_000_000
MAX_SERVER_SAMPLES = 75_000_000  # each takes more room than a cell, having its own time
MAX_EMPTY_ROWS = 1_000_000  # of an even grid, in the gaps of a record that is nearly all gap
MAX_COLUMNS = 10_000
MAX_BYTES = 2_000_000_000  # of a file, and of a workbook or Parquet file once unpacked
MAX_BLOCK_BYTES = 100_000_000  # of the million cells that are read at a time
MAX_LINE_CHARACTERS = 1_000_000
# A workbook's styles and shared texts are held in memory whole.
MAX_WORKBOOK_PART_BYTES = 100_000_000
MAX_PACKING_RATIO = 100  # real workbooks unpack to 5 to 20 times their size


def too_large(what: str) -> BadInput:
    return BadInput(f"too large: {what}. Export fewer tags or a shorter time.")


def check_unpacked(size: float, limit: float, what: str) -> None:
    if size > limit:
        raise too_large(f"{what} to {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB")


def check_size(rows: float, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise too_large(f"{columns:,} columns, and the limit is {MAX_COLUMNS:,}")
    if rows * columns > MAX_CELLS:
        raise too_large(f"about {rows * columns:,.0f} cells, and the limit is {MAX_CELLS:,}")
