"""Recognising tags that a historian stored by exception, and their outages.

A deadband stores a sample when it has moved far enough from the last one stored, so no two
neighbours are close, and the value between them is the earlier one. A swinging door stores the
corners of straight lines, so the value between them is on the line.
"""

import dataclasses
from collections import Counter
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from selfopt.files.quantities import format_duration
from selfopt.files.schema import suggestion
from selfopt.history.options import EVERY_TAG, OptionNeeded, ReadOptions
from selfopt.history.record import Floats, History, Interpolation, Notices, Storage
from selfopt.history.spacing import is_even, longest_usual_step, off_line

_FEW, _MANY = 30, 100  # points
_JUDGED = 50_000  # points of a long record; the first are as good as any
_NEIGHBOURS = 20  # steps on either side of a silence, which show how busy the tag was
_WEEK = 7 * 86400.0


@dataclasses.dataclass
class _Points:
    """One tag's good samples."""

    t: Floats
    y: Floats

    @cached_property
    def steps(self) -> Floats:
        return np.diff(self.t)

    @cached_property
    def moves(self) -> Floats:
        return np.abs(np.diff(self.y))

    @cached_property
    def exceptions(self) -> Floats:
        """The moves, less those stored only because the longest time had passed."""
        steps, moves = self.steps, self.moves
        if not len(steps):
            return moves
        timed = steps >= 0.98 * (self.heartbeat or steps.max())
        return np.asarray(moves[~timed | (moves >= moves[~timed].min(initial=np.inf))])

    @cached_property
    def heartbeat(self) -> float | None:
        """The time after which the historian stores a point even if nothing has changed."""
        unmoved = self.moves <= 0.25 * np.ptp(self.y) if np.ptp(self.y) else self.moves == 0
        minutes = np.round(self.steps[unmoved] / 60)
        long = minutes[(minutes >= 10) & (minutes % 5 == 0) & (minutes * 6 >= self.steps.min())]
        for length, count in sorted(Counter(long.tolist()).items(), reverse=True):
            if count >= 2 + (length % 60 > 0) and count >= 2 * (minutes > length).sum():
                return float(length * 60)
        return None


def with_storage(
    history: History, bad: Mapping[str, Floats], options: ReadOptions, notices: Notices
) -> History:
    """The history with its `storage`. `bad` has the seconds of each tag's bad samples."""
    for tag in options.interpolation:
        if tag not in (EVERY_TAG, *history.tags):
            raise OptionNeeded(
                f"--interpolation: there is no {tag!r}: {suggestion(tag, history.tags)}"
            )
    judge, methods, filled = _Judge(history), {}, set()
    for tag in history.tags:
        chosen = options.interpolation.get(tag) or options.interpolation.get(EVERY_TAG)
        if chosen == "none" or not len((points := judge.points(tag)).t):
            continue
        if method := judge.filled_in(tag, points):
            filled.add(tag)
        if method := chosen or method or judge.by_exception(tag, points):
            methods[tag] = method
    if not methods:
        return history
    if "linear" in methods.values():
        # One historian compresses in one way, which a tag with few points may not show by itself.
        for tag in methods.keys() - filled - options.interpolation.keys():
            if EVERY_TAG not in options.interpolation and _may_be_lines(judge.points(tag)):
                methods[tag] = "linear"
    silences = {
        tag: _silences(history, tag, tag in methods and not (tag in filled and judge.even), options)
        for tag in history.tags
    }
    shared = _shared_outages(history, np.vstack(list(silences.values())), options)
    storage = {}
    for tag, method in methods.items():
        points = _Points(*_samples(history, tag))
        resumed = np.append(points.t, np.inf)[np.searchsorted(points.t, bad[tag], side="right")]
        outages = np.vstack([silences[tag], shared, np.column_stack([bad[tag], resumed])])
        storage[tag] = Storage(method, _scan(points), _deviation(points, method), _joined(outages))
    _tell(storage, notices)
    return dataclasses.replace(history, storage=storage)


