"""Telling an outage from a quiet spell of a compressed tag."""

import numpy as np

from selfopt.history.options import ReadOptions
from selfopt.history.read.compression.points import Points, samples, scan_of
from selfopt.history.record import Floats, History
from selfopt.history.spacing import longest_usual_step

_NEIGHBOURS = 20  # steps on either side of a silence, which show how busy the tag was
_WEEK = 7 * 86400.0


def silences_of(history: History, tag: str, compressed: bool, options: ReadOptions) -> Floats:
    """The spells without a point that are too long to be quiet ones: spells × (start, end)."""
    points = Points(*samples(history, tag))
    if not len(points.t):
        return np.empty((0, 2))
    ends = np.append(points.t[1:], history.seconds[-1])
    lengths = ends - points.t
    usual = float(np.median(points.steps)) if len(points.steps) else 0.0
    if not compressed:
        lost = lengths > (longest_usual_step(points.t) or np.inf)
    elif options.max_gap is not None:
        lost = lengths > options.max_gap
    else:
        lost = lengths > 1.5 * (points.heartbeat or np.inf) if usual else lengths < 0
        for place in np.flatnonzero(lengths > 40 * usual).tolist():
            lost[place] |= _stops_while_busy(points, place, lengths[place])
    ends[-1] = np.inf
    starts = points.t + (np.minimum(scan_of(points), 0.01 * lengths) if compressed else usual)
    return np.column_stack([starts, ends])[lost]


def _stops_while_busy(points: Points, place: int, length: float) -> bool:
    """A tag whose noise keeps passing its deadband does not fall silent for long by itself."""
    sides = [slice(max(place - _NEIGHBOURS, 0), place + 1)]
    if place + 1 < len(points.t):
        sides.append(slice(place + 1, place + _NEIGHBOURS + 2))
    for side in sides:
        steps, moves = np.diff(points.t[side]), np.diff(points.y[side])
        if len(steps) < _NEIGHBOURS or length < max(40 * steps.mean(), 8 * steps.max()):
            return False
        turns = moves[1:] * moves[:-1] < 0
        if np.mean(turns) < 0.5 or abs(moves.sum()) > 0.2 * np.abs(moves).sum():
            return False  # on a ramp, which is busy for as long as it lasts
    return True


def shared_outages(history: History, outages: Floats, options: ReadOptions) -> Floats:
    """Spells without any row, in which some tag was evidently lost: the collector was down."""
    seconds = history.seconds
    steps = np.diff(seconds)
    lost = (steps > max(_WEEK, np.ptp(seconds) / 2)) & (options.max_gap is None)
    for start, end in outages[np.argsort(outages[:, 0] - outages[:, 1])[:1000]]:
        first, last = np.searchsorted(seconds, [start, end])
        rows = slice(max(first - 1, 0), last)
        lost[rows] |= steps[rows] > max(0.8 * (end - start), 10 * history.period)
    starts = seconds[:-1] + np.minimum(history.period, 0.1 * steps)
    return np.column_stack([starts, seconds[1:]])[lost]


def joined(spells: Floats) -> Floats:
    """In order, with those that overlap made one."""
    if not len(spells):
        return spells
    spells = spells[np.argsort(spells[:, 0])]
    reach = np.maximum.accumulate(spells[:, 1])
    first = np.r_[True, spells[1:, 0] > reach[:-1]]
    return np.column_stack([spells[first, 0], reach[np.r_[first[1:], True]]])
