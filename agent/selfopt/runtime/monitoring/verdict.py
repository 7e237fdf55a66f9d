"""Is the agent in control, and what needs attention? The levels are the page's colours."""

import time
from collections.abc import Iterator
from typing import Literal, NamedTuple

from selfopt.control.loops import Loop, at_limit
from selfopt.control.modes import Mode
from selfopt.control.settings import SetpointSettings
from selfopt.control.supervision.review import KINDS
from selfopt.files.quantities import format_duration
from selfopt.runtime.monitoring.observer import Snapshot
from selfopt.runtime.monitoring.recent import Recent

Level = Literal["calm", "idle", "warning", "alarm"]
CERTIFICATE_NOTICE_DAYS = 30
NAMES_LISTED = 4


class Note(NamedTuple):
    level: Level
    text: str


class Verdict(NamedTuple):
    level: Level
    headline: str
    reason: str
    advice: str = ""


_BY_MODE: dict[Mode, tuple[Level, str, str]] = {
    Mode.ADVISORY: ("idle", "Advising only", "It moves no setpoint."),
    Mode.TRACKING: ("idle", "Not in control", "It follows the setpoints in force."),
    Mode.HOLDING: ("warning", "Not in control: holding", "It does not optimise until this clears."),
    Mode.SHED: (
        "alarm",
        "Not in control: shed",
        "The DCS has the loops. To resume, mend the cause, then switch enable off and on.",
    ),
}


def judge(seen: Snapshot) -> Verdict:
    decision = seen.status.decision
    if seen.stopped:
        return Verdict("alarm", "Not in control: stuck", seen.stopped, "Restart the agent.")
    if decision.mode is Mode.DISCONNECTED and (
        seen.connected or decision.reason.code == "starting"
    ):
        return Verdict("idle", "Starting", seen.stale)
    if not seen.connected:
        return Verdict("alarm", "Not in control: disconnected", seen.stale)
    if seen.stale:
        return Verdict("alarm", "Not in control: no cycles", seen.stale)
    review = decision.review
    if decision.mode is Mode.ACTIVE:
        doing = decision.proposal.cause or decision.reason
        if review.alarm or review.distrusted:
            return Verdict("warning", "In control, in doubt", doing)
        if any(finding.code == "caution" for finding in review.findings):
            return Verdict("calm", "In control, cautiously", f"{doing}, at {review.pace:.0%} speed")
        return Verdict("calm", "In control", doing)
    if decision.reason.code == "retreat":
        return Verdict("alarm", "Retreating", decision.reason, "The DCS will then have the loops.")
    level, headline, advice = _BY_MODE[decision.mode]
    if level == "idle" and decision.proposal.hold:
        level = "warning"
    return Verdict(level, headline, decision.reason, advice)


def loop_note(tag: SetpointSettings, loop: Loop) -> Note | None:
    if text := loop.blocked or loop.restraint:
        serious = (loop.blocked and loop.alarm) or text.code == "guard_unable"
        return Note("alarm" if serious else "warning", text)
    side = at_limit(tag, loop)
    return Note("warning", f"at its {side} limit") if side else None


def attention(seen: Snapshot, recent: Recent) -> list[Note]:
    """Alarms first."""
    notes = [*_of_the_agent(seen), *(() if seen.stale else _of_the_plant(seen, recent))]
    return sorted(notes, key=lambda note: note.level != "alarm")


def _of_the_agent(seen: Snapshot) -> Iterator[Note]:
    if seen.status.journal_fault:
        yield Note("alarm", seen.status.journal_fault)
    for warning in seen.status.setup.file.plant.warnings:
        yield Note("warning", warning)
    for role, ends in seen.expiries.items():
        days, which = (ends - time.time()) / 86400, role.replace("_", " ")
        if days < 0:
            yield Note("alarm", f"the {which} certificate has expired")
        elif days < CERTIFICATE_NOTICE_DAYS:
            yield Note("warning", f"the {which} certificate expires in {days:.1f} days")


def _of_the_plant(seen: Snapshot, recent: Recent) -> Iterator[Note]:
    decision, tags = seen.status.decision, seen.status.setup.file.setpoints
    if len(decision.faults) > NAMES_LISTED:
        yield Note("warning", f"{len(decision.faults)} measurements are bad")
    else:
        for name, fault in decision.faults.items():
            doubt = decision.review.distrusted.get(name)
            remedy = f". {KINDS[doubt.code].remedy}" if doubt else ""
            yield Note("warning", f"{name} is bad: {fault}{remedy}")
    for finding in decision.review.findings:
        if finding.code != "unsupervised":  # that is said once, among the events
            kind = KINDS[finding.code]
            level: Level = "alarm" if kind.stops else "warning" if kind.alarm else "idle"
            yield Note(level, f"{finding}. {kind.remedy}")
    yield from (Note("warning", quote.fault) for quote in decision.prices.values() if quote.fault)
    if decision.proposal.fallback and not decision.proposal.hold:
        yield Note("warning", f"using the fallback {decision.proposal.fallback}")
    for name, loop in decision.loops.items():
        if name in tags and (note := loop_note(tags[name], loop)):
            yield Note(note.level, f"{name}: {note.text}")
    if block := decision.trial:
        left = format_duration(block.begins + block.length - seen.status.cycle_time)
        yield Note("idle", str(block) if block.over else f"{block}, for another {left}")
    if decision.proposal.alarm:
        yield Note("warning", decision.proposal.cause)
    # The newest write may still be on its way, so the newest answered one counts.
    answered = {m.setpoint: m for m in reversed(recent.moves) if m.result != "intended"}
    for name, move in answered.items():
        if move.result == "refused" and decision.mode is Mode.ACTIVE:
            yield Note("alarm", f"{name}: the last write was refused ({move.detail})")
