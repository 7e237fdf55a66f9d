"""What a replay found."""

from dataclasses import dataclass, field

from selfopt.control.sample import Decision
from selfopt.core.notices import Notice
from selfopt.reports.trace import Trace

MOST_LISTED = 200


@dataclass
class Replay:
    trace: Trace = field(default_factory=Trace)
    moves: int = 0
    notices: list[Notice] = field(default_factory=list)
    # The first events, each with its cycle's place in the trace.
    events: list[tuple[int, str]] = field(default_factory=list)
    # The first alarms, each with its cycle's time and its code.
    alarms: list[tuple[float, str, str]] = field(default_factory=list)
    # For a journal replayed under its own settings: how many decisions differ from the recorded
    # ones, and the first few. None for a what-if.
    differing: int | None = None
    differences: list[str] = field(default_factory=list)

    def add(self, time: float, decision: Decision) -> None:
        if len(self.events) < MOST_LISTED:
            self.events += [(len(self.trace.times), event.text) for event in decision.events]
        if len(self.alarms) < MOST_LISTED:
            self.alarms += [(time, e.code, e.text) for e in decision.events if e.alarm]
        self.moves += len(decision.advice)
        setpoints = {name: loop.setpoint for name, loop in decision.loops.items()}
        self.trace.add(
            time,
            decision.mode,
            c=decision.proposal.errors,
            setpoint=setpoints,
            move={
                name: decision.advice.get(name, value) - value
                for name, value in setpoints.items()
                if value is not None
            },
        )
