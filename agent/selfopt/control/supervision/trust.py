"""Which readings to believe: those near the design's range that agree with the others."""

from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from selfopt.control.supervision.agreement import AGREES, DISAGREES, Agreement, Verdict
from selfopt.control.supervision.caution import share
from selfopt.core.kernel import Array, Mask
from selfopt.core.notices import Notice
from selfopt.core.supervision import Supervision

# A value is implausible this far beyond the design's range: in widths of it, and in errors.
_WIDTHS, _ERRORS = 3.0, 20.0
# So is one that jumps from within a positive range to under this fraction of it, as when per cent
# becomes a fraction. A flow that is throttled gets there by steps.
_FRACTION = 0.2
# More implausible values than this are the plant's doing.
_FEW = 2
# A jump of so many errors is a sensor's if the next change is under this share of it.
_JUMP, _ABRUPT = 15.0, 0.15
# As shares of the plant's settling time: the readings' filter, the time between two judgements,
# and how long a disagreement must last. Shorter ones are the plant's own transients.
_FILTER, _EVERY, _LASTS = 0.1, 0.0125, 0.2
# One reading this many standard deviations from the others is at fault at once.
_GROSS = 30.0
# A mismatch stops the optimiser if it costs so many times `restless_loss`, for so many waits.
_COSTLY, _COSTLY_LASTS = 2.0, 3.0
_FIRST_STEPS = 5
_NONE = frozenset[int]()

MISMATCH = Notice("mismatch", "the plant does not match the design's model; no sensor is blamed")
_MISLED = Notice(
    "costly_mismatch",
    "the readings that c uses do not match the design's model, and no one sensor is to blame",
)
_OUTSIDE = Notice("outside_design", "the readings are far outside what the design knows")


class Seen(NamedTuple):
    """What every cycle notes of the readings."""

    y: Array
    change: Array  # the size of the last one
    filtered: Array
    # Those that are plausible though below the design's range, and those that are implausible.
    low: Mask
    beyond: tuple[int, ...] = ()
    # For how much longer an abrupt jump counts against the sensors.
    wary: float = 0.0
    # Since the last judgement; None before the first.
    unjudged: float | None = None


class Judged(NamedTuple):
    """What the last judgement made of them. Times say for how long something has been so."""

    x: Array
    disagreement: float | None = None
    suspects: frozenset[int] = _NONE
    suspected: float = 0.0
    # The readings at fault, each with the group that it was blamed in and its time in agreement.
    blamed: Mapping[int, tuple[frozenset[int], float]] = {}
    disagreed: float = 0.0
    mismatch: bool = False
    # The errors in the readings of c cost too much, with no one to blame.
    costly: float = 0.0

    @property
    def in_doubt(self) -> bool:
        return (self.disagreement or 0.0) > DISAGREES


