"""What the simulated DCS needs from a dynamic plant with its regulatory loops closed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol


@dataclass(frozen=True, slots=True)
class Tag:
    """A published value, with the range of its instrument."""

    name: str
    unit: str
    description: str
    low: float
    high: float


@dataclass(frozen=True, slots=True)
class Loop(Tag):
    """A control loop. `low` and `high` are the operator's limits on its setpoint at the start."""

    # Whether it starts in remote, as the loops meant for the agent do.
    remote: bool = False


@dataclass(frozen=True, slots=True)
class Disturbance(Tag):
    """Something that a user may change. A switch is published as a Boolean, and is 0 or 1."""

    switch: bool = False
    # A price changes only the cost. Its `low` and `high` are its usual range, which it may leave.
    price: bool = False


def price(name: str, unit: str, description: str, nominal: float) -> Disturbance:
    """A price that usually stays within 30 % of its nominal value."""
    low, high = round(0.7 * nominal, 9), round(1.3 * nominal, 9)
    return Disturbance(name, unit, description, low, high, price=True)


class Ramp(NamedTuple):
    """A value that goes from `before` to `after` between two times."""

    start: float
    end: float
    before: float
    after: float

    def at(self, time: float) -> float:
        if time >= self.end:
            return self.after
        done = (time - self.start) / (self.end - self.start)
        return self.before + done * (self.after - self.before)


class Plant(Protocol):
    """Seeded and repeatable. Times are plant seconds."""

    @property
    def measurements(self) -> tuple[Tag, ...]: ...

    @property
    def loops(self) -> tuple[Loop, ...]: ...

    @property
    def disturbances(self) -> tuple[Disturbance, ...]: ...

    @property
    def cost_unit(self) -> str:
        """The unit of `cost`, such as "$/h"."""

    @property
    def time(self) -> float:
        """The sum of all `advance` calls. It goes on after a trip."""

    @property
    def cost(self) -> float:
        """The present cost rate, without noise or delay."""

    @property
    def total_cost(self) -> float:
        """`cost` integrated from the start to now, or to the trip."""

    @property
    def tripped(self) -> bool: ...

    @property
    def limits_passed(self) -> tuple[str, ...]:
        """The normal operating limits that the true state has passed at any time so far."""

    def advance(self, seconds: float) -> None: ...

    def values(self) -> Mapping[str, float]:
        """Every measurement as its instrument shows it."""

    def pv(self, loop: str) -> float: ...

    def windup(self, loop: str) -> tuple[bool, bool]:
        """Whether lowering, and whether raising, the setpoint can have no more effect."""

    def get(self, name: str) -> float:
        """A loop's setpoint in force, or a disturbance's value."""

    def set(self, name: str, value: float, over: float = 0.0) -> None:
        """Change a loop's setpoint or a disturbance, at once or in a ramp of `over` seconds."""
