"""Putting a history on an even grid of times."""

import dataclasses
from typing import Literal

import numpy as np

from selfopt.errors import BadInput
from selfopt.files.quantities import format_duration
from selfopt.history.analyse.trend import Trend
from selfopt.history.limits import MAX_CELLS, MAX_EMPTY_ROWS
from selfopt.history.record import MICROSECONDS, History
from selfopt.history.spacing import longest_usual_step

# The period of a grid for compressed tags, as a share of the record: at most, and at least.
_COARSEST, _FINEST = 1 / 5000, 1e-6


def resample(
    history: History,
    period: float,
    max_gap: float | None = None,
    method: Literal["hold", "linear", "stored"] = "hold",
) -> History:
    r"""The history at its start and every `period` seconds after, with NaN where it is not known.

    Parameters
    ----------
    history : History
        From `read_history`.
    period : float
        The seconds between the new rows.
    max_gap : float, optional
        The longest gap to bridge, in seconds. By default, each tag's usual spacing or quiet
        spells are bridged and its gaps are not.
    method : "hold", "linear" or "stored"
        "hold" takes the last good sample if it is at most `max_gap` old, so it never looks ahead.
        "linear" interpolates between good samples at most `max_gap` apart. "stored" interpolates
        the tags whose compression calls for it, and holds the rest.

    Returns
    -------
    History

    Examples
    --------
    >>> from pathlib import Path
    >>> from selfopt.history import read_history, resample
    >>> _ = Path("log.csv").write_text("Time,TI101\n2024-03-13 06:00,80\n2024-03-13 06:01,81")
    >>> resample(read_history("log.csv"), 30, method="linear").column("TI101").tolist()
    [80.0, 80.5, 81.0]
    """
    if not 1 / MICROSECONDS <= period < 1e10 or not (max_gap is None or max_gap >= 0):
        raise BadInput("resampling needs a period above zero and a max_gap of zero or more")
    check_gaps(history, period)
    elapsed = (history.times - history.times[0]).astype("timedelta64[us]").astype(np.int64)
    step = round(period * MICROSECONDS)
    if (int(elapsed[-1]) // step + 1) * len(history.tags) > MAX_CELLS:
        raise BadInput(
            f"{history.source}: a sample every {period:g} s gives more than {MAX_CELLS:,} values. "
            "Use a longer period or a shorter record."
        )
    grid = np.arange(0, elapsed[-1] + 1, step)
    values = np.full((len(grid), len(history.tags)), np.nan, order="F")
    for index, (tag, column) in enumerate(zip(history.tags, history.values.T, strict=True)):
        good = ~np.isnan(column)
        t, y = elapsed[good], column[good]
        if not len(t):
            continue
        storage = history.storage.get(tag)
        own = method if method != "stored" else storage.interpolation if storage else "hold"
        if storage and max_gap is None:
            trend = Trend(history, tag, None if method == "stored" else own)
            values[:, index] = trend.at(history.seconds[0] + grid / MICROSECONDS)
            continue
        limit = longest_usual_step(t.astype(float)) if max_gap is None else max_gap * MICROSECONDS
        last = np.searchsorted(t, grid, side="right") - 1
        if own == "hold":
            known = (last >= 0) & (grid - t[last] <= limit)
            values[known, index] = y[last[known]]
        else:
            span = np.diff(t, append=np.inf)[last]
            known = (last >= 0) & ((grid == t[last]) | (np.isfinite(span) & (span <= limit)))
            values[known, index] = np.interp(grid[known], t, y)
    offsets = history.utc_offsets
    if offsets is not None:
        offsets = offsets[np.searchsorted(elapsed, grid, side="right") - 1]
    times = history.times[0] + grid.astype("timedelta64[us]")
    return dataclasses.replace(
        history, times=times, values=values, utc_offsets=offsets, status_words={}, storage={}
    )


def natural_period(history: History, tags: list[str]) -> float:
    """The spacing of the tag that is sampled most often, or one fine enough for compressed tags."""
    times = [history.good_samples(tag)[0] for tag in tags if tag not in history.storage]
    sampled = [float(np.median(np.diff(t))) for t in times if len(t) > 1]
    if history.storage.keys().isdisjoint(tags):
        return min(sampled, default=history.period)
    length = float(np.ptp(history.seconds))
    scan = min(own.scan for own in history.storage.values())
    if others := [tag for tag in history.tags if tag not in history.storage]:
        scan = min(scan, natural_period(history, others) or scan)
    # Few points hide how often the plant was scanned.
    return max(scan if scan < length / 500 else min(scan, _COARSEST * length), _FINEST * length)


def check_gaps(history: History, period: float) -> None:
    """Refuses a record whose grid would be huge and nearly empty, as after one mistyped year."""
    steps = np.diff(history.seconds)
    empty = steps[steps > 10_000 * period].sum()
    if empty / period > MAX_EMPTY_ROWS and empty > 0.9 * steps.sum():
        row = int(steps.argmax())
        raise BadInput(
            f"{history.source}: has a gap of {_in_words(steps[row])} without a row, from "
            f"{history.time_at(row)} to {history.time_at(row + 1)}. Correct the date if it is "
            "wrong, keep the rows on one side of the gap, or use a longer period."
        )


def _in_words(seconds: float) -> str:
    days = seconds / 86400
    if days < 3:
        return format_duration(seconds)
    return f"{days:.0f} days" if days < 730 else f"{days / 365.25:.2g} years"