class Belief(NamedTuple):
    seen: Seen
    judged: Judged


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
        self._sensitivity = np.zeros(len(self._names))
        self._sensitivity[: len(sensors)] = [sensitivities.get(name, 0.0) for name in sensors]
        self._known = [design.measurements[name] for name in sensors]
        self._known += [design.setpoints[name] for name in setpoints]
        low, high, error, relative = np.array(
            [(x.low, x.high, x.error, x.relative_error) for x in self._known]
        ).T
        error = np.maximum(error, relative * np.maximum(np.abs(low), np.abs(high)))
        error[len(sensors) :] = np.inf  # a setpoint has its own limits
        margin = _WIDTHS * (high - low) + _ERRORS * error
        self._low, self._high, self._jump = low - margin, high + margin, _JUMP * error
        self._usual = np.where(low > _ERRORS * error, low, -np.inf)
        self._floor = _FRACTION * self._usual
        self._reach = np.array(design.reach).reshape(-1, 1 + len(design.variables))
        self._agreement, self._settling = Agreement(design, self._known), settling

    def start(self) -> Belief:
        unknown = np.full(len(self._known), np.nan)
        seen = Seen(unknown, unknown, unknown, np.zeros(len(unknown), dtype=bool))
        return Belief(seen, Judged(self._agreement.start))

    def update(self, last: Belief, y: Array, elapsed: float, calm: bool) -> Belief:
        """`y` is NaN where there is no reading. Its filter then starts afresh."""
        seen, judged = self._see(last.seen, y, elapsed), last.judged
        if seen.unjudged is not None and seen.unjudged < _EVERY * self._settling:
            return Belief(seen, judged)
        x, present = judged.x, ~np.isnan(seen.filtered)
        if seen.unjudged is None:
            # Far from the estimate, curvature passes for a fault. Without the reading that is
            # blamed for it, the estimate can then settle on the wrong side of a maximum.
            for _ in range(2):
                x = self._agreement.judge(x, seen.filtered, present, _NONE, False, blame=False).x
        for _ in range(_FIRST_STEPS if seen.unjudged is None else 1):
            verdict = self._agreement.judge(
                x, seen.filtered, present, frozenset(judged.blamed), strict=seen.wary > 0
            )
            x = verdict.x
        if np.linalg.norm(self._reach @ np.append(1.0, x)) > 1 and not judged.in_doubt:
            # The surrogate is a guess out here, so only a doubt from before may be followed up.
            verdict = verdict._replace(size=0.0, suspects=_NONE, errors=0 * verdict.errors)
        judged = self._weigh(judged, verdict, seen.unjudged or 0.0, calm)
        wary = self._settling if seen.wary and judged.blamed else seen.wary
        return Belief(seen._replace(wary=wary, unjudged=0.0), judged)

    def _see(self, last: Seen, y: Array, elapsed: float) -> Seen:
        outside = (y < self._low) | (y > self._high) | ((y < self._floor) & ~last.low)
        beyond: tuple[int, ...] = ()
        if outside.any():
            beyond, y = tuple(np.flatnonzero(outside).tolist()), np.where(outside, np.nan, y)
        change = np.abs(y - last.y)
        jumped = ((last.change > self._jump) & (change < _ABRUPT * last.change)).any()
        filtered = last.filtered + share(elapsed, _FILTER * self._settling) * (y - last.filtered)
        return Seen(
            y,
            change,
            np.where(np.isnan(filtered), y, filtered),
            y < self._usual,
            beyond,
            self._settling if jumped else max(last.wary - elapsed, 0.0),
            None if last.unjudged is None else last.unjudged + elapsed,
        )

    def _weigh(self, last: Judged, verdict: Verdict, elapsed: float, calm: bool) -> Judged:
        """Adds one verdict to those before it."""
        lasts, blamed = _LASTS * self._settling, {}
        for k, (group, agreed) in last.blamed.items():
            if k in verdict.apart:
                agreed = agreed + elapsed if verdict.apart[k] < AGREES else 0.0
            blamed[k] = group, agreed
        # Members of a group hide each other's error, so it is let go whole, to be judged again.
        blamed = {k: b for k, b in blamed.items() if any(blamed[j][1] < lasts for j in b[0])}

        suspects = verdict.suspects
        suspected = last.suspected + elapsed if suspects & last.suspects else 0.0
        if suspects and (suspected >= lasts or verdict.size > _GROSS):
            blamed |= dict.fromkeys(suspects, (suspects, 0.0))
            suspects, suspected = _NONE, 0.0
            verdict = verdict._replace(size=0.0, errors=0 * verdict.errors)
        disagrees = verdict.size > (AGREES if last.mismatch else DISAGREES)
        disagreed = last.disagreed + elapsed if disagrees and calm else 0.0
        mismatch = disagrees and (last.mismatch or (disagreed > 2 * lasts and not suspects))
        costly = last.costly + elapsed if self._sensitivity @ verdict.errors**2 > _COSTLY else 0.0
        return Judged(
            verdict.x, verdict.size, suspects, suspected, blamed, disagreed, mismatch, costly
        )

    def conclusions(self, belief: Belief) -> tuple[dict[str, Notice], list[Notice]]:
        """The doubts about single measurements, and the other findings."""
        names, beyond, judged = self._names, belief.seen.beyond, belief.judged
        doubts, findings = {}, []
        for k, (group, _) in judged.blamed.items():
            if k < self._sensors:
                rivals = ", ".join(names[j] for j in sorted(group) if j != k)
                also = f"; the fault may also lie in {rivals}" if rivals else ""
                doubts[names[k]] = Notice("drift", f"it disagrees with the other sensors{also}")
            elif len(group) == 1:
                text = f"the readings do not follow the setpoint of {names[k]}"
                findings.append(Notice("not_following", text, names[k]))
        if self._in_use.intersection(beyond) and (len(beyond) > _FEW or judged.mismatch):
            findings.append(_OUTSIDE)
        else:
            for k in beyond:
                known = self._known[k]
                text = f"far outside the design's range, {known.low:.4g} to {known.high:.4g}"
                doubts[names[k]] = Notice("out_of_envelope", text)
        if judged.costly > _COSTLY_LASTS * _LASTS * self._settling:
            findings.append(_MISLED)
        if judged.mismatch:
            findings.append(MISMATCH)
        return doubts, findings
