"""Telling a file's kind by its content, whatever its suffix."""

import stat
from collections.abc import Iterator
from pathlib import Path

from selfopt.errors import BadInput
from selfopt.history.limits import MAX_BYTES, check_size, too_large
from selfopt.history.options import ReadOptions
from selfopt.history.read.block import Block
from selfopt.history.read.sources.text import text_blocks
from selfopt.history.record import Notices

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old (xls) or password-protected workbook. Save it as xlsx or CSV.",
    b"\x1f\x8b": "compressed with gzip. Unpack it first.",
    b"%PDF": "a PDF, not a table. Export the data as CSV or xlsx.",
}


def read_blocks(path: Path, options: ReadOptions, notices: Notices) -> Iterator[Block]:
    """The file's rows that are not blank."""
    about = path.stat()
    if not stat.S_ISREG(about.st_mode):
        raise BadInput("not a file. Give the path of one data file.")
    if about.st_size > MAX_BYTES:
        raise too_large(
            f"{about.st_size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:,.0f} MB"
        )
    with path.open("rb") as file:
        start = file.read(6)
    for mark, what in _UNREADABLE.items():
        if start.startswith(mark):
            raise BadInput(f"this is {what}")
    if start.startswith(b"PK\x03\x04"):
        from selfopt.history.read.sources.workbook import workbook_blocks

        blocks = workbook_blocks(path, options, notices)
    elif start.startswith(b"PAR1\x15"):
        from selfopt.history.read.sources.parquet import parquet_blocks

        blocks = parquet_blocks(path)
    else:
        blocks = text_blocks(path, options, notices)
    cells = 0
    for block in blocks:
        cells += len(block.rows) * len(block.columns)
        check_size(cells, 1)
        if len(block.rows):
            yield block
