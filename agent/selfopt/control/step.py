"""The pure control step: (state, sample) → (state, decision).

The same step runs over OPC UA, in process against a simulator, and on a replayed file.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from selfopt.control import events, handshake, modes
from selfopt.control.flags import Flags
from selfopt.control.handshake import HandshakeMemory
from selfopt.control.law import Event, Law, Past, Proposal, Situation
from selfopt.control.loops import LoopMemory
from selfopt.control.measuring import Instruments, Measured
from selfopt.control.modes import Conditions, Mode, ModeState
from selfopt.control.prices import PriceMemory, Prices, price_events
from selfopt.control.reading import Reading
from selfopt.control.sample import Decision, Sample
from selfopt.control.sensors import usable
from selfopt.control.setpoints import Found, Setpoints, note_idle_guards, remember
from selfopt.control.settings import StepSettings
from selfopt.control.state import State as State
from selfopt.control.supervision.review import finding_events
from selfopt.control.supervision.steering import Outcome
from selfopt.control.supervision.supervisor import Supervisor
from selfopt.control.trial import Block, Trial, trial_events
from selfopt.core.formula import Price
from selfopt.core.notices import Notice

# A gap counts as no more than this many periods, so that it cannot become one large move.
MAX_PERIODS = 2


class Survey(NamedTuple):
    """The plant as one cycle finds it."""

    readings: Mapping[str, Reading]
    measured: Measured
    found: Found
    heard: HandshakeMemory
    prices: PriceMemory
    conditions: Conditions


class Plan(NamedTuple):
    """What the law makes of a survey, and the mode that follows."""

    mode: ModeState
    conditions: Conditions
    memory: Any
    proposal: Proposal
    ran: bool
    # Where the setpoints are led instead of to the optimum, if anywhere.
    goal: Mapping[str, float]
    trial: Block | None


class Controller:
    """Settings and a law. It holds nothing that changes: all of that is in `State`."""

    def __init__(
        self,
        settings: StepSettings,
        law: Law[Any],
        supervisor: Supervisor | None = None,
        prices: Sequence[Price] = (),
        trial: Trial | None = None,
    ) -> None:
        self.settings = settings
        self.law = law
        self.supervisor = supervisor
        self.trial = trial
        self._instruments = Instruments(settings, getattr(law, "needs", ()), supervisor)
        self._setpoints = Setpoints(settings, law.inputs)
        self.sensors = self._instruments.sensors
        self.flags = Flags(settings)
        self.prices = Prices(settings.prices, prices)
        self._patience = settings.shed_after, settings.longest_retreat

    def start(
        self, past: Iterable[Past] = (), shed_for: str = "", trial: Block | None = None
    ) -> State:
        """The state at start-up. It carries over a shed that no enable has cleared, and a trial."""
        past = list(past)
        prices = self.prices.recalled(past[-1].values if past else {})
        return State(self.law.start(past), ModeState(shed_for=shed_for), prices=prices, trial=trial)

    def adopt(self, state: State, past: Iterable[Past] = ()) -> State:
        """Carry on from another controller's state, without a bump."""
        watch = self.supervisor.start(state.watch) if self.supervisor else None
        return state._replace(
            law=self.law.start(past),
            flowing=False,
            proposal=Proposal(),
            watch=watch,
            outcome=Outcome(),
        )

    def step(self, state: State, sample: Sample) -> tuple[State, Decision]:
        if sample.readings is None:
            return _disconnected(state, sample.fault)
        if state.time is not None and sample.time < state.time:
            state = self.adopt(state)._replace(time=None, tracks={}, watch=None)
        survey = self._survey(state, sample, self.flags.apply(sample.readings))
        plan = self._plan(state, sample, survey)
        decision = self._act(sample, survey, plan)
        after = _next_state(sample.time, survey, plan, decision)
        return after, decision._replace(events=_changes(state, after, decision))

    def _survey(self, state: State, sample: Sample, readings: Mapping[str, Reading]) -> Survey:
        settings, time = self.settings, sample.time
        elapsed = 0.0 if state.time is None else time - state.time
        elapsed = min(elapsed, MAX_PERIODS * settings.cycle.period)
        advisory = settings.control.mode == "advisory"
        switched = not advisory and handshake.is_set(settings.handshake.advisory, readings)
        advisory |= switched
        # The cycle that takes the loops moves nothing: the DCS must first see the handshake.
        span = elapsed if advisory or (state.modes.has_loops and not sample.unsent) else 0.0

        measured = self._instruments.measure(state, readings, time, elapsed)
        found = self._setpoints.find(
            state.loops, sample, readings, measured.demands, span, advisory
        )
        loop_trouble, not_ready, idle = self._setpoints.judge(found.loops)
        sent = (
            state.handshake._replace(beat=None, active=None) if sample.unsent else state.handshake
        )
        heard, dcs_trouble = handshake.listen(settings, sent, readings, time)
        enable = usable(readings[settings.handshake.enable])
        conditions = Conditions(
            time=time,
            advisory=advisory,
            standby=sample.standby,
            enabled=None if enable is None else bool(enable),
            trouble=Notice("runtime", sample.fault) or dcs_trouble or loop_trouble,
            not_ready=not_ready,
            idle=idle,
            away=self._setpoints.away_from_retreat(found.loops),
            switched=switched,
        )
        prices = self.prices.read(state.prices, readings, time)
        return Survey(readings, measured, found, heard, prices, conditions)

    def _plan(self, state: State, sample: Sample, survey: Survey) -> Plan:
        """The law must know whether it is acting, and may itself be the reason not to."""
        conditions, measured, loops = survey.conditions, survey.measured, survey.found.loops
        mode, review = modes.next_mode(state.modes, conditions, *self._patience), measured.review
        block: Block | None = None
        baseline: Mapping[str, float] = {}
        if trial := self.trial:
            acting = mode.mode is Mode.ACTIVE
            block = trial.advance(state.trial, sample.time, acting, measured.guarded, loops)
            baseline = {} if conditions.advisory else trial.goal(block)
        goal = review.goal or baseline
        if mode.retreat:
            goal = self._setpoints.retreat
        elif review.hold:  # the law is to keep its constraints, and do no more
            goal = {name: x.setpoint for name, x in loops.items() if x.setpoint is not None}

        memory, proposal, ran = self._consult(state, sample, survey, mode, goal)
        if baseline and goal is baseline and not proposal.alarm:
            proposal = replace(proposal, cause=str(block))
        if review.hold:
            proposal = replace(proposal, hold=review.hold)
        if proposal.hold and not conditions.trouble:
            trouble = _explain(proposal.hold, measured.faults)
            # A retreat that cannot move would only put off the shed.
            away = conditions.away and bool(mode.retreat or not proposal.blind)
            conditions = conditions._replace(
                trouble=trouble, may_move=conditions.enabled is not None, away=away
            )
            mode = modes.next_mode(state.modes, conditions, *self._patience)
        return Plan(mode, conditions, memory, proposal, ran, goal, block)

    def _consult(
        self,
        state: State,
        sample: Sample,
        survey: Survey,
        mode: ModeState,
        goal: Mapping[str, float],
    ) -> tuple[Any, Proposal, bool]:
        """The law's new memory, its proposal, and whether it ran."""
        if sample.time == state.time:  # plant time stands still: nothing new can be learnt
            same = replace(state.proposal, targets={}, urgent={}, events=(), job=None)
            return state.law, same, False
        measured, loops = survey.measured, survey.found.loops
        setpoints = {name: x.setpoint for name, x in loops.items() if x.setpoint is not None}
        if unread := [name for name in self.law.inputs if name not in setpoints]:
            hold = Notice("no_setpoint", f"the setpoint {unread[0]} cannot be read", unread[0])
            return state.law, Proposal(hold=hold), False
        period = self.settings.cycle.period
        gap = period if state.time is None else sample.time - state.time
        continuous = (
            state.flowing
            and not sample.unsent
            and mode.mode is state.modes.mode
            and gap <= MAX_PERIODS * period
        )
        now = Situation(
            time=sample.time,
            elapsed=gap if continuous else min(gap, period),
            values=survey.prices.beside(measured.values),
            setpoints=setpoints,
            limits={name: loop.limits for name, loop in loops.items()},
            room={name: loop.room for name, loop in loops.items()},
            max_move=survey.found.max_move,
            acting=mode.mode is Mode.ACTIVE,
            continuous=continuous,
            solved=sample.solved,
            pace=measured.review.pace,
            goal=goal,
            implausible=measured.implausible,
            revision=sample.revision,
        )
        memory, proposal = self.law.propose(state.law, now)
        numbers = (*proposal.targets.values(), *proposal.urgent.values(), *proposal.errors.values())
        if not all(map(math.isfinite, numbers)):
            hold = Notice("not_finite", "the calculation gave a number that is not finite")
            proposal = Proposal(hold=hold)
        return memory, proposal, True

    def _act(self, sample: Sample, survey: Survey, plan: Plan) -> Decision:
        """The moves and the handshake. The events are added later."""
        mode, conditions, proposal, found = plan.mode, plan.conditions, plan.proposal, survey.found
        review, retreating = survey.measured.review, mode.reason.code == "retreat"
        advice: dict[str, float] = {}
        goal, types = plan.goal, sample.data_types
        if mode.mode is Mode.ACTIVE or (conditions.advisory and not conditions.trouble):
            advice = self._setpoints.move(found, proposal.targets, goal, types, urgent=False)
        elif retreating or (mode.mode is Mode.HOLDING and conditions.may_move):
            # Only the law is in doubt, so guards and constraints act, and a retreat may be made.
            targets = proposal.urgent
            if retreating and goal is self._setpoints.retreat:
                spare = {name: u for name, u in goal.items() if name not in self.law.inputs}
                targets = {**spare, **proposal.targets}
            advice = self._setpoints.move(found, targets, goal, types, urgent=True)
        elif not conditions.advisory:
            note_idle_guards(found)
        cause = "testing the response" if review.goal else proposal.cause
        cause = "retreating" if retreating else cause
        active, beat = self._answer(sample, survey, mode)
        return Decision(
            mode=mode.mode,
            reason=mode.reason,
            moves=advice if mode.has_loops else {},
            active=active,
            beat=beat,
            advice=advice,
            causes={name: found.loops[name].restraint or cause for name in advice},
            values=survey.measured.values,
            faults=survey.measured.faults,
            loops=found.loops,
            proposal=proposal,
            review=review,
            prices=survey.prices.quotes,
            trial=plan.trial,
        )

    def _answer(
        self, sample: Sample, survey: Survey, mode: ModeState
    ) -> tuple[bool | None, float | None]:
        """What to write to `active` and to the heartbeat."""
        settings, readings = self.settings, survey.readings
        if sample.standby:
            return None, None
        if not survey.conditions.advisory:
            return handshake.answer(settings, mode, survey.heard, readings, sample.data_types)
        dropped = survey.conditions.switched and handshake.is_set(
            settings.handshake.active, readings
        )
        return False if dropped else None, None


