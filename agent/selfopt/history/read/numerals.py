"""Numbers as people write them, and the words that stand in their place."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from selfopt.core.notices import Notice
from selfopt.history.options import OptionNeeded, ReadOptions
from selfopt.history.read.block import Cells, as_mask, distinct, matches
from selfopt.history.read.cell_units import CellUnits
from selfopt.history.read.growing import Growing
from selfopt.history.read.vocabulary import STATES
from selfopt.history.record import Floats, Integers, Mask, Notices

BLANK = "(blank)"
OTHER_TEXT = "(other text)"
CONTRADICTION = "(number in another style)"
OTHER_UNIT = "(other unit)"
MAX_WORDS = 200  # per column; a column of comments has as many as it has rows

_OTHER = {".": ",", ",": "."}
_SPACES = " '’\xa0\u2009\u202f"
_PLAIN = {m: rf"[+-]?(?:[0-9]+[{m}]?[0-9]*|[{m}][0-9]+)(?:[eE][+-]?[0-9]+)?" for m in _OTHER}
_LAKHS = {".": "|(?:,[0-9]{2})+,[0-9]{3}", ",": ""}  # as in India: 12,34,567
# A number groups its digits in one way, so the comma of 1 234,567 is its decimal mark.
_GROUPED = {
    mark: rf"[+-]?[1-9][0-9]{{0,2}}"
    rf"(?:(?:[{other}][0-9]{{3}})+|(?:[{_SPACES}][0-9]{{3}})+{_LAKHS[mark]})"
    rf"(?:[{mark}][0-9]*)?"
    for mark, other in _OTHER.items()
}
_DOUBTFUL = {mark: rf"[+-]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}" for mark in _OTHER}
_RESPELLINGS = (
    ("^[−–]", "-"),
    (r"^\(([0-9][0-9., ]*)\)$", r"-\1"),  # a spreadsheet's accounting format
    ("^([0-9][0-9., ]*)-$", r"-\1"),
    ("^([+-]?[0-9.]+)[dD]([+-][0-9]+)$", r"\1e\2"),  # Fortran's exponent
)
NUMBER_PATTERN = "|".join([*_PLAIN.values(), *_GROUPED.values()])
_ANY_NUMBER = re.compile(NUMBER_PATTERN)


def is_number(text: str) -> bool:
    return len(text) < 400 and bool(_ANY_NUMBER.fullmatch(text.replace("−", "-")))


class NumberColumn:
    """Gathers a column block by block. `settle_marks` must see it before `finish`.

    Most cells show by themselves which mark is the decimal one. Those like 1,234 do not: they are
    read as decimals and remembered, until the whole file has shown its habit.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.size = 0
        self.marks: set[str] = set()  # shown to be decimal marks
        self.doubts: dict[str, list[Integers]] = {".": [], ",": []}
        self.example: dict[str, tuple[int, str]] = {}
        self.thousands: set[str] = set()
        self.has_bare_hundreds = False
        self.words: list[str] = []
        self.units = CellUnits()
        # Cells such as 1,234,567, by the mark that groups their digits: places, a row and its text.
        self.grouped: dict[str, tuple[list[Integers], int, str]] = {}
        self.contradicted: set[str] = set()
        self._values = Growing(np.float64)
        self._word_places: list[Integers] = []
        self._word_codes: list[Integers] = []

    def add(self, cells: Cells, rows: Integers) -> None:
        if pa.types.is_string(cells.type):
            values = self._parse(cells, rows)
        else:
            values = np.array(cells.to_numpy(zero_copy_only=False))
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            values[bad] = np.nan
            texts, places = distinct(cells.take(bad))
            codes = np.array([self.code(text or BLANK) for text in texts], dtype=np.int16)
            self._word_places.append((bad + self.size).astype(np.int32))
            self._word_codes.append(codes[places])
        self._values.add(values)
        self.size += len(values)

    def code(self, word: str) -> int:
        word = word[:80]
        if word not in self.words:
            if len(self.words) >= MAX_WORDS:
                word = OTHER_TEXT
            if word not in self.words:
                self.words.append(word)
        return self.words.index(word)

    def _parse(self, cells: Cells, rows: Integers) -> Floats:
        try:
            cells[:20].cast(pa.float64())  # fails quickly where the whole would fail slowly
            values: Floats = np.array(cells.cast(pa.float64()).to_numpy())
        except pa.ArrowInvalid:
            return self._parse_mixed(cells, rows)
        self._note_mark(".", cells, np.arange(len(cells)), rows)
        return values

    def _parse_mixed(self, cells: Cells, rows: Integers) -> Floats:
        values = np.full(len(cells), np.nan)
        left = np.arange(len(cells))
        marks = ",." if self.marks == {","} else ".,"
        attempts = [(_PLAIN, marks[0]), *itertools.product((_PLAIN, _GROUPED), marks)]
        for attempt, (forms, mark) in enumerate(attempts):
            if attempt == 1:  # only what the likeliest form leaves over is worth the time
                cells = self.units.strip(cells, left + self.size)
                cells = pc.replace_substring_regex(cells, r"\p{No}", "?")  # or 10² becomes 102
                cells = pc.utf8_normalize(cells, "NFKC")  # full-width digits
                for pattern, replacement in _RESPELLINGS:
                    cells = pc.replace_substring_regex(cells, pattern, replacement)
            found = matches(cells, forms[mark])
            if not found.any():
                continue
            text = cells.filter(pa.array(found))
            if forms is _PLAIN:
                self._note_mark(mark, text, left[found], rows)
            else:
                self._note_groups(mark, text, left[found], rows)
                text = pc.replace_substring_regex(text, f"[{_OTHER[mark]}{_SPACES}]", "")
            values[left[found]] = pc.replace_substring(text, ",", ".").cast(pa.float64()).to_numpy()
            cells, left = cells.filter(pa.array(~found)), left[~found]
            if not len(left):
                break
        return values

    def _note_mark(self, mark: str, text: Cells, places: Integers, rows: Integers) -> None:
        if mark in self.marks:
            return
        doubtful = matches(text, _DOUBTFUL[mark])
        others = text.filter(pa.array(~doubtful))
        if matches(others, rf"[+-]?[0-9]*[{mark}][0-9]+").any():
            self.marks.add(mark)
        self.has_bare_hundreds |= bool(matches(others, "[+-]?[0-9]{3}").any())
        if doubtful.any():
            first = int(doubtful.argmax())
            self.example.setdefault(mark, (int(rows[places[first]]), text[first].as_py()))
            self.doubts[mark].append((places[doubtful] + self.size).astype(np.int32))

    def _note_groups(self, mark: str, text: Cells, places: Integers, rows: Integers) -> None:
        has_mark = as_mask(pc.match_substring(text, mark))
        if has_mark.any():
            self.marks.add(mark)
        if (only := as_mask(pc.match_substring(text, _OTHER[mark])) & ~has_mark).any():
            first = int(only.argmax())
            row, example = int(rows[places[first]]), text[first].as_py()
            found = self.grouped.setdefault(_OTHER[mark], ([], row, example))[0]
            found.append(places[only] + self.size)

    def finish(self) -> tuple[Floats, Integers]:
        """The values, and for each the place of its word in `words`, or −1 for a number."""
        values = self._values.take()
        for mark in self.thousands:
            for places in self.doubts[mark]:
                values[places] = np.round(values[places] * 1000)
        codes = np.full(len(values), -1, dtype=np.int16)
        for places, found in zip(self._word_places, self._word_codes, strict=True):
            codes[places] = found
        for mark in self.contradicted:
            for places in self.grouped[mark][0]:
                values[places], codes[places] = np.nan, self.code(CONTRADICTION)
        return values, codes


