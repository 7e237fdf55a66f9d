"""Caution and trust, put together for the control step. Like the step, it is pure."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from selfopt.control.law import Proposal
from selfopt.control.loops import Loop, at_limit
from selfopt.control.settings import StepSettings, SupervisionSettings
from selfopt.control.supervision import caution, frozen, response
from selfopt.control.supervision.review import Review
from selfopt.control.supervision.trust import Belief, Trust
from selfopt.core.design import Design
from selfopt.core.kernel import Array, Mask
from selfopt.core.notices import Notice
from selfopt.core.supervision import Supervision

# More values than this that are far outside the design's range are the plant's doing.
_FEW = 2
# Caution is reported from the first pace down, until the pace is back at the second.
_CAUTIOUS, _CALM = 0.4, 0.8
# The estimated optimum is implausible this many widths of its range beyond that range.
_WIDTHS = 2.0


class Outcome(NamedTuple):
    """What the law made of a cycle, for the next one to judge."""

    proposal: Proposal = Proposal()
    loops: Mapping[str, Loop] = {}
    acting: bool = False
    # The setpoints were being led to a goal, not to the optimum.
    led: bool = False

    @property
    def combination(self) -> tuple[str, str]:
        """Which one c is of. Two never quite agree."""
        return self.proposal.region, self.proposal.fallback


class Watch(NamedTuple):
    """All that supervision remembers."""

    # What it was learnt from. A reload keeps it if that is the same.
    basis: object
    liveliness: frozen.Liveliness
    frozen: Mask
    belief: Belief | None
    swings: caution.Swings = caution.Swings()
    cautious: bool = False
    combination: tuple[str, str] = ("", "")
    c: Array | None = None  # filtered
    chases: tuple[response.Chase | None, ...] = ()
    probe: response.Probe | None = None


class Supervisor:
    """Without a design that has `supervision`, it only looks for frozen readings."""

    def __init__(self, settings: StepSettings, design: Design | None, needs: Sequence[str]) -> None:
        self._settings, self._options = settings, settings.supervision or SupervisionSettings()
        known = design.supervision if design else None
        guarded = [guard.measurement for guard in settings.guards.values()]
        spares = (
            [x for own in design.by_region if own for f in own.fallbacks for x in f.measurements]
            if design
            else []
        )
        self._needs, self._guarded, self._spares = (
            frozenset(needs),
            frozenset(guarded),
            frozenset(spares),
        )
        modelled = [x for x in known.measurements if x in settings.measurements] if known else []
        self._inputs = (
            [x for x in design.all_inputs if x in known.setpoints] if design and known else []
        )
        # The vector of readings: the modelled sensors, the setpoints, then the other sensors.
        others = [x for x in dict.fromkeys((*needs, *guarded)) if x not in modelled]
        if not (known or settings.supervision):
            others = []  # an earlier design under an earlier agent file moves as it always did
        self._standing = (_UNSUPERVISED,) if design and not known else ()
        self._modelled, self._others = modelled, others
        self._names = [*modelled, *self._inputs, *others]
        self._setpoints = range(len(modelled), len(modelled) + len(self._inputs))
        self._trust, least = None, 0.0
        if design and known:
            self._loop_time, self._wait, settling = _times(design, known)
            self._weights = _curvature(design, self._inputs) / 2 / known.restless_loss
            self._optimum = [known.optimum[name] for name in self._inputs]
            if self._options.trust:
                self._trust = Trust(known, modelled, self._inputs, settling)
            least = min(self._loop_time / 4, settling / 10)
        slow = [settings.measurements[x].updates_every or 0.0 for x in (*modelled, *others)]
        slow[len(modelled) : len(modelled)] = [np.inf] * len(self._inputs)
        self._least_frozen = np.maximum(
            3 * np.array(slow), least if self._options.trust else np.inf
        )
        self._basis = (self._names, known, self._options)

    def start(self, kept: Watch | None = None) -> Watch:
        if kept and kept.basis == self._basis:
            return kept
        count, belief = len(self._names), self._trust.start() if self._trust else None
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
        if not self._names:
            return watch, Review(findings=self._standing)
        u = [last.loops[name].setpoint if last.loops else None for name in self._inputs]
        y = np.array([*map(values.get, self._modelled), *u, *map(values.get, self._others)], float)
        with np.errstate(all="ignore"):
            liveliness = frozen.watch(watch.liveliness, y, elapsed, watch.frozen)
            watch = watch._replace(
                liveliness=liveliness, frozen=liveliness.frozen(self._least_frozen)
            )
            watch, doubts, findings = self._judge_readings(watch, y, elapsed)
            if self._inputs:
                watch = self._judge_law(watch, time, elapsed, last, enabled, findings)
        hold = next((x for x in findings if x.code != "mismatch"), None)

        falling_back = any(name in doubts or name not in values for name in self._needs)
        in_use = self._needs | self._spares if falling_back else self._needs
        distrusted = {
            name: why
            for name, why in doubts.items()
            if name in values
            and (name in in_use or (name in self._guarded and why.code == "frozen"))
        }
        if spare := [name for name in doubts if name not in distrusted and name in values]:
            findings += self._spare_findings(spare, doubts, findings)
        goal = {}
        if watch.probe and watch.probe.stage is not response.Stage.FAILED:
            name, goal = watch.probe.name, {watch.probe.name: watch.probe.goal}
            findings.append(
                Notice(
                    "probing",
                    f"testing {name}: it has moved far, and its c has not fallen",
                    name,
                )
            )
        if watch.cautious:
            findings.append(Notice("caution", "the plant is restless, so the optimiser has slowed"))
        disagreement = watch.belief.disagreement if watch.belief else None
        return watch, Review(
            distrusted, hold, (*self._standing, *findings), watch.swings.pace, goal, disagreement
        )

    def _judge_readings(
        self, watch: Watch, y: Array, elapsed: float
    ) -> tuple[Watch, dict[str, Notice], list[Notice]]:
        """The doubts about single measurements, and the other findings."""
        doubts: dict[str, Notice] = {}
        findings: list[Notice] = []
        names, stuck = self._names, np.flatnonzero(watch.frozen).tolist()
        if self._trust and watch.belief:
            y = np.where(watch.frozen, np.nan, y)[: len(self._trust.known)]
            beyond = self._trust.beyond(y)
            y[beyond] = np.nan
            belief = self._trust.update(watch.belief, y, elapsed, not watch.cautious)
            watch = watch._replace(belief=belief)
            for k, (group, _) in belief.blamed.items():
                if k not in self._setpoints:
                    doubts[names[k]] = _drift([names[j] for j in sorted(group) if j != k])
                elif len(group) == 1:
                    text = f"the readings do not follow the setpoint of {names[k]}"
                    findings.append(Notice("not_following", text, names[k]))
            if len(beyond) > _FEW and self._needs.intersection(names[k] for k in beyond):
                text = "several readings are far outside what the design knows"
                findings.append(Notice("outside_design", text))
            else:
                for k in beyond:
                    entry = self._trust.known[k]
                    text = f"far outside the design's range, {entry.low:.4g} to {entry.high:.4g}"
                    doubts[names[k]] = Notice("out_of_envelope", text)
            if belief.mismatch:
                findings.append(_MISMATCH)
        for k in stuck:
            doubts[names[k]] = Notice("frozen", "frozen: it was noisy, and has stopped changing")
        return watch, doubts, findings

    def _spare_findings(
        self, spare: list[str], doubts: Mapping[str, Notice], findings: list[Notice]
    ) -> list[Notice]:
        """A sensor that is not in use may also be the first to show a change in the plant."""
        if sure := [name for name in spare if doubts[name].code != "drift"]:
            text = f"not in use, but frozen or far outside the design's range: {', '.join(sure)}"
            return [Notice("spare", text, *sure)]
        blamed_in_use = any(x.code == "drift" for name, x in doubts.items() if name not in spare)
        return [] if blamed_in_use or _MISMATCH in findings else [_MISMATCH]

    def _judge_law(
        self,
        watch: Watch,
        time: float,
        elapsed: float,
        last: Outcome,
        enabled: bool,
        findings: list[Notice],
    ) -> Watch:
        probe = watch.probe
        failed = probe is not None and probe.stage is response.Stage.FAILED and enabled
        if probe and failed:
            text = f"c does not answer the moves of {probe.name}"
            findings.append(Notice("unanswered", text, probe.name))
        afresh = watch._replace(
            swings=watch.swings.restarted(),
            c=None,
            chases=(),
            probe=probe if failed else None,
            combination=last.combination,
        )
        if any(name not in last.proposal.errors for name in self._inputs):
            return afresh
        c = np.array([last.proposal.errors[name] for name in self._inputs])
        u = np.array([last.loops[name].setpoint for name in self._inputs], float)
        if self._options.trust and (wild := self._wild(u - c)):
            text = f"the c of {wild} puts its optimum far outside what the design knows"
            findings.append(Notice("outside_design", text, wild))
            return afresh
        if last.combination != watch.combination:
            watch = afresh
        if not elapsed:
            return watch

        swings = watch.swings.restarted()
        if self._options.caution and not last.led:
            swings = caution.follow(watch.swings, u - c, elapsed, self._loop_time, self._weights)
        if watch.c is not None:
            c = watch.c + caution.share(elapsed, self._wait / 8) * (c - watch.c)
        cautious = swings.pace < (_CALM if watch.cautious else _CAUTIOUS)
        watch = watch._replace(swings=swings, cautious=cautious, c=c)
        if failed or not self._options.trust:
            return watch
        if not last.acting or (last.led and not watch.probe):
            return watch._replace(chases=(), probe=None)
        return self._judge_responses(watch, time, u.tolist(), c.tolist(), last.loops)

    def _wild(self, z: Array) -> str:
        for name, value, (low, high) in zip(self._inputs, z.tolist(), self._optimum, strict=True):
            limits = self._settings.setpoints[name].limits
            margin = max(_WIDTHS * (high - low), limits[1] - limits[0])
            if not low - margin <= value <= high + margin:
                return name
        return ""

    def _judge_responses(
        self, watch: Watch, time: float, u: list[float], c: list[float], loops: Mapping[str, Loop]
    ) -> Watch:
        if watch.probe:
            k = self._inputs.index(watch.probe.name)
            probe = response.advance(watch.probe, time, u[k], c[k], self._wait)
            return watch._replace(probe=probe, chases=())
        chases: list[response.Chase | None] = []
        for k, name in enumerate(self._inputs):
            tag, (low, high) = self._settings.setpoints[name], self._optimum[k]
            span = min(high - low, tag.limits[1] - tag.limits[0])
            if loops[name].blocked or loops[name].restraint or not span:
                chases.append(None)
                continue
            since = response.chase(
                watch.chases[k] if watch.chases else None, time, u[k], c[k], span
            )
            limited = bool(at_limit(tag, loops[name]))
            if time - since.time > self._wait and response.in_doubt(
                since, u[k], c[k], span, limited
            ):
                return watch._replace(probe=response.begin(name, time, u[k], c[k], span))
            chases.append(since)
        return watch._replace(chases=tuple(chases))


_UNSUPERVISED = Notice(
    "unsupervised",
    "this design has no data for supervision, so the agent neither slows on a restless plant nor "
    "checks its sensors against the model",
)
_MISMATCH = Notice("mismatch", "the plant does not match the design's model; no sensor is blamed")


def _drift(rivals: list[str]) -> Notice:
    also = f"; the fault may also lie in {', '.join(rivals)}" if rivals else ""
    return Notice("drift", f"it disagrees with the other sensors{also}")


def _times(design: Design, known: Supervision) -> tuple[float, float, float]:
    """The economic loop's time constant, the time for c to answer, and the plant's settling."""
    owns = [own for own in design.by_region if own]
    loop = float(
        np.mean([ti / kc for x in owns for kc, ti in zip(x.kc, x.ti_seconds, strict=True)])
    )
    fits = [fit for own in owns for fit in own.origin.tuning.fits or ()]
    response_time = max((fit.lag_seconds + fit.delay_seconds for fit in fits), default=loop / 6)
    settling = max(known.settling_seconds or 0.0, 10 * response_time, loop)
    return loop, max(2.5 * response_time, loop / 2), settling


def _curvature(design: Design, inputs: list[str]) -> Array:
    """Juu for all the inputs, from the first regions that leave them free."""
    Juu = np.zeros((len(inputs), len(inputs)))
    for own in reversed(design.by_region):
        if own and own.Juu and set(own.inputs) <= set(inputs):
            rows = [inputs.index(name) for name in own.inputs]
            Juu[rows, :] = Juu[:, rows] = 0.0
            Juu[np.ix_(rows, rows)] = own.Juu
    return Juu
