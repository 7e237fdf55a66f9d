"""One cycle after its read: the pure step, the journal, then the writes."""

import logging
import time
from collections.abc import Mapping

from selfopt.control.law import Event, Past
from selfopt.control.modes import Mode
from selfopt.control.ownership import RIVAL_PERIODS
from selfopt.control.sample import Decision, Sample
from selfopt.control.sensors import usable
from selfopt.files.quantities import format_duration
from selfopt.host.jobs import Worker
from selfopt.host.link import Link, LinkError, Outcome, Result
from selfopt.host.setup import Setup
from selfopt.journal.recall import recall_past, standing_shed, standing_trial
from selfopt.journal.writer import Journal, JournalFault
from selfopt.runtime.status import Status
from selfopt.runtime.write_watch import WriteWatch

log = logging.getLogger("selfopt")
UNSENT = "unsent"
# Wall seconds. A read younger than this is never repeated, however short the period.
ALWAYS_FRESH = 0.2


class Cycle:
    """Owns the control state, and sees that no move is sent unrecorded or late."""

    def __init__(self, journal: Journal, status: Status) -> None:
        self._journal, self._status = journal, status
        self.worker = Worker()
        self._writes = WriteWatch()
        self._unsent = False
        self._withheld_for = ""
        self._refusals: dict[str, str] = {}
        with journal.reading() as reader:
            shed_for = standing_shed(reader)
            trial = standing_trial(reader, before=reader.extent()[1] + 1)
        self.state = status.setup.controller.start(self._recall(status.setup), shed_for, trial)
        journal.configure(status.setup, "start", shed_for)

    def adopt(self, setup: Setup) -> None:
        self.state = setup.controller.adopt(self.state, self._recall(setup))
        self.worker.forget()
        self._writes.forget()
        self._journal.configure(setup, "reload", self.state.modes.shed_for)
        self._status.setup = setup

    def _recall(self, setup: Setup) -> list[Past]:
        with self._journal.reading() as reader:
            return recall_past(reader, setup.controller, before=reader.extent()[1] + 1)

    def disconnected(self, now: float, why: str) -> None:
        """Recorded once for each cause, however many attempts to connect it foils."""
        self._writes.forget()
        if (self.state.modes.mode, self.state.modes.reason) != (Mode.DISCONNECTED, why):
            self._decide(Sample(now, None, fault=why))

    async def run(
        self, link: Link, sample: Sample, began: float, claim: int | None = None
    ) -> tuple[Decision, Result | None]:
        """The decision, and its beat's result if sent. `began` is when the read was sent.

        A `claim` goes into the owner tag along with the beat, and that cycle moves nothing.
        """
        status, file = self._status, self._status.setup.file
        # An answer is kept until the law can run and take it.
        solved = None if sample.time == self.state.time else self.worker.collect()
        sample = sample._replace(
            fault=status.journal_fault,
            unsent=self._unsent or claim is not None,
            solved=solved,
            under_way=self._writes.under_way(file, sample),
        )
        decision, number = self._decide(sample)
        if decision.proposal.job is not None:
            self.worker.start(decision.proposal.job)

        moves = {file.setpoints[name].node: value for name, value in decision.moves.items()}
        handshake: dict[str, float] = {}
        if file.handshake.owner and claim is not None and decision.beat is not None:
            handshake[file.handshake.owner] = claim
        if file.handshake.active and decision.active is not None:
            handshake[file.handshake.active] = decision.active
        if decision.beat is not None:
            handshake[file.handshake.heartbeat] = decision.beat

        outcomes: dict[str, Outcome] = {}
        stale = ""
        if moves or handshake:
            stale = await self._staleness(link, sample, decision, began)
            self._note_withheld(stale)
        self._unsent = bool(stale) or number is None
        if not stale:
            if moves and number is not None:
                outcomes |= await link.write(moves)
            if handshake and not link.broken:
                outcomes |= await link.write(handshake)
        self._account(decision, number, outcomes)
        for event in self._writes.foreign_writes(file, decision):
            self.announce(event)
        self._writes.note(file, sample, decision, outcomes)

        status.cycles += 1
        status.last_cycle = time.time()
        if not (self._unsent or self.state.troubled):
            status.last_good_cycle = status.last_cycle
        for listener in status.on_cycle:
            listener(time.monotonic() - began)
        beat = outcomes.get(file.handshake.heartbeat)
        return decision, None if beat is None else beat.result

    async def _staleness(self, link: Link, sample: Sample, decision: Decision, began: float) -> str:
        """Why the read no longer justifies the writes; empty if it does."""
        file = self._status.setup.file
        deadline = file.cycle.deadline or file.plant.timeout
        # In a longer stall, a standby may have taken over or the operator stepped in.
        fresh_for = max(min(file.cycle.period, file.watch / RIVAL_PERIODS), ALWAYS_FRESH)
        if sample.readings and fresh_for < time.monotonic() - began <= deadline:
            try:
                again = await link.read()
            except LinkError:  # the next read raises it again
                return "the connection failed"
            tags = file.handshake
            nodes = [tags.heartbeat, tags.enable, tags.owner, tags.advisory]
            for name in decision.moves:
                nodes += file.setpoints[name].node, file.setpoints[name].remote
            for node in filter(None, nodes):
                if usable(again[node]) != usable(sample.readings[node]):
                    return f"it was slow, and {node} changed meanwhile"
            again = self._status.setup.controller.flags.apply(again)
            for name, tag in file.measurements.items():
                used = decision.moves and name in decision.values
                if used and again[tag.node].fault not in ("", sample.readings[tag.node].fault):
                    return f"it was slow, and {name} went bad meanwhile"
        if time.monotonic() - began > deadline:
            return (
                f"it took over {format_duration(deadline)}. If this lasts, check the load on the "
                "server and on this machine, or raise cycle.deadline"
            )
        return ""

    def _note_withheld(self, why: str) -> None:
        """One alarm for a run of cycles with the same cause."""
        self._status.missed_cycles += bool(why)
        if why != self._withheld_for:
            self._withheld_for = why
            text = f"a cycle wrote nothing: {why}" if why else "cycles are on time again"
            self.announce(Event("cycle", text, alarm=bool(why)))

    def _decide(self, sample: Sample) -> tuple[Decision, int | None]:
        """The step's decision, and its number in the journal if it could be recorded."""
        status, wall = self._status, time.time()
        self.state, decision = status.setup.controller.step(self.state, sample)
        cost_node = status.setup.file.cycle.cost
        status.cost = usable(sample.readings[cost_node]) if cost_node and sample.readings else None
        if decision.mode is not status.decision.mode:
            status.mode_since = wall
        status.decision, status.cycle_time = decision, sample.time
        for event in decision.events:
            _log(event)
        try:
            number = self._journal.record(wall, sample, decision, self.state.modes, status.cost)
        except JournalFault as fault:
            self._journal_failed(fault)
            return decision, None
        if status.journal_fault:
            status.journal_fault = ""
            self.announce(Event("journal", "the journal can be written again"))
        return decision, number

    def _account(
        self, decision: Decision, number: int | None, outcomes: Mapping[str, Outcome]
    ) -> None:
        file = self._status.setup.file
        results: dict[str, tuple[str, str]] = {}
        for name in decision.moves:
            node = file.setpoints[name].node
            results[node] = outcomes.get(node, (UNSENT, ""))
            self._status.writes[name, str(results[node][0])] += 1
        if file.handshake.active and decision.active is not None:
            results[file.handshake.active] = outcomes.get(file.handshake.active, (UNSENT, ""))
        if results and number is not None:
            try:
                self._journal.confirm(number, results)
            except JournalFault as fault:
                self._journal_failed(fault)
        self.report_refusals(outcomes)

    def report_refusals(self, outcomes: Mapping[str, Outcome]) -> None:
        for node, (result, detail) in outcomes.items():
            if result is Result.GOOD:
                self._refusals.pop(node, None)
            elif self._refusals.get(node) != (text := f"{result} ({detail})"):
                self._refusals[node] = text
                self.announce(Event("write", f"the write to {node}: {text}", alarm=True))

    def announce(self, event: Event) -> None:
        """Log and record something that happened outside the control step."""
        _log(event)
        try:
            self._journal.note(time.time(), event)
        except JournalFault as fault:
            self._journal_failed(fault)

    def _journal_failed(self, fault: JournalFault) -> None:
        self._status.journal_faults += 1
        if not self._status.journal_fault:
            _log(Event("journal", f"{fault}. No move is made until it can.", alarm=True))
        self._status.journal_fault = str(fault)


def _log(event: Event) -> None:
    level = logging.WARNING if event.alarm else logging.INFO
    log.log(level, "%s", event.text, extra={"kind": event.kind})
