"""The agent's side of the handshake: the beat, the active flag, and signs of a dead DCS."""

from collections.abc import Mapping
from typing import NamedTuple

from selfopt.control.modes import Mode, ModeState
from selfopt.control.number_types import next_beat
from selfopt.control.reading import NOT_A_FLAG, Reading
from selfopt.control.sensors import usable, why_unusable
from selfopt.control.settings import StepSettings
from selfopt.core.notices import NO_NOTICE, Notice


class HandshakeMemory(NamedTuple):
    # What the last cycle wrote, and how many times in a row that has not arrived.
    beat: float | None = None
    active: bool | None = None
    misses: int = 0
    scan: float | None = None
    scan_moved: float = 0.0


def listen(
    settings: StepSettings, last: HandshakeMemory, readings: Mapping[str, Reading], time: float
) -> tuple[HandshakeMemory, Notice]:
    """Read back the handshake. The text says why the DCS cannot be relied on, if so."""
    tags = settings.handshake
    lost_beat = last.beat is not None and usable(readings[tags.heartbeat]) != last.beat
    lost_active = False
    if tags.active and last.active is not None:
        shown = usable(readings[tags.active])
        lost_active = shown is None or bool(shown) != last.active
    misses = last.misses + 1 if lost_beat or lost_active else 0
    scan = usable(readings[tags.scan_counter]) if tags.scan_counter else None
    memory = HandshakeMemory(
        None, None, misses, scan, min(last.scan_moved, time) if scan == last.scan else time
    )
    why = ""
    if misses >= settings.control.missed_writes:
        why = f"writes to the {'heartbeat' if lost_beat else 'active'} tag have no effect"
    elif tags.scan_counter and time - memory.scan_moved >= settings.scan_timeout:
        why = "the scan counter has stopped, so the values may be frozen"
    for key in ("scan_counter", "advisory", "active", "heartbeat"):
        if (node := getattr(tags, key)) and usable(readings[node]) is None:
            why = f"the {key} tag is bad ({why_unusable(readings[node])})"
    if readings[tags.enable].fault == NOT_A_FLAG:
        why = f"the enable tag is bad ({NOT_A_FLAG})"
    return memory, Notice("handshake", why) if why else NO_NOTICE


def is_set(node: str | None, readings: Mapping[str, Reading]) -> bool:
    return node is not None and usable(readings[node]) == 1


def answer(
    settings: StepSettings,
    modes: ModeState,
    heard: HandshakeMemory,
    readings: Mapping[str, Reading],
    data_types: Mapping[str, str],
) -> tuple[bool | None, float | None]:
    """What to write to `active` and to the heartbeat; None for no write."""
    tags = settings.handshake
    active = None
    shared = tags.active is not None and readings[tags.active].fault == NOT_A_FLAG
    if tags.active and not shared:  # a word of which others have bits is never written
        shown = usable(readings[tags.active])
        if modes.has_loops:
            active = None if shown else True
        # While the agent waits to start, a falling flag would only cost the operator the enable.
        elif shown != 0 and (modes.mode is Mode.SHED or not usable(readings[tags.enable])):
            active = False
    # Silence is the only way to shed without an active tag, or with one that will not clear.
    stuck = shared or (active is False and heard.misses >= settings.control.missed_writes)
    silent = modes.mode is Mode.SHED and not modes.rearmed and (stuck or not tags.active)
    count = usable(readings[tags.heartbeat])
    if silent or count is None:
        return active, None
    return active, next_beat(count, data_types.get(tags.heartbeat, "Double"))
