"""All the loops together: how a cycle finds them, and the moves that their limits allow."""

from collections.abc import Mapping
from typing import NamedTuple

from selfopt.control import loops
from selfopt.control.guards import Demand, speed, unable
from selfopt.control.loops import Loop, LoopMemory
from selfopt.control.modes import Mode, ModeState
from selfopt.control.reading import Reading
from selfopt.control.sample import Sample
from selfopt.control.sensors import usable
from selfopt.control.settings import StepSettings
from selfopt.core.notices import NO_NOTICE, Notice

# A retreat has arrived within this share of the distance between a setpoint's limits.
_ARRIVED = 1e-3


class Found(NamedTuple):
    """The loops in one cycle. The stages that follow add to `memories`."""

    loops: dict[str, Loop]
    memories: dict[str, LoopMemory]
    max_move: dict[str, float]


class Setpoints:
    def __init__(self, settings: StepSettings, inputs: tuple[str, ...]) -> None:
        """`inputs` are those that the law moves."""
        self._settings, self._tags, self._inputs = settings, settings.setpoints, inputs
        self.retreat = settings.retreat
        # How far a working setpoint may lag: two periods at the fastest that it may be moved.
        self._lag_allowed = {}
        for name, tag in self._tags.items():
            speeds = [
                speed(settings, g, name) for g in settings.guards.values() if name in g.setpoints
            ]
            self._lag_allowed[name] = 2 * settings.cycle.period * tag.max_rate * max([1.0, *speeds])

    def find(
        self,
        last: Mapping[str, LoopMemory],
        sample: Sample,
        readings: Mapping[str, Reading],
        demands: Mapping[str, Demand],
        span: float,
        advisory: bool,
    ) -> Found:
        """`span` is the time for which the rate limits allow a move."""
        enabled = usable(readings[self._settings.handshake.enable]) != 0
        memories = {}
        for name, tag in self._tags.items():
            memory = last.get(name, LoopMemory()) if enabled else LoopMemory()
            if name not in sample.under_way:
                memory = memory._replace(sent=None) if sample.unsent else memory
                memory = loops.read_back(tag, memory, readings)
            memories[name] = memory
        max_move = {name: tag.max_rate * span for name, tag in self._tags.items()}

        def inspect(name: str, readings: Mapping[str, Reading]) -> Loop:
            return loops.inspect(
                self._tags[name],
                memories[name],
                readings,
                demands.get(name),
                max_move[name],
                self._lag_allowed[name],
                self._settings.control.missed_writes,
            )

        found = {name: inspect(name, readings) for name in self._tags}
        if advisory and all(found[name].in_local for name in self._inputs):
            # So they usually are until the advice has been believed: advise as though in remote.
            remote = {tag.remote: Reading(1) for tag in self._tags.values() if tag.remote}
            in_remote = {**readings, **remote}
            for name in self._inputs:
                as_if = inspect(name, in_remote)
                found[name] = as_if._replace(restraint=as_if.restraint or loops.LOCAL)
        return Found(found, memories, max_move)

    def judge(self, found: Mapping[str, Loop]) -> tuple[Notice, str, str]:
        """The loops' share of the conditions: trouble, not ready, idle."""
        blocked = {name: found[name].blocked for name in self._inputs if found[name].blocked}
        faults = [f"{name}: {why}" for name, why in blocked.items() if not found[name].in_local]
        not_ready = [f"{name}: {loops.NOT_TRACKING}" for name, x in found.items() if x.differs]
        stuck = len(blocked) == len(self._inputs)
        return (
            Notice("loops", "; ".join(faults)) if stuck else NO_NOTICE,
            "; ".join(not_ready),
            "every loop is in local" if stuck and not faults else "",
        )

    def away_from_retreat(self, found: Mapping[str, Loop]) -> bool:
        for name, goal in self.retreat.items():
            loop, tag = found[name], self._tags[name]
            if not loop.blocked and loop.setpoint is not None:
                near = max(loops.tolerance(tag), _ARRIVED * (tag.limits[1] - tag.limits[0]))
                if abs(min(max(goal, loop.limits[0]), loop.limits[1]) - loop.setpoint) > near:
                    return True
        return False

    def move(
        self,
        found: Found,
        targets: Mapping[str, float],
        goal: Mapping[str, float],
        types: Mapping[str, str],
        urgent: bool,
    ) -> dict[str, float]:
        """The writes that the limits allow. If `urgent`, only to `targets` and for the guards."""
        moves = {}
        for name, loop in found.loops.items():
            if urgent and not (loop.back_off or name in targets):
                continue
            tag, memory = self._tags[name], found.memories[name]
            target, least_move = targets.get(name), None if urgent else tag.least_move
            led = target is not None and name in goal
            if led and abs(targets[name] - goal[name]) <= loops.tolerance(tag):
                # Adding up what is left of the way would carry it past the goal, and back.
                memory, least_move = memory._replace(remainder=0.0), None
            value, remainder = loops.move(
                tag,
                memory,
                loop,
                target,
                found.max_move[name],
                types.get(tag.node, "Double"),
                least_move,
            )
            found.memories[name] = memory._replace(remainder=remainder)
            if value is not None:
                moves[name] = value
        return moves


def note_idle_guards(found: Found) -> None:
    """A guard is never shown as acting while the agent may not move."""
    for name, loop in found.loops.items():
        if loop.restraint.code == "guard" and loop.back_off:
            why = unable(loop.restraint, "the agent may not move it now")
            found.loops[name] = loop._replace(restraint=why)


def remember(found: Found, mode: ModeState, moves: Mapping[str, float]) -> dict[str, LoopMemory]:
    memories = found.memories
    adding_up = mode.mode is Mode.ACTIVE or mode.reason.code == "retreat"
    for name, loop in found.loops.items():
        if memories[name].sent is not None and mode.has_loops:
            continue  # its last write is still under way
        memories[name] = memories[name]._replace(
            engaged=mode.has_loops and not loop.blocked,
            sent=moves.get(name),
            before=loop.setpoint or 0.0,
            remainder=memories[name].remainder if adding_up else 0.0,
        )
    return memories