def _next_state(time: float, survey: Survey, plan: Plan, decision: Decision) -> State:
    measured, loops, troubled = survey.measured, decision.loops, bool(plan.conditions.trouble)
    return State(
        law=plan.memory,
        modes=plan.mode,
        time=time,
        flowing=plan.ran and not troubled,
        troubled=troubled,
        proposal=plan.proposal,
        handshake=survey.heard._replace(beat=decision.beat, active=decision.active),
        tracks=measured.tracks,
        loops=remember(survey.found, plan.mode, decision.moves),
        guards=measured.guards,
        watch=measured.watch,
        outcome=Outcome(plan.proposal, loops, decision.mode is Mode.ACTIVE, bool(plan.goal)),
        prices=survey.prices,
        trial=plan.trial,
        review=measured.review,
        faults=measured.faults,
        loop_notes={name: loop.blocked or loop.restraint for name, loop in loops.items()},
    )


def _changes(before: State, after: State, decision: Decision) -> tuple[Event, ...]:
    return (
        *events.sensor_events(before.faults, after.faults),
        *events.loop_events(before.loop_notes, decision.loops),
        *price_events(before.prices, after.prices),
        *finding_events(before.review, after.review),
        *trial_events(before.trial, after.trial),
        *after.proposal.events,
        *events.mode_events(before.modes, after.modes),
    )


def _disconnected(state: State, why: str) -> tuple[State, Decision]:
    mode = modes.disconnected(state.modes, why)
    # A write may or may not have arrived. Either way the next cycle starts from what it reads.
    forgotten = {name: LoopMemory(misses=memory.misses) for name, memory in state.loops.items()}
    return state._replace(
        modes=mode,
        time=None,
        flowing=False,
        proposal=Proposal(),
        handshake=state.handshake._replace(beat=None, active=None),
        loops=forgotten,
        outcome=Outcome(),
    ), Decision(
        mode.mode, mode.reason, tuple(events.mode_events(state.modes, mode)), trial=state.trial
    )


def _explain(hold: Notice, faults: Mapping[str, str]) -> Notice:
    """Adds what is wrong with the measurement, when the law names just one that is bad."""
    named = [faults[name] for name in hold.about if name in faults]
    return hold.reworded(f"{hold} ({named[0]})") if len(named) == 1 else hold
