"""A compressed tag's value at any time, and its mean over any spell."""

import numpy as np

from selfopt.history.record import Floats, History, Interpolation, Mask

# An export gives each tag's first point about when the record starts, but not at the same instant.
_START_WITHIN = 60.0


def _with_knees(t: Floats, y: Floats, deviation: float) -> tuple[Floats, Floats]:
    """A swinging door closes only once a move is under way, which tilts the whole quiet spell.

    So a spell that leans a little towards the quick move after it stays level until that begins.
    """
    steps, moves = np.diff(t), np.diff(y)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        share = moves[:-1] / moves[1:]
    small = (np.abs(moves[:-1]) < 6 * deviation) & (share > 1e-3) & (share < 0.7)
    before = np.flatnonzero(small & (steps[:-1] > 8 * steps[1:]))
    knees = t[before + 1] - share[before] * steps[before + 1]
    return np.insert(t, before + 1, knees), np.insert(y, before + 1, y[before])


class Trend:
    """Straight pieces between the stored points, with NaN in outages. Times are in seconds."""

    def __init__(self, history: History, tag: str, method: Interpolation | None = None) -> None:
        """Without `method`, as the tag's compression calls for."""
        storage = history.storage[tag]
        t, y = history.good_samples(tag)
        if method is None and storage.interpolation == "linear":
            t, y = _with_knees(t, y, storage.deviation)
        self._outages, start, end = storage.outages, history.seconds[0], history.seconds[-1]
        first = start if t[0] - start <= _START_WITHIN else t[0]
        edges = self._outages[(self._outages > first) & (self._outages < end)]
        self._knots = np.unique(np.concatenate([[first, end], t, edges]))
        point = np.maximum(np.searchsorted(t, self._knots, side="right") - 1, 0)
        slopes = np.zeros(len(t))
        if (method or storage.interpolation) == "linear":
            # No line is drawn across an outage.
            clear = np.diff(np.searchsorted(self._outages[:, 0], t)) == 0
            slopes[:-1] = np.where(clear, np.diff(y) / np.maximum(np.diff(t), 1e-6), 0.0)
        self._slopes = np.where(self._knots < t[0], 0.0, slopes[point])
        self._values = y[point] + self._slopes * (self._knots - t[point])
        self._values[self._in_outage(self._knots)] = np.nan

    def _in_outage(self, seconds: Floats) -> Mask:
        return np.asarray(np.searchsorted(self._outages.ravel(), seconds, side="right") % 2 == 1)

    def at(self, seconds: Floats) -> Floats:
        piece = np.searchsorted(self._knots, seconds + 1e-6, side="right") - 1
        values = self._values[piece] + self._slopes[piece] * (seconds - self._knots[piece])
        return np.where(piece >= 0, values, np.nan)

    def mean(self, start: float, end: float) -> float:
        """Weighted by time, over the part that is known; NaN if none is."""
        inner = self._knots[slice(*np.searchsorted(self._knots, [start, end]))]
        edges = np.concatenate([[start], inner, [end]])
        values, lengths = self.at((edges[1:] + edges[:-1]) / 2), np.diff(edges)
        known = ~np.isnan(values)
        if not (total := lengths[known].sum()):
            return float(values[-1])
        return float(values[known] @ (lengths[known] / total))

    def gaps(self, start: float, end: float) -> Floats:
        """The lengths of the spells in which the value is unknown."""
        lengths = np.append(self._knots[0] - start, np.diff(self._outages.clip(start, end)))
        return np.asarray(lengths[lengths > 0])