def _samples(history: History, tag: str) -> tuple[Floats, Floats]:
    t, y = history.good_samples(tag)
    return t, np.clip(y, -1e100, 1e100)


class _Judge:
    def __init__(self, history: History) -> None:
        self._history = history
        self.even = is_even(np.diff(history.seconds))
        self._good = ~np.isnan(history.values[:_JUDGED])

    @cached_property
    def _briskest(self) -> float:
        """The usual step of the tag that has most points."""
        return float(np.median(self.points(self._history.tags[self._good.sum(0).argmax()]).steps))

    def points(self, tag: str) -> _Points:
        t, y = _samples(self._history, tag)
        return _Points(t[:_JUDGED], y[:_JUDGED])

    def _has_own_times(self, tag: str) -> bool:
        """Tags are compressed one by one, so those that always come together were sampled."""
        good = self._good[:, self._history.tags.index(tag)]
        return bool((self._good == good[:, None]).all(axis=0).sum() == 1)

    def filled_in(self, tag: str, points: _Points) -> Interpolation | None:
        """An export may give a compressed tag a value in every row, held or interpolated."""
        if len(changes := points.moves[points.moves > 0]) < _FEW:
            return None
        least = changes.min()
        if len(changes) <= 0.7 * len(points.moves):
            rounded = len(np.unique(points.y)) < 1.1 * np.ptp(points.y) / least + 2
            if _has_deadband(changes) and not rounded:
                return "hold"
            rows = self._history.values[:_JUDGED]
            on_change = np.mean((rows[1:] != rows[:-1]).any(axis=1)) > 0.95
            if on_change and not self.even and not self._has_own_times(tag):
                return "hold"
        bends = off_line(points.t, points.y)
        rounding = max(_last_digit(points.y), 1e-9 * np.ptp(points.y))
        straight, corners = np.abs(bends) <= rounding, bends[np.abs(bends) > 4 * rounding]
        sloping = np.mean(straight & (points.moves[1:] > 0)) > 0.5
        zigzag = len(corners) >= _FEW and np.mean(corners[1:] * corners[:-1] < 0) > 0.6
        return "linear" if sloping and zigzag else None

    def by_exception(self, tag: str, points: _Points) -> Interpolation | None:
        history, steps, count = self._history, points.steps, len(points.t)
        sparse = count < min(_FEW, len(history.times) / 2)
        if count == 1:
            return "hold" if sparse and not history.status_words.get(tag) else None
        usual = float(np.median(steps))
        regular = 0.5 * usual <= steps.min() and steps.max() <= 1.5 * usual
        if sparse and not points.moves.any() and usual > 2 * history.period:
            return "hold"
        if regular and (count >= 5 or not sparse or usual <= 2 * history.period):
            return None
        alone = self._has_own_times(tag)
        on_grid = (
            is_even(steps) and np.mean(np.abs(steps / usual - np.round(steps / usual)) < 0.15) > 0.9
        ) and steps.min() > 0.5 * usual
        deadband = _has_deadband(points.exceptions)
        if on_grid and not (sparse and usual > 2 * history.period):
            if alone and deadband and _falls_quiet(points, history.seconds[-1]):
                return "hold"
            return "linear" if np.mean(steps > 1.5 * usual) > 0.1 and _all_corners(points) else None
        if _is_flat_between_jumps(points):
            return "linear"
        if not sparse and (not alone or count < (6 if len(history.tags) == 1 else 3)):
            return None
        if deadband and not _is_smooth_with_uneven_moves(points):
            return "hold"
        if count < _MANY and _looks_like_lines(points):
            return "linear"
        if count < _MANY:
            # Lines drawn between a setpoint's steps do far more harm than a ramp that is held.
            unpunctual = count >= 12 and not sparse and steps.max() < 2.5 * usual
            return None if unpunctual else "hold"
        if _sampled_at_random(points):
            return "hold" if usual > 20 * self._briskest else None
        return "linear"


