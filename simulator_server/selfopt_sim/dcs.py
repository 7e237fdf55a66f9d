"""The DCS's whole logic, without I/O: the OPC UA server and in-process runs share it."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from selfopt_sim.drives import Drives
from selfopt_sim.errors import BadInput
from selfopt_sim.faults import Fault, Faults
from selfopt_sim.handshake import Handshake
from selfopt_sim.plant import Plant
from selfopt_sim.tags import ACTIVE, ENABLE, HEARTBEAT, TagInfo, Value, describe_tags
from selfopt_sim.text import unknown

# Plant times closer than this are the same instant: sums of periods are not exact.
INSTANT = 1e-6  # s
# An agent sends its setpoints and then its beat, so the first of them arrive just before the
# heartbeat comes alive. They wait this long for it, on the watchdog's clock, and are then dropped.
BEAT_FOLLOWS_WITHIN = 1.0  # s
_HELD_AS: dict[str, Callable[..., Value]] = {
    "Double": float,
    "Boolean": bool,
    "UInt32": int,
    "String": str,
}


@dataclass(frozen=True, slots=True)
class Change:
    """The operator sets a loop, a disturbance or another of their tags, at once or in a ramp."""

    name: str
    to: float | bool
    over: float = 0.0


class Event(NamedTuple):
    time: float
    text: str


@dataclass(slots=True)
class _Block:
    """The DCS's settings for one loop."""

    name: str
    remote: bool
    low: float
    high: float


