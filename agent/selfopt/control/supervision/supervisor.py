"""Caution and trust, put together for the control step. Like the step, it is pure."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from selfopt.control.settings import MISSED_UPDATES, StepSettings, SupervisionSettings
from selfopt.control.supervision import frozen
from selfopt.control.supervision.review import KINDS, Review
from selfopt.control.supervision.scales import sensitivities, times_of, wrong_signs
from selfopt.control.supervision.steering import Course, Outcome, Steering
from selfopt.control.supervision.trust import MISMATCH, Belief, Trust
from selfopt.core.design import Design
from selfopt.core.kernel import Mask
from selfopt.core.notices import Notice

# A setpoint's reading is wild this many widths of its limits beyond them.
_WIDTHS = 10.0
_FROZEN = Notice("frozen", "frozen: it was noisy, and has stopped changing")
_UNSUPERVISED = Notice(
    "unsupervised",
    "this design has no data for supervision, so the agent neither slows on a restless plant nor "
    "checks its sensors against the model",
)


def _wrong_sign(name: str) -> Notice:
    text = f"the c of {name} has the wrong sign: by the design's own gains, H Gy is negative"
    return Notice("unanswered", text, name)


class Watch(NamedTuple):
    """All that supervision remembers."""

    # What it was learnt from. A reload keeps it if that is the same.
    basis: object
    liveliness: frozen.Liveliness
    frozen: Mask
    belief: Belief | None
    course: Course = Course()


class Supervisor:
    """Without a design that has `supervision`, it can only look for frozen readings."""

    def __init__(self, settings: StepSettings, design: Design | None, needs: Sequence[str]) -> None:
        options = settings.supervision or SupervisionSettings()
        known = design.supervision if design else None
        needs = [*needs, *(guard.measurement for guard in settings.guards.values())]
        fallbacks = [x for own in design.by_region if own for x in own.fallbacks] if design else []
        self._needs = frozenset(needs)
        self._with_spares = self._needs.union(*(x.measurements for x in fallbacks))
        self._standing: tuple[Notice, ...] = (_UNSUPERVISED,) if design and not known else ()
        if design and known and options.trust:
            self._standing += tuple(map(_wrong_sign, wrong_signs(design)))
        self._trust: Trust | None = None
        self._steering: Steering | None = None
        self._inputs: list[str] = []
        modelled, least_frozen = [], 0.0
        if design and known:
            times = times_of(design, known)
            least_frozen = min(times.loop / 4, times.settling / 10)
            modelled = [name for name in known.measurements if name in settings.measurements]
            self._inputs = [name for name in design.all_inputs if name in known.setpoints]
            if self._inputs:
                self._steering = Steering(settings, design, known, self._inputs, times)
            if options.trust and modelled:
                self._trust = Trust(
                    known,
                    modelled,
                    self._inputs,
                    times.settling,
                    self._needs,
                    sensitivities(design, known),
                )
        # An earlier design under an earlier agent file moves as it always did.
        trusting = options.trust and (known or settings.supervision)
        self._sensors = list(dict.fromkeys([*modelled, *needs])) if trusting else []
        self._modelled = len(modelled)
        self._limits = [settings.setpoints[name].limits for name in self._inputs]
        pauses = [settings.measurements[name].updates_every or 0.0 for name in self._sensors]
        self._least_frozen = np.maximum(MISSED_UPDATES * np.array(pauses), least_frozen)
        self._basis = (self._sensors, self._inputs, known, options)

    def start(self, kept: Watch | None = None) -> Watch:
        if kept and kept.basis == self._basis:
            return kept
        count, belief = len(self._sensors), self._trust.start() if self._trust else None
        return Watch(self._basis, frozen.unseen(count), np.zeros(count, dtype=bool), belief)

    def review(
        self,
        watch: Watch,
        time: float,
        elapsed: float,
        values: Mapping[str, float],
        last: Outcome,
        enabled: bool,
    ) -> tuple[Watch, Review]:
        """Judges this cycle's readings, and what the law made of the last cycle's."""
        if not (self._sensors or self._steering):
            return watch, Review(findings=self._standing)
        basis, liveliness, stuck, belief, course = watch
        doubts: dict[str, Notice] = {}
        findings: list[Notice] = []
        with np.errstate(all="ignore"):
            y = np.array([*map(values.get, self._sensors)], dtype=float)
            liveliness = frozen.watch(liveliness, y, elapsed, stuck)
            stuck = liveliness.frozen(self._least_frozen)
            if self._trust and belief:
                y = np.where(stuck, np.nan, y)
                y = np.concatenate([y[: self._modelled], self._setpoints(last)])
                belief = self._trust.update(belief, y, elapsed, not course.cautious)
                doubts, findings = self._trust.conclusions(belief)
            if self._steering:
                course = course if enabled else course._replace(unanswered="")
                course = self._steering.update(course, last, time, elapsed)
        if stuck.any():
            doubts |= {self._sensors[k]: _FROZEN for k in np.flatnonzero(stuck)}
        distrusted = self._in_use(doubts, values, last, findings) if doubts else {}
        findings = [*self._standing, *findings, *course.findings()]
        return Watch(basis, liveliness, stuck, belief, course), Review(
            distrusted=distrusted,
            hold=next((finding for finding in findings if KINDS[finding.code].stops), None),
            findings=tuple(findings),
            pace=course.swings.pace,
            goal={course.probe.name: course.probe.goal} if course.probe else {},
            disagreement=belief.judged.disagreement if belief else None,
        )

    def _setpoints(self, last: Outcome) -> list[float]:
        """NaN for one that is unread, or so wild that the filters would take days to forget it."""
        found = []
        for name, (low, high) in zip(self._inputs, self._limits, strict=True):
            u, margin = last.loops[name].setpoint if last.loops else None, _WIDTHS * (high - low)
            found.append(u if u is not None and low - margin <= u <= high + margin else np.nan)
        return found

    def _in_use(
        self,
        doubts: Mapping[str, Notice],
        values: Mapping[str, float],
        last: Outcome,
        findings: list[Notice],
    ) -> dict[str, Notice]:
        """The doubts that the law must heed. What the others mean is added to `findings`."""
        falling_back = any(name in doubts or name not in values for name in self._needs)
        # A law stays on its fallback for a while after the main sensors have come back.
        in_use = self._with_spares if falling_back or last.proposal.fallback else self._needs
        distrusted = {
            name: why for name, why in doubts.items() if name in in_use and name in values
        }
        spare = [name for name in doubts if name not in in_use and name in values]
        if sure := [name for name in spare if doubts[name].code != "drift"]:
            text = f"not in use, but frozen or far outside the design's range: {', '.join(sure)}"
            findings.append(Notice("spare", text, *sure))
        # A spare sensor that disagrees may as well be the first to show a change in the plant.
        blamed = any(why.code == "drift" for why in distrusted.values())
        if len(sure) < len(spare) and not blamed and MISMATCH not in findings:
            findings.append(MISMATCH)
        return distrusted
