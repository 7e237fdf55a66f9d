"""Offsets from UTC, and the hour that a local clock shows twice."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from selfopt.history.options import OptionNeeded, ReadOptions
from selfopt.history.read.stamps import DAY, EPOCH, NO_OFFSET, Stamps
from selfopt.history.record import MICROSECONDS, Integers

HOUR = 3600 * MICROSECONDS
_QUARTER = HOUR // 4  # clocks change on a quarter of an hour, everywhere


def moment(clock: int) -> datetime:
    return EPOCH + timedelta(microseconds=int(clock))


def to_instants(
    stamps: Stamps, rows: Integers, options: ReadOptions
) -> tuple[Integers, Integers | None]:
    """One series' times in the file's order: in UTC with their offsets, or else as shown."""
    clock, offsets = stamps.clock, stamps.offsets.astype(np.int64)
    bare = offsets == NO_OFFSET
    if options.timezone is None:
        if bare.all():
            _refuse_clock_set_back(clock, rows)
            return clock, None
        if bare.any():
            raise OptionNeeded(
                f"row {rows[bare][0]} has a time without an offset and row {rows[~bare][0]} one "
                "with. Give --timezone for those without."
            )
        return clock - offsets * MICROSECONDS, offsets
    zone = ZoneInfo(options.timezone)
    if bare.any():
        offsets[bare] = _local_offsets(clock[bare], rows[bare], zone, options.repeated_hour)
    instants = clock - offsets * MICROSECONDS
    quarters, places = np.unique(instants // _QUARTER, return_inverse=True)
    shown = [zone.fromutc(moment(q * _QUARTER).replace(tzinfo=zone)) for q in quarters]
    return instants, np.array([_offset(local) for local in shown], dtype=np.int64)[places]


def may_be_repeated_hour(clock: int) -> bool:
    """Whether some country's clocks go back about then: on an autumn weekend, at night."""
    shown = moment(clock)
    night = shown.hour < 4 if shown.weekday() == 6 else shown.weekday() == 5 and shown.hour == 23
    return night and (shown.month in (10, 11) or (shown.month == 4 and shown.day <= 7))


def _refuse_clock_set_back(clock: Integers, rows: Integers) -> None:
    if len(clock) and clock[0] > clock[-1]:
        clock, rows = clock[::-1], rows[::-1]
    steps = np.diff(clock)
    back = np.flatnonzero(steps < 0)
    if len(back) > 1 + (clock[-1] - clock[0]) // (300 * DAY) if len(back) else True:
        return  # in order, or in no order at all
    for place in back:
        if -steps[place] <= HOUR and may_be_repeated_hour(clock[place + 1]):
            raise OptionNeeded(
                f"row {rows[place + 1]}: the time goes back from {moment(clock[place])} to "
                f"{moment(clock[place + 1])}, as when daylight saving ends and an hour repeats. "
                "Give --timezone, such as Europe/Oslo; or UTC if the clock never changes."
            )


def _offset(local: datetime) -> int:
    return int((local.utcoffset() or timedelta()).total_seconds())


def _local_offsets(clock: Integers, rows: Integers, zone: ZoneInfo, choice: str | None) -> Integers:
    quarters, places = np.unique(clock // _QUARTER, return_inverse=True)
    shown = [moment(quarter * _QUARTER).replace(tzinfo=zone) for quarter in quarters]
    first, second = (
        np.array([_offset(local.replace(fold=fold)) for local in shown], dtype=np.int64)[places]
        for fold in (0, 1)
    )
    if len(skipped := np.flatnonzero(first < second)):
        raise OptionNeeded(
            f"row {rows[skipped[0]]}: clocks in {zone.key} never showed "
            f"{moment(clock[skipped[0]])}; they went forward. Check --timezone."
        )
    twice = np.flatnonzero(first > second)
    direction = -1 if clock[0] > clock[-1] else 1
    for day in np.unique(clock[twice] // DAY):
        night = twice[clock[twice] // DAY == day][::direction]
        later = _second_pass(clock[night], clock, choice)
        if later is None:
            raise OptionNeeded(
                f"row {rows[night[0]]}: {moment(clock[night[0]])} happened twice in {zone.key}, "
                "and the order of the rows does not show which is meant. Give --repeated-hour "
                "first or --repeated-hour second."
            )
        first[night[later]] = second[night[later]]
    return first


def _second_pass(night: Integers, clock: Integers, choice: str | None) -> np.ndarray | None:
    """Which of the repeated hour's rows belong to its second pass, or None if nothing shows it."""
    steps = np.diff(night)
    if (steps < 0).sum() == 1:
        return np.arange(len(night)) > np.argmax(steps < 0)
    _, counts = np.unique(night, return_counts=True)
    if (steps >= 0).all() and (counts == 2).all():  # sorted by the clock: each time twice in turn
        return np.resize([False, True], len(night))
    if choice is not None:
        return np.full(len(night), choice == "second")
    before, after = clock.min() < night.min(), clock.max() > night.max()
    return np.full(len(night), after) if before != after and (steps > 0).all() else None
