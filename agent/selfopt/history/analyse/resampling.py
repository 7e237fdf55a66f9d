"""Putting a history on an even grid of times."""

import dataclasses
from typing import Literal

import numpy as np

from selfopt.errors import BadInput
from selfopt.history.analyse.summary import longest_usual_step
from selfopt.history.limits import MAX_CELLS
from selfopt.history.record import MICROSECONDS, History


def resample(
    history: History,
    period: float,
    max_gap: float | None = None,
    method: Literal["hold", "linear"] = "hold",
) -> History:
    """The history at its start and every `period` seconds after.

    "hold" takes the last good sample if it is at most `max_gap` seconds old, so it never looks
    ahead. "linear" interpolates between good samples at most `max_gap` apart. All else is NaN.
    Without `max_gap`, each tag's own usual spacing is bridged and its gaps are not.
    """
    if not 1 / MICROSECONDS <= period < 1e10 or not (max_gap is None or max_gap >= 0):
        raise BadInput("resampling needs a period above zero and a max_gap of zero or more")
    elapsed = (history.times - history.times[0]).astype("timedelta64[us]").astype(np.int64)
    step = round(period * MICROSECONDS)
    if (int(elapsed[-1]) // step + 1) * len(history.tags) > MAX_CELLS:
        raise BadInput(
            f"{history.source}: a sample every {period:g} s gives more than {MAX_CELLS:,} values. "
            "Use a longer period or a shorter record."
        )
    grid = np.arange(0, elapsed[-1] + 1, step)
    values = np.full((len(grid), len(history.tags)), np.nan, order="F")
    for index, column in enumerate(history.values.T):
        good = ~np.isnan(column)
        t, y = elapsed[good], column[good]
        if not len(t):
            continue
        limit = longest_usual_step(t.astype(float)) if max_gap is None else max_gap * MICROSECONDS
        last = np.searchsorted(t, grid, side="right") - 1
        if method == "hold":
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
        history, times=times, values=values, utc_offsets=offsets, status_words={}
    )
