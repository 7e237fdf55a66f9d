"""Which readings to believe: those near the design's range that agree with the others."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from selfopt.control.supervision.agreement import AGREES, DISAGREES, Agreement
from selfopt.control.supervision.caution import share
from selfopt.core.kernel import Array
from selfopt.core.supervision import Supervision

# A value is implausible this far beyond the design's range: in widths of it, and in errors.
_WIDTHS, _ERRORS = 3.0, 20.0
_FRACTION = 0.2
# As shares of the plant's settling time: the readings' filter, the time between two judgements,
# and how long a disagreement must last. Shorter ones are the plant's own transients.
_FILTER, _EVERY, _LASTS = 0.1, 0.0125, 0.2
# One reading this many standard deviations from the others is at fault at once.
_GROSS = 30.0
_FIRST_STEPS = 5
_NONE = frozenset[int]()


class Belief(NamedTuple):
    filtered: Array
    x: Array
    # Since the last judgement; None before the first.
    unjudged: float | None = None
    disagreement: float | None = None
    # Who is suspected, and for how long. The second time is that of a disagreement of any kind.
    suspects: frozenset[int] = _NONE
    suspected: float = 0.0
    disagreed: float = 0.0
    # The readings at fault, each with the group that it was blamed in and its time in agreement.
    blamed: Mapping[int, tuple[frozenset[int], float]] = {}
    mismatch: bool = False


class Trust:
    def __init__(
        self, design: Supervision, sensors: Sequence[str], setpoints: Sequence[str], settling: float
    ) -> None:
        self.known = [design.measurements[x] for x in sensors]
        self.known += [design.setpoints[x] for x in setpoints]
        low, high, error, relative = np.array(
            [(x.low, x.high, x.error, x.relative_error) for x in self.known]
        ).T
        error = np.maximum(error, relative * np.maximum(np.abs(low), np.abs(high)))
        margin = _WIDTHS * (high - low) + _ERRORS * error
        margin[len(sensors) :] = np.inf
        self._low, self._high = low - margin, high + margin
        # A wide range leaves no room for the margin above zero, where a wrong unit puts a value.
        positive = np.isfinite(margin) & (low > _ERRORS * error)
        self._low[positive] = np.maximum(self._low, _FRACTION * low)[positive]
        self._agreement, self._settling = Agreement(design, self.known), settling

    def start(self) -> Belief:
        return Belief(np.full(len(self.known), np.nan), self._agreement.start)

    def beyond(self, y: Array) -> list[int]:
        return np.flatnonzero((y < self._low) | (y > self._high)).tolist()

    def update(self, last: Belief, y: Array, elapsed: float, calm: bool) -> Belief:
        """`y` is NaN where there is no plausible reading. Its filter then starts afresh."""
        filtered = last.filtered + share(elapsed, _FILTER * self._settling) * (y - last.filtered)
        filtered = np.where(np.isnan(filtered), y, filtered)
        unjudged = 0.0 if last.unjudged is None else last.unjudged + elapsed
        if last.unjudged is not None and unjudged < _EVERY * self._settling:
            return last._replace(filtered=filtered, unjudged=unjudged)
        x, present, distrusted = last.x, ~np.isnan(filtered), frozenset(last.blamed)
        for _ in range(_FIRST_STEPS if last.unjudged is None else 1):
            verdict = self._agreement.judge(x, filtered, present, distrusted)
            x = verdict.x
        lasts = _LASTS * self._settling

        blamed = {}
        for k, (group, agreed) in last.blamed.items():
            if k in verdict.apart:
                agreed = agreed + unjudged if verdict.apart[k] < AGREES else 0.0
            blamed[k] = group, agreed
        # Members of a group hide each other's error, so it is let go whole, to be judged again.
        blamed = {k: b for k, b in blamed.items() if any(blamed[j][1] < lasts for j in b[0])}

        suspects = verdict.suspects
        suspected = last.suspected + unjudged if suspects & last.suspects else 0.0
        if suspects and (suspected >= lasts or verdict.size > _GROSS):
            blamed |= dict.fromkeys(suspects, (suspects, 0.0))
            suspects, suspected = _NONE, 0.0
        disagrees = verdict.size > (AGREES if last.mismatch else DISAGREES)
        disagreed = last.disagreed + unjudged if disagrees and (calm or last.mismatch) else 0.0
        mismatch = disagrees and (last.mismatch or (disagreed > 2 * lasts and not suspects))
        return Belief(
            filtered, x, 0.0, verdict.size, suspects, suspected, disagreed, blamed, mismatch
        )
