"""Replaying a journal: exactly as it ran, or under other settings."""

import math
from collections.abc import Iterator
from pathlib import Path

from selfopt.control.modes import Mode
from selfopt.control.reading import Reading
from selfopt.control.sample import Decision
from selfopt.control.step import Controller, State
from selfopt.core.design import Design
from selfopt.core.notices import Notice
from selfopt.errors import BadInput
from selfopt.files.schema import parse_json, validate
from selfopt.host.agent_file import Strategy
from selfopt.host.setup import Setup, build_controller
from selfopt.journal.reader import JournalReader, RecordedCycle, Span, read_journal
from selfopt.journal.recall import recall_past, standing_trial
from selfopt.journal.schema import damaged
from selfopt.replay.outcome import MOST_LISTED, Replay
from selfopt.replay.what_if import what_if


def replay_journal(setup: Setup, path: Path) -> Replay:
    """If the agent file is one that the journal ran under, every decision is checked."""
    with read_journal(path) as journal:
        if journal.extent()[1] == 0:
            raise BadInput(f"{path}: holds no cycle yet.")
        hashes = {(span.configuration_hash, span.design_hash) for span in journal.spans()}
        if (setup.configuration_hash, setup.design_hash) in hashes:
            return _reproduce(setup, journal, path)
        replay = Replay(
            notices=[
                Notice("what_if", "the journal ran under other settings, so this is a what-if")
            ]
        )
        what_if(setup, _rows(setup, journal, path), setup.file.cycle.period, replay)
        return replay


def _reproduce(setup: Setup, journal: JournalReader, path: Path) -> Replay:
    replay, differing = Replay(), 0
    span: Span | None = None
    state: State | None = None
    for cycle in journal.cycles():
        if cycle.span is not span or state is None:
            span, controller = cycle.span, _recorded_controller(setup, cycle.span, path)
            whole = span.cause == "start" and span.first_cycle == cycle.id
            if span.cause == "gap" or (state is None and not whole):
                replay.notices.append(
                    Notice(
                        "trimmed",
                        f"the cycles before number {cycle.id} were trimmed or never recorded, "
                        "so what the agent remembered there is unknown and decisions may differ",
                    )
                )
            if state is None or span.cause == "start":
                past = recall_past(journal, controller, cycle.id)
                state = controller.start(past, span.shed_for, standing_trial(journal, cycle.id))
            elif span.cause != "connect":
                state = controller.adopt(state, recall_past(journal, controller, cycle.id))
        state, decision = controller.step(state, cycle.sample())
        replay.add(cycle.time, decision)
        if difference := _difference(cycle, decision):
            differing += 1
            if differing <= MOST_LISTED:
                replay.differences.append(f"cycle {cycle.id}: {difference}")
    replay.differing = differing
    return replay


def _recorded_controller(setup: Setup, span: Span, path: Path) -> Controller:
    strategy = validate(parse_json(span.strategy_json, path), Strategy, setup.path)
    if absent := [node for _, node in strategy.named_nodes() if node not in span.nodes]:
        raise damaged(path, f"its settings name {absent[0]}, which it has not recorded")
    model, own = (file.isope and file.isope.model for file in (strategy, setup.file))
    if model and model != own:  # a data file must never choose the code that runs
        raise BadInput(
            f"{path}: part of it ran with the model {model!r}, which {setup.path} lacks."
        )
    design = None
    if span.design_json:
        design = validate(parse_json(span.design_json, path), Design, path)
    return build_controller(strategy, design, setup.path)[0]


def _difference(cycle: RecordedCycle, decision: Decision) -> str:
    detail = cycle.detail
    for what, recorded, replayed in (
        ("mode", cycle.mode, decision.mode.value),
        ("moves", detail.get("moves") or detail.get("advice", {}), decision.advice),
        ("c", detail.get("c", {}), decision.proposal.errors),
        ("active", detail.get("active"), decision.active),
        ("beat", "beat" in detail, decision.beat is not None),
    ):
        if recorded != replayed:
            return f"{what} was {recorded}, and is now {replayed}{_why(decision)}"
    return ""


def _why(decision: Decision) -> str:
    """What may explain a difference from a journal that an earlier release wrote."""
    guards = [x.restraint for x in decision.loops.values() if x.restraint.code == "guard"]
    if guards and (decision.mode is Mode.HOLDING or decision.faults):
        return f" ({guards[0]}: a guard now acts also while a sensor is bad or implausible)"
    if decision.mode is Mode.SHED:
        return f" ({decision.reason}; the holds of a sensor that comes and goes now add up)"
    return f" ({decision.reason})" if decision.mode in (Mode.HOLDING, Mode.TRACKING) else ""


def _rows(
    setup: Setup, journal: JournalReader, path: Path
) -> Iterator[tuple[float, dict[str, Reading] | None]]:
    file = setup.file
    needed = [file.measurements[name].node for name in setup.needed_measurements]
    needed += [node for tag in file.setpoints.values() for node in tag.nodes().values()]
    unread = dict.fromkeys(setup.reads, Reading(math.nan, "not recorded"))
    for cycle in journal.cycles():
        readings = cycle.sample().readings
        if readings and (absent := [node for node in needed if node not in readings]):
            raise BadInput(f"{path}: cycle {cycle.id} did not record {', '.join(absent)}.")
        yield cycle.time, {**unread, **readings} if readings else None
