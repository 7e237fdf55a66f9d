"""Times that are plain numbers: Excel days, counts since 1970, elapsed time, or row numbers."""

from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from selfopt.history.options import ELAPSED_TIME_FORMATS, OptionNeeded, ReadOptions
from selfopt.history.read.stamps import DAY, EPOCH, NO_OFFSET, Stamps
from selfopt.history.record import MICROSECONDS, Floats, Integers, Notices

EXCEL_1970 = 25569  # Excel's day number of 1 January 1970
_MICROSECONDS_PER = {
    "ns": 1e-3, "us": 1.0, "ms": 1e3, "s": 1e6, "min": 6e7, "h": 3.6e9, "d": float(DAY),
}  # fmt: skip
_PLAUSIBLE_SECONDS = (6.3e8, 4.2e9)  # since 1970: the years 1990 to 2100
_LATEST = 2.5e17  # microseconds since 1970; Python's dates end in the year 9999


def evident_format(numbers: Floats) -> str | None:
    """The kind of calendar time that numbers of this size must be, if any."""
    low, high = _PLAUSIBLE_SECONDS
    for unit in ("s", "ms", "us", "ns"):
        seconds = numbers * (_MICROSECONDS_PER[unit] / MICROSECONDS)
        if ((seconds > low) & (seconds < high)).all():
            return f"epoch-{unit}"
    days = numbers - EXCEL_1970
    return "excel" if ((days > low / 86400) & (days < high / 86400)).all() else None


def counted_stamps(
    numbers: Floats, name: str, unit: str | None, options: ReadOptions, notices: Notices
) -> Stamps:
    """`unit` is what the column's header says, if anything."""
    form = options.time_format
    if form is None and unit is None and (clock := _run_together(numbers)) is not None:
        notices.add("time_format", f"{name!r} is read as year, month, day and time, run together")
        return _stamps(clock, None)
    if form is None:
        form = evident_format(numbers)
        whole_and_sparse = (numbers % 1 == 0).all() and (np.diff(np.unique(numbers)) > 1).any()
        if form is None or (form == "excel" and (unit not in (None, "d") or whole_and_sparse)):
            form = unit
        if form is None:
            raise OptionNeeded(
                f"{name!r} holds numbers such as {numbers[0]:.15g}, in no stated unit. Give "
                "--time-format with s, min, h or d for elapsed time, or excel, epoch-s or "
                "epoch-ms."
            )
        meaning = "Excel day numbers" if form == "excel" else f"elapsed time in {form}"
        if form.startswith("epoch"):
            meaning = f"{form.removeprefix('epoch-')} since 1970, which gives times in UTC"
        notices.add("time_format", f"{name!r} is read as {meaning} (--time-format {form})")
    if form == "excel":
        return _stamps(_snapped(numbers), None)
    with np.errstate(over="ignore"):
        clock = numbers * _MICROSECONDS_PER[form.removeprefix("epoch-")]
    if form in ELAPSED_TIME_FORMATS:
        notices.used.add("start")
        return elapsed_stamps(clock, options)
    return _stamps(clock, 0 if options.timezone else None)


def _run_together(numbers: Floats) -> Floats | None:
    """Microseconds for numbers such as 20240313 or 20240313100500, if they all are."""
    for scale in (1e6, 1e2, 1.0):
        if ((numbers >= 1.99e13 / scale) & (numbers < 2.1e13 / scale) & (numbers % 1 == 0)).all():
            digits = pa.array((numbers * scale).astype(np.int64)).cast(pa.string())
            times = pc.strptime(digits, "%Y%m%d%H%M%S", "us", error_is_null=True)
            # Arrow carries 30 February over into March.
            if times.null_count or (pc.day(times).to_numpy() != numbers * scale // 1e6 % 100).any():
                return None
            return np.asarray(times.cast(pa.int64()), dtype=float)
    return None


def elapsed_stamps(elapsed: Floats | Integers, options: ReadOptions) -> Stamps:
    """As `after_start`, for time that runs on evenly when the clocks are changed."""
    if options.timezone and options.start and options.start.utcoffset() is None:
        fold = int(options.repeated_hour == "second")
        start = options.start.replace(tzinfo=ZoneInfo(options.timezone), fold=fold)
        options = options.model_copy(update={"start": start})
    return after_start(elapsed, options)


def after_start(elapsed: Floats | Integers, options: ReadOptions) -> Stamps:
    """Microseconds after the `start` option, or else after the start of 1970."""
    start = options.start or EPOCH
    offset = start.utcoffset()
    origin = (start.replace(tzinfo=None) - EPOCH) // timedelta(microseconds=1)
    return _stamps(
        elapsed.astype(float) + origin, None if offset is None else int(offset.total_seconds())
    )


def _stamps(clock: Floats, offset: int | None) -> Stamps:
    if not ((clock > -_LATEST / 5) & (clock < _LATEST)).all():
        raise OptionNeeded("some times lie outside the calendar. Check --time-format or --period.")
    offsets = np.full(len(clock), NO_OFFSET if offset is None else offset, dtype=np.int32)
    return Stamps(np.round(clock).astype(np.int64), offsets)


def _snapped(days: Floats) -> Floats:
    """Microseconds, at the whole minute or second where the digits written allow that."""
    days = np.clip(days, -1e9, 1e9)
    digits = next((n for n in range(4, 9) if np.abs(days.round(n) - days).max() < 2e-11), 9)
    clock = (days - EXCEL_1970) * DAY
    for step in (60 * MICROSECONDS, MICROSECONDS):
        snapped: Floats = np.round(clock / step) * step
        if np.abs(snapped - clock).max() <= max(0.51 * 10.0**-digits * DAY, 500):
            return snapped
    return np.asarray(np.round(clock / 1000) * 1000)
