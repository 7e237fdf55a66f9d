"""Finding the names, the units and the first data row among a file's first rows."""

from collections import Counter
from dataclasses import dataclass

from selfopt.errors import BadInput
from selfopt.history.export import unguarded
from selfopt.history.options import OptionNeeded, ReadOptions
from selfopt.history.read import vocabulary as words
from selfopt.history.read.block import STORED_NUMBER
from selfopt.history.read.numerals import is_number
from selfopt.history.read.stamps import is_stamp
from selfopt.history.record import Notices

Row = list[str]
_SHEET_ERRORS = ("#N/A", "#VALUE", "#DIV/0", "#REF!", "#NUM!", "#NAME?", "#NULL!")


@dataclass
class Header:
    names: list[str]  # one per column; blank where there is none
    units: list[str]
    first_data_row: int
    preamble: list[Row]  # the rows above the data
    sample: list[Row]  # the first rows of data
    semicolons: bool = False  # part the cells, as they do where the decimal mark is a comma

    def cells(self, column: int) -> list[str]:
        """The sample's filled cells in a column."""
        return [row[column] for row in self.sample if row[column]]


def find_header(
    numbers: list[int], rows: list[Row], options: ReadOptions, notices: Notices
) -> Header:
    """`rows` are the file's first that are not blank, all of one length; `numbers` are theirs."""
    time_column = _time_column(rows)
    start = _data_start(numbers, rows, time_column, options)
    preamble = [[clean_label(cell) for cell in row] for row in rows[:start]]
    sample = [row for row in rows[start:] if _is_data(row, time_column)] or rows[start:]
    if not sample:
        raise BadInput("holds no rows of data. Check the export.")
    used = [index for index in range(len(rows[0])) if any(row[index] for row in sample)]
    stamped = {index for index in used if mostly_stamps([row[index] for row in sample])}
    names, units = [""] * len(rows[0]), [""] * len(rows[0])
    chosen = _names_row(numbers[:start], preamble, used, stamped, options)
    taken = {chosen}
    if chosen is not None:
        names, taken = _complete_names(preamble, chosen, stamped)
        below = (i for i in range(start) if i not in taken and _is_unit_row(preamble[i], stamped))
        if (unit_row := next(below, None)) is not None:
            units = [cell.strip("[]()") if cell != "-" else "" for cell in preamble[unit_row]]
            taken.add(unit_row)
    if skipped := [str(numbers[index]) for index in range(start) if index not in taken]:
        source = "" if chosen is None else f"; the names are in row {numbers[chosen]}"
        listed = ", ".join(skipped) if len(skipped) < 9 else f"{skipped[0]} to {skipped[-1]}"
        notices.add("rows_left_out", f"row {listed}: not data, and left out{source} (--header-row)")
    if options.names:
        names = _given_names(options.names, used, stamped, len(names))
    elif chosen is None:
        raise OptionNeeded(
            f"no row above row {numbers[start]} names the {len(used)} columns. Give --names "
            "(such as TI101,FI102 or XMEAS1..41,XMV1..11) or --header-row"
            + ("." if stamped else ", and --period if no column holds the time.")
        )
    return Header(names, units, numbers[start], preamble, sample)


def mostly_stamps(cells: list[str]) -> bool:
    cells = [cell for cell in cells if cell][:60]
    return 2 * sum(map(is_stamp, cells)) > len(cells)


def clean_label(cell: str) -> str:
    return unguarded(cell.removesuffix(STORED_NUMBER))


def _count(row: Row) -> int:
    return sum(map(bool, row))


def _time_column(rows: list[Row]) -> int | None:
    found = Counter(
        index for row in rows[:20] + rows[20:][-40:] for index, cell in enumerate(row[:200])
        if is_stamp(cell)
    )  # fmt: skip
    if not found:
        return None
    column = min(found, key=lambda index: (-found[index], index))
    below = [row for row in rows[:20] + rows[20:][-40:] if any(map(is_number, row))]
    # A date in the title of a table without times is no time column.
    return column if 2 * sum(is_stamp(row[column]) for row in below) >= len(below) else None


def _is_data(row: Row, time_column: int | None) -> bool:
    first = next(filter(None, row), "")
    # A spreadsheet's error is no comment, and nor is a label such as "#1 boiler".
    if first.startswith("#") and not (first.startswith(_SHEET_ERRORS) or first[1:2].isdigit()):
        return False
    if time_column is not None and is_stamp(row[time_column]):
        return True
    if time_column is not None:
        # A row whose time is damaged is still data, and must not pass for a title.
        return row[time_column][:1].isdigit() and any(map(is_number, row))
    return any(map(is_number, row)) and not any(map(words.names_time, row))


def _data_start(
    numbers: list[int], rows: list[Row], time_column: int | None, options: ReadOptions
) -> int:
    if options.header_row == 0:
        return 0
    data = [_is_data(row, time_column) for row in rows]
    if options.header_row is not None:
        if options.header_row not in numbers:
            raise OptionNeeded(
                f"--header-row: row {options.header_row} is blank or beyond the end."
            )
        top = numbers.index(options.header_row)
    else:
        top = _first_heading(rows, data, time_column)
    start = next((index for index in range(top + 1, len(rows)) if data[index]), len(rows))
    while start - 1 > max(top, 0) and _is_faulty_data(rows[start - 1], time_column):
        start -= 1
    return start


