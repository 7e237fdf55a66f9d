"""Deciding which measurements can be trusted, and filtering them."""

import math
from collections.abc import Container, Mapping
from typing import NamedTuple

from selfopt.control.law import Implausible
from selfopt.control.reading import PINNED, Reading
from selfopt.control.settings import MISSED_UPDATES, MeasurementSettings
from selfopt.core.notices import Notice
from selfopt.files.quantities import format_duration

# A jump that lasts for this many results in a row is a real change, not a spike.
SPIKE_RESULTS = 3
# The code of a fault that doubts the number, as against the server's word that there is none.
IMPLAUSIBLE = "implausible"
_BEYOND_SCALE = ("UncertainEngineeringUnitsExceeded", "BadOutOfRange")


class Track(NamedTuple):
    """What the opt-in checks remember of one measurement. Times are the agent's own."""

    value: float
    value_changed: float
    stamp: float | None
    stamp_changed: float | None  # None until the timestamp has been seen to move
    accepted: float  # the last value that was no spike
    jumps: int
    filtered: float | None
    seen: float
    node: str  # a reload may give the measurement another


class Screened(NamedTuple):
    values: dict[str, float]
    faults: dict[str, str]
    tracks: dict[str, Track]


def usable(reading: Reading) -> float | None:
    return None if reading.fault or not math.isfinite(reading.value) else reading.value


def why_unusable(reading: Reading) -> str:
    return reading.fault or "not a finite number"


class Sensors:
    def __init__(
        self, measurements: Mapping[str, MeasurementSettings], limited: Container[str] = ()
    ) -> None:
        """`limited` are the measurements that a guard or a constraint may watch."""
        # Unpacked once: this loop runs for every tag in every cycle.
        self._checks = [
            (name, tag.node, *(tag.range or (-math.inf, math.inf)), tag.needs_memory and tag)
            for name, tag in measurements.items()
        ]
        self._nodes = {name: tag.node for name, tag in measurements.items()}
        self._limited = [(name, tag.node) for name, tag in measurements.items() if name in limited]
        self._may_be_pinned = {name for name, tag in measurements.items() if tag.accept_pinned}
        self._ranged = [
            (name, tag.node, *tag.range)
            for name, tag in measurements.items()
            if tag.range and name in limited
        ]

    def screen(
        self, tracks: Mapping[str, Track], readings: Mapping[str, Reading], time: float
    ) -> Screened:
        values: dict[str, float] = {}
        faults: dict[str, str] = {}
        tracks = dict(tracks)
        for name, node, low, high, remembered in self._checks:
            value, fault, stamp = readings[node]
            if not fault or (fault in PINNED and name in self._may_be_pinned):
                fault = ""
                if not math.isfinite(value):
                    fault = "not a finite number"
                elif not low <= value <= high:
                    fault = Notice(IMPLAUSIBLE, f"outside its range, {low:g} to {high:g}")
                elif remembered:
                    tracks[name], fault = _follow(remembered, tracks.get(name), value, stamp, time)
                    value = tracks[name].filtered or 0.0
            if fault:
                faults[name] = fault
                if name in tracks:
                    tracks[name] = tracks[name]._replace(filtered=None)
            else:
                values[name] = value
        return Screened(values, faults, tracks)

    def implausible(
        self, readings: Mapping[str, Reading], faults: Mapping[str, str]
    ) -> dict[str, Implausible]:
        """The numbers that were refused, and the readings pinned at an end of their range."""
        found = {}
        for name, node, low, high in self._ranged:
            if name not in faults and not low < (value := readings[node].value) < high:
                found[name] = Implausible(value, 1 if value >= high else -1)
        for name, fault in faults.items():
            reading = readings[self._nodes[name]]
            refused = isinstance(fault, Notice) and fault.code == IMPLAUSIBLE
            if refused or (fault in _BEYOND_SCALE and math.isfinite(reading.value)):
                found[name] = Implausible(reading.value)
        for name, node in self._limited:
            if side := readings[node].pinned:
                found[name] = Implausible(readings[node].value, side)
        return found


def _follow(
    tag: MeasurementSettings, last: Track | None, value: float, stamp: float | None, time: float
) -> tuple[Track, str]:
    if last is None or last.node != tag.node:
        last = Track(value, time, stamp, None, value, 0, None, time, tag.node)
    jumps = _count_jumps(tag, last, value, time)
    filtered = value
    if tag.filter and last.filtered is not None:
        kept = math.exp(-(time - last.seen) / tag.filter)
        filtered = kept * last.filtered + (1 - kept) * value
    track = Track(
        value=value,
        value_changed=last.value_changed if value == last.value else time,
        stamp=stamp,
        stamp_changed=last.stamp_changed if stamp == last.stamp else time,
        accepted=last.accepted if jumps else value,
        jumps=jumps,
        filtered=filtered,
        seen=time,
        node=tag.node,
    )
    if jumps:
        return track, Notice(IMPLAUSIBLE, f"jumped by more than {tag.spike:g}")
    return track, _staleness(tag, track)


def _count_jumps(tag: MeasurementSettings, last: Track, value: float, time: float) -> int:
    """How many results in a row have agreed on a value far from the last accepted one."""
    if tag.spike is None or abs(value - last.accepted) <= tag.spike:
        return 0
    if value == last.value and (tag.updates_every or time == last.seen):
        return last.jumps  # a result that is only read again does not confirm itself
    jumps = last.jumps + 1 if abs(value - last.value) <= tag.spike else 1
    return jumps if jumps < SPIKE_RESULTS else 0


def _staleness(tag: MeasurementSettings, track: Track) -> str:
    unchanged = track.seen - track.value_changed
    if tag.flat_after and unchanged >= tag.flat_after:
        return Notice(IMPLAUSIBLE, f"unchanged for {format_duration(tag.flat_after)}")
    if tag.updates_every and unchanged > MISSED_UPDATES * tag.updates_every:
        return f"missed {MISSED_UPDATES} results"
    if tag.max_age:
        # Only the timestamp's movement counts: a server's clock can be years off.
        if track.stamp is None:
            return "has no timestamp, so its age is unknown"
        if track.stamp_changed is None:
            return "its timestamp has not been seen to move"
        if track.seen - track.stamp_changed > tag.max_age:
            return f"older than {format_duration(tag.max_age)}"
    return ""
