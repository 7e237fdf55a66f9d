"""The pure control step: (state, sample) → (state, decision).

The same step runs over OPC UA, in process against a simulator, and on a replayed file.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from selfopt.control import events, handshake, loops, modes
from selfopt.control.flags import Flags
from selfopt.control.guards import Demand, apply_guards, speed, unable
from selfopt.control.handshake import HandshakeMemory
from selfopt.control.law import Event, Law, Past, Proposal, Situation
from selfopt.control.loops import Loop, LoopMemory
from selfopt.control.modes import Conditions, Mode, ModeState
from selfopt.control.prices import PriceMemory, Prices, price_events
from selfopt.control.reading import Reading
from selfopt.control.sample import Decision, Sample
from selfopt.control.sensors import Sensors, Track, usable
from selfopt.control.settings import StepSettings
from selfopt.control.supervision.review import Review, finding_events
from selfopt.control.supervision.supervisor import Outcome, Supervisor, Watch
from selfopt.control.trial import Block, Trial, trial_events
from selfopt.core.formula import Price
from selfopt.core.notices import NO_NOTICE, Notice

# A gap counts as no more than this many periods, so that it cannot become one large move.
MAX_PERIODS = 2
# A retreat has arrived within this share of the distance between a setpoint's limits.
_ARRIVED = 1e-3


class State(NamedTuple):
    law: Any
    modes: ModeState = ModeState()
    # Of the last cycle; None at the start and after a lost connection.
    time: float | None = None
    # The last cycle ran the law to the end, so its errors can be differenced.
    flowing: bool = False
    troubled: bool = False
    proposal: Proposal = Proposal()
    handshake: HandshakeMemory = HandshakeMemory()
    tracks: Mapping[str, Track] = {}
    loops: Mapping[str, LoopMemory] = {}
    guards: frozenset[str] = frozenset()
    watch: Watch | None = None
    outcome: Outcome = Outcome()
    prices: PriceMemory = PriceMemory()
    trial: Block | None = None
    # What has been reported already.
    review: Review = Review()
    faults: Mapping[str, str] = {}
    loop_notes: Mapping[str, str] = {}


class Given(NamedTuple):
    """The parts of a law's `Situation` that the step has worked out beforehand."""

    values: Mapping[str, float]
    max_move: Mapping[str, float]
    implausible: Mapping[str, float]
    goal: Mapping[str, float]
    pace: float = 1.0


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
        guards = settings.guards.values()
        watched = {*(guard.measurement for guard in guards), *getattr(law, "needs", ())}
        self.sensors = Sensors(settings.measurements, watched)
        self.flags = Flags(settings)
        self.prices = Prices(settings.prices, prices)
        self._retreat = settings.retreat
        self._patience = settings.shed_after, settings.longest_retreat
        # How far a working setpoint may lag: two periods at the fastest that it may be moved.
        self._lag_allowed = {
            name: 2 * settings.cycle.period * tag.max_rate
            * max([1.0, *(speed(settings, g, name) for g in guards if name in g.setpoints)])
            for name, tag in settings.setpoints.items()
        }  # fmt: skip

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
        settings, readings, time = self.settings, self.flags.apply(sample.readings), sample.time
        if state.time is not None and time < state.time:
            state = self.adopt(state)._replace(time=None, tracks={}, watch=None)
        gap = 0.0 if state.time is None else time - state.time
        advisory = settings.control.mode == "advisory"
        switched = not advisory and handshake.is_set(settings.handshake.advisory, readings)
        advisory |= switched
        # The cycle that takes the loops moves nothing: the DCS must first see the handshake.
        span = min(gap, MAX_PERIODS * settings.cycle.period)
        if not (advisory or (state.modes.has_loops and not sample.unsent)):
            span = 0.0
        max_move = {name: tag.max_rate * span for name, tag in settings.setpoints.items()}

        values, faults, tracks = self.sensors.screen(state.tracks, readings, time)
        implausible = self.sensors.implausible(readings, faults)
        enable = usable(readings[settings.handshake.enable])
        watch, review, guarded = state.watch, Review(), values
        if supervisor := self.supervisor:
            elapsed = min(gap, MAX_PERIODS * settings.cycle.period)
            watch, review = supervisor.review(
                watch or supervisor.start(), time, elapsed, values, state.outcome, enable != 0
            )
        if distrusted := review.distrusted:
            implausible = {name: values[name] for name in distrusted} | implausible
            faults = {**faults, **distrusted}
            # An upset takes a guard's reading away from the model, just when it is needed.
            guarded = {n: x for n, x in values.items() if n not in review.frozen}
            values = {n: x for n, x in values.items() if n not in distrusted}
        guards, demands = apply_guards(settings, state.guards, guarded, implausible)
        heard, dcs_trouble = handshake.listen(
            settings,
            state.handshake._replace(beat=None, active=None) if sample.unsent else state.handshake,
            readings,
            time,
        )
        memories = self._read_back(state, sample, readings, enabled=enable != 0)
        found = self._inspect(memories, readings, demands, max_move)
        if advisory and all(found[name].in_local for name in self.law.inputs):
            # So they usually are until the advice has been believed: advise as though in remote.
            remote = {tag.remote: Reading(1) for tag in settings.setpoints.values() if tag.remote}
            as_if = self._inspect(memories, {**readings, **remote}, demands, max_move)
            for name in self.law.inputs:
                found[name] = as_if[name]._replace(restraint=as_if[name].restraint or loops.LOCAL)
        loop_trouble, not_ready, idle = _judge(found, self.law.inputs)
        conditions = Conditions(
            time=time,
            advisory=advisory,
            standby=sample.standby,
            enabled=None if enable is None else bool(enable),
            trouble=Notice("runtime", sample.fault) or dcs_trouble or loop_trouble,
            not_ready=not_ready,
            idle=idle,
            away=self._is_away(found),
            switched=switched,
        )

        # The law must know whether it is acting, and may itself be the reason not to.
        mode = modes.next_mode(state.modes, conditions, *self._patience)
        block: Block | None = None
        baseline: Mapping[str, float] = {}
        if trial := self.trial:
            block = trial.advance(state.trial, time, mode.mode is Mode.ACTIVE, guarded, found)
            baseline = {} if advisory else trial.goal(block)
        goal = self._retreat if mode.retreat else review.goal or baseline
        prices = self.prices.read(state.prices, readings, time)
        given = Given(prices.beside(values), max_move, implausible, goal, review.pace)
        law_memory, proposal, ran = self._consult(state, sample, mode, found, given)
        if baseline and goal is baseline and not proposal.alarm:
            proposal = replace(proposal, cause=str(block))
        if review.hold:
            proposal = replace(proposal, hold=review.hold)
        if proposal.hold and not conditions.trouble:
            conditions = conditions._replace(
                trouble=_explain(proposal.hold, faults), may_move=enable is not None
            )
            mode = modes.next_mode(state.modes, conditions, *self._patience)

        advice: dict[str, float] = {}
        # While only the law is in doubt, guards go on acting, and a retreat may be made.
        guarding = mode.mode is Mode.HOLDING and conditions.may_move
        retreating = mode.reason.code == "retreat"
        moving = mode.mode is Mode.ACTIVE or guarding or retreating
        if mode.mode is Mode.ACTIVE or (advisory and not conditions.trouble):
            advice = self._moves(memories, found, proposal.targets, max_move, sample, least=True)
        elif moving:
            spare = {name: u for name, u in goal.items() if name not in self.law.inputs}
            leading = retreating and goal is self._retreat
            targets = {**spare, **proposal.targets} if leading else {**proposal.urgent}
            urgent = {name: x for name, x in found.items() if x.back_off or name in targets}
            advice = self._moves(memories, urgent, targets, max_move, sample, least=False)
        elif not advisory:
            for name, loop in found.items():
                if loop.restraint.code == "guard" and loop.back_off:
                    stuck = unable(loop.restraint, "the agent may not move it now")
                    found[name] = loop._replace(restraint=stuck)
        moves = advice if moving else {}
        cause = (
            "retreating"
            if retreating
            else "testing the response"
            if review.goal
            else proposal.cause
        )
        for name, loop in found.items():
            if memories[name].sent is not None and mode.has_loops:
                continue  # its last write is still under way
            memories[name] = memories[name]._replace(
                engaged=mode.has_loops and not loop.blocked,
                sent=moves.get(name),
                before=loop.setpoint or 0.0,
                remainder=memories[name].remainder
                if mode.mode is Mode.ACTIVE or retreating
                else 0.0,
            )
        active, beat = None, None
        if not (advisory or sample.standby):
            active, beat = handshake.answer(settings, mode, heard, readings, sample.data_types)
        elif (
            switched
            and not sample.standby
            and handshake.is_set(settings.handshake.active, readings)
        ):
            active = False

        happened: tuple[Event, ...] = (
            *events.sensor_events(state.faults, faults),
            *events.loop_events(state.loop_notes, found),
            *price_events(state.prices, prices),
            *finding_events(state.review, review),
            *trial_events(state.trial, block),
            *proposal.events,
            *events.mode_events(state.modes, mode),
        )
        return State(
            law=law_memory,
            modes=mode,
            time=time,
            flowing=ran and not conditions.trouble,
            troubled=bool(conditions.trouble),
            proposal=proposal,
            handshake=heard._replace(beat=beat, active=active),
            tracks=tracks,
            loops=memories,
            guards=guards,
            watch=watch,
            outcome=Outcome(proposal, found, mode.mode is Mode.ACTIVE, bool(goal)),
            prices=prices,
            trial=block,
            review=review,
            faults=faults,
            loop_notes={name: loop.blocked or loop.restraint for name, loop in found.items()},
        ), Decision(
            mode=mode.mode,
            reason=mode.reason,
            events=happened,
            moves=moves,
            active=active,
            beat=beat,
            advice=advice,
            causes={name: found[name].restraint or cause for name in advice},
            values=values,
            faults=faults,
            loops=found,
            proposal=proposal,
            review=review,
            prices=prices.quotes,
            trial=block,
        )

    def _read_back(
        self, state: State, sample: Sample, readings: Mapping[str, Reading], enabled: bool
    ) -> dict[str, LoopMemory]:
        memories = {}
        for name, tag in self.settings.setpoints.items():
            memory = state.loops.get(name, LoopMemory()) if enabled else LoopMemory()
            if name not in sample.under_way:
                memory = memory._replace(sent=None) if sample.unsent else memory
                memory = loops.read_back(tag, memory, readings)
            memories[name] = memory
        return memories

    def _inspect(
        self,
        memories: Mapping[str, LoopMemory],
        readings: Mapping[str, Reading],
        demands: Mapping[str, Demand],
        max_move: Mapping[str, float],
    ) -> dict[str, Loop]:
        settings = self.settings
        return {
            name: loops.inspect(
                tag,
                memories[name],
                readings,
                demands.get(name),
                max_move[name],
                self._lag_allowed[name],
                settings.control.missed_writes,
            )
            for name, tag in settings.setpoints.items()
        }

    def _is_away(self, found: Mapping[str, Loop]) -> bool:
        for name, goal in self._retreat.items():
            loop, tag = found[name], self.settings.setpoints[name]
            if not loop.blocked and loop.setpoint is not None:
                near = max(loops.tolerance(tag), _ARRIVED * (tag.limits[1] - tag.limits[0]))
                if abs(min(max(goal, loop.limits[0]), loop.limits[1]) - loop.setpoint) > near:
                    return True
        return False

    def _consult(
        self,
        state: State,
        sample: Sample,
        mode: ModeState,
        found: Mapping[str, Loop],
        given: Given,
    ) -> tuple[Any, Proposal, bool]:
        """The law's new memory, its proposal, and whether it ran."""
        if sample.time == state.time:  # plant time stands still: nothing new can be learnt
            return (
                state.law,
                replace(state.proposal, targets={}, urgent={}, events=(), job=None),
                False,
            )
        setpoints = {
            name: loop.setpoint for name, loop in found.items() if loop.setpoint is not None
        }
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
            setpoints=setpoints,
            limits={name: loop.limits for name, loop in found.items()},
            room={name: loop.room for name, loop in found.items()},
            acting=mode.mode is Mode.ACTIVE,
            continuous=continuous,
            solved=sample.solved,
            **given._asdict(),
        )
        memory, proposal = self.law.propose(state.law, now)
        if not all(map(math.isfinite, (*proposal.targets.values(), *proposal.errors.values()))):
            hold = Notice("not_finite", "the calculation gave a number that is not finite")
            proposal = Proposal(hold=hold)
        return memory, proposal, True

    def _moves(
        self,
        memories: dict[str, LoopMemory],
        found: Mapping[str, Loop],
        targets: Mapping[str, float],
        max_move: Mapping[str, float],
        sample: Sample,
        least: bool,
    ) -> dict[str, float]:
        """The writes that the limits allow. Notes each loop's rounding in `memories`."""
        moves = {}
        for name in found:
            tag = self.settings.setpoints[name]
            value, remainder = loops.move(
                tag,
                memories[name],
                found[name],
                targets.get(name),
                max_move[name],
                sample.data_types.get(tag.node, "Double"),
                tag.least_move if least else None,
            )
            memories[name] = memories[name]._replace(remainder=remainder)
            if value is not None:
                moves[name] = value
        return moves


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


def _judge(found: Mapping[str, Loop], inputs: tuple[str, ...]) -> tuple[Notice, str, str]:
    """The loops' share of the conditions: trouble, not ready, idle."""
    blocked = {name: found[name].blocked for name in inputs if found[name].blocked}
    faults = [f"{name}: {why}" for name, why in blocked.items() if not found[name].in_local]
    not_ready = [f"{name}: {loops.NOT_TRACKING}" for name, loop in found.items() if loop.differs]
    stuck = len(blocked) == len(inputs)
    return (
        Notice("loops", "; ".join(faults)) if stuck else NO_NOTICE,
        "; ".join(not_ready),
        "every loop is in local" if stuck and not faults else "",
    )


def _explain(hold: Notice, faults: Mapping[str, str]) -> Notice:
    """Adds what is wrong with the measurement, when the law names just one that is bad."""
    named = [faults[name] for name in hold.about if name in faults]
    return hold.reworded(f"{hold} ({named[0]})") if len(named) == 1 else hold
