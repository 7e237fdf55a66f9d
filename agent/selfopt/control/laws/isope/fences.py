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
# Root-mean-square swings that are kept between the measurement and the threshold.
SWINGS = 2.5
# So many more must be clear before a fence moves out, so that it can stand still.
PLAY = 1.0
# Settling times in which a fence moves out by a whole range.
OPENING = 20.0


class Watch(NamedTuple):
    """One guard's measurement, as its distance past the threshold."""

    excess: float
    level: float
    mean_square: float = 0.0
    # Whether the guard has a say yet.
    armed: bool = False

    @property
    def urge(self) -> float:
        """From 1, to move a fence in at the rate limit, to −1, to let it out."""
        if self.excess > 0:
            return 1.0
        swing = math.sqrt(self.mean_square) + 1e-100
        if (reach := self.excess / swing + SWINGS) > 0:
            return min(reach, 1.0) ** 2
        # Only a lasting gap lets it out: the one that it has just made does not.
        clear = -max(self.excess, self.level) / swing - SWINGS - PLAY
        return -min(max(clear / PLAY, 0.0), 1.0)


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
            return -math.expm1(-elapsed / (time_constant * self.settling))

        watches, fired = dict(state.watches), []
        for name, guard in self.guards.items():
            if (value := values.get(guard.measurement)) is None:
                continue
            past = value - guard.above if guard.above is not None else (guard.below or 0) - value
            excess, level, mean_square, armed = watches.get(name, Watch(past, past))
            excess += share(NOISE) * (past - excess)
            level += share(LEVEL) * (excess - level)
            square = max(past - level, 0.0) ** 2
            mean_square += share(GROWS if square > mean_square else FADES) * (square - mean_square)
            watches[name] = Watch(
                excess, level, mean_square, armed or past > 0 or self.from_the_start
            )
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
        urges: dict[tuple[str, int], float] = {}
        near = []
        for name, watch in state.watches.items():
            guard = self.guards[name]
            if watch.armed:
                urge = watch.urge if guard.measurement in values else 0.0
                near += [name] * (urge > 0)
                for side, names in ((-1, guard.increase), (1, guard.decrease)):
                    for key in ((setpoint, side) for setpoint in names):
                        urges[key] = max(urges.get(key, -1.0), urge)
        fences = {-1: dict(state.floors), 1: dict(state.ceilings)}
        for (name, side), urge in urges.items():
            (low, high), fence = self.loops[name], fences[side].pop(name, None)
            if urge > 0:
                # From the setpoint, so that the fence cannot run ahead of one that is stuck.
                moved = setpoints[name] - side * urge * self.max_rates[name] * elapsed
                fence = moved if fence is None else side * min(side * fence, side * moved)
            elif fence is not None:
                fence -= side * urge * (high - low) * elapsed / (OPENING * self.settling)
            if fence is not None and side * (fence - (high if side > 0 else low)) < 0:
                fences[side][name] = min(max(fence, low), high)
        return state._replace(floors=fences[-1], ceilings=fences[1], near=tuple(near))
