"""ISOPE as a control law: what happens in every cycle. The iteration itself is a `Job`."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from selfopt.control.law import Event, Job, Past, Proposal, Situation, no_value
from selfopt.control.laws.isope.derive import as_written, derive
from selfopt.control.laws.isope.excitation import Prbs
from selfopt.control.laws.isope.explore import Explore
from selfopt.control.laws.isope.fences import Fenced, Fences
from selfopt.control.laws.isope.goal import is_blind, towards_goal
from selfopt.control.laws.isope.objective import Array, state_objective
from selfopt.control.laws.isope.progress import figures, phase
from selfopt.control.laws.isope.search import Search
from selfopt.control.laws.isope.settings import IsopeSettings
from selfopt.control.laws.isope.steady import STILL, SteadyState, steady_state
from selfopt.control.laws.isope.timing import plan_timing
from selfopt.control.laws.isope.update import Update
from selfopt.control.laws.isope.window import Sampler, Vector, Window
from selfopt.control.settings import GuardSettings
from selfopt.files.quantities import format_duration
from selfopt.models.source import Model

_ANYWHERE = (-math.inf, math.inf)
# A search that is resumed after a restart must agree in these keys.
_WHAT_IS_SOUGHT = {
    *("cost", "constraints", "estimator", "modifier", "sample"),
    *("model", "model_inputs", "parameters", "match"),
}


class Memory(NamedTuple):
    window: Window = Window()
    points: tuple[SteadyState, ...] = ()
    search: Search | None = None
    # Whether the last cycle's targets were sent.
    acted: bool = False
    # When the last update was asked for, and whether its answer is still wanted.
    asked: float | None = None
    waiting: bool = False
    # Why the setpoints stand still until an update succeeds.
    failure: str = ""
    # When the last steady state was seen, or the agent began to wait for one.
    steady_at: float | None = None
    fenced: Fenced = Fenced()
    # A guard that has fired since the last update was asked for.
    fired: tuple[str, ...] = ()
    # When the setpoints were last away from the search, for a goal or on their way back from one.
    away_at: float | None = None


class Isope:
    """Raises `BadInput` for settings that cannot work. A model is called once here, to check it."""

    def __init__(
        self,
        settings: IsopeSettings,
        *,
        period: float,
        loops: Mapping[str, tuple[float, float]],
        max_rates: Mapping[str, float],
        measurements: Sequence[str],
        model: Model | None,
        guards: Mapping[str, GuardSettings] | None = None,
    ) -> None:
        objective = state_objective(settings, loops, measurements, model)
        derived = derive(objective, period, max_rates)
        # The keys that were derived, as a file would spell them.
        self.chosen = as_written(derived)
        self._objective = objective = objective.with_keys(derived)
        self._settings = settings = objective.settings
        self._timing = timing = plan_timing(objective, period, max_rates, derived)
        self._sampler = Sampler(timing.sample, period, timing.capacity)
        self._explores = settings.estimator == "surface"
        # A surface is first fitted early, so its sequence must tell the setpoints apart early.
        repeat = timing.least * timing.sample if self._explores else timing.span
        self._prbs = Prbs(len(loops), timing.hold, repeat, settings.seed)
        self._fences = Fences(
            guards or {}, loops, max_rates, timing.settling, settings.settling_time is not None
        )
        sought = settings.model_dump_json(include=_WHAT_IS_SOUGHT) + repr(list(loops.items()))
        self._signature = hashlib.sha256(sought.encode()).hexdigest()[:12]
        self._ranges = [(name, low, high - low) for name, (low, high) in loops.items()]
        self._amplitude: list[float] = objective.amplitude.tolist()

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._objective.inputs

    @property
    def needs(self) -> tuple[str, ...]:
        """The measurements that it uses."""
        return self._objective.measured

    @property
    def recall_seconds(self) -> float:
        return (self._timing.capacity + 1) * self._timing.sample

    def start(self, past: Iterable[Past]) -> Memory:
        memory, before, acted = Memory(), None, False
        answer: Mapping[str, Any] = {}
        for cycle in past:
            answer = cycle.solved if cycle.solved and "search" in cycle.solved else answer
            elapsed, before = 0.0 if before is None else cycle.time - before, cycle.time
            acted = cycle.acting
            memory = memory._replace(
                fenced=self._fences.watch(memory.fenced, cycle.values, elapsed)
            )
            if all(name in cycle.setpoints for name in self.inputs):
                x = self._scaled(cycle.setpoints)
                memory = self._record(memory, cycle.time, x, cycle.values, cycle.acting)
        search = _read(answer, [])
        # The other estimators find all that they need to go on with a search in the window.
        if search and search.signature == self._signature and (search.rest or self._explores):
            floors, ceilings = search.fences
            fenced = memory.fenced._replace(floors=floors, ceilings=ceilings)
            # `acted`: its own last test move must not pass for someone's choice of a new centre.
            return memory._replace(search=search, fenced=fenced, asked=answer["asked"], acted=acted)
        return memory

    def resting(self, memory: Memory) -> dict[str, float]:
        """The best setpoints so far, without excitation. Empty before the first cycle."""
        best = self._unscaled(memory.search.centre) if memory.search else {}
        return {name: _clip(u, *memory.fenced.narrow(name, _ANYWHERE)) for name, u in best.items()}

    def propose(self, memory: Memory, now: Situation) -> tuple[Memory, Proposal]:
        x = self._scaled(now.setpoints)
        events: list[Event] = []
        memory = self._follow(memory, now, x)
        memory = self._keep_clear(memory, now, events)
        memory = self._note_absence(memory, now, x)
        searching = now.acting and memory.away_at is None
        points = memory.points
        # While a guard has the setpoints, they follow the plant, and not the plant them.
        usable = searching and (self._explores or not memory.fenced.fired)
        memory = self._record(memory, now.time, x, now.values, usable)
        memory = self._receive(memory, now, events)
        missing = [name for name in self.needs if name not in now.values]
        job = None
        if searching and not missing:
            steady = memory.points is not points
            memory = self._note_steadiness(memory, now.time, steady, events)
            memory, job = self._advance(memory, now, x, steady)
        search = memory.search
        assert search
        still, lacking = missing or memory.failure, f"no good value of {', '.join(missing)}"
        strength = 0.0 if still or now.goal else self._strength(search, now.time)
        # Even while it cannot search, it keeps clear of the guards.
        fenced = memory.fenced
        urgent = {n: _clip(now.setpoints[n], *fenced.narrow(n, now.room[n])) for n in fenced.names}
        if now.goal:
            goal = towards_goal(self._objective, search, now)
            targets = urgent | {
                n: _clip(u, *fenced.narrow(n, now.room[n])) for n, u in goal.items()
            }
        else:
            targets = urgent if still else self._targets(search, fenced, now)
        return memory._replace(acted=now.acting), Proposal(
            targets=targets,
            urgent=urgent,
            blind=bool(missing) and is_blind(self._objective, search, now),
            hold=no_value(missing).reworded(lacking) if missing else None,
            cause=memory.failure or phase(search, memory.fenced),
            alarm=bool(memory.failure),
            figures=figures(self._objective, search, strength),
            events=tuple(events),
            job=job,
        )

    def _follow(self, memory: Memory, now: Situation, x: Vector) -> Memory:
        """Start from the setpoints in force, and from any that others moved during a pause."""
        search, sums = memory.search, memory.window.sums
        if search is None or sums is None or now.time < (memory.asked or now.time):
            # A window from the journal means that the search has been past the model's optimum.
            fresh = all(sample.y is None for sample in memory.window.samples)
            approaching = fresh and self._settings.start == "model"
            search = Search.starting_at(self._objective, x, approaching, self._timing.first_swing)
            return Memory(
                memory.window, memory.points, search, fenced=Fenced(memory.fenced.watches)
            )
        if memory.acted and now.acting and now.continuous:
            return memory
        memory = memory._replace(waiting=False, steady_at=None)
        moved = np.abs(np.subtract(x, sums.latest)) > STILL
        if not moved.any() or (memory.acted and not now.acting):
            return memory
        if memory.acted:  # after a gap: the last move of our own may be among these
            moved &= self._astray(search, x) != 0
        centre, pivot = np.where(moved, x, search.centre), np.where(moved, x, search.pivot)
        return memory._replace(search=search.but(centre=centre, pivot=pivot, visits=()))

    def _note_absence(self, memory: Memory, now: Situation, x: Vector) -> Memory:
        """The search waits while the setpoints serve a goal, and until they are back."""
        if not now.acting or not (now.goal or memory.away_at is not None):
            return memory._replace(away_at=None)
        assert memory.search
        low, high = self._scaled_ends(now.room, memory.fenced)
        home = np.clip(x - self._astray(memory.search, x), low, high)
        if now.goal or np.abs(home - x).max() > STILL:
            return memory._replace(away_at=now.time, waiting=False)
        settled = now.time - (memory.away_at or 0.0) >= 2 * self._timing.settling
        return memory._replace(away_at=None) if settled else memory

    def _keep_clear(self, memory: Memory, now: Situation, events: list[Event]) -> Memory:
        assert memory.search
        # A journal from before there were fences has no signature, and replays without them.
        if not (self._fences.guards and (self._fences.from_the_start or memory.search.signature)):
            return memory
        fenced = self._fences.watch(memory.fenced, now.values, now.elapsed)
        fenced = self._fences.move(fenced, now.values, now.setpoints, now.elapsed)
        fresh = [name for name in fenced.names if name not in memory.fenced.names]
        for name in fresh if now.acting else ():
            text = f"holding {name} back, to keep clear of guard {', '.join(fenced.near)}"
            events.append(Event("isope", text))
        return memory._replace(fenced=fenced, fired=memory.fired or fenced.fired)

    def _record(
        self, memory: Memory, time: float, x: Vector, values: Mapping[str, float], acting: bool
    ) -> Memory:
        good = acting and all(name in values for name in self.needs)
        y = tuple(values[name] for name in self.needs) if good else None
        window = self._sampler.add(memory.window, time, x, y)
        points, timing = memory.points, self._timing
        if points and not window.samples:  # too long a gap for the old steady states to hold
            points = ()
        fresh = window.samples and window.samples is not memory.window.samples
        if fresh and self._settings.waits_for_steady_state:
            previous = points[-1] if points else None
            if point := steady_state(window.samples, previous, timing.settle, timing.average):
                points = (*points[-3 * len(x) - 2 :], point)
        return memory._replace(window=window, points=points)

    def _receive(self, memory: Memory, now: Situation, events: list[Event]) -> Memory:
        """Take the answer of an update, unless it failed, is late or is about the past."""
        answer, search = now.solved, memory.search
        assert search
        if memory.waiting and now.time - (memory.asked or 0.0) > self._timing.timeout * (1 + 1e-9):
            failure = f"an update took more than {format_duration(self._timing.timeout)}"
        elif answer is None:
            return memory
        elif not memory.waiting or answer.get("asked", memory.asked) != memory.asked:
            events.append(Event("isope", "an update came too late to be used"))
            return memory._replace(waiting=False)
        elif "error" in answer:
            failure = f"an update failed: {answer['error']}"
            # The model may have failed at the edge of the trust region.
            memory = memory._replace(search=search.but(trust=search.trust.halved()))
        elif fresh := _read(answer, events):
            if memory.failure:
                events.append(Event("isope", "updates succeed again"))
            return memory._replace(search=fresh, waiting=False, failure="")
        else:
            failure = "an update's answer is not one that this selfopt can read"
        if failure != memory.failure:
            events.append(Event("isope", f"{failure}; holding the setpoints", alarm=True))
        return memory._replace(waiting=False, failure=failure)

    def _note_steadiness(
        self, memory: Memory, time: float, steady: bool, events: list[Event]
    ) -> Memory:
        if not self._settings.waits_for_steady_state:
            return memory
        if not steady and memory.steady_at is not None:
            if time - memory.steady_at < self._timing.span:
                return memory
            text = f"no steady state for {format_duration(self._timing.span)}; still waiting"
            events.append(Event("isope", text, alarm=True))
        return memory._replace(steady_at=time)

    def _advance(
        self, memory: Memory, now: Situation, x: Vector, steady: bool
    ) -> tuple[Memory, Job | None]:
        """Go on to the next probe, or ask for an update, when it is time."""
        search = memory.search
        assert search
        if memory.waiting or not memory.window.samples:
            return memory, None
        if self._settings.waits_for_steady_state:
            if not steady:
                return memory, None
            if len(search.visits) > 1 and not memory.failure:
                return memory._replace(search=search.but(visits=search.visits[1:])), None
        elif memory.asked is not None and now.time - memory.asked < self._timing.update - 1e-6:
            return memory, None

        # A setpoint that has not followed must not let the search run ahead of the plant.
        lag = self._astray(search, x)
        fenced = memory.fenced
        room = self._scaled_ends(now.room, fenced)
        limits = self._scaled_ends(now.limits, Fenced() if self._explores else fenced)
        update = (Explore if self._explores else Update)(
            self._objective,
            self._timing,
            now.time,
            memory.window.samples,
            memory.points,
            low=np.array(room[0]),
            high=np.array(room[1]),
            limits=limits,
            fired=memory.fired,
        )
        search = search.but(
            centre=lag + search.centre,
            pivot=lag + search.pivot,
            signature=self._signature,
            fences=(fenced.floors, fenced.ceilings),
        )
        job = partial(update.answer, search)
        return memory._replace(asked=now.time, waiting=True, fired=()), job

    def _targets(self, search: Search, fenced: Fenced, now: Situation) -> dict[str, float]:
        steady = self._settings.waits_for_steady_state
        wanted = search.visits[0] if search.visits else search.centre
        strength = 0.0 if steady else self._strength(search, now.time)
        signs = self._prbs.signs(now.time)
        targets = {}
        for i, (name, origin, span) in enumerate(self._ranges):
            low, high = fenced.narrow(name, now.room[name])
            target = origin + span * wanted[i]
            if strength:
                # At a limit the swing is moved inside, where clipping would have halved it.
                share = search.excitation * (search.swing[i] if search.swing else 1.0)
                swing = min(span * share * self._amplitude[i], (high - low) / 2)
                pivot = min(max(origin + span * search.pivot[i], low + swing), high - swing)
                target += strength * (pivot + swing * signs[i] - target)
            present, most = now.setpoints[name], now.max_move[name]
            targets[name] = _clip(_clip(target, low, high), present - most, present + most)
        return targets

    def _strength(self, search: Search, time: float) -> float:
        """Of the excitation, from 1 to 0."""
        if self._settings.modifier == "none" or search.approaching:
            return 0.0
        if search.rest is None:
            return 1.0
        if self._settings.waits_for_steady_state or self._explores:
            return 0.0
        fade = self._timing.settle * self._timing.sample
        return min(max(1 - (time - search.rest.time) / fade, 0.0), 1.0)

    def _astray(self, search: Search, x: Vector) -> Array:
        """How far the setpoints are from anywhere that a step and the excitation could put them."""
        leash = 2 * self._objective.amplitude + self._objective.step
        ends = np.sort([search.centre, search.pivot], axis=0)
        return np.asarray(x - np.clip(x, ends[0] - leash, ends[1] + leash))

    def _scaled(self, setpoints: Mapping[str, float]) -> Vector:
        return tuple((setpoints[name] - low) / span for name, low, span in self._ranges)

    def _scaled_ends(
        self, ends: Mapping[str, tuple[float, float]], fenced: Fenced
    ) -> tuple[Vector, Vector]:
        low, high = zip(*(fenced.narrow(name, ends[name]) for name in self.inputs), strict=True)
        lows, highs = (dict(zip(self.inputs, side, strict=True)) for side in (low, high))
        return self._scaled(lows), self._scaled(highs)

    def _unscaled(self, x: Vector) -> dict[str, float]:
        pairs = zip(self._ranges, x, strict=True)
        return {name: low + span * share for (name, low, span), share in pairs}


def _read(answer: Mapping[str, Any], events: list[Event]) -> Search | None:
    if answer.get("format") != 1:
        return None
    try:
        search = Search.model_validate(answer.get("search"))
    except ValidationError:
        return None
    events.extend(Event(*event) for event in answer["events"])
    return search


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
