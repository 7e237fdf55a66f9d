"""Recognising tags that a historian stored by exception.

A deadband stores a sample when it has moved far enough from the last one stored, so no two
neighbours are close, and the value between them is the earlier one. A swinging door stores the
corners of straight lines, so the value between them is on the line.
"""

from functools import cached_property

import numpy as np

from selfopt.history.options import EVERY_TAG, ReadOptions
from selfopt.history.read.compression.points import FEW, MANY, Points, last_digit, samples, scan_of
from selfopt.history.record import Floats, History, Interpolation
from selfopt.history.spacing import is_even, off_line

_JUDGED = 50_000  # points of a long record; the first are as good as any


def recognise(history: History, options: ReadOptions) -> tuple[dict[str, Interpolation], set[str]]:
    """How to read each compressed tag, and those that the export has filled in on every row."""
    judge, filled, free = _Judge(history), set(), []
    methods: dict[str, Interpolation] = {}
    for tag in history.tags:
        chosen = options.interpolation.get(tag) or options.interpolation.get(EVERY_TAG)
        if chosen == "none" or not len((points := judge.points(tag)).t):
            continue
        if method := judge.filled_in(tag, points):
            filled.add(tag)
        elif not chosen:
            free.append(tag)
        if method := chosen or method or judge.by_exception(tag, points):
            methods[tag] = method
    if any(methods.get(tag) == "linear" for tag in free):
        # One historian compresses in one way, which not every tag shows by itself.
        for tag in free:
            if _may_be_lines(judge.points(tag)) if tag in methods else tag in judge.irregular:
                methods[tag] = "linear"
    return {tag: methods[tag] for tag in history.tags if tag in methods}, filled


class _Judge:
    def __init__(self, history: History) -> None:
        self._history = history
        self.even = is_even(np.diff(history.seconds))
        self.irregular: set[str] = set()  # tags whose times might be random
        self._good = ~np.isnan(history.values[:_JUDGED])

    @cached_property
    def _briskest(self) -> float:
        """The usual step of the tag that has most points."""
        return float(np.median(self.points(self._history.tags[self._good.sum(0).argmax()]).steps))

    def points(self, tag: str) -> Points:
        t, y = samples(self._history, tag)
        return Points(t[:_JUDGED], y[:_JUDGED])

    def _has_own_times(self, tag: str) -> bool:
        """Tags are compressed one by one, so those that always come together were sampled."""
        good = self._good[:, self._history.tags.index(tag)]
        return bool((self._good == good[:, None]).all(axis=0).sum() == 1)

    def filled_in(self, tag: str, points: Points) -> Interpolation | None:
        """An export may give a compressed tag a value in every row, held or interpolated."""
        if len(changes := points.moves[points.moves > 0]) < FEW:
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
        rounding = max(last_digit(points.y), 1e-9 * np.ptp(points.y))
        straight, corners = np.abs(bends) <= rounding, bends[np.abs(bends) > 4 * rounding]
        sloping = np.mean(straight & (points.moves[1:] > 0)) > 0.5
        zigzag = len(corners) >= FEW and np.mean(corners[1:] * corners[:-1] < 0) > 0.6
        return "linear" if sloping and zigzag else None

    def by_exception(self, tag: str, points: Points) -> Interpolation | None:
        history, steps, count = self._history, points.steps, len(points.t)
        sparse = count < min(FEW, len(history.times) / 2)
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
        deadband = _has_deadband(points.exceptions) or _shows_band(points)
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
        if count < MANY and _looks_like_lines(points):
            return "linear"
        if count < MANY:
            # Lines drawn between a setpoint's steps do far more harm than a ramp that is held.
            unpunctual = count >= 12 and not sparse and steps.max() < 2.5 * usual
            return None if unpunctual else "hold"
        if _sampled_at_random(points):
            self.irregular.add(tag)
            return "hold" if usual > 20 * self._briskest else None
        return "linear"


def _has_deadband(moves: Floats) -> bool:
    """Noise gives a ratio of 0.1 here, and a deadband of 1 σ one of 0.75."""
    if len(moves) < 12:
        return not len(moves) or bool(moves.min() > 0.2 * moves.max())
    return bool(np.quantile(moves, 0.03) > 0.45 * np.quantile(moves, 0.3))


def _shows_band(points: Points) -> bool:
    """With few points: the least moves are all alike, or every heartbeat moved less than they."""
    if len(moves := np.sort(points.exceptions)) < 3 or len(moves) > MANY or not moves[0]:
        return False
    beats = points.moves[points.steps >= 0.98 * (points.heartbeat or np.inf)]
    if len(beats) >= 4 and 0 < beats.max() < moves[0] < 5 * beats.max():
        return True
    return len(moves) >= 10 and bool(moves[4] < 1.4 * moves[0])


