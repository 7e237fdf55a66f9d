"""Injected faults. They change what clients see and do; the plant's own loops are unharmed."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from selfopt_sim.errors import BadInput
from selfopt_sim.tags import TagInfo, Value
from selfopt_sim.text import unknown

# In the order in which several on one tag are applied.
Kind = Literal["frozen", "bias", "spike", "nan", "uncertain", "bad", "ignore-writes"]
KINDS: tuple[str, ...] = get_args(Kind)
# The size when none is given, as a share of the tag's range.
DEFAULT_SHARE = {"bias": 0.05, "spike": 0.25}
STATUS = {"uncertain": "UncertainSensorNotAccurate", "bad": "BadSensorFailure"}


@dataclass(frozen=True, slots=True)
class Fault:
    kind: str
    tag: str
    size: float | None = None
    # Plant seconds. Without it a spike lasts for one sample and any other fault until cleared.
    lasts: float | None = None

    def offset(self, tag: TagInfo) -> float:
        """What it adds to the value. Raises `BadInput` if the fault does not suit the tag."""
        if self.kind not in KINDS:
            raise unknown("fault", self.kind, KINDS)
        if self.kind in ("nan", "bias", "spike") and tag.data_type != "Double":
            raise BadInput(f"{self.kind!r} needs a Double tag, and {tag.name} is a {tag.data_type}")
        if self.kind == "ignore-writes" and not tag.writable:
            raise BadInput(f"'ignore-writes' needs a writable tag, and {tag.name} is read-only")
        if self.lasts is not None and not self.lasts > 0:
            raise BadInput("a fault must last longer than zero")
        if self.kind not in DEFAULT_SHARE:
            if self.size is not None:
                raise BadInput(f"only 'bias' and 'spike' have a size; remove it from {self.kind!r}")
            return 0.0
        if self.size is None and tag.range:
            return DEFAULT_SHARE[self.kind] * (tag.range[1] - tag.range[0])
        if self.size is None or not math.isfinite(self.size):
            raise BadInput(f"give the {self.kind} on {tag.name} a finite size")
        return self.size


@dataclass(slots=True)
class _InForce:
    offset: float
    first_value: Value
    until: float
    one_sample: bool


class Faults:
    def __init__(self) -> None:
        self._by_tag: dict[str, dict[str, _InForce]] = {}

    def __contains__(self, tag: str) -> bool:
        return tag in self._by_tag

    def __str__(self) -> str:
        return ",".join(f"{tag}:{kind}" for tag, kinds in self._by_tag.items() for kind in kinds)

    def start(self, fault: Fault, tag: TagInfo, value: Value, time: float) -> None:
        one_sample = fault.kind == "spike" and fault.lasts is None
        started = _InForce(fault.offset(tag), value, time + (fault.lasts or math.inf), one_sample)
        kinds = self._by_tag.get(tag.name, {}) | {fault.kind: started}
        self._by_tag[tag.name] = {kind: kinds[kind] for kind in KINDS if kind in kinds}

    def clear(self, tag: str | None) -> None:
        self._by_tag = {
            name: kinds for name, kinds in self._by_tag.items() if tag not in (None, name)
        }

    def expire(self, time: float) -> None:
        for tag, kinds in list(self._by_tag.items()):
            self._by_tag[tag] = {kind: fault for kind, fault in kinds.items() if time < fault.until}
            if not self._by_tag[tag]:
                del self._by_tag[tag]

    def ignores_writes(self, tag: str) -> bool:
        return "ignore-writes" in self._by_tag.get(tag, ())

    def show(self, tag: str, value: Value) -> tuple[Value, str]:
        status = ""
        for kind, fault in self._by_tag[tag].items():
            if kind == "frozen":
                value = fault.first_value
            elif kind == "nan":
                value = math.nan
            elif fault.offset:
                value = float(value) + fault.offset
            status = STATUS.get(kind, status)
            if fault.one_sample:
                # It waits to be seen, so a slow reader cannot miss it, and ends with that step.
                fault.until = -math.inf
        return value, status
