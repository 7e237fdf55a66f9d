"""Dates and times as historians and spreadsheets spell them."""

import contextlib
import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from selfopt.errors import BadInput
from selfopt.history.options import OptionNeeded, ReadOptions
from selfopt.history.read.block import Cells, as_mask, as_text, distinct
from selfopt.history.record import MICROSECONDS, Integers, Mask, Notices

DAY = 86400 * MICROSECONDS
NO_OFFSET = np.iinfo(np.int32).min
EPOCH = datetime(1970, 1, 1)
Distinct = tuple[list[str], Integers]  # the different texts, and each cell's place among them

_MONTH_NAMES = (
    "jan|ene|gen|jän", "feb|fev|fév", "mar|mär|mrz|mrt", "apr|avr|abr", "may|mai|mei|mag|maj",
    "jun|juin|giu", "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott|out",
    "nov|marras", "dec|dez|déc|dic|des",
)  # fmt: skip
_MONTH = rf"(?:{'|'.join(_MONTH_NAMES)})[a-zäéû]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{4}年\d\d?月\d\d?日"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]*(?:\d{{4}}|\d\d)"
    rf"|{_MONTH}[-/ ]\d\d?(?:st|nd|rd|th)?[-/, ]+(?:\d{{4}}|\d\d)|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_ZONE = r"z|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|[a-z]{2,4}t|utc|mes?z|msk|[a-z]+/[a-z0-9_/+-]+"
# The same pattern serves Python and Arrow. A clock alone is a time of day or an elapsed time.
_STAMP = (
    rf"(?i)^'?{_WEEKDAY}(?:(?P<date>{_DATE}|\d{{8}}[t ])(?:[t_]|,? +|:|$|))?"
    r"(?:(?P<clock>\d{1,4}:\d\d(?::\d\d?)?|\d\d?\.\d\d\.\d\d|\d{6})"
    r"(?:[.,:](?P<fraction>\d{1,12}))?"
    rf" ?(?P<half>[ap]\.?m\b\.?)? ?(?P<zone>{_ZONE})?)?$"
)
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3,
    "jst": 9, "aest": 10, "aedt": 11, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6,
    "pst": -8, "pdt": -7, "mez": 1, "mesz": 2, "msk": 3, "kst": 9, "hkt": 8, "sgt": 8, "awst": 8,
    "nzst": 12, "nzdt": 13, "sast": 2, "brt": -3, "akst": -9, "akdt": -8, "hst": -10,
}  # fmt: skip
_UNKNOWN_ZONE, _NO_ZONE = NO_OFFSET + 1, NO_OFFSET + 2  # a name such as CST; an offset such as +25
_HALVES = {
    "AM": r"오전|上午|午前|[aA]\. [mM]\.|vorm\.|π\.?μ\.?|ص|SA|ÖÖ|dop\.|fm",
    "PM": r"오후|下午|午後|[pP]\. [mM]\.|nachm\.|μ\.?μ\.?|م|CH|ÖS|odp\.|em",
}
# Other ways to write a time, each turned into one that `_STAMP` knows.
_RESPELLINGS = (
    ("[\xa0\u202f]", " "),
    (  # Java and Unix put the year last
        r"^(?:[A-Za-z]{3},? )?([A-Za-z]{3}) +(\d\d?) (\d\d?:[0-9:.]+)((?: [\w/+:-]+)?) (\d{4})$",
        r"\2 \1 \5 \3\4",
    ),
    (r"([+-]\d\d:?\d\d|Z)(?: \([A-Za-z ]+\)|\[[\w/+-]+\]| [A-Z]{3,5})$", r"\1"),
    (r"^(\d{4})(?:\. |년 ?)(\d\d?)(?:\. |월 ?)(\d\d?)[.일]?", r"\1-\2-\3"),
    *((rf" ?(?:{words}) ?(\d\d?:[0-9:.]+)", rf" \1 {half}") for half, words in _HALVES.items()),
    *((rf"(:\d\d) ?(?:{words})$", rf"\1 {half}") for half, words in _HALVES.items()),
)


