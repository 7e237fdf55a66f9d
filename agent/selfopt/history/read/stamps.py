"""Dates and times as historians and spreadsheets spell them."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np
import pyarrow.compute as pc

from selfopt.history.options import OptionNeeded, ReadOptions
from selfopt.history.read.sources.block import Cells, as_mask, as_text, distinct
from selfopt.history.record import MICROSECONDS, Integers, Mask, Notices

DAY = 86400 * MICROSECONDS
NO_OFFSET = np.iinfo(np.int32).min
EPOCH = datetime(1970, 1, 1)

_MONTH_NAMES = (
    "jan|ene|gen|jän", "feb|fev|fév", "mar|mär|mrz|mrt", "apr|avr|abr", "may|mai|mei|mag|maj",
    "jun|juin|giu", "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott|out", "nov",
    "dec|dez|déc|dic|des",
)  # fmt: skip
_MONTH = rf"(?:{'|'.join(_MONTH_NAMES)})[a-zäéû]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{4}年\d\d?月\d\d?日"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]*(?:\d{{4}}|\d\d)"
    rf"|{_MONTH}[-/ ]\d\d?(?:st|nd|rd|th)?[-/, ]+(?:\d{{4}}|\d\d)|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_ZONE = r"z|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|[a-z]{2,4}t|utc"
# The same pattern serves Python and Arrow. A clock alone is a time of day or an elapsed time.
_STAMP = (
    rf"(?i)^'?{_WEEKDAY}(?:(?P<date>{_DATE}|\d{{8}}[t ])(?:[t_]|,? +|:|$|))?"
    r"(?:(?P<clock>\d{1,4}:\d\d(?::\d\d)?|\d\d?\.\d\d\.\d\d|\d{6})(?:[.,:](?P<fraction>\d{1,12}))?"
    rf" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>{_ZONE})?)?$"
)
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3,
    "jst": 9, "aest": 10, "aedt": 11, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6,
    "pst": -8, "pdt": -7,
}  # fmt: skip


def stamp_parts(text: str) -> tuple[bool, bool]:
    """Whether a cell holds a date, and whether it holds a clock time."""
    if len(text) > 70 or text.replace(".", "", 1).isdigit():
        return False, False
    match = re.match(_STAMP, re.sub("[\xa0\u202f]", " ", text))
    if not match:
        return False, False
    return bool(match["date"]), bool(match["clock"] and (match["date"] or ":" in match["clock"]))


def is_stamp(text: str) -> bool:
    return any(stamp_parts(text))


@dataclass
class Stamps:
    """Microseconds since 1970 as the clock showed them, and each row's offset or NO_OFFSET."""

    clock: Integers
    offsets: Integers


class StampColumn:
    """Gathers a column block by block. The order of day and month is settled at the end."""

    def __init__(self, pattern: str | None) -> None:
        self._pattern = pattern
        self.dates: dict[str, int] = {"": 0}  # each spelling, and the row where it first occurs
        self.first_undated_row: int | None = None
        self._parts: list[tuple[list[str], Integers, Integers, Integers, Integers]] = []

    def add(self, cells: Cells, rows: Integers) -> Mask:
        """Keeps the cells that are times, and tells which those are."""
        encoded = as_text(cells).dictionary_encode()  # a long table repeats each time per tag
        places = encoded.indices.to_numpy()
        valid, dates, date_places, clock, offsets = self._parse(encoded.dictionary)
        kept: Mask = valid[places]
        places = places[kept]
        first = np.full(len(dates), np.inf)
        np.minimum.at(first, date_places[places], rows[kept].astype(float))
        for place in np.flatnonzero(first < np.inf):
            row = first[place]
            self.dates.setdefault(dates[place], int(row))
            if not dates[place] and not self._pattern:
                self.first_undated_row = self.first_undated_row or int(row)
        self._parts.append((dates, date_places, clock, offsets, places))
        return kept

    def _parse(self, text: Cells) -> tuple[Mask, list[str], Integers, Integers, Integers]:
        no_dates = np.zeros(len(text), dtype=np.int32)
        if self._pattern:
            parsed = np.array([_strptime(cell, self._pattern) for cell in text.to_pylist()])
            valid, clock, offsets = parsed.reshape(-1, 3).astype(np.int64).T
            return valid > 0, [""], no_dates, clock, offsets
        text = pc.replace_substring_regex(text, "[\xa0\u202f]", " ")
        parts = pc.extract_regex(text, _STAMP)
        found = {
            field.name: distinct(part.fill_null(""))
            for field, part in zip(parts.type, parts.flatten(), strict=True)
        }
        clock, has_clock = _look_up(found["clock"], _clock_seconds), _look_up(found["clock"], bool)
        has_date = _look_up(found["date"], bool) > 0
        half = _look_up(found["half"], lambda text: " ap".index(text[:1].lower() or " "))
        offsets = _look_up(found["zone"], _offset_seconds)
        valid = as_mask(parts.is_valid()) & (clock >= 0) & (offsets != NO_OFFSET + 1)
        valid &= np.where(
            has_date, clock <= 86400, _look_up(found["clock"], lambda t: ":" in t) > 0
        )
        valid &= (half == 0) | ((clock < 13 * 3600) & (has_clock > 0))
        clock = np.where(half > 0, clock % 43200 + (half - 1) * 43200, clock) * MICROSECONDS
        clock += _look_up(found["fraction"], lambda text: round(float(f"0.{text}") * MICROSECONDS))
        return valid, *found["date"], clock, offsets.astype(np.int32)

    def finish(self, days: dict[str, int]) -> Stamps:
        size = sum(len(part[-1]) for part in self._parts)
        clock, offsets = np.empty(size, np.int64), np.empty(size, np.int32)
        while self._parts:
            dates, date_places, of_day, offset, places = self._parts.pop()
            midnights = np.array([days.get(text, 0) for text in dates], dtype=np.int64) * DAY
            rows = slice(size - len(places), size)
            clock[rows], offsets[rows] = (midnights[date_places] + of_day)[places], offset[places]
            size = rows.start
        return Stamps(clock, offsets)


