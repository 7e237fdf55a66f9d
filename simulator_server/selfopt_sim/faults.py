"""Injected faults. Most change what clients see and do, and leave the plant's own loops unharmed.

The two that act on the plant, `wander` and a `reversed` loop, are played by `Drives`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

from selfopt_sim.errors import BadInput
from selfopt_sim.tags import TagInfo, Value
from selfopt_sim.text import unknown

# In the order in which several on one tag are applied.
Kind = Literal[
    "swap", "frozen", "reversed", "scale", "bias", "drift", "spike", "nan", "uncertain", "bad",
    "ignore-writes", "wander",
]  # fmt: skip
KINDS: tuple[str, ...] = get_args(Kind)
# The size when none is given, as a share of the tag's range. A drift's is per hour.
DEFAULT_SHARE = {"bias": 0.05, "drift": 0.001, "spike": 0.25, "wander": 0.125}
SIZED = (*DEFAULT_SHARE, "scale")
STATUS = {"uncertain": "UncertainSensorNotAccurate", "bad": "BadSensorFailure"}
HOUR = 3600.0


@dataclass(frozen=True, slots=True)
class Fault:
    kind: str
    tag: str
    size: float | None = None
    # Plant seconds. Without it a spike lasts for one sample and any other fault until cleared.
    lasts: float | None = None
    # The second tag of a swap.
    other: str | None = None
    # Plant seconds between the turns of a wander; an hour if not given.
    every: float | None = None

    def amount(self, tag: TagInfo) -> float:
        """Its size, or 0 if it has none. Raises `BadInput` if the fault does not suit the tag."""
        if self.kind not in KINDS:
            raise unknown("fault", self.kind, KINDS)
        if self.kind in ("nan", "swap", "reversed", *SIZED) and tag.data_type != "Double":
            raise BadInput(f"{self.kind!r} needs a Double tag, and {tag.name} is a {tag.data_type}")
        if self.kind == "ignore-writes" and not tag.writable:
            raise BadInput(f"'ignore-writes' needs a writable tag, and {tag.name} is read-only")
        if self.lasts is not None and not self.lasts > 0:
            raise BadInput("a fault must last longer than zero")
        if self.kind == "swap" and self.other in (None, self.tag):
            raise BadInput(f"'swap' needs a second tag; say with which {tag.name} is swapped")
        if self.kind != "swap" and self.other is not None:
            raise BadInput(f"only 'swap' has a second tag; remove 'with' from {self.kind!r}")
        if self.every is not None and self.kind != "wander":
            raise BadInput(f"only 'wander' has 'every'; remove it from {self.kind!r}")
        if self.every is not None and not 1 <= self.every < math.inf:
            raise BadInput("a wander must turn no more often than every second")
        if self.kind not in SIZED:
            if self.size is not None:
                raise BadInput(f"{self.kind!r} has no size; remove it")
            return 0.0
        if self.size is None and tag.range and self.kind in DEFAULT_SHARE:
            return DEFAULT_SHARE[self.kind] * (tag.range[1] - tag.range[0])
        if self.size is None or not math.isfinite(self.size):
            raise BadInput(f"give the {self.kind} on {tag.name} a finite size")
        return self.size

    def acts_on_plant(self, tag: TagInfo) -> bool:
        is_setpoint = tag.folder[0] == "Loops" and tag.name.endswith(".SP")
        return self.kind == "wander" or (self.kind == "reversed" and is_setpoint)


@dataclass(slots=True)
class _InForce:
    amount: float
    first_value: Value
    since: float
    until: float
    one_sample: bool
    other: str
    shows: bool


class Faults:
    """`true_value` reads a tag as it would be without any fault."""

    def __init__(self, true_value: Callable[[str], Value]) -> None:
        self._true_value = true_value
        self.by_tag: dict[str, dict[str, _InForce]] = {}

    def __str__(self) -> str:
        return ",".join(f"{tag}:{kind}" for tag, kinds in self.by_tag.items() for kind in kinds)

    def start(self, fault: Fault, tag: TagInfo, time: float) -> None:
        amount, until = fault.amount(tag), time + (fault.lasts or math.inf)
        one_sample = fault.kind == "spike" and fault.lasts is None
        shows = not fault.acts_on_plant(tag)
        pairs = {tag.name: ""}
        if fault.other:
            pairs = {tag.name: fault.other, fault.other: tag.name}
            self._end(lambda _, old: old.other in pairs)
        for name, other in pairs.items():
            value = self._true_value(name)
            started = _InForce(amount, value, time, until, one_sample, other, shows)
            kinds = self.by_tag.get(name, {}) | {fault.kind: started}
            self.by_tag[name] = {kind: kinds[kind] for kind in KINDS if kind in kinds}

    def clear(self, tag: str | None) -> None:
        self._end(lambda name, fault: tag in (None, name, fault.other))

    def expire(self, time: float) -> None:
        if self.by_tag:
            self._end(lambda _, fault: time >= fault.until)

    def _end(self, ends: Callable[[str, _InForce], bool]) -> None:
        for tag, kinds in list(self.by_tag.items()):
            self.by_tag[tag] = {kind: one for kind, one in kinds.items() if not ends(tag, one)}
            if not self.by_tag[tag]:
                del self.by_tag[tag]

    def ignores_writes(self, tag: str) -> bool:
        return "ignore-writes" in self.by_tag.get(tag, ())

    def show(self, tag: str, time: float, seen: bool = True) -> tuple[Value, str]:
        value, status = self._true_value(tag), ""
        for kind, fault in self.by_tag[tag].items():
            if fault.shows:
                value = self._distorted(kind, fault, value, time)
            status = STATUS.get(kind, status)
            if fault.one_sample and seen:
                # It waits to be seen, so a slow reader cannot miss it, and ends with that step.
                fault.until = -math.inf
        return value, status

    def _distorted(self, kind: str, fault: _InForce, value: Value, time: float) -> Value:
        match kind:
            case "swap":
                return self._true_value(fault.other)
            case "frozen":
                return fault.first_value
            case "reversed":
                return 2 * float(fault.first_value) - float(value)
            case "scale":
                return fault.amount * float(value)
            case "bias" | "spike":
                return float(value) + fault.amount
            case "drift":
                return float(value) + fault.amount * (time - fault.since) / HOUR
            case "nan":
                return math.nan
        return value