def stamp_parts(text: str) -> tuple[bool, bool]:
    """Whether a cell holds a date, and whether it holds a clock time."""
    if len(text) > 70 or text.replace(".", "", 1).isdigit():
        return False, False
    match = re.match(_STAMP, text)
    if not match and (":" in text or "." in text or not text.isascii()):
        for pattern, replacement in _RESPELLINGS:
            text = re.sub(pattern, replacement, text)
        match = re.match(_STAMP, text)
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
        self._zones: dict[str, int] = {}  # names that give no offset by themselves, each with a row
        self._date_codes: dict[str, int] = {}
        self._parts: list[tuple[Integers, Integers, int, Integers]] = []

    def add(self, cells: Cells, rows: Integers) -> Mask:
        """Keeps the cells that are times, and tells which those are."""
        encoded = as_text(cells).dictionary_encode()  # a long table repeats each time per tag
        places = encoded.indices.to_numpy()
        valid, dates, date_places, clock, (zones, zone_places) = self._parse(encoded.dictionary)
        offsets = np.array([_offset_seconds(zone) for zone in zones], dtype=np.int32)
        kept: Mask = (valid & (offsets[zone_places] != _NO_ZONE))[places]
        places = places[kept]
        for zone in np.flatnonzero(offsets == _UNKNOWN_ZONE):
            if (here := zone_places[places] == zone).any():
                self._zones.setdefault(zones[zone], int(rows[kept][here.argmax()]))
            offsets[zone] = NO_OFFSET
        first = np.full(len(dates), np.inf)
        np.minimum.at(first, date_places[places], rows[kept].astype(float))
        for place in np.flatnonzero(first < np.inf):
            row = first[place]
            self.dates.setdefault(dates[place], int(row))
            if not dates[place] and not self._pattern:
                self.first_undated_row = self.first_undated_row or int(row)
        known = self._date_codes
        codes = np.array([known.setdefault(text, len(known)) for text in dates], dtype=np.int64)
        unit = 1 if (clock % MICROSECONDS).any() else MICROSECONDS
        days, of_day, offset = (
            _compact(values, places)
            for values in (codes[date_places], clock // unit, offsets[zone_places])
        )
        self._parts.append((days, of_day, unit, offset))
        return kept

    def with_zone(self, options: ReadOptions) -> ReadOptions:
        """The options, with the zone that the cells name, such as Europe/Oslo."""
        named = [zone for zone in self._zones if "/" in zone]
        if len(named) == 1 and len(self._zones) == 1:
            with contextlib.suppress(KeyError, ValueError, OSError):
                return options.model_copy(update={"timezone": ZoneInfo(named[0]).key})
        if len(named) > 1:
            raise BadInput(
                f"the times are in several zones ({', '.join(named[:5])}). Export in one."
            )
        if self._zones and options.timezone is None:
            zone, row = next(iter(self._zones.items()))
            raise OptionNeeded(
                f"row {row}: the zone {zone} is unknown, or means different things in different "
                "countries. Give --timezone, such as America/Chicago or Europe/London."
            )
        return options

    def _parse(self, text: Cells) -> tuple[Mask, list[str], Integers, Integers, Distinct]:
        if self._pattern:
            parsed = [_strptime(cell, self._pattern) for cell in text.to_pylist()]
            clocks = np.array([clock or 0 for clock, _ in parsed], dtype=np.int64)
            zones = distinct(pa.array([zone for _, zone in parsed], pa.string()))
            known = np.array([clock is not None for clock, _ in parsed], dtype=bool)
            return known, [""], np.zeros(len(text), dtype=np.int32), clocks, zones
        parts = pc.extract_regex(text, _STAMP)
        if parts.null_count:
            for pattern, replacement in _RESPELLINGS:
                text = pc.replace_substring_regex(text, pattern, replacement)
            parts = pc.extract_regex(text, _STAMP)
        found = {
            field.name: distinct(part.fill_null(""))
            for field, part in zip(parts.type, parts.flatten(), strict=True)
        }
        clock, has_clock = _look_up(found["clock"], _clock_seconds), _look_up(found["clock"], bool)
        has_date = _look_up(found["date"], bool) > 0
        half = _look_up(found["half"], lambda text: " ap".index(text[:1].lower() or " "))
        valid = as_mask(parts.is_valid()) & (clock >= 0)
        valid &= np.where(
            has_date, clock <= 86400, _look_up(found["clock"], lambda t: ":" in t) > 0
        )
        valid &= (half == 0) | ((clock < 13 * 3600) & (has_clock > 0))
        # 05:43.2 is minutes and seconds, as Excel shows them. Beside a date, the hour is lost.
        hourless = _look_up(found["clock"], lambda text: text.count(":") == 1) > 0
        hourless &= _look_up(found["fraction"], bool) > 0
        valid &= ~hourless | ~(has_date | (half > 0))
        clock = np.where(hourless, clock // 60, clock)
        clock = np.where(half > 0, clock % 43200 + (half - 1) * 43200, clock) * MICROSECONDS
        clock += _look_up(found["fraction"], lambda text: round(float(f"0.{text}") * MICROSECONDS))
        return valid, *found["date"], clock, found["zone"]

    def finish(self, days: dict[str, int]) -> Stamps:
        midnights = np.array([days.get(text, 0) for text in self._date_codes], dtype=np.int64) * DAY
        sizes = [len(part[0]) for part in self._parts]
        offsets = [part[3].astype(np.int32, copy=False) for part in self._parts if len(part[3])]
        if all((offset == offsets[0][0]).all() for offset in offsets):
            joined = np.broadcast_to(offsets[0][0] if offsets else NO_OFFSET, sum(sizes))
        else:
            joined = np.concatenate(offsets)
        clock, end = np.empty(sum(sizes), np.int64), sum(sizes)
        while self._parts:
            codes, of_day, unit, _ = self._parts.pop()
            clock[end - len(codes) : end] = midnights[codes] + of_day.astype(np.int64) * unit
            end -= len(codes)
        return Stamps(clock, joined)


def _compact(values: Integers, places: Integers) -> Integers:
    """`values[places]` in the least memory, since a long table has tens of millions of rows."""
    if not len(places) or values.min() == values.max():
        return np.broadcast_to(values[:1] if len(places) else values[:0], len(places))
    size = max(int(values.max()), -int(values.min()))
    bits = 16 if size < 2**15 else 32 if size < 2**31 else 64
    return np.asarray(values.astype(f"int{bits}")[places])


def _look_up(found: Distinct, convert: Callable[[str], int]) -> Integers:
    texts, places = found
    return np.array([convert(text) for text in texts], dtype=np.int64)[places]


@functools.lru_cache(maxsize=100_000)  # every day has the same clock times
def _clock_seconds(text: str) -> int:
    fields = re.split("[:.]", text) if not text.isdigit() else [text[:2], text[2:4], text[4:]]
    hours, minutes, seconds = (int(field or 0) for field in [*fields, "", ""][:3])
    return hours * 3600 + minutes * 60 + seconds if minutes < 60 and seconds <= 60 else -1


def _offset_seconds(text: str) -> int:
    if not text:
        return NO_OFFSET
    if "/" in text:
        return _UNKNOWN_ZONE
    if match := re.search(r"([+-])(\d\d??):?(\d\d)?$", text):
        seconds = int(match[2]) * 3600 + int(match[3] or 0) * 60
        return int(match[1] + "1") * seconds if seconds <= 18 * 3600 else _NO_ZONE
    return _ZONE_HOURS[text.lower()] * 3600 if text.lower() in _ZONE_HOURS else _UNKNOWN_ZONE


def _strptime(text: str, pattern: str) -> tuple[int | None, str]:
    """The clock and the zone. Python's own %p and %Z know only the names of this computer."""
    attempts, text = [(pattern, "")], re.sub("[\xa0\u202f]", " ", text[:200])
    if "%p" in pattern:
        for half, words in _HALVES.items():
            text = re.sub(f"(?<![A-Za-z])(?:{words})(?![A-Za-z])", half, text)
        attempts.insert(0, (pattern.replace("%H", "%I"), ""))  # beside %H, PM would be ignored
    if "%Z" in pattern:
        zones = re.findall(rf"(?i)(?<![a-z])(?:{_ZONE})(?![a-z])", text)
        attempts = [(form.replace("%Z", zone), zone) for zone in zones for form, _ in attempts]
    for form, zone in attempts:
        try:
            moment = datetime.strptime(text, form)
        except (ValueError, re.error):
            continue
        if 1 < moment.year < 9999:
            clock = (moment.replace(tzinfo=None) - EPOCH) // timedelta(microseconds=1)
            return clock, moment.strftime("%z")[:5] or zone
    return None, ""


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
        notices.used.add("date_order")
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
    word = re.sub(r"^[\W\d]+", "", bare)
    # The longest match counts, since Finnish November begins like March.
    found = ((re.match(name, word), n) for n, name in enumerate(_MONTH_NAMES, 1))
    _, month = max(((len(match[0]), n) for match, n in found if match), default=(0, 0))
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