class Dcs:
    """Loop blocks, handshake, faults and a schedule around a plant.

    `schedule` pairs plant seconds with actions. `watchdog` is in seconds of `clock`, which is
    plant time unless given; None never expires. With `lockstep`, each change of the heartbeat
    advances the plant by that many seconds. `seed` sets the course of a wander.
    """

    def __init__(
        self,
        plant: Plant,
        schedule: Iterable[tuple[float, Change | Fault]] = (),
        watchdog: float | None = None,
        *,
        clock: Callable[[], float] | None = None,
        lockstep: float | None = None,
        seed: int = 0,
    ) -> None:
        self.plant = plant
        self.tags: Mapping[str, TagInfo] = describe_tags(plant)
        # The latest enables, sheds, faults and operator's actions, for a user to read.
        self.events: deque[Event] = deque(maxlen=1000)
        self._clock = clock or self._time
        self._lockstep = lockstep
        self._handshake = Handshake(watchdog or math.inf, self._clock, self._report)
        self._faults = Faults(lambda name: self._readers[name]())
        self._drives = Drives(plant, seed)
        self._blocks = {
            loop.name: _Block(loop.name, loop.remote, loop.low, loop.high) for loop in plant.loops
        }
        self._awaiting_beat: dict[str, tuple[float, float]] = {}  # loop: setpoint, deadline
        self._ramp_ends: dict[str, float] = {}
        self._measured: Mapping[str, float] | None = None
        self._readers: dict[str, Callable[[], Value]] = {}
        self._writers: dict[str, Callable[[float], str | None]] = {}
        # The tags that only hold what was last written to them: the console's, and some switches.
        self._held: dict[str, Value] = {}
        self._connect_tags()
        self._pending = deque(self._checked(schedule))
        self.advance(0.0)

    def read(self, names: Iterable[str], seen: bool = True) -> list[tuple[Value, str]]:
        """Each value with its status: "" for Good, or the name of an OPC UA status.

        A spike lasts until it has been `seen`, which the historian's sampling does not count as.
        """
        self._handshake.check()
        results: list[tuple[Value, str]] = []
        readers, faulty = self._readers, self._faults.by_tag
        for name in names:
            if name in faulty:
                results.append(self._faults.show(name, self.plant.time, seen))
            elif name in readers:
                results.append((readers[name](), ""))
            else:
                results.append((math.nan, "BadNodeIdUnknown"))
        return results

    def write(self, name: str, value: Value) -> str:
        """A client's write. Gives "" for Good, or the name of an OPC UA status."""
        self._handshake.check()
        if (tag := self.tags.get(name)) is None:
            return "BadNodeIdUnknown"
        if not tag.writable:
            return "BadNotWritable"
        if (status := tag.refusal(value)) or self._faults.ignores_writes(name):
            return status
        return self._store(tag, value)

    def advance(self, seconds: float) -> None:
        """Run the plant, stopping only for each scheduled action, also one due at the very end."""
        if not 0 <= seconds < math.inf:
            raise ValueError(f"cannot advance by {seconds} s")
        end = self.plant.time + seconds
        while (at := self._next_stop()) <= end + INSTANT:
            self._run(min(at, end) - self.plant.time)
            seconds = end - self.plant.time
            if at == self._drives.due:
                self._drives.update()
                self._measured = None
                continue
            try:
                self.apply(self._pending.popleft()[1])
            except BadInput as refusal:
                self._report(f"scheduled action refused: {refusal}")
        self._run(seconds)

    def _next_stop(self) -> float:
        return min(self._pending[0][0] if self._pending else math.inf, self._drives.due)

    def apply(self, action: Change | Fault) -> None:
        """Play the operator, or start a fault. Raises `BadInput` with the reason for a refusal."""
        self._handshake.check()
        tag = self._target(action)
        if isinstance(action, Fault):
            self._start_fault(action, tag)
            return
        loop, _, field = tag.name.rpartition(".")
        block, to = self._blocks.get(loop), float(action.to)
        if block and field == "SP":
            status = self._write_setpoint(block, to, action.over)
        elif tag.folder == ("Disturbances",):
            status = self._write_disturbance(tag, to, action.over)
        else:
            status = self._store(tag, to)
        if status == "BadInvalidState":
            raise BadInput(f"{loop} follows the agent; set {loop}.Remote to false first")
        if status and block:
            raise _outside_limits(tag.name, to, block.low, block.high)
        if tag.name != ENABLE:
            self._report(f"{tag.name} {'ramps' if action.over else 'set'} to {action.to}")

    def _start_fault(self, fault: Fault, tag: TagInfo) -> None:
        if fault.acts_on_plant(tag):
            assert tag.range is not None
            name = tag.name.removesuffix(".SP")
            if fault.kind == "wander" and name in self._blocks and self._blocks[name].remote:
                raise BadInput(f"{name} is in remote; set {name}.Remote to false first")
            self._drives.start(fault, name, fault.amount(tag), tag.range)
            self._measured = None
        self._faults.start(fault, tag, self.plant.time)
        other = f" and {fault.other}" if fault.other else ""
        self._report(f"fault {fault.kind} on {tag.name}{other}")

    def clear_faults(self, tag: str | None = None) -> None:
        tag = None if tag is None else self._tag(tag).name
        self._faults.clear(tag)
        self._drives.clear(tag and tag.removesuffix(".SP"))
        self._measured = None
        self._report(f"faults cleared on {tag or 'all tags'}")

    def _tag(self, name: str) -> TagInfo:
        """A loop's name stands for its setpoint, unless a measurement has that name too."""
        if tag := self.tags.get(name) or self.tags.get(f"{name}.SP"):
            return tag
        raise unknown("tag", name, self.tags)

    def _faulty_tag(self, fault: Fault) -> TagInfo:
        wandering_loop = fault.kind == "wander" and fault.tag in self._blocks
        tag = self._tag(f"{fault.tag}.SP" if wandering_loop else fault.tag)
        fault.amount(tag)
        if fault.other is not None:
            if fault.other not in self.tags:
                raise unknown("tag", fault.other, self.tags)
            fault.amount(self.tags[fault.other])
        settable = tag.folder == ("Disturbances",) or tag.name.removesuffix(".SP") in self._blocks
        if fault.kind == "wander" and not settable:
            raise BadInput(f"only a disturbance or a loop can wander, and {tag.name} is neither")
        return tag

    def _target(self, action: Change | Fault) -> TagInfo:
        """The tag that an action is for, after the checks that do not depend on the moment."""
        if isinstance(action, Fault):
            return self._faulty_tag(action)
        tag = self.tags.get(f"{action.name}.SP" if action.name in self._blocks else action.name)
        if tag is None:
            operators = [name for name, tag in self.tags.items() if tag.writer == "operator"]
            raise unknown("loop, disturbance or tag", action.name, [*self._blocks, *operators])
        if tag.writer != "operator":
            owner = "the agent's to write" if tag.writer else "read-only"
            raise BadInput(f"{tag.name} is {owner}; set a loop, a disturbance or an operator's tag")
        if tag.refusal(action.to):
            wanted = "true or false" if tag.data_type == "Boolean" else "a finite number"
            if tag.range and tag.data_type == "Double":
                wanted += " from {:g} to {:g}".format(*tag.range)
            raise BadInput(f"{tag.name} takes {wanted}, not {action.to!r}")
        level = tag.range if tag.folder == ("Disturbances",) else None
        if level and not level[0] <= action.to <= level[1]:
            raise _outside_limits(tag.name, action.to, *level)
        if not 0 <= action.over < math.inf:
            raise BadInput(f"a ramp cannot last {action.over} s")
        if action.over and not (level or tag.name.endswith(".SP")):
            raise BadInput(f"{tag.name} cannot be ramped; remove 'over'")
        return tag

    def _checked(
        self, schedule: Iterable[tuple[float, Change | Fault]]
    ) -> list[tuple[float, Change | Fault]]:
        """In order of time. A setpoint must lie within the limits that the schedule leaves it."""
        entries = sorted(enumerate(schedule), key=lambda entry: entry[1][0])
        limits = {name: {"Low": b.low, "High": b.high} for name, b in self._blocks.items()}
        for index, (_, action) in entries:
            try:
                loop, _, field = self._target(action).name.rpartition(".")
                if isinstance(action, Change) and loop in limits and field in ("SP", "Low", "High"):
                    low, high = limits[loop].values()
                    if (field != "Low" and action.to < low) or (
                        field != "High" and action.to > high
                    ):
                        raise _outside_limits(action.name, action.to, low, high)
                    if field != "SP":
                        limits[loop][field] = action.to
            except BadInput as error:
                raise BadInput(f"schedule[{index}]: {error}") from None
        return [entry for _, entry in entries]

    def _run(self, seconds: float) -> None:
        if seconds <= INSTANT / 1000:
            return
        tripped = self.plant.tripped
        self.plant.advance(seconds)
        self._measured = None
        self._faults.expire(self.plant.time + INSTANT)
        if self.plant.tripped and not tripped:
            self._report("the plant has tripped")

    def _connect_tags(self) -> None:
        plant, handshake = self.plant, self._handshake
        self._readers |= {
            "Time": self._time,
            "Cost": lambda: float(plant.cost),
            "TotalCost": lambda: float(plant.total_cost),
            "Tripped": lambda: bool(plant.tripped),
            "LimitsPassed": lambda: ",".join(plant.limits_passed),
            "Faults": lambda: str(self._faults),
            ENABLE: lambda: handshake.enable,
            HEARTBEAT: lambda: handshake.heartbeat,
            ACTIVE: lambda: handshake.active,
            "Agent.Status": lambda: _word(handshake.enable, handshake.alive, handshake.active),
        }
        self._writers |= {
            ENABLE: self._write_enable,
            HEARTBEAT: self._write_heartbeat,
            ACTIVE: lambda value: handshake.set_active(bool(value)),
        }
        for measurement in plant.measurements:
            self._readers[measurement.name] = partial(self._measurement, measurement.name)
        for cause in plant.disturbances:
            self._readers[cause.name] = partial(self._disturbance, cause.name, cause.switch)
            self._writers[cause.name] = partial(self._write_disturbance, self.tags[cause.name])
        for block in self._blocks.values():
            self._connect_loop(block)
        for name, tag in self.tags.items():
            if name not in self._readers:
                self._held[name] = tag.folder == ("InService",) or _HELD_AS[tag.data_type]()
                self._readers[name] = partial(self._held.__getitem__, name)

    def _store(self, tag: TagInfo, value: Value) -> str:
        if tag.name not in self._held:
            return self._writers[tag.name](float(value)) or ""
        self._held[tag.name] = _HELD_AS[tag.data_type](value)
        return ""

    def _connect_loop(self, block: _Block) -> None:
        plant, name = self.plant, block.name
        self._readers |= {
            f"{name}.PV": lambda: float(plant.pv(name)),
            # A remote setpoint is put in force as it is written, or else tracks: the two are equal.
            f"{name}.SP": partial(self._drives.get, name),
            f"{name}.RemoteSP": partial(self._drives.get, name),
            f"{name}.Remote": lambda: block.remote,
            f"{name}.Low": lambda: float(block.low),
            f"{name}.High": lambda: float(block.high),
            f"{name}.Mode": lambda: 2 if block.remote else 8,  # as Foundation Fieldbus numbers them
            f"{name}.ModeText": lambda: "RCAS" if block.remote else "AUTO",
            f"{name}.Status": lambda: _word(
                block.remote, self._wound_up(name, True), self._wound_up(name, False)
            ),
            f"{name}.WindupLow": partial(self._wound_up, name, False),
            f"{name}.WindupHigh": partial(self._wound_up, name, True),
        }
        self._writers |= {
            f"{name}.SP": partial(self._write_setpoint, block),
            f"{name}.RemoteSP": partial(self._write_remote_setpoint, block),
            f"{name}.Remote": partial(self._write_remote, block),
            f"{name}.Low": lambda low: self._write_limits(block, low, block.high),
            f"{name}.High": lambda high: self._write_limits(block, block.low, high),
        }

    def _wound_up(self, loop: str, high: bool) -> bool:
        return bool(self.plant.windup(loop)[high != self._drives.is_reversed(loop)])

    def _time(self) -> float:
        return round(float(self.plant.time), 6)

    def _measurement(self, name: str) -> float:
        if self._measured is None:
            self._measured = self.plant.values()
        return float(self._measured[name])

    def _disturbance(self, name: str, switch: bool) -> Value:
        return bool(self.plant.get(name)) if switch else float(self.plant.get(name))

    def _write_enable(self, value: float) -> None:
        if bool(value) != self._handshake.enable:
            self._awaiting_beat.clear()
        self._handshake.set_enable(bool(value))
        self._stop_ramps_of_followers()

    def _write_heartbeat(self, value: float) -> None:
        if int(value) == self._handshake.heartbeat:
            return
        self._handshake.heartbeat = int(value)
        self._handshake.restart_timer()
        self._stop_ramps_of_followers()
        while self._awaiting_beat:
            name, (setpoint, deadline) = self._awaiting_beat.popitem()
            if self._clock() < deadline:
                self._write_remote_setpoint(self._blocks[name], setpoint)
        if self._lockstep:
            # The agent is waiting for this step, so the time that it takes is not held against it.
            with self._handshake.paused():
                self.advance(self._lockstep)

    def _write_remote(self, block: _Block, value: float) -> None:
        block.remote = bool(value)
        self._awaiting_beat.pop(block.name, None)
        self._stop_ramps_of_followers()

    def _write_limits(self, block: _Block, low: float, high: float) -> str | None:
        if low > high:
            return "BadOutOfRange"
        block.low, block.high = low, high
        return None

    def _write_setpoint(self, block: _Block, value: float, over: float = 0.0) -> str | None:
        if self._follows(block):
            return "BadInvalidState"
        if not self._allows(block, value):
            return "BadOutOfRange"
        self._awaiting_beat.pop(block.name, None)
        if over:
            self._ramp_ends[block.name] = self.plant.time + over
        self._set(block.name, value, over)
        return None

    def _write_remote_setpoint(self, block: _Block, value: float) -> str | None:
        if not self._allows(block, value):
            return "BadOutOfRange"
        if self._follows(block):
            self._set(block.name, value)
        elif block.remote and self._handshake.enable:
            self._awaiting_beat[block.name] = (value, self._clock() + BEAT_FOLLOWS_WITHIN)
        return None

    def _write_disturbance(self, tag: TagInfo, value: float, over: float = 0.0) -> str | None:
        if tag.range and not tag.range[0] <= value <= tag.range[1]:
            return "BadOutOfRange"
        self._set(tag.name, value, over)
        return None

    def _follows(self, block: _Block) -> bool:
        return block.remote and self._handshake.in_control

    def _allows(self, block: _Block, setpoint: float) -> bool:
        """Within the limits, or on the way back to limits that were narrowed past the setpoint."""
        in_force = self._drives.get(block.name)
        return min(block.low, in_force) <= setpoint <= max(block.high, in_force)

    def _stop_ramps_of_followers(self) -> None:
        for name in [name for name in self._ramp_ends if self._follows(self._blocks[name])]:
            if self._ramp_ends.pop(name) > self.plant.time:
                self._set(name, self._drives.get(name))

    def _set(self, name: str, value: float, over: float = 0.0) -> None:
        self._drives.set(name, value, over)
        self._measured = None

    def _report(self, text: str) -> None:
        self.events.append(Event(self._time(), text))


def _word(*bits: bool) -> int:
    """Bit 8 is always set, so that an agent file that takes the word for a flag is found out."""
    return 1 << 8 | sum(bool(bit) << place for place, bit in enumerate(bits))


def _outside_limits(name: str, value: float, low: float, high: float) -> BadInput:
    return BadInput(f"{name} cannot be {value:g}: the limits are {low:g} to {high:g}")
