"""Faults between a setting and the plant: a wandering disturbance, or a reversed loop."""

import math
import random
from dataclasses import dataclass, field

from selfopt_sim.faults import HOUR, Fault
from selfopt_sim.plant import Plant, Ramp

_NO_OFFSET = Ramp(0.0, 0.0, 0.0, 0.0)


@dataclass(slots=True)
class _Drive:
    limits: tuple[float, float]
    draws: random.Random
    # When each kind of fault that is in force ends.
    until: dict[str, float] = field(default_factory=dict)
    # A reversed loop is mirrored about this setpoint.
    pivot: float = 0.0
    # A wander's size and time between turns, and its way to the next turn.
    size: float = 0.0
    every: float = HOUR
    offset: Ramp = _NO_OFFSET
    due: float = math.inf


class Drives:
    """Every setting goes to the plant through here. One without such a fault goes unchanged."""

    def __init__(self, plant: Plant, seed: int) -> None:
        self._plant, self._seed = plant, seed
        self._asked: dict[str, Ramp] = {}
        self._drives: dict[str, _Drive] = {}
        # The plant time at which `update` must next be called.
        self.due = math.inf

    def is_reversed(self, name: str) -> bool:
        return name in self._drives and "reversed" in self._drives[name].until

    def get(self, name: str) -> float:
        """As the DCS shows it. A reversed loop shows the setpoint that it was given."""
        if self.is_reversed(name):
            return self._asked[name].at(self._plant.time)
        return float(self._plant.get(name))

    def set(self, name: str, value: float, over: float = 0.0) -> None:
        now, driven = self._plant.time, name in self._drives
        if driven or over:
            before = self._asked[name].at(now) if driven else self._plant.get(name)
            self._asked[name] = Ramp(now, now + over, before, value)
        else:
            self._asked.pop(name, None)
        if driven:
            self._steer(name)
        else:
            self._plant.set(name, value, over)

    def start(self, fault: Fault, name: str, size: float, limits: tuple[float, float]) -> None:
        now = self._plant.time
        if name not in self._drives:
            draws = random.Random(f"wander {self._seed} {name} {now:.3f}")
            self._drives[name] = _Drive(limits, draws)
            self._asked.setdefault(name, Ramp(now, now, 0.0, self._plant.get(name)))
        drive = self._drives[name]
        drive.until[fault.kind] = now + (fault.lasts or math.inf)
        if fault.kind == "reversed":
            drive.pivot = self._asked[name].at(now)
        else:
            drive.size, drive.every = abs(size), fault.every or HOUR
            drive.offset = Ramp(now, now, 0.0, drive.offset.at(now))
        self._steer(name)

    def clear(self, name: str | None) -> None:
        for driven in [driven for driven in self._drives if name in (None, driven)]:
            self._drives[driven].until.clear()
            self._steer(driven)

    def update(self) -> None:
        due = self.due
        for name in [name for name, drive in self._drives.items() if drive.due <= due]:
            self._steer(name, due)

    def _steer(self, name: str, due: float = 0.0) -> None:
        """Ramps the plant's setting to the next moment at which its course changes."""
        now, drive, asked = max(self._plant.time, due), self._drives[name], self._asked[name]
        low, high = drive.limits
        drive.until = {kind: end for kind, end in drive.until.items() if now < end}
        if "wander" not in drive.until:
            drive.offset = _NO_OFFSET
        elif now >= drive.offset.end:
            centre = asked.at(now + drive.every)
            reach = max(-drive.size, low - centre), min(drive.size, high - centre)
            turn = drive.draws.uniform(*reach)
            drive.offset = Ramp(now, now + drive.every, drive.offset.after, turn)

        def felt(time: float) -> float:
            value = asked.at(time)
            if "reversed" in drive.until:
                value = 2 * drive.pivot - value
            return min(max(value + drive.offset.at(time), low), high) if drive.until else value

        ends = (asked.end, drive.offset.end, *drive.until.values())
        drive.due = min((end for end in ends if end > now), default=math.inf)
        self._plant.set(name, felt(now))
        if drive.due < math.inf:
            self._plant.set(name, felt(drive.due), drive.due - now)
        if not drive.until:
            del self._drives[name]
        self.due = min((drive.due for drive in self._drives.values()), default=math.inf)
