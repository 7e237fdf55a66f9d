"""LabVIEW measurement files (.lvm), which keep their times in headers above each segment."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import TextIO

from selfopt.errors import BadInput
from selfopt.history.limits import MAX_LINE_CHARACTERS, check_size
from selfopt.history.read.block import BLOCK_CELLS, Block, from_rows

SIGNATURE = "LabVIEW Measurement"
_X = "X_Value"


def labview_blocks(file: TextIO) -> Iterator[Block]:
    """A long table of tag, time, value and unit, as each channel may have its own times."""
    numbers, rows = [0], [["Tag", "Time", "Value", "Unit"]]
    for number, row in _samples(file):
        numbers.append(number)
        rows.append(row)
        if 4 * len(rows) > BLOCK_CELLS:
            yield from_rows(numbers, rows)
            numbers, rows = [], []
    yield from_rows(numbers, rows)


def _samples(file: TextIO) -> Iterator[tuple[int, list[str]]]:
    separator = "," if file.readline(100).lstrip("\ufeff")[len(SIGNATURE) :][:1] == "," else "\t"
    header: dict[str, list[str]] = {}
    channels: list[_Channel] = []
    special, count = False, 0
    for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS), ""), start=2):
        cells = [cell.strip() for cell in line.split(separator)]
        check_size(1, len(cells))
        first = cells[0]
        if special or first == "***Start_Special***":
            special = first != "***End_Special***"
        elif first == _X:
            places = [i for i, name in enumerate(cells) if name not in (_X, "Comment", "")]
            channels, count = [_Channel(cells, place, header, number) for place in places], 0
        elif first[:1].isalpha() or first.startswith("*"):
            header[first] = cells
        elif any(cells):
            for channel in channels:
                if channel.place < len(cells) and cells[channel.place]:
                    yield number, channel.row(cells, count, number)
            count += 1


class _Channel:
    def __init__(
        self, names: list[str], place: int, header: dict[str, list[str]], row: int
    ) -> None:
        self.place, self._name = place, names[place]
        self._x = max(index for index in range(place) if names[index] == _X)

        def entry(key: str) -> str:
            """The channel's own, which stands in its column or over its times; else the file's."""
            cells = header.get(key, [])
            own = (cells[i] for i in (place, self._x or 1, 1) if i < len(cells) and cells[i])
            return next(own, "")

        if entry("X_Dimension") not in ("", "Time"):
            raise BadInput(f"row {row}: its x axis is {entry('X_Dimension')[:40]}, not time.")
        units = header.get("Y_Unit_Label", [])
        self._unit = units[place] if place < len(units) else ""
        try:
            year, month, day = map(int, re.split(r"\D", entry("Date")))
            hours, minutes, seconds = map(_number, entry("Time").split(":"))
            self._first, self._step = (
                _number(entry("X0") or "0"),
                _number(entry("Delta_X") or "nan"),
            )
            clock = timedelta(hours=hours, minutes=minutes, seconds=seconds)
            self._start = datetime(year, month, day) + clock
        except (ValueError, OverflowError):
            raise BadInput(
                f"row {row}: the LabVIEW header above has no readable Date, Time, X0 and Delta_X. "
                "Export the file again."
            ) from None

    def row(self, cells: list[str], count: int, number: int) -> list[str]:
        try:
            x = cells[self._x]
            elapsed = _number(x) - self._first if x else count * self._step
            time = self._start + timedelta(seconds=elapsed)
        except (ValueError, OverflowError):
            raise BadInput(f"row {number}: {x[:40]!r} is no {_X} in seconds. Correct it.") from None
        value = cells[self.place].replace(",", ".")  # LabVIEW never marks thousands
        return [self._name, time.isoformat(), value, self._unit]


def _number(text: str) -> float:
    return float(text.replace(",", "."))
