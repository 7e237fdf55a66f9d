"""A quick look through a workbook's XML, for what calamine would not survive or does not report.

calamine holds a sheet as one rectangle, so a stray cell far away would exhaust the memory. It gives
an error such as #N/A, and a formula that was never calculated, as a blank.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

import pyarrow as pa
import pyarrow.compute as pc

from selfopt.errors import BadInput
from selfopt.history import limits

MAX_SHEET_ROWS = 1_048_576
_CHUNK_BYTES = 1 << 20
_FREE_CELLS = 3_000_000  # a rectangle of this size is read however empty it is
_CELL = r"<(?:\w+:)?c"
_PLACE = r"""\sr\s*=\s*["']"""
_FILLED = r"""["'](?:[^>]*[^>/])?>\s*<[^/]"""  # the rest of a cell's tag, unless it is empty
_ERROR_TYPE = r"""\st\s*=\s*["']e["']"""
_UNCALCULATED = r"</(?:\w+:)?f>\s*(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v></(?:\w+:)?v>)?\s*</(?:\w+:)?c>"
# A cell whose tag does not start with its place. Excel's always do.
_UNUSUAL = rf"{_CELL}(?:>|\s(?:[^r]|r[^=]|r=[^\"]|r=\"[^A-Z]))"

Errors = dict[int, dict[int, str]]  # by row and column, both from 0


def check_packing(archive: zipfile.ZipFile, file_bytes: int) -> None:
    parts = archive.infolist()
    if not any(part.filename.startswith("xl/") for part in parts):
        raise BadInput("a zip archive, but no xlsx workbook. Unpack it, or save it as xlsx.")
    sheets = [part for part in parts if re.fullmatch(r"xl/worksheets/[^/]+", part.filename)]
    unpacked = sum(part.file_size for part in parts)
    allowed = min(limits.MAX_BYTES, 20e6 + limits.MAX_PACKING_RATIO * file_bytes)
    others = unpacked - sum(part.file_size for part in sheets)
    limits.check_unpacked(unpacked, allowed, "the workbook unpacks")
    limits.check_unpacked(
        others, limits.MAX_WORKBOOK_PART_BYTES, "its texts, styles and pictures unpack"
    )
    # calamine does not stop at a part's stated size. zipfile does, and then finds a wrong checksum.
    for part in parts:
        if part not in sheets:
            with archive.open(part) as file:
                while file.read(_CHUNK_BYTES):
                    pass


def sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """The part of the archive that holds each sheet."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    return {
        sheet.get("name", ""): posixpath.normpath(posixpath.join("/xl", targets[value]))[1:]
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id")
    }


class SheetSurvey:
    def __init__(self, archive: zipfile.ZipFile, part: str) -> None:
        self.errors: Errors = {}
        self.uncalculated: str | None = None  # the first such cell
        self._rows = self._columns = 1  # the furthest filled cell is within twice these
        self._most = min(limits.MAX_CELLS, _FREE_CELLS + archive.getinfo(part).file_size // 4)
        self._unplaced_rows = 0
        for chunk in _whole_rows(archive, part):
            # Arrow's search takes a tenth of the time of Python's, and nearly always finds nothing.
            if _holds(chunk, f"{self._beyond()}|{_ERROR_TYPE}|{_UNCALCULATED}|{_UNUSUAL}"):
                self._look_closely(chunk)

    def _beyond(self) -> str:
        """A pattern for a filled cell that may be twice as far out as any so far."""
        digits, letters = str(self._rows), _letters(self._columns)
        rows = rf"\d{{{len(digits) + 1},}}"
        if digits[0] < "9":
            rows += rf"|[{int(digits[0]) + 1}-9]\d{{{len(digits) - 1}}}"
        columns = f"[A-Za-z]{{{len(letters) + 1},}}"
        if letters[0] < "Z":
            first = chr(ord(letters[0]) + 1)
            columns += f"|[{first}-Z{first.lower()}-z][A-Za-z]{{{len(letters) - 1}}}"
        return rf"{_PLACE}((?:{columns})\d+|[A-Za-z]+(?:{rows})){_FILLED}"

    def _look_closely(self, chunk: bytes) -> None:
        text, position = chunk.decode(errors="replace"), 0
        while match := re.compile(self._beyond()).search(text, position):
            self._reach(*_place(match[1]))
            position = match.end()
        if _holds(chunk, _UNUSUAL):  # such cells may be placed only by their order
            rows = re.split(r"<(?:\w+:)?row\b", text)[1:]
            numbers = (re.match(rf"[^>]*?{_PLACE}(\d{{1,12}})", row) for row in rows)
            for number in numbers:
                self._unplaced_rows = int(number[1]) if number else self._unplaced_rows + 1
            widths = (len(re.findall(rf"{_CELL}\b", row)) for row in rows)
            self._reach(self._unplaced_rows, max(widths, default=0))
        if _holds(chunk, _ERROR_TYPE):
            for match in re.finditer(_ERROR_TYPE, text):
                cell = text[text.rfind("<", 0, match.start()) : match.end() + 2000]
                place = re.match(rf"[^>]*?{_PLACE}(\w+)", cell)
                if place and (word := re.search(r"v>(#[^<]{1,20})<", cell)):
                    row, column = _place(place[1])
                    self.errors.setdefault(row - 1, {})[column - 1] = word[1]
        if self.uncalculated is None and _holds(chunk, _UNCALCULATED):
            for match in re.finditer(_UNCALCULATED, text):
                tags = re.findall(
                    rf"{_CELL}\s[^>]*", text[max(match.start() - 9000, 0) : match.end()]
                )
                # A formula whose result is the empty text was calculated.
                if tags and not re.search(r"""\st=["'](?!n)""", tags[-1]):
                    place = re.search(rf"{_PLACE}(\w+)", tags[-1])
                    self.uncalculated = place[1] if place else "?"
                    break

    def _reach(self, row: int, column: int) -> None:
        self._rows, self._columns = max(self._rows, row), max(self._columns, column)
        if self._rows > MAX_SHEET_ROWS:
            raise limits.too_large(f"more than Excel's {MAX_SHEET_ROWS:,} rows")
        limits.check_size(1, self._columns)
        if self._rows * self._columns > self._most:
            raise BadInput(
                f"too large: the sheet reaches row {self._rows:,} and column "
                f"{_letters(self._columns)}, and is mostly empty. Delete its stray cells."
            )


def _whole_rows(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    with archive.open(part) as file:
        rest = b""
        while more := file.read(_CHUNK_BYTES):
            rest += more
            if (end := rest.rfind(b"row>")) >= 0:
                yield rest[: end + 4]
                rest = rest[end + 4 :]
            elif len(rest) > 20 * _CHUNK_BYTES:
                raise limits.too_large("a row of over 20 MB")
        yield rest


def _holds(chunk: bytes, pattern: str) -> bool:
    return bool(pc.match_substring_regex(pa.array([chunk], pa.binary()), pattern)[0].as_py())


def _place(reference: str) -> tuple[int, int]:
    """The row and the column, from 1."""
    letters, column = reference.rstrip("0123456789").upper(), 0
    for letter in letters[:8]:
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(reference[len(letters) :][:12] or 0), column


def _letters(column: int) -> str:
    before, last = divmod(column - 1, 26)
    return (_letters(before) if before else "") + chr(ord("A") + last)
