"""What can go wrong with a simulated plant, by name, as entries for its schedule."""

import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from itertools import product
from operator import truediv
from typing import NamedTuple

from selfopt.errors import BadInput
from selfopt.files.quantities import parse_duration
from selfopt.files.schema import suggestion
from selfopt.host.setup import Setup
from selfopt.simulation.closed_loop import tag_name
from selfopt_sim.dcs import Dcs
from selfopt_sim.runfile import Entry, RunFile

QUIET, SCHEDULE = "quiet", "schedule"
MOST_CASES = 5000
# Shares of the run: when an upset begins, and how long an operator takes to ramp a setpoint.
START_SHARE = RAMP_SHARE = 0.05
# Shares of the way from a disturbance's first value to the end of its range.
STEP_SHARE, WANDER_SHARE = 0.5, 0.25
# In units of the sensor's stated error. A drift's is per hour.
SIGMAS = {"bias": 25.0, "drift": 0.2}
WRONG_UNIT = 3.6  # as t/h in place of kg/s
# Stands in for an error that no design states, as a share of the instrument's range.
USUAL_ERROR = 0.002
_PART = re.compile(r"(?P<name>[^=@]+?)\s*(?:=\s*(?P<value>[^@]+?)\s*)?(?:@(?P<at>.*))?", re.DOTALL)


@dataclass(frozen=True)
class Case:
    name: str
    schedule: tuple[Entry, ...]
    # The entries that matter also with no agent. Cases that share them share those runs.
    without_agent: tuple[Entry, ...]


class _Upset(NamedTuple):
    # Given the value after "=", if any, gives the keys of one schedule entry.
    keys: Callable[[str | None], dict[str, object]]
    # Whether it is among the cases that are run unless others are named.
    usual: bool
    only_through_agent: bool = False


