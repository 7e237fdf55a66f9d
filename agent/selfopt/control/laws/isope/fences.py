"""Keeping clear of the guards, which act too late to be a way of running a plant.

A guard says which setpoints relieve its measurement. Each of those gets a fence: a limit that
moves in while the measurement could reach the guard's threshold, and slowly out again once it is
well clear. The more the measurement has lately swung towards the threshold, the sooner that is.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from selfopt.control.settings import GuardSettings

# Time constants, in settling times: of the filter on the noise, of the level that swings are
# measured from, and of the size of the swings as it grows and as it fades.
NOISE, LEVEL, GROWS, FADES = 0.08, 1.0, 0.1, 4.0
# The most that one reading counts in any of these, however long the cycle.
ONE_READING = 0.3
# Root-mean-square swings that are kept between the measurement and the threshold.
SWINGS = 2.5
# So many more must be clear before a fence moves out, so that it can stand still.
PLAY, WELL_CLEAR = 1.0, 4.0
# Settling times in which a fence moves out by a whole range.
OPENING, LEAST_EASE = 20.0, 1 / 16
# Of a range.
AHEAD = 0.015


class Watch(NamedTuple):
    """One guard's measurement, as its distance past the threshold."""

    excess: float
    level: float
    mean_square: float = 0.0
    # Whether the guard has a say yet.
    armed: bool = False

    # The share of their full speed at which its fences move out. It halves when one overshoots.
    ease: float = 1.0
    opened: bool = False

    @property
    def urge(self) -> float:
        """The share of the rate limit at which its fences must move in."""
        return min(max(self.excess / self._swing + SWINGS, 0.0), 1.0) ** 2

    @property
    def clear(self) -> float:
        """Swings to spare. Only a lasting gap counts, and not one that a fence has just made."""
        return -max(self.excess, self.level) / self._swing - SWINGS - PLAY

    @property
    def _swing(self) -> float:
        return math.sqrt(self.mean_square) + 1e-100


class Fenced(NamedTuple):
    watches: Mapping[str, Watch] = {}
    # Setpoint → its lowest, and its highest value.
    floors: Mapping[str, float] = {}
    ceilings: Mapping[str, float] = {}
    # The guards that are past their thresholds, and those that move a fence in.
    fired: tuple[str, ...] = ()
    near: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return list({**self.floors, **self.ceilings})

    def narrow(self, name: str, room: tuple[float, float]) -> tuple[float, float]:
        low, high = room
        floor = min(max(self.floors.get(name, low), low), high)
        ceiling = max(min(self.ceilings.get(name, high), high), low)
        return (floor, ceiling) if floor <= ceiling else ((floor + ceiling) / 2,) * 2


class Fences(NamedTuple):
    guards: Mapping[str, GuardSettings]
    loops: Mapping[str, tuple[float, float]]
    max_rates: Mapping[str, float]
    # In seconds.
    settling: float
    # Whether a guard counts before it has fired.
    from_the_start: bool

    def watch(self, state: Fenced, values: Mapping[str, float], elapsed: float) -> Fenced:
        def share(time_constant: float) -> float:
            return min(-math.expm1(-elapsed / (time_constant * self.settling)), ONE_READING)

        watches, fired = dict(state.watches), []
        for name, guard in self.guards.items():
            if (value := values.get(guard.measurement)) is None:
                continue
            past = value - guard.above if guard.above is not None else (guard.below or 0) - value
            before = watches.get(name, Watch(past, past))
            excess, level, mean_square = before[:3]
            excess += share(NOISE) * (past - excess)
            level += share(LEVEL) * (excess - level)
            square = max(past - level, 0.0) ** 2
            mean_square += share(GROWS if square > mean_square else FADES) * (square - mean_square)
            armed = before.armed or past > 0 or self.from_the_start
            watches[name] = Watch(excess, level, mean_square, armed, before.ease, before.opened)
            if past > 0:
                fired.append(name)
        return state._replace(watches=watches, fired=tuple(fired))

    def move(
        self,
        state: Fenced,
        values: Mapping[str, float],
        setpoints: Mapping[str, float],
        elapsed: float,
    ) -> Fenced:
        watches, near = dict(state.watches), []
        # For each fence, the most cautious of its guards' wishes: inwards, in units a second.
        speeds: dict[tuple[str, int], float] = {}
        fences = {-1: dict(state.floors), 1: dict(state.ceilings)}
        for name, watch in state.watches.items():
            if not watch.armed:
                continue
            guard = self.guards[name]
            urge, clear = (watch.urge, watch.clear) if guard.measurement in values else (0.0, 0.0)
            if urge:
                near.append(name)
                ease = max(watch.ease / 2, LEAST_EASE) if watch.opened else watch.ease
                watches[name] = watch._replace(ease=ease, opened=False)
            elif clear > 0:
                ease = watch.ease + (clear > WELL_CLEAR) * elapsed / (FADES * self.settling)
                watches[name] = watch._replace(ease=min(ease, 1.0), opened=True)
            for side, names in ((-1, guard.increase), (1, guard.decrease)):
                for setpoint in names:
                    span = self.loops[setpoint][1] - self.loops[setpoint][0]
                    ahead = abs(fences[side].get(setpoint, math.inf) - setpoints[setpoint])
                    # Ahead of its setpoint, a fence cannot feel what moving out would do.
                    spare = clear - 2 * WELL_CLEAR * (ahead > AHEAD * span)
                    out = watch.ease * min(max(spare, 0), 1) * span / (OPENING * self.settling)
                    speed = urge * self.max_rates[setpoint] or -out
                    speeds[setpoint, side] = max(speeds.get((setpoint, side), speed), speed)
        for (name, side), speed in speeds.items():
            (low, high), fence = self.loops[name], fences[side].pop(name, side * math.inf)
            if speed > 0:
                # From the setpoint, so that the fence cannot run away from one that is stuck.
                fence = side * min(side * fence, side * setpoints[name] - speed * elapsed)
            else:
                fence -= side * speed * elapsed
            if side * fence < side * (high if side > 0 else low):
                fences[side][name] = min(max(fence, low), high)
        return Fenced(watches, fences[-1], fences[1], state.fired, tuple(near))