def settle_marks(
    columns: Sequence[NumberColumn], stated: str | None, semicolons: bool, notices: Notices
) -> None:
    """Decide what 1,234 and 1.234 mean: by the option, else by their column, else by the file."""
    _settle_groups(columns, stated, notices)
    in_file = {mark for column in columns for mark in column.marks}
    if stated and in_file == {_OTHER[stated]}:
        raise OptionNeeded(
            f"--decimal is {stated!r}, but the numbers are written with {_OTHER[stated]!r}. "
            "Leave the option out."
        )
    told: dict[str, str] = {}
    for column in columns:
        for mark, (row, text) in column.example.items():
            shown = column.marks if mark in column.marks or not stated else {stated}
            shown = shown or (in_file if len(in_file) == 1 else set())
            whole = text.replace(mark, "")
            # A point is a decimal point, unless the column reads like 998; 999; 1.000.
            suspect = "," in column.example or (semicolons and column.has_bare_hundreds)
            if not shown and suspect:
                raise OptionNeeded(
                    f"row {row}, {column.name!r}: {text} may be {whole} or a decimal fraction, and "
                    "no other number settles it. Give --decimal comma or --decimal point."
                )
            if shown and mark not in shown:
                column.thousands.add(mark)
                reason = f"as {whole}, since the decimal mark is {_OTHER[mark]!r}"
                told.setdefault(mark, f"row {row}: {text} is read {reason} (--decimal)")
            elif not shown and semicolons:
                told.setdefault("", f"row {row}: {text} is read as a fraction (--decimal)")
    if not stated:
        notices.extend(Notice("decimal_mark", text) for text in told.values())


