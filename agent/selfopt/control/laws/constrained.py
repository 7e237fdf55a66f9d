"""Self-optimizing control within measured constraints. The arithmetic is in `core.constraints`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from selfopt.control.law import ConstraintState, Event, Past, Proposal, Situation, no_value
from selfopt.control.laws.soc import SelfOptimizing, SocMemory
from selfopt.core.constraints import Gains, Limits, Room
from selfopt.core.design import Design
from selfopt.core.kernel import Array
from selfopt.core.notices import Notice

# An alarm for a constraint that cannot be met ends after so many of its integral times without.
_CALM_TIS = 2.0
# So many cycles at the rate limit may be made up later.
_OWED_MOVES = 3.0
# The programme's rounding grows with its largest number, until it can reverse a move. So c and g
# count as at most so many times what the setpoints could ever undo.
_WILD = 1e3


class Aim(NamedTuple):
    """What the economics ask for, over all the inputs."""

    c: Array
    change: Array
    gains: Gains
    # How far a change of prices has just moved c.
    shift: Array | None = None


class Kept(NamedTuple):
    # The last cycle's value of each limited variable.
    readings: Mapping[str, float] = MappingProxyType({})
    # When each constraint that is under alarm was last out of reach.
    unmet: Mapping[tuple[str, str], float] = MappingProxyType({})
    # Of the last move, what the rate limits cut off.
    owed: Array | float = 0.0


def keep_limits(
    limits: Limits, memory: Kept, aim: Aim | None, own: Proposal, now: Situation
) -> tuple[Kept, Proposal]:
    """`own`, with the moves that the limits allow. Without `aim`, c cannot be seen."""
    readings = {
        row.name: value
        for row in limits.constraints
        if (value := now.for_limit(row.name, row.side, row.value)) is not None
    }
    if unseen := [row.name for row in limits.constraints if row.name not in readings]:
        # c alone points past the constraints, so it is no estimate of the optimum.
        blind = replace(own, targets={}, errors={}, shift={}, hold=no_value(unseen), blind=True)
        return Kept(unmet=memory.unmet), blind
    before = memory.readings if now.continuous and memory.readings else readings
    g, was = (limits.excess(np.array([x[r.name] for r in limits.rows])) for x in (readings, before))
    table = [(now.setpoints[n], *now.room[n], now.max_move[n]) for n in limits.inputs]
    room = Room(*np.array(table, dtype=float).T)
    excesses = g.tolist()
    if now.revision > 1:
        aim, g, was = _tamed(limits, aim, g, was, now)

    with np.errstate(all="ignore"):  # the step refuses targets that are not finite
        step = limits.step(aim.c if aim else 0 * room.u, g, room.u, room.low, room.high)
        if now.goal or aim is None:
            goal = np.array([now.goal.get(name, now.setpoints[name]) for name in limits.inputs])
            move = limits.lead(goal, g, was, room, now.elapsed)
        else:
            c, change = now.pace * aim.c, now.pace * aim.change
            move = limits.move(aim.gains, c, change, g, was, room, now.elapsed)
            owed = memory.owed if now.continuous and now.acting else 0.0
            move = limits.make_up(move, owed, g, room) if now.revision > 1 else move + owed
    edges = limits.narrowed(room.low, room.high)
    targets = np.clip(room.u + move, *edges)
    # If the rate limits simply cut noisy moves short, what is lost would add up to a random walk.
    cut = targets - room.u - np.clip(targets - room.u, -room.max_move, room.max_move)
    most = _OWED_MOVES * room.max_move * bool(aim and not now.goal)
    owed = np.clip(np.nan_to_num(cut), -most, most)

    shift = {}
    if aim and aim.shift is not None:
        before_prices = limits.step(aim.c - aim.shift, g, room.u, room.low, room.high).delta
        shift = dict(zip(limits.inputs, (before_prices - step.delta).tolist(), strict=True))

    unmet, events, states = dict(memory.unmet), list(own.events), []
    for row, excess, price, left in zip(
        limits.constraints, excesses, step.multipliers.tolist(), step.excess, strict=False
    ):
        key = row.name, row.side
        if left > 0 and excess > 0:
            if key not in unmet:
                text = f"{row} cannot be met with the inputs that are free to move"
                events.append(Event("constraint", Notice("constraint_unmet", text, row.name), True))
            unmet[key] = now.time
        elif key in unmet and now.time - unmet[key] >= _CALM_TIS * row.ti_seconds:
            del unmet[key]
            events.append(
                Event("constraint", Notice("constraint_met", f"{row} can be met again", row.name))
            )
        known = aim is not None and not step.excess[: len(limits.constraints)].any()
        binds = price > 0 or key in unmet
        shown = price if known and not limits.holds else None
        states.append(ConstraintState(*key, row.value, -excess, binds, key not in unmet, shown))
    held = {row.name for row in limits.holds}
    causes = [own.cause] + [
        f"held back by {row}"
        for row, state in zip(limits.constraints, states, strict=True)
        if state.binds and state.met and row.name not in held
    ]
    causes += [f"{name} cannot be kept within its limit" for name, _ in unmet]
    moves = dict(zip(limits.inputs, targets.tolist(), strict=True))
    urgent = {}
    if (now.goal or aim is None or not now.acting) and any(state.slack < 0 for state in states):
        # A constraint that is passed is regained even while the agent holds.
        back = np.clip(room.u + limits.lead(room.u, g, was, room, now.elapsed), *edges)
        urgent = dict(zip(limits.inputs, back.tolist(), strict=True))
    return Kept(readings, unmet, owed), replace(
        own,
        targets=moves,
        urgent=urgent,
        errors=dict(zip(limits.inputs, (0.0 - step.delta).tolist(), strict=True)) if aim else {},
        cause=", ".join(filter(None, causes)),
        alarm=own.alarm or bool(unmet),
        constraints=tuple(states),
        shift=shift,
        events=tuple(events),
    )


def _tamed(
    limits: Limits, aim: Aim | None, g: Array, was: Array, now: Situation
) -> tuple[Aim | None, Array, Array]:
    """The same, with any wild number cut down to one that asks for the same moves."""
    far = _WILD * np.abs([now.limits[name] for name in limits.inputs]).sum(axis=1)
    most = np.abs(limits.programme.A) @ far
    most[most == 0] = np.inf
    if aim and far.any():
        # As a whole, or c would point another way.
        unit = np.sqrt(np.diag(limits.B))
        unit /= unit @ far
        with np.errstate(all="ignore"):
            before = aim.c - aim.change
            over, was_over = (max(np.abs(unit * c).max(), 1.0) for c in (aim.c, before))
            if over > 1 or was_over > 1:
                aim = aim._replace(c=aim.c / over, change=aim.c / over - before / was_over)
    return aim, np.clip(g, -most, most), np.clip(was, -most, most)


class ConstrainedMemory(NamedTuple):
    economics: SocMemory
    kept: Kept = Kept()


class Constrained:
    """One combination and its fallbacks, whichever constraints are active."""

    recall_seconds = 0.0

    def __init__(self, design: Design, switch_back_after: float) -> None:
        self._economics = SelfOptimizing(design, switch_back_after)
        self._limits = design.limits
        self._combinations = (design, *design.fallbacks)
        self.inputs, self.needs = tuple(design.inputs), tuple(design.all_measurements)

    def start(self, past: Iterable[Past]) -> ConstrainedMemory:
        return ConstrainedMemory(self._economics.start(past))

    def propose(
        self, memory: ConstrainedMemory, now: Situation
    ) -> tuple[ConstrainedMemory, Proposal]:
        economics, own = self._economics.propose(memory.economics, now)
        aim = None
        if not own.hold:
            c = np.array(list(own.errors.values()))
            change = 0 * c if economics.change is None else economics.change
            used = self._combinations[economics.in_use]
            # Left out of the change: a setpoint answers at once, which a proportional term upsets.
            for each in used.resting:
                c = c + np.multiply(each.gains, now.setpoints[each.input] - each.at)
            aim = Aim(
                c, change, Gains(np.array(used.kc), np.array(used.ti_seconds)), economics.shift
            )
        kept, proposal = keep_limits(self._limits, memory.kept, aim, own, now)
        return ConstrainedMemory(economics, kept), proposal