class Catalogue:
    """Every upset of one plant under one agent. `dcs` is that plant at its start."""

    def __init__(self, plan: RunFile, setup: Setup, dcs: Dcs) -> None:
        self._plan, self._setup, self._dcs = plan, setup, dcs
        # Entries at time zero set the plant up, and so belong to every case.
        self._set_up = tuple(entry for entry in plan.schedule if entry.at == 0)
        self._later = tuple(entry for entry in plan.schedule if entry.at > 0)
        self._moved = {
            name: tag_name(tag.node).rpartition(".")[0]
            for name, tag in setup.file.setpoints.items()
        }
        self._upsets = dict((*self._disturbances(), *self._sensor_faults(), *self._loop_faults()))
        self._usual = [QUIET, *[SCHEDULE] * bool(self._later)]
        self._usual += [name for name, upset in self._upsets.items() if upset.usual]

    def cases(self, patterns: Sequence[str] = (), added: Sequence[str] = ()) -> list[Case]:
        """Those that the patterns name, or the usual ones; each with the `added` upsets too."""
        found: dict[frozenset[str], Case] = {}
        for parts in [self._expanded(pattern) for pattern in patterns] or [[self._usual]]:
            parts += [names for text in added for names in self._expanded(text)]
            if len(found) + math.prod(map(len, parts)) > MOST_CASES:
                raise BadInput(f"that is more than {MOST_CASES} cases; name fewer")
            for combination in product(*parts):
                names = [name for name in dict.fromkeys(combination) if name != QUIET] or [QUIET]
                found.setdefault(frozenset(names), self._case(names))
        return list(found.values())

    def _expanded(self, pattern: str) -> list[list[str]]:
        """For each part between plus signs, the upsets that it names."""
        if pattern in self._upsets:
            return [[pattern]]
        parts = []
        for part in map(str.strip, re.split(r"(?<!\d[eE])\+", pattern)):
            name, known = _split(part)[0], [QUIET, SCHEDULE, *self._upsets]
            names = [name] if name in known else [x for x in self._usual if fnmatchcase(x, name)]
            if not names:
                raise BadInput(f"there is no case {name!r}: {suggestion(name, known)}")
            parts.append([one + part[len(name) :] for one in names])
        return parts

    def _case(self, parts: list[str]) -> Case:
        schedule, without_agent = list(self._set_up), list(self._set_up)
        for part in parts:
            name, value, at = (part, None, None) if part in self._upsets else _split(part)
            try:
                if name in (QUIET, SCHEDULE):
                    _takes_none(value or at, "neither a value nor a time")
                    entries, matters = self._later * (name == SCHEDULE), True
                else:
                    upset = self._upsets[name]
                    entry = Entry.model_validate({"at": self._start(at), **upset.keys(value)})
                    entries, matters = (entry,), not upset.only_through_agent
            except ValueError as error:
                raise BadInput(f"the case {part}: {error}") from error
            schedule += entries
            without_agent += entries * matters
        return Case("+".join(parts), tuple(schedule), tuple(without_agent))

    def _start(self, at: str | None) -> str:
        if at is not None and parse_duration(at) >= self._plan.duration:
            raise ValueError(f"the run is over by {at}; start it earlier, or give more --hours")
        return at or f"{START_SHARE * self._plan.duration}s"

    def _disturbances(self) -> Iterator[tuple[str, _Upset]]:
        plant, read = self._dcs.plant, set(map(tag_name, self._setup.reads))
        for cause in plant.disturbances:
            if cause.switch:
                flip = {"set": cause.name, "to": not plant.get(cause.name)}
                yield cause.name, _Upset(partial(_as_given, flip), True)
            else:
                # A price that the agent does not read changes nothing that it can see.
                usual = not cause.price or cause.name in read
                yield from self._changes(cause.name, cause.low, cause.high, 0.0, usual)
        # The setpoints that the schedule changes are known to change in practice.
        scheduled = {entry.set.removesuffix(".SP") for entry in self._later if entry.set}
        for loop in plant.loops:
            fields = [f"{loop.name}.{field}" for field in ("Remote", "Low", "High")]
            remote, low, high = (float(value) for value, _ in self._dcs.read(fields))
            if not remote:
                ramp = RAMP_SHARE * self._plan.duration
                yield from self._changes(loop.name, low, high, ramp, loop.name in scheduled)

    def _changes(
        self, name: str, low: float, high: float, over: float, usual: bool
    ) -> Iterator[tuple[str, _Upset]]:
        first = self._dcs.plant.get(name)

        def change(default: float | None, value: str | None) -> dict[str, object]:
            return {"set": name, "to": _number(value, default), "over": f"{over}s"}

        def wander(value: str | None) -> dict[str, object]:
            size = _number(value, WANDER_SHARE * (high - low) / 2)
            return {"fault": "wander", "tag": name, "size": size, "every": f"{self._loop_time}s"}

        yield name, _Upset(partial(change, None), False)
        for way, end in (("up", high), ("down", low)):
            if abs(end - first) > 1e-6 * (high - low):
                to = first + STEP_SHARE * (end - first)
                yield f"{name}:{way}", _Upset(partial(change, to), usual)
        yield f"{name}:wander", _Upset(wander, usual)

    @property
    def _loop_time(self) -> float:
        """A wander does most harm at about the agent's own speed, so that is its pace."""
        design, period = self._setup.design, self._setup.file.cycle.period
        seconds = self._plan.duration / 50
        if design:
            seconds = min(seconds, *map(truediv, design.ti_seconds, design.kc))
        return max(round(seconds / period), 4) * period

    def _sensor_faults(self) -> Iterator[tuple[str, _Upset]]:
        tags = {
            name: tag
            for name, sensor in self._setup.file.measurements.items()
            if (tag := self._dcs.tags[tag_name(sensor.node)]).data_type == "Double"
        }
        in_use = [name for name in self._setup.needed_measurements if name in tags]

        def sized(kind: str, name: str, value: str | None) -> dict[str, object]:
            size = _number(value, SIGMAS.get(kind, WRONG_UNIT))
            size *= self.error_of(name) if kind in SIGMAS else 1.0
            return {"fault": kind, "tag": tags[name].name, "size": size}

        def swap(name: str, default: str, value: str | None) -> dict[str, object]:
            if value is not None and value not in tags:
                raise ValueError(f"there is no measurement {value!r}: {suggestion(value, tags)}")
            return {"fault": "swap", "tag": tags[name].name, "with": tags[value or default].name}

        for name, tag in tags.items():
            upset = partial(_Upset, usual=name in in_use, only_through_agent=True)
            for kind in ("bad", "frozen", "reversed"):
                yield f"{name}:{kind}", upset(partial(_as_given, {"fault": kind, "tag": tag.name}))
            for kind in ("bias", "drift", "scale"):
                yield f"{name}:{kind}", upset(partial(sized, kind, name))
            # A tag is most easily mistaken for the next one with the same unit.
            place = in_use.index(name) if name in in_use else 0
            others = [x for x in (*in_use[place:], *in_use[:place], *tags) if tags[x] != tag]
            if others := [x for x in others if tags[x].unit == tag.unit] or others:
                yield f"{name}:swap", upset(partial(swap, name, others[0]))

    def error_of(self, sensor: str) -> float:
        """The sensor's stated error, σ, in its own unit."""
        name = tag_name(self._setup.file.measurements[sensor].node)
        design, size = self._setup.design, abs(float(self._dcs.read([name])[0][0]))
        if design and design.supervision and (known := design.supervision.measurements.get(sensor)):
            return max(known.error, known.relative_error * size)
        low, high = self._dcs.tags[name].range or (-(size or 1.0), size or 1.0)
        return USUAL_ERROR * (high - low)

    def _loop_faults(self) -> Iterator[tuple[str, _Upset]]:
        for name in self._setup.controller.law.inputs:
            if (setpoint := f"{self._moved[name]}.SP") in self._dcs.tags:
                keys = partial(_as_given, {"fault": "reversed", "tag": setpoint})
                yield f"{name}:reversed-gain", _Upset(keys, True, only_through_agent=True)


def _split(part: str) -> tuple[str, str | None, str | None]:
    if not (found := _PART.fullmatch(part)):
        raise BadInput(f"{part!r} is not a case; write NAME, NAME=VALUE or NAME@TIME")
    return found["name"], found["value"], found["at"]


def _takes_none(given: str | None, what: str = "no value") -> None:
    if given is not None:
        raise ValueError(f"it takes {what}")


def _as_given(keys: dict[str, object], value: str | None) -> dict[str, object]:
    _takes_none(value)
    return keys


def _number(text: str | None, default: float | None) -> float:
    if text is None:
        if default is None:
            raise ValueError("add :up, :down, :wander or =VALUE")
        return default
    try:
        if abs(number := float(text)) < 1e100:
            return number
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a number")


def as_toml(entry: Entry) -> str:
    """The entry as a run file's `schedule` would hold it."""
    cells = []
    for key, value in entry.model_dump(by_alias=True, exclude_defaults=True).items():
        if key in ("at", "over", "for", "every"):
            value = f"{value / 3600:.10g}h"
        elif isinstance(value, float):
            value = float(f"{value:.12g}")
        cells.append(f"{key} = {json.dumps(value, ensure_ascii=False)}")
    return "{ " + ", ".join(cells) + " }"