def _is_faulty_data(row: Row, time_column: int | None) -> bool:
    """Values whose time is lost, or a failed run with no number in it: not part of the header."""
    if time_column is not None:
        lost = not row[time_column] or row[time_column].startswith(("##", "#N/A", "#VALUE"))
        return lost and any(map(is_number, row))
    known = (*words.STATUS_WORDS, "nan", "failed", "#n/a", "error")
    return all(cell.lower() in known for cell in row if cell)


def _first_heading(rows: list[Row], data: list[bool], time_column: int | None) -> int:
    """The first row of text that spans the table, or −1. Titles above it may look like data."""
    counts = sorted(_count(row) for row, is_data in zip(rows, data, strict=True) if is_data)
    width = counts[len(counts) // 2] if counts else 1
    for index, row in enumerate(rows):
        if not data[index] and _count(row) >= max(0.6 * width, min(width, 2)):
            above = [r for r, is_data in zip(rows[:index], data, strict=False) if is_data]
            if all(_is_title(title, _count(row)) for title in above) and any(data[index:]):
                return index
            break
    # Names that look like numbers: a first row that is mostly text, above rows that are not.
    text = [sum(bool(cell) and not is_number(cell) for cell in row) for row in rows]
    if time_column is None and len(rows) > 1 and text[0] > sorted(text[1:])[(len(text) - 1) // 2]:
        return -1 if any(cell.lower() in words.STATUS_WORDS for cell in rows[0]) else 0
    return -1


def _is_title(row: Row, width: int) -> bool:
    first = next(filter(None, row))
    return _count(row) < width or not (is_number(first) or is_stamp(first))


def _is_unit_row(row: Row, stamped: set[int]) -> bool:
    if words.names_unit(next(filter(None, row), "")) and not any(map(words.names_time, row)):
        return True
    cells = [cell for index, cell in enumerate(row) if cell and index not in stamped]
    return bool(cells) and 2 * sum(map(words.is_unit, cells)) >= len(cells)


def _names_row(
    numbers: list[int], rows: list[Row], used: list[int], stamped: set[int], options: ReadOptions
) -> int | None:
    if options.header_row is not None:
        return numbers.index(options.header_row) if options.header_row else None
    valued = [index for index in used if index not in stamped] or used
    corner = min(stamped, default=used[0])

    def merit(row: Row) -> float:
        names = [_beside_time(row, index, stamped) for index in valued]
        cells = [name for name in names if name]
        if 2 * len(cells) < len(valued) or (len(used) > 1 and _count(row) < 2 and row[0]):
            return -100
        label = row[corner]
        timed = any(map(words.names_time, row))
        # Tags may be called K or V, but units never stand above the names.
        on_top = timed and row is next((r for r in rows if all(r[i] for i in valued)), None)
        explains = not on_top and (_is_unit_row(row, stamped) or words.names_description(label))
        return (
            12 * len(cells) / len(valued)
            + 3 * sum(" " not in cell for cell in cells) / len(cells)
            + len(set(cells)) / len(cells)
            + (5 if words.names_tag(label) and len(valued) > 1 else 4 if timed else 2 * (not label))
            - 8 * explains
            - 4 * all(map(is_number, cells)) * (not timed)
        )

    best = max(range(len(rows)), key=lambda index: merit(rows[index]), default=None)
    return None if best is None or merit(rows[best]) == -100 else best


def _beside_time(row: Row, column: int, stamped: set[int]) -> str:
    """A column's heading, which in time and value pairs may stand over the time instead."""
    paired = len(stamped) > 1 and column - 1 in stamped and not words.names_time(row[column - 1])
    return row[column] or (row[column - 1] if paired else "")


def _complete_names(
    rows: list[Row], chosen: int, stamped: set[int]
) -> tuple[list[str], set[int | None]]:
    """The names, and the rows that they come from."""
    columns = range(len(rows[chosen]))
    # Two rows: the tags above, and "Value" and "Status" under each.
    for lower, roles in enumerate(rows):
        values = [index for index in columns if words.names_value(roles[index])]
        if len(values) < 2 or len({roles[index] for index in values}) > 1:
            continue
        for upper in sorted(range(lower), key=lambda index: index != chosen):
            tags = {i: rows[upper][i] or (i - 1 in stamped and rows[upper][i - 1]) for i in values}
            if all(tags.values()):
                return [tags.get(index) or roles[index] for index in columns], {upper, lower}
    names = [_beside_time(rows[chosen], index, stamped) for index in columns]
    for index in columns:
        if index in stamped or not names[index]:
            labels = (row[index] for row in rows if words.names_time(row[index]))
            names[index] = next(labels, names[index])
    names[0] = names[0].removeprefix("# ") if names[0].startswith("# ") else names[0]
    return names, {chosen}


def _given_names(
    given: tuple[str, ...], used: list[int], stamped: set[int], width: int
) -> list[str]:
    every = range(used[0], width)
    for columns in (every, used, [index for index in every if index not in stamped]):
        if len(columns) == len(given):
            named = dict(zip(columns, given, strict=True))
            return [named.get(index, "") for index in range(width)]
    raise OptionNeeded(f"--names gives {len(given)} names, but there are {len(every)} columns.")
