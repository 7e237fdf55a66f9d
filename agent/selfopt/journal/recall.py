"""What a restarted agent takes from its journal."""

from selfopt.control.law import Past
from selfopt.control.modes import Mode
from selfopt.control.reading import Reading
from selfopt.control.sensors import Track
from selfopt.control.step import Controller
from selfopt.control.trial import Block
from selfopt.journal.reader import JournalReader, RecordedCycle

_ABSENT = Reading(float("nan"), "not recorded")


def recall_past(journal: JournalReader, controller: Controller, before: int) -> list[Past]:
    """The cycles ahead of cycle number `before` that the law wants back, oldest first.

    With prices there is at least the last one, in case a price is bad at the start.
    """
    recent: list[RecordedCycle] = []
    if (wanted := controller.law.recall_seconds) or controller.prices.followed:
        for cycle in journal.cycles_before(before):
            if cycle.packed is None or (recent and cycle.time == recent[-1].time):
                continue
            # Time that runs backwards is another run of a simulator, or another clock.
            if recent and not recent[0].time - wanted <= cycle.time < recent[-1].time:
                break
            recent.append(cycle)

    past = []
    tracks: dict[str, Track] = {}
    nodes = [tag.node for tag in controller.settings.measurements.values()]
    for cycle in reversed(recent):
        recorded = cycle.sample().readings or {}
        readings = controller.flags.apply({**dict.fromkeys(nodes, _ABSENT), **recorded})
        values, _, tracks = controller.sensors.screen(tracks, readings, cycle.time)
        setpoints = cycle.detail.get("setpoints", {})
        values |= cycle.detail.get("prices", {})
        if all(name in setpoints for name in controller.law.inputs):
            acting, solved = cycle.mode == Mode.ACTIVE, cycle.detail.get("solved")
            past.append(Past(cycle.time, values, setpoints, acting, solved))
    return past


def standing_shed(journal: JournalReader) -> str:
    """Why the operator must enable again, if the last run ended in a shed or on the way to one."""
    for cycle in journal.cycles_before(journal.extent()[1] + 1):
        # Without a plant, supervision says nothing: what it found before still stands.
        if (shed_for := cycle.detail.get("shed_for", "")) or cycle.packed is not None:
            return shed_for
    return ""


def standing_trial(journal: JournalReader, before: int) -> Block | None:
    """Where a trial stood ahead of that cycle, or in it if the earlier ones have been trimmed."""
    last = journal.cycle(before - 1) or journal.cycle(before)
    return None if last is None else last.trial
