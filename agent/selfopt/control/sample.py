"""What goes into the control step, and what comes out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from selfopt.control.law import REVISION, Event, Proposal
from selfopt.control.loops import Loop
from selfopt.control.modes import Mode, ModeState
from selfopt.control.prices import Quote
from selfopt.control.reading import Reading
from selfopt.control.supervision.review import Review
from selfopt.control.trial import Block
from selfopt.core.notices import Notice


class Sample(NamedTuple):
    # Seconds on a steady clock, or on the plant's.
    time: float
    # By node, as named in the agent file. None while there is no connection.
    readings: Mapping[str, Reading] | None
    # The OPC UA type of each node that may be written. Double if absent.
    data_types: Mapping[str, str] = {}
    # Why there is no connection or, with readings, why the runtime forbids moves.
    fault: str = ""
    # Why this agent may write nothing at all, not even a beat.
    standby: str = ""
    # The last cycle's writes were never sent.
    unsent: bool = False
    # The answer of the law's last job.
    solved: Mapping[str, Any] | None = None
    # The setpoints whose last write the server has taken and not yet applied.
    under_way: tuple[str, ...] = ()
    # Only a replay asks for an earlier one.
    revision: int = REVISION


class Decision(NamedTuple):
    mode: Mode
    reason: Notice
    events: tuple[Event, ...] = ()
    # To be written, by setpoint name. Then `active` and `beat`, in a second request.
    moves: Mapping[str, float] = {}
    active: bool | None = None
    beat: float | None = None
    # The moves that would be made if the agent were active, and why each move is made.
    advice: Mapping[str, float] = {}
    causes: Mapping[str, str] = {}
    # The good measurements, filtered, and what is wrong with each of the others.
    values: Mapping[str, float] = {}
    faults: Mapping[str, str] = {}
    loops: Mapping[str, Loop] = {}
    proposal: Proposal = Proposal()
    review: Review = Review()
    prices: Mapping[str, Quote] = {}
    trial: Block | None = None

    def heading(self, name: str) -> float | None:
        """About where a setpoint will come to rest: at u − c, or the limit that comes first."""
        loop, c = self.loops.get(name), self.proposal.errors.get(name)
        if loop is None or loop.setpoint is None or c is None:
            return None
        if self.trial and not self.trial.on:
            return None  # it is led to its baseline, whatever c is
        return min(max(loop.setpoint - c, loop.limits[0]), loop.limits[1])


def shed_if_stopped(modes: ModeState, decision: Decision) -> str:
    """Why no agent may go on from this cycle until the operator enables again; empty if one may.

    The next agent would know nothing of a retreat or of what supervision has found, and would
    optimise on the same fault until it had found it again.
    """
    if modes.shed_for:
        return "" if modes.rearmed else modes.shed_for
    if modes.retreat:
        return f"stopped during a retreat; {modes.retreat[1]}"
    hold, review = decision.proposal.hold, decision.review
    if modes.has_loops and hold and (review.hold or review.distrusted.keys() & hold.about):
        return f"stopped during a hold: {decision.reason}"
    return ""