def _is_flat_between_jumps(points: Points) -> bool:
    """A swinging door keeps the samples on both sides of a jump, and nothing in between jumps."""
    long = points.steps > 20 * points.steps.min()
    if not 2 <= long.sum() <= 2 * (~long).sum() + 1:
        return False
    return bool(points.moves[long].max() < 0.3 * np.median(points.moves[~long]))


def _looks_like_lines(points: Points) -> bool:
    """A swinging door spends its long steps on flat spells, or else follows a smooth curve."""
    steps, moves = points.steps, points.moves
    largest = np.argsort(moves)[-min(3, max(len(moves) // 3, 1)) :]
    if (steps[largest] < 0.3 * steps.mean()).all():
        return True
    flat = np.mean(points.exceptions < 0.03 * np.ptp(points.y)) if len(moves) >= 8 else 0.0
    if flat > 0.25 and np.median(steps[largest]) < 2 * steps.mean():
        return True
    turns = np.mean(np.diff(np.sign(np.diff(points.y))) != 0)
    return len(moves) >= 12 and bool(turns < 0.35 or min(_dependence(points)) < -0.35)


def _may_be_lines(points: Points) -> bool:
    """Few points, with a move too small for a deadband and too untidy for a heartbeat."""
    if not 3 < len(points.t) < FEW or _shows_band(points):
        return False
    moves = points.moves
    small = (moves > 0) & (moves < 0.15 * np.ptp(points.y)) & (moves < 0.5 * np.mean(moves))
    analogue = len(np.unique(points.y)) > 0.8 * len(points.y)
    timed = points.steps >= 0.98 * (points.heartbeat or np.inf)
    return analogue and bool((small & ~timed).any())


def _falls_quiet(points: Points, end: float) -> bool:
    """Whether the tag moves less in its silences. In an outage it would move on as usual."""
    usual = float(np.median(points.steps))
    silent = points.steps > 1.5 * usual
    rates = points.moves / points.steps
    ends_silent = len(points.t) < _JUDGED and end - points.t[-1] > 10 * usual
    if not silent.any() or silent.sum() + ends_silent < 2:
        return False
    if len(points.t) < FEW and np.median(points.steps[silent]) < 10 * usual:
        return False
    return bool(np.median(rates[silent]) < 0.7 * np.median(rates[~silent]))


def _all_corners(points: Points) -> bool:
    """Noise leaves many points near their neighbours' line (0.19 here), a swinging door few."""
    bends = np.abs(off_line(points.t, points.y))
    return len(bends) >= 2 * MANY and bool(np.quantile(bends, 0.1) > 0.33 * np.median(bends))


def _is_smooth_with_uneven_moves(points: Points) -> bool:
    """A deadband follows a smooth signal in moves of one size."""
    turns = np.diff(np.sign(np.diff(points.y))) != 0
    slow = points.moves[points.steps > 2.5 * scan_of(points)]
    if len(slow) < 12 or np.mean(turns) > 0.3:
        return False
    return bool(np.quantile(slow, 0.6) > 2 * np.quantile(points.exceptions, 0.03))


def _sampled_at_random(points: Points) -> bool:
    """Whether the times have nothing to do with the values, as when samples are lost."""
    if _all_corners(points):
        return False
    steps, (with_move, with_bend) = points.steps, _dependence(points)
    chance = 0.05 + 2 / len(steps) ** 0.5
    if min(with_move, with_bend) < -min(chance, 0.2):
        return False
    # A drift moves further in a longer step, but only chance gives steps of all lengths.
    return with_move < chance or bool(steps.std() > 0.85 * steps.mean())


def _dependence(points: Points) -> tuple[float, float]:
    """How the steps go with the moves and with the bends. Compression shortens them at both."""
    steps, bends = points.steps, np.abs(off_line(points.t, points.y))
    beside = np.minimum(steps[1:], steps[:-1])
    return _rank_correlation(steps, points.moves), _rank_correlation(beside, bends)


def _rank_correlation(a: Floats, b: Floats) -> float:
    def ranks(values: Floats) -> Floats:
        ordered = np.sort(values)
        return (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2

    x, y = ranks(a), ranks(b)
    return float(np.corrcoef(x, y)[0, 1]) if np.ptp(x) and np.ptp(y) else 0.0