def _look_up(found: tuple[list[str], Integers], convert: Callable[[str], int]) -> Integers:
    texts, places = found
    return np.array([convert(text) for text in texts], dtype=np.int64)[places]


@functools.lru_cache(maxsize=100_000)  # every day has the same clock times
def _clock_seconds(text: str) -> int:
    fields = re.split("[:.]", text) if not text.isdigit() else [text[:2], text[2:4], text[4:]]
    hours, minutes, seconds = (int(field or 0) for field in [*fields, "", ""][:3])
    return hours * 3600 + minutes * 60 + seconds if minutes < 60 and seconds <= 60 else -1


def _offset_seconds(text: str) -> int:
    """NO_OFFSET for none; one more for a zone that is unknown or, like CST, means several."""
    if not text:
        return NO_OFFSET
    if match := re.search(r"([+-])(\d\d??):?(\d\d)?$", text):
        seconds = int(match[2]) * 3600 + int(match[3] or 0) * 60
        return int(match[1] + "1") * seconds if seconds <= 18 * 3600 else NO_OFFSET + 1
    return _ZONE_HOURS[text.lower()] * 3600 if text.lower() in _ZONE_HOURS else NO_OFFSET + 1


def _strptime(text: str, pattern: str) -> tuple[int, int, int]:
    try:
        moment = datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return 0, 0, 0
    offset = moment.utcoffset()
    clock = (moment.replace(tzinfo=None) - EPOCH) // timedelta(microseconds=1)
    return 1, clock, NO_OFFSET if offset is None else int(offset.total_seconds())


def settle_dates(dates: dict[str, int], options: ReadOptions, notices: Notices) -> dict[str, int]:
    """Days since 1970 for each spelling of a date. `dates` gives the row of each."""
    days: dict[str, int | None] = {}
    open_dates = []
    for text in filter(None, dates):
        if re.fullmatch(r"\d\d?\D\d\d?\D\d+", text):
            open_dates.append(text)
        else:
            days[text] = _self_evident_day(text)
    if open_dates:
        order = options.date_order or _find_order(open_dates, dates, notices)
        days |= {text: _day(re.findall(r"\d+", text), order) for text in open_dates}
    if wrong := [text for text, day in days.items() if day is None]:
        text = min(wrong, key=dates.__getitem__)
        raise OptionNeeded(
            f"row {dates[text]}: {text} is no date. Correct it, or give --date-order."
        )
    return {text: day for text, day in days.items() if day is not None}


def _self_evident_day(text: str) -> int | None:
    numbers = re.findall(r"\d+", text)
    if len(numbers[0]) == 8:
        numbers = [text[:4], text[4:6], text[6:8]]
    if len(numbers) == 3:
        return _day(numbers, "ymd")
    bare = re.sub(r"(?<=\d)(st|nd|rd|th)", "", text.lower())
    month = next((n for n, name in enumerate(_MONTH_NAMES, 1) if re.search(name, bare)), 0)
    return _day([numbers[0], str(month), numbers[1]], "ymd" if len(numbers[0]) == 4 else "dmy")


def _day(fields: list[str], order: str) -> int | None:
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        found = date(century + int(year), int(month), int(day))
    except ValueError:
        return None
    return (found - EPOCH.date()).days if len(year) > 1 and 1 < found.year < 9999 else None


def _find_order(texts: list[str], rows: dict[str, int], notices: Notices) -> str:
    fields = [re.findall(r"\d+", text) for text in texts]
    first = texts[0]
    orders = ["dmy", "mdy"]
    # A short year comes last, unless dashes or a last number that alone changes suggest otherwise.
    only_last_changes = len({f[0] for f in fields}) == 1 and len({f[2] for f in fields}) > 1
    if len(fields[0][2]) == 2 and ("-" in first or only_last_changes):
        orders.append("ymd")
    readings = {order: [_day(numbers, order) for numbers in fields] for order in orders}
    possible = [order for order in orders if None not in readings[order]]
    if not possible:
        return min(
            orders, key=lambda order: readings[order].count(None)
        )  # the caller names the row
    if possible == ["dmy", "mdy"] and "." in first:
        possible = ["dmy"]  # no country writes the month first with points
    if len({tuple(readings[order]) for order in possible}) > 1:
        raise OptionNeeded(
            f"row {rows[first]}: {first} is ambiguous, and no other date shows the order of day "
            f"and month. Give {' or '.join(f'--date-order {order}' for order in possible)}."
        )
    meant = EPOCH.date() + timedelta(days=readings[possible[0]][0] or 0)
    notices.add(
        "date_order", f"dates such as {first} are read as {meant} (--date-order {possible[0]})"
    )
    return possible[0]
