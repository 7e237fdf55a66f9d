"""Judging what the law makes of the readings: its estimate of the optimum, and how c answers."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from selfopt.control.law import Proposal
from selfopt.control.loops import Loop, at_limit
from selfopt.control.settings import StepSettings, SupervisionSettings
from selfopt.control.supervision import caution, response
from selfopt.control.supervision.response import Chase, Probe, Stage
from selfopt.control.supervision.scales import Times, curvature
from selfopt.core.design import Design
from selfopt.core.kernel import Array
from selfopt.core.notices import Notice
from selfopt.core.supervision import Supervision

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


class Course(NamedTuple):
    swings: caution.Swings = caution.Swings()
    cautious: bool = False
    # The region and fallback that c is of. Two never quite agree.
    combination: tuple[str, str] = ("", "")
    c: Sequence[float] = ()  # filtered
    chases: tuple[Chase | None, ...] = ()
    probe: Probe | None = None
    # The input whose c did not answer, and the one whose c is beyond belief.
    unanswered: str = ""
    wild: str = ""
    # The inputs whose test could not tell. It is repeated at a limit, unless c first comes to zero.
    unclear: frozenset[str] = frozenset()

    def restarted(self) -> "Course":
        return Course(
            self.swings.restarted(), self.cautious, unanswered=self.unanswered, unclear=self.unclear
        )

    def findings(self) -> list[Notice]:
        found = []
        if name := self.unanswered:
            found.append(Notice("unanswered", f"c does not answer the moves of {name}", name))
        if name := self.wild:
            text = f"the c of {name} puts its optimum far outside what the design knows"
            found.append(Notice("outside_design", text, name))
        if self.probe:
            text = f"testing {self.probe.name}: it has moved far, and its c has not fallen"
            found.append(Notice("probing", text, self.probe.name))
        if self.cautious:
            found.append(Notice("caution", "the plant is restless, so the optimiser has slowed"))
        return found


class Steering:
    def __init__(
        self,
        settings: StepSettings,
        design: Design,
        known: Supervision,
        inputs: list[str],
        times: Times,
    ) -> None:
        self._options = settings.supervision or SupervisionSettings()
        self._inputs, self._times = inputs, times
        self._tags = [settings.setpoints[name] for name in inputs]
        self._weights = curvature(design, inputs) / 2 / known.restless_loss
        low, high = np.array([known.optimum[name] for name in inputs]).T
        room = np.ptp([tag.limits for tag in self._tags], axis=1)
        margin = np.maximum(_WIDTHS * (high - low), room)
        self._believable: list[list[float]] = np.array([low - margin, high + margin]).T.tolist()
        self._spans: list[float] = np.minimum(high - low, room).tolist()

    def update(self, course: Course, last: Outcome, time: float, elapsed: float) -> Course:
        proposal, inputs = last.proposal, self._inputs
        if any(name not in proposal.errors for name in inputs):
            return course.restarted()
        errors = [proposal.errors[name] for name in inputs]
        u = [last.loops[name].setpoint or 0.0 for name in inputs]
        z = [a - b for a, b in zip(u, errors, strict=True)]
        for name, value, (low, high) in zip(inputs, z, self._believable, strict=True):
            if not low <= value <= high:
                return course.restarted()._replace(wild=name if self._options.trust else "")
        if (proposal.region, proposal.fallback) != course.combination or course.wild:
            course = course.restarted()._replace(combination=(proposal.region, proposal.fallback))
        if not elapsed:
            return course
        if proposal.shift:
            course = self._shifted(course, np.array([proposal.shift.get(x, 0.0) for x in inputs]))

        if self._options.caution and not last.led:
            swings = caution.follow(
                course.swings, np.array(z), elapsed, self._times.loop, self._weights
            )
        else:
            swings = course.swings.restarted()
        gain = caution.share(elapsed, self._times.answer / 8)
        c = [a + gain * (b - a) for a, b in zip(course.c or errors, errors, strict=True)]
        cautious = swings.pace < (_CALM if course.cautious else _CAUTIOUS)
        course = course._replace(swings=swings, cautious=cautious, c=c)
        if not (self._options.trust and last.acting) or (last.led and not course.probe):
            return course._replace(chases=(), probe=None)
        if probe := course.probe:
            k = inputs.index(probe.name)
            probe = response.advance(probe, time, u[k], c[k], self._times.answer)
            unclear = course.unclear - {probe.name}
            match probe.stage:
                case Stage.FAILED:
                    return course._replace(probe=None, unclear=unclear, unanswered=probe.name)
                case Stage.ANSWERED:
                    return course._replace(probe=None, unclear=unclear)
                case Stage.UNCLEAR:
                    return course._replace(probe=None, unclear=unclear | {probe.name})
            return course._replace(probe=probe)
        return self._chase(course, time, u, c, last.loops)

    def _shifted(self, course: Course, shift: Array) -> Course:
        """A new price moves the optimum, and c with it. That is neither a swing nor a fault."""
        by_input, probe = dict(zip(self._inputs, shift.tolist(), strict=True)), course.probe
        return course._replace(
            swings=course.swings.moved(-shift),
            c=[c + by for c, by in zip(course.c, by_input.values(), strict=False)],
            chases=tuple(
                since and since._replace(u=since.u - by)
                for since, by in zip(course.chases, by_input.values(), strict=False)
            ),
            probe=probe and probe._replace(c=probe.c + by_input[probe.name]),
        )

    def _chase(
        self, course: Course, time: float, u: list[float], c: list[float], loops: Mapping[str, Loop]
    ) -> Course:
        chases: list[Chase | None] = []
        for k, (name, tag, span) in enumerate(
            zip(self._inputs, self._tags, self._spans, strict=True)
        ):
            loop, since = loops[name], course.chases[k] if course.chases else None
            if loop.blocked or loop.restraint or not span:
                chases.append(None)
                continue
            since = response.chase(since, time, u[k], c[k], span)
            if name in course.unclear and response.is_small(c[k], span):
                course = course._replace(unclear=course.unclear - {name})
            if time - since.time > self._times.answer:
                limited = bool(at_limit(tag, loop))
                again = name in course.unclear and limited and response.is_large(c[k], span)
                if again or response.in_doubt(since, u[k], c[k], span, limited):
                    probe = response.begin(name, time, u[k], c[k], span)
                    return course._replace(chases=(), probe=probe)
            chases.append(since)
        return course._replace(chases=tuple(chases))
