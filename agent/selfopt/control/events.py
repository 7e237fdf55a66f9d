"""Turning what changed between two cycles into events. An ordinary cycle gives none."""

from collections.abc import Iterator, Mapping

from selfopt.control.law import Event
from selfopt.control.loops import Loop
from selfopt.control.modes import Mode, ModeState
from selfopt.control.supervision.review import KINDS
from selfopt.core.notices import Notice


def mode_events(last: ModeState, now: ModeState) -> Iterator[Event]:
    if (last.mode, last.reason) != (now.mode, now.reason):
        alarm = now.mode in (Mode.DISCONNECTED, Mode.SHED) or now.trouble_since is not None
        remedy = ". To resume, switch enable off and on" if now.mode is Mode.SHED else ""
        yield Event("mode", now.reason.reworded(f"{now.mode}: {now.reason}{remedy}"), alarm)


def sensor_events(last: Mapping[str, str], now: Mapping[str, str]) -> Iterator[Event]:
    for name, fault in now.items():
        if last.get(name) != fault:
            code = fault.code if isinstance(fault, Notice) else "bad_value"
            remedy = f". {KINDS[code].remedy}" if code in KINDS else ""
            yield Event("measurement", Notice(code, f"{name} is bad: {fault}{remedy}", name), True)
    for name in last:
        if name not in now:
            yield Event("measurement", f"{name} is good again")


def loop_events(last: Mapping[str, str], now: Mapping[str, Loop]) -> Iterator[Event]:
    for name, loop in now.items():
        note = loop.blocked or loop.restraint
        if note != last.get(name, ""):
            text = f"{name}: {note or 'free to move again'}"
            yield Event("setpoint", Notice(note.code or "free", text, name), loop.alarm)
