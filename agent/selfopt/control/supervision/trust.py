"""Which readings to believe: those near the design's range that agree with the others."""

from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from selfopt.control.supervision.agreement import AGREES, DISAGREES, Agreement
from selfopt.control.supervision.caution import share
from selfopt.core.kernel import Array
from selfopt.core.notices import Notice
from selfopt.core.supervision import Supervision

# A value is implausible this far beyond the design's range: in widths of it, and in errors.
_WIDTHS, _ERRORS = 3.0, 20.0
# So is one under this fraction of a range whose ends are less than this factor apart.
_FRACTION, _NARROW = 0.2, 3.5
# A mismatch stops the optimiser if it costs so many times `restless_loss`, for so many waits.
_COSTLY, _COSTLY_LASTS = 2.0, 3.0
# As shares of the plant's settling time: the readings' filter, the time between two judgements,
# and how long a disagreement must last. Shorter ones are the plant's own transients.
_FILTER, _EVERY, _LASTS = 0.1, 0.0125, 0.2
# One reading this many standard deviations from the others is at fault at once.
_GROSS = 30.0
_FIRST_STEPS = 5
# More values than this that are far outside the design's range are the plant's doing.
_FEW = 2
_NONE = frozenset[int]()
MISMATCH = Notice("mismatch", "the plant does not match the design's model; no sensor is blamed")
_MISLED = Notice(
    "costly_mismatch",
    "the readings that c uses do not match the design's model, and no one sensor is to blame",
)
_OUTSIDE = Notice("outside_design", "the readings are far outside what the design knows")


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
    # The readings that are far outside the design's range.
    beyond: tuple[int, ...] = ()
    # For how long the errors in the readings of c have been costly, with no one to blame.
    costly: float = 0.0


class Trust:
    def __init__(
        self,
        design: Supervision,
        sensors: Sequence[str],
        setpoints: Sequence[str],
        settling: float,
        in_use: Container[str],
        sensitivities: Mapping[str, float],
    ) -> None:
        """Its vector of readings has the `sensors`, and then the `setpoints`."""
        self._names, self._sensors = [*sensors, *setpoints], len(sensors)
        self._in_use = {k for k, name in enumerate(sensors) if name in in_use}
        self._sensitivity = np.array(
            [sensitivities.get(x, 0.0) for x in sensors] + [0.0] * len(setpoints)
        )
        self._known = [design.measurements[x] for x in sensors]
        self._known += [design.setpoints[x] for x in setpoints]
        low, high, error, relative = np.array(
            [(x.low, x.high, x.error, x.relative_error) for x in self._known]
        ).T
        error = np.maximum(error, relative * np.maximum(np.abs(low), np.abs(high)))
        margin = _WIDTHS * (high - low) + _ERRORS * error
        margin[len(sensors) :] = np.inf
        self._low, self._high = low - margin, high + margin
        # The margin may reach below zero, and so take in a fraction that is read as per cent.
        positive = np.isfinite(margin) & (low > _ERRORS * error) & (high < _NARROW * low)
        self._low[positive] = np.maximum(self._low, _FRACTION * low)[positive]
        self._agreement, self._settling = Agreement(design, self._known), settling

    def start(self) -> Belief:
        return Belief(np.full(len(self._known), np.nan), self._agreement.start)

    def conclusions(self, belief: Belief) -> tuple[dict[str, Notice], list[Notice]]:
        """The doubts about single measurements, and the other findings."""
        names, doubts, findings = self._names, {}, []
        for k, (group, _) in belief.blamed.items():
            if k < self._sensors:
                rivals = ", ".join(names[j] for j in sorted(group) if j != k)
                also = f"; the fault may also lie in {rivals}" if rivals else ""
                doubts[names[k]] = Notice("drift", f"it disagrees with the other sensors{also}")
            elif len(group) == 1:
                text = f"the readings do not follow the setpoint of {names[k]}"
                findings.append(Notice("not_following", text, names[k]))
        if self._in_use.intersection(belief.beyond) and (
            len(belief.beyond) > _FEW or belief.mismatch
        ):
            findings.append(_OUTSIDE)
        else:
            for k in belief.beyond:
                known = self._known[k]
                text = f"far outside the design's range, {known.low:.4g} to {known.high:.4g}"
                doubts[names[k]] = Notice("out_of_envelope", text)
        if belief.costly > _COSTLY_LASTS * _LASTS * self._settling:
            findings.append(_MISLED)
        elif belief.mismatch:
            findings.append(MISMATCH)
        return doubts, findings

    def update(self, last: Belief, y: Array, elapsed: float, calm: bool) -> Belief:
        """`y` is NaN where there is no reading. Its filter then starts afresh."""
        outside = (y < self._low) | (y > self._high)
        beyond = tuple(np.flatnonzero(outside).tolist())
        if beyond:
            y = np.where(outside, np.nan, y)
        filtered = last.filtered + share(elapsed, _FILTER * self._settling) * (y - last.filtered)
        filtered = np.where(np.isnan(filtered), y, filtered)
        unjudged = 0.0 if last.unjudged is None else last.unjudged + elapsed
        if last.unjudged is not None and unjudged < _EVERY * self._settling:
            return last._replace(filtered=filtered, unjudged=unjudged, beyond=beyond)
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
        costly = last.costly + unjudged if self._sensitivity @ verdict.errors**2 > _COSTLY else 0.0
        return Belief(
            filtered,
            x,
            0.0,
            verdict.size,
            suspects,
            suspected,
            disagreed,
            blamed,
            mismatch,
            beyond,
            costly,
        )
