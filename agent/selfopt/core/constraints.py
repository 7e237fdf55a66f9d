"""The constraints that the agent keeps, and the one law by which it keeps them.

c estimates u less the optimum that the plant would have without these constraints. The law is a
velocity PI whose two terms each pass through the programme of `core.programme`:

- The integral term is the speed nearest to −c kc/ti at which no constraint's slack is used up
  faster than that constraint's own kc/ti allows. It is zero exactly at the constrained optimum.
- The proportional term is the change, since the last cycle, in the programme's answer for kc c and
  each constraint's kc g. Such changes add up to nothing, so noise cannot walk the plant away.

With no constraint near, it is exactly the plain PI on c.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from selfopt.core.kernel import Array, on_limits, pi_move, within_limits
from selfopt.core.programme import Programme, Step
from selfopt.core.provenance import Fit
from selfopt.files.quantities import Flag, Number, Positive
from selfopt.files.schema import Section

Priority = Annotated[int, Field(strict=True, ge=1, le=1000)]


class Constraint(Section):
    """One side of a measured variable's limits, which the agent keeps."""

    name: str
    side: Literal["min", "max"]
    # The limit less its back-off.
    value: Number
    # The variable's steady gain from each input of the design.
    gains: list[Number]
    # Of the PI on the slack, in units in which the loop's gain is 1.
    kc: Positive
    ti_seconds: Positive
    priority: Priority = 1
    # Whether c is of no use without it, as when the cost would push a feed up for ever.
    required: Flag = False
    # What the gains were tuned for.
    response: Fit | None = None

    @property
    def sign(self) -> float:
        return 1.0 if self.side == "min" else -1.0

    def __str__(self) -> str:
        return f"{self.name} {'≥' if self.side == 'min' else '≤'} {self.value:g}"


class Resting(Section):
    """c gains this much for each unit by which an input's setpoint is above its usual limit."""

    input: str
    at: Number
    gains: list[Number]


class Gains(NamedTuple):
    """Of the PI on c, for each input."""

    kc: Array
    ti: Array


class Room(NamedTuple):
    """For each input: where it is, where it may go, and its largest move in this cycle."""

    u: Array
    low: Array
    high: Array
    max_move: Array


@dataclass(frozen=True)
class Limits:
    """The programme of a design, or of one of its regions. g is each row's excess: −slack."""

    inputs: Sequence[str]
    B: Array
    constraints: Sequence[Constraint]
    # Rows that draw the plant onto the constraints that a region holds. They give way first.
    holds: Sequence[Constraint] = ()
    # The design's own limits on inputs.
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def rows(self) -> list[Constraint]:
        return [*self.constraints, *self.holds]

    @cached_property
    def programme(self) -> Programme:
        A = [[-row.sign * gain for gain in row.gains] for row in self.rows]
        priorities = [row.priority for row in self.constraints] + [np.inf] * len(self.holds)
        return Programme(self.B, np.reshape(A, (-1, len(self.inputs))), priorities)

    @cached_property
    def _columns(self) -> Array:
        table = [(row.sign, row.value, row.kc, row.ti_seconds) for row in self.rows]
        return np.reshape(table, (-1, 4)).T

    @cached_property
    def _bounds(self) -> Array:
        return np.array([self.bounds.get(name, (-np.inf, np.inf)) for name in self.inputs]).T

    @cached_property
    def _without_holds(self) -> "Limits":
        return replace(self, holds=())

    def excess(self, readings: Array) -> Array:
        """g, from each row's variable."""
        sign, value, *_ = self._columns
        return np.asarray(sign * (value - readings))

    def narrowed(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The design's bounds within these, which come first."""
        return np.clip(self._bounds[0], low, high), np.clip(self._bounds[1], low, high)

    def step(self, c: Array, g: Array, u: Array, low: Array, high: Array) -> Step:
        """The way from here to the best point that the limits leave, and the shadow prices."""
        low, high = self.narrowed(low, high)
        return self.programme.solve(c, g, low - u, high - u)

    def move(
        self,
        gains: Gains,
        c: Array,
        change: Array,
        g: Array,
        was: Array,
        room: Room,
        elapsed: float,
    ) -> Array:
        """One cycle's move. `change` is Δc and `was` is the last cycle's g."""
        (kc, ti), (own_kc, own_ti), A = gains, self._columns[2:], self.programme.A
        edges = self.narrowed(room.low, room.high)
        free, freed = within_limits(self.B, c, change, room.u, *edges)
        steady = np.clip(pi_move(kc, ti, free, 0 * c, elapsed), *self._reach(room))
        if (
            (A @ steady <= pi_move(own_kc, own_ti, g, 0 * g, elapsed)).all()
            and (A @ (kc * free) >= own_kc * g).all()
            and (A @ (kc * (free - freed)) >= own_kc * was).all()
        ):
            return pi_move(kc, ti, free, freed, elapsed)
        # Along a constraint, only a c that is scaled as a whole comes to rest at the optimum.
        integral = self._integral(
            pi_move((kc / ti).min(), 1.0, c, 0 * c, elapsed), g, room, elapsed
        )
        return integral + self._proportional(kc * c, kc * (c - change), g, was, room)

    def lead(self, goal: Array, g: Array, was: Array, room: Room, elapsed: float) -> Array:
        """One cycle's move to `goal`, as fast as the rate limits and the constraints allow."""
        if self.holds:  # staying on a limit serves the optimum alone
            count = len(self.constraints)
            return self._without_holds.lead(goal, g[:count], was[:count], room, elapsed)
        wanted = np.clip(goal - room.u, -room.max_move, room.max_move)
        ahead = -wanted * max(self._columns[3].max(initial=0.0) / elapsed, 1.0)
        integral = self._integral(wanted, g, room, elapsed)
        return integral + self._proportional(ahead, ahead, g, was, room)

    def make_up(self, move: Array, owed: Array | float, g: Array, room: Room) -> Array:
        """`move` plus what the rate limits cut off earlier ones, if the constraints allow it."""
        count, reach = len(self.constraints), self._reach(room)
        A, kc = self.programme.A[:count], self._columns[2, :count]
        # As far as the move alone goes, or the constraint's own proportional term would. A stricter
        # bound would refuse what noise is owed on one side only, and the plant would wander.
        allowed = np.maximum(A @ np.clip(move, *reach), -kc * g[:count])
        made = np.clip(move + owed, *reach)
        if (A @ made > allowed).any():
            return self._without_holds.programme.solve(-made, -allowed, *reach).delta
        return move + owed

    def _reach(self, room: Room) -> Array:
        """The least and the greatest move that each input can make in this cycle."""
        edges = np.array(self.narrowed(room.low, room.high))
        return np.asarray(np.clip(edges - room.u, -room.max_move, room.max_move))

    def _integral(self, wanted: Array, g: Array, room: Room, elapsed: float) -> Array:
        kc, ti = self._columns[2:]
        allowed = pi_move(kc, ti, g, 0 * g, elapsed)
        return self.programme.solve(-wanted, -allowed, *self._reach(room)).delta

    def _proportional(self, c: Array, before: Array, g: Array, was: Array, room: Room) -> Array:
        at_low, at_high = on_limits(room.u, *self.narrowed(room.low, room.high))
        low, high = np.where(at_low, 0.0, -np.inf), np.where(at_high, 0.0, np.inf)
        kc, solve = self._columns[2], self.programme.solve
        return solve(c, kc * g, low, high).delta - solve(before, kc * was, low, high).delta