def _settle_groups(columns: Sequence[NumberColumn], stated: str | None, notices: Notices) -> None:
    """2,505,125 shows that commas part thousands, unless the comma is the decimal mark there."""
    in_file = {mark for column in columns for mark in column.marks}
    for column in columns:
        shown = set(column.marks) or (
            {stated} if stated else in_file if len(in_file) == 1 else set()
        )
        for mark, (places, row, text) in column.grouped.items():
            if mark not in shown:
                column.marks.add(_OTHER[mark])
                continue
            column.contradicted.add(mark)
            notices.add(
                "contradiction",
                f"row {row}, {column.name!r}: {text} does not fit the decimal mark {mark!r}. Such "
                f"numbers count as missing: {sum(map(len, places))}",
                column.name,
            )


def apply_states(
    name: str,
    values: Floats,
    codes: Integers,
    words: Sequence[str],
    options: ReadOptions,
    notices: Notices,
) -> None:
    """Turn one tag's digital states into numbers, in place. Among numbers, "Off" is a status."""
    stated = {word.casefold(): number for word, number in options.states.items()}
    known: Mapping[str, float] = stated if (codes < 0).any() else STATES | stated
    used = []
    for code in np.unique(codes[codes >= 0]):
        if (word := words[code].casefold()) in known:
            here = codes == code
            values[here], codes[here] = known[word], -1
            if word not in stated:
                used.append(f"{words[code]} as {known[word]:g}")
            else:
                notices.used.add("states")
    if used:
        notices.add("states", f"{name!r} holds states: read {', '.join(used)} (--state)", name)


def reject(values: Floats, codes: Integers, bad: Mask, code: int) -> None:
    """Make good values missing, in place, under the word with this code."""
    bad = bad & (codes < 0)
    values[bad], codes[bad] = np.nan, code


def _reject_stand_ins(
    column: NumberColumn, values: Floats, codes: Integers, options: ReadOptions, notices: Notices
) -> None:
    for number in options.missing:
        single = float(np.float32(number)) if 1e-37 < abs(number) < 3.4028235677e38 else number
        if (found := (values == number) | (values == single)).any():  # Parquet may hold singles
            reject(values, codes, found, column.code(f"{number:g}"))
            notices.used.add("missing")


def clean_signal(
    column: NumberColumn,
    tag: str,
    signal: tuple[Floats, Integers, Integers | None],
    options: ReadOptions,
    notices: Notices,
) -> str:
    """Reads one tag's states, stand-ins and units in place, and returns the unit of its cells.

    `signal` has its values, the codes of its words, and those of its units.
    """
    values, codes, units = signal
    apply_states(tag, values, codes, column.words, options, notices)
    _reject_stand_ins(column, values, codes, options, notices)  # before a prefix rescales them
    if units is None:
        return ""
    unit, odd = column.units.settle(tag, values, units, notices)
    reject(values, codes, odd, column.code(OTHER_UNIT))
    return unit


def count_words(codes: Integers, words: Sequence[str]) -> dict[str, int]:
    counts = Counter(dict(zip(words, np.bincount(codes[codes >= 0]).tolist(), strict=False)))
    return {word: count for word, count in counts.most_common() if count}