def _has_deadband(moves: Floats) -> bool:
    """Noise gives a ratio of 0.1 here, and a deadband of 1 σ one of 0.75."""
    if len(moves) < 12:
        return not len(moves) or bool(moves.min() > 0.2 * moves.max())
    return bool(np.quantile(moves, 0.03) > 0.45 * np.quantile(moves, 0.3))


def _is_flat_between_jumps(points: _Points) -> bool:
    """A swinging door keeps the samples on both sides of a jump, and nothing in between jumps."""
    long = points.steps > 20 * points.steps.min()
    if not 2 <= long.sum() <= 2 * (~long).sum() + 1:
        return False
    return bool(points.moves[long].max() < 0.3 * np.median(points.moves[~long]))


def _looks_like_lines(points: _Points) -> bool:
    """A swinging door spends its long steps on flat spells, or else follows a smooth curve."""
    steps, moves = points.steps, points.moves
    largest = np.argsort(moves)[-min(3, max(len(moves) // 3, 1)) :]
    if (steps[largest] < 0.3 * steps.mean()).all():
        return True
    flat = np.mean(points.exceptions < 0.03 * np.ptp(points.y)) if len(moves) >= 8 else 0.0
    if flat > 0.25 and np.median(steps[largest]) < 2 * steps.mean():
        return True
    turns = np.mean(np.diff(np.sign(np.diff(points.y))) != 0)
    return len(moves) >= 12 and bool(turns < 0.35 or _rank_correlation(steps, moves) < -0.35)


def _may_be_lines(points: _Points) -> bool:
    """Few points, with a move too small for a deadband and too untidy for a heartbeat."""
    if not 3 < len(points.t) < _FEW:
        return False
    moves = points.moves
    small = (moves > 0) & (moves < 0.15 * np.ptp(points.y)) & (moves < 0.5 * np.mean(moves))
    analogue = len(np.unique(points.y)) > 0.8 * len(points.y)
    timed = points.steps >= 0.98 * (points.heartbeat or np.inf)
    return analogue and bool((small & ~timed).any())


def _falls_quiet(points: _Points, end: float) -> bool:
    """Whether the tag moves less in its silences. In an outage it would move on as usual."""
    usual = float(np.median(points.steps))
    silent = points.steps > 1.5 * usual
    rates = points.moves / points.steps
    ends_silent = len(points.t) < _JUDGED and end - points.t[-1] > 10 * usual
    if not silent.any() or silent.sum() + ends_silent < 2:
        return False
    if len(points.t) < _FEW and np.median(points.steps[silent]) < 10 * usual:
        return False
    return bool(np.median(rates[silent]) < 0.7 * np.median(rates[~silent]))


def _all_corners(points: _Points) -> bool:
    """Noise leaves many points near their neighbours' line (0.19 here), a swinging door few."""
    bends = np.abs(off_line(points.t, points.y))
    return len(bends) >= 2 * _MANY and bool(np.quantile(bends, 0.1) > 0.33 * np.median(bends))


def _is_smooth_with_uneven_moves(points: _Points) -> bool:
    """A deadband follows a smooth signal in moves of one size."""
    turns = np.diff(np.sign(np.diff(points.y))) != 0
    slow = points.moves[points.steps > 2.5 * _scan(points)]
    if len(slow) < 12 or np.mean(turns) > 0.3:
        return False
    return bool(np.quantile(slow, 0.6) > 2 * np.quantile(points.exceptions, 0.03))


def _sampled_at_random(points: _Points) -> bool:
    """Whether the times have nothing to do with the values, as when samples are lost."""
    if _all_corners(points):
        return False
    steps, bends = points.steps, np.abs(off_line(points.t, points.y))
    chance = 0.05 + 2 / len(steps) ** 0.5
    with_move = _rank_correlation(steps, points.moves)
    with_bend = _rank_correlation(np.minimum(steps[1:], steps[:-1]), bends)
    if min(with_move, with_bend) < -min(chance, 0.2):
        return False
    # A drift moves further in a longer step, but only chance gives steps of all lengths.
    return with_move < chance or bool(steps.std() > 0.85 * steps.mean())


def _rank_correlation(a: Floats, b: Floats) -> float:
    def ranks(values: Floats) -> Floats:
        ordered = np.sort(values)
        return (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2

    x, y = ranks(a), ranks(b)
    return float(np.corrcoef(x, y)[0, 1]) if np.ptp(x) and np.ptp(y) else 0.0


def _last_digit(y: Floats) -> float:
    """The step to which the values were rounded when they were written, or 0."""
    head = y[:1000]
    return next((10.0**-n for n in range(10) if np.array_equal(head.round(n), head)), 0.0)


def _scan(points: _Points) -> float:
    """The period at which the tag was read: the steps are multiples of it."""
    if not len(points.steps):
        return np.inf
    common = float(np.gcd.reduce(np.round(points.steps * 1000).astype(np.int64))) / 1000
    shortest = float(points.steps.min())
    return common if common > 1 and len(points.steps) > 3 else shortest


def _deviation(points: _Points, method: Interpolation) -> float:
    """How far the true signal may lie from the trend; 0 for a setpoint or a switch."""
    y = points.y[np.r_[True, points.moves > 0]]
    if len(y) < 6 or len(np.unique(y)) < 0.1 * min(len(y), _MANY):
        return 0.0
    if method == "hold":
        moves = points.exceptions[points.exceptions > 0]
        least = float(np.quantile(moves, 0.03)) if len(moves) else 0.0
        return least if least < 0.1 * np.ptp(y) or len(y) >= _FEW else 0.0
    bends = np.abs(off_line(points.t, points.y))
    bends = bends[bends > 4 * _last_digit(y)]
    return min(float(np.median(bends)), 0.05 * float(np.ptp(y))) if len(bends) else 0.0


def _silences(history: History, tag: str, compressed: bool, options: ReadOptions) -> Floats:
    """The spells without a point that are too long to be quiet ones: spells × (start, end)."""
    points = _Points(*_samples(history, tag))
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
    starts = points.t + (np.minimum(_scan(points), 0.01 * lengths) if compressed else usual)
    return np.column_stack([starts, ends])[lost]


def _stops_while_busy(points: _Points, place: int, length: float) -> bool:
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


def _shared_outages(history: History, outages: Floats, options: ReadOptions) -> Floats:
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


def _joined(spells: Floats) -> Floats:
    """In order, with those that overlap made one."""
    if not len(spells):
        return spells
    spells = spells[np.argsort(spells[:, 0])]
    reach = np.maximum.accumulate(spells[:, 1])
    first = np.r_[True, spells[1:, 0] > reach[:-1]]
    return np.column_stack([spells[first, 0], reach[np.r_[first[1:], True]]])


def _tell(storage: Mapping[str, Storage], notices: Notices) -> None:
    readings = {
        "hold": "by a deadband or on change, so each value holds until the next",
        "linear": "as by a swinging door, so its points are joined by lines",
    }
    for method, reading in readings.items():
        if tags := [tag for tag, own in storage.items() if own.interpolation == method]:
            listed = ", ".join(map(repr, tags[:10])) + (" and more" if len(tags) > 10 else "")
            text = f"{listed}: read as compressed {reading} (--interpolation)"
            notices.add("compressed", text, *tags)
    for tag, own in storage.items():
        if len(ended := own.outages[np.isfinite(own.outages[:, 1])]):
            longest = format_duration(float(np.diff(ended).max()))
            text = f"{tag!r} has outages, which are not bridged: {len(ended)}, up to {longest}"
            notices.add("outages", f"{text} (--max-gap)", tag)
