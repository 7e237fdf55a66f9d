"""The one reader of tabular files: CSV and other text, xlsx and Parquet."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from selfopt.core.notices import Notice
from selfopt.errors import BadInput
from selfopt.files.schema import suggestion
from selfopt.history.limits import too_large
from selfopt.history.options import OptionNeeded, ReadOptions, flag_of
from selfopt.history.read import vocabulary as words
from selfopt.history.read.block import Block, as_mask, as_text, filled, matches
from selfopt.history.read.gathering import Gatherer
from selfopt.history.read.header import Header, clean_label, find_header
from selfopt.history.read.layout import find_groups, name_unnamed
from selfopt.history.read.merging import merge
from selfopt.history.read.numerals import (
    NumberColumn,
    clean_signal,
    count_words,
    settle_marks,
)
from selfopt.history.read.quality import QualityJudge
from selfopt.history.read.sources.opening import read_blocks
from selfopt.history.read.stamps import settle_dates
from selfopt.history.record import History, Notices, Table

HEAD_ROWS = 600  # the layout is judged from these
_MAY_BE_IDLE = (
    *("encoding", "separator", "sheet", "start", "date_order", "repeated_hour", "duplicates"),
    *("skip_bad_times", "good_quality", "missing", "states", "max_gap"),
)
_NOT_FOR_TABLES = (
    *("time_column", "tag_column", "value_column", "period", "time_format", "timezone"),
    *("quality_columns", "interpolation"),
)
Item = TypeVar("Item")


def read_history(path: Path | str, options: ReadOptions | None = None) -> History:
    r"""Read a historian's export, wide, long or in time and value pairs.

    Whatever is inferred or left out is told in `notices`. Where the file is ambiguous, `BadInput`
    names the option that settles it. The file is never changed.

    Parameters
    ----------
    path : path
        The export, as text or a workbook.
    options : ReadOptions, optional
        What the file leaves open.

    Returns
    -------
    History

    Examples
    --------
    >>> from pathlib import Path
    >>> from selfopt import read_history
    >>> _ = Path("log.csv").write_text("Time,TI101\n2024-03-13 06:00,80\n2024-03-13 06:01,Bad")
    >>> history = read_history("log.csv")
    >>> history.column("TI101").tolist(), history.status_words
    ([80.0, nan], {'TI101': {'Bad': 1}})
    """
    options = options or ReadOptions()
    notices = Notices()
    with _naming(path):
        header, blocks = _open_table(Path(path), options, notices)
        groups = find_groups(header, options, notices)
        gatherers = [Gatherer(group, header, options, notices) for group in groups]
        timed = [index for group in groups for index in group.time]
        for block in _data_blocks(blocks, header, timed, notices):
            for gatherer in gatherers:
                gatherer.add(block)
        _note_left_out(dict(row for each in gatherers for row in each.left_out), notices)
        settle_marks(
            [c for each in gatherers for c in each.number_columns],
            options.decimal,
            header.semicolons,
            notices,
        )
        dates = {text: row for each in gatherers for text, row in each.stamps.dates.items()}
        days = settle_dates(dates, options, notices)
        judge = QualityJudge(
            [c for each in gatherers for c in each.quality_columns], options, notices
        )
        every = [series for each in gatherers for series in each.series(days, judge)]
        _check_tags(options, [name for each in gatherers for name in each.tag_names])
        history = merge(_drained(every), options, str(path), notices)
        notices.used |= {"duplicates" for n in history.notices if n.code == "repeated_times"}
        notices.used |= {"max_gap"} if history.storage else set()
        notices.used |= {"repeated_hour"} if history.utc_offsets is not None else set()
        idle = _idle_options(options, _MAY_BE_IDLE, notices)
        return dataclasses.replace(history, notices=(*history.notices, *idle))


def _idle_options(options: ReadOptions, keys: Iterable[str], notices: Notices) -> list[Notice]:
    """An option that applies to nothing suggests that the file is not read as its user thinks."""
    return [
        Notice("idle_option", f"{flag_of(key)} applies to nothing in this file", key)
        for key in keys
        if getattr(options, key) and key not in notices.used
    ]


def read_table(path: Path | str, options: ReadOptions | None = None) -> Table:
    r"""Read a table without times, such as a filled-in plan of simulator runs.

    Every row stays, in order, with NaN for blanks and words. Options about time or quality
    have no effect, which a notice says.

    Parameters
    ----------
    path : path
        The table, as text or a workbook.
    options : ReadOptions, optional
        What the file leaves open.

    Returns
    -------
    Table

    Examples
    --------
    >>> from pathlib import Path
    >>> from selfopt.history import read_table
    >>> _ = Path("runs.csv").write_text("Split,Fuel\n0.5,590\n0.6,585\n0.7,failed")
    >>> read_table("runs.csv").column("Fuel").tolist()
    [590.0, 585.0, nan]
    """
    options = options or ReadOptions()
    notices = Notices()
    with _naming(path):
        header, blocks = _open_table(Path(path), options, notices)
        names = header.names
        name_unnamed(header, [i for i in range(len(names)) if header.cells(i)], notices)
        _check_tags(options, names)
        tags = options.tags or tuple(filter(None, names))
        if twice := [name for name, n in Counter(names).items() if n > 1 and name in tags]:
            raise OptionNeeded(f"two columns are named {twice[0]!r}. Rename one, or give --names.")
        columns = {names.index(tag): NumberColumn(tag) for tag in tags}
        rows = []
        for block in _data_blocks(blocks, header, [], notices):
            rows.append(block.rows)
            for index, column in columns.items():
                column.add(block.column(index), block.rows)
        settle_marks(list(columns.values()), options.decimal, header.semicolons, notices)
        values = np.empty((sum(map(len, rows)), len(tags)), order="F")
        status_words, units, texts = {}, {}, {}
        for place, (index, column) in enumerate(columns.items()):
            own, codes = column.finish()
            if (codes >= 0).any():
                texts[column.name] = np.array([*column.words, ""], dtype=object)[codes]
            signal = own, codes, column.units.codes(len(own))
            unit = clean_signal(column, column.name, signal, options, notices)
            values[:, place], status_words[column.name] = own, count_words(codes, column.words)
            units[column.name] = unit or header.units[index] or words.unit_in(column.name)
        notices += _idle_options(options, _MAY_BE_IDLE + _NOT_FOR_TABLES, notices)
        return Table(
            tags=tags,
            values=values,
            units={tag: unit for tag, unit in units.items() if unit},
            status_words=status_words,
            notices=tuple(dict.fromkeys(notices)),
            source=str(path),
            rows=np.concatenate(rows),
            texts=texts,
        )


@contextmanager
def _naming(path: Path | str) -> Iterator[None]:
    try:
        yield
    except BadInput as error:
        raise type(error)(f"{path}: {error}") from error.__cause__
    except MemoryError:
        raise BadInput(f"{path}: {too_large('it does not fit in memory')}") from None
    except OSError as error:
        raise BadInput(f"{path}: cannot be read: {error.strerror}. Check the path.") from error


def _open_table(
    path: Path, options: ReadOptions, notices: Notices
) -> tuple[Header, Iterator[Block]]:
    blocks = read_blocks(path, options, notices)
    first: list[Block] = []
    numbers: list[int] = []
    rows: list[list[str]] = []
    for block in blocks:
        first.append(block)
        places = np.arange(min(len(block.rows), HEAD_ROWS - len(rows)))
        numbers += block.rows[places].tolist()
        rows += block.texts(places)
        if len(rows) == HEAD_ROWS:
            break
    if not rows:
        raise BadInput("is empty. Check the export.")
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    header = find_header(numbers, rows, options, notices)
    header.semicolons = first[0].separator == ";"
    if first[0].separator == " " and header.names[-1] and not header.cells(width - 1):
        raise OptionNeeded(
            "has more names than columns, so some names hold spaces. Put those in quotes, or give "
            "--names."
        )
    return header, itertools.chain(_drained(first), blocks)


def _drained(items: list[Item]) -> Iterator[Item]:
    """So that each can be freed once it is used."""
    while items:
        yield items.pop(0)


def _data_blocks(
    blocks: Iterator[Block], header: Header, timed: list[int], notices: Notices
) -> Iterator[Block]:
    """The rows below the header, without comments and repeats of the header."""
    known = {index for index, name in enumerate(header.names) if name or header.cells(index)}
    last = max([index for index, name in enumerate(header.names) if name] + timed)
    left_out: dict[int, str] = {}
    for block in blocks:
        block = block.keep(block.rows >= header.first_data_row)
        block = block.keep(~_remarks(block, header, left_out))
        for index, cells in enumerate(block.columns):
            if (index > last or index not in known) and (used := filled(cells)).any():
                place = int(used.argmax())
                raise OptionNeeded(
                    f"row {block.rows[place]} has {str(cells[place])[:40]!r} in column "
                    f"{index + 1}, which has no name. Name it or give --names; if a value holds "
                    "the separator, put it in quotes or give --separator."
                )
        yield block
    _note_left_out(left_out, notices)


def _remarks(block: Block, header: Header, left_out: dict[int, str]) -> np.ndarray:
    """Marks comment rows, and the header where files were joined end to end."""
    named = [index for index, name in enumerate(header.names) if name]
    labels = {header.names[named[0]]} | {row[named[0]] for row in header.preamble} - {""}
    leading = as_text(block.column(named[0])).dictionary_encode()
    texts, codes = leading.dictionary, leading.indices.to_numpy()
    remarks: np.ndarray = matches(texts, "#[ a-z].*|#|-{3,}|={3,}|```")[codes]
    suspect = remarks | as_mask(pc.is_in(texts, pa.array(sorted(labels | {""}))))[codes]
    places = np.flatnonzero(suspect)
    preamble = {_trimmed(row) for row in header.preamble}
    for place, cells in zip(places, block.texts(places), strict=True):
        row, found = int(block.rows[place]), _trimmed([clean_label(cell) for cell in cells])
        if found in preamble:
            remarks[place] = True
        elif len(found) > 1 and found[named[0] :][:1] == (header.names[named[0]],):
            raise BadInput(f"row {row} starts another table, with other columns. Split the file.")
        if remarks[place]:
            left_out[row] = next(filter(None, cells), "")
    return remarks


def _trimmed(cells: list[str]) -> tuple[str, ...]:
    return tuple(cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)])


def _note_left_out(rows: dict[int, str], notices: Notices) -> None:
    if rows:
        listed = ", ".join(f"{row} ({rows[row][:30]!r})" for row in sorted(rows)[:5])
        more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
        notices.add("rows_left_out", f"row {listed}{more}: no data or no time, and left out")


def _check_tags(options: ReadOptions, names: list[str]) -> None:
    for tag in options.tags:
        if tag not in names:
            raise OptionNeeded(f"--tag: there is no {tag!r}: {suggestion(tag, names)}")
