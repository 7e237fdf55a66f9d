"""All that the control step remembers from one cycle to the next."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from selfopt.control.handshake import HandshakeMemory
from selfopt.control.law import Proposal
from selfopt.control.loops import LoopMemory
from selfopt.control.modes import ModeState
from selfopt.control.prices import PriceMemory
from selfopt.control.sensors import Track
from selfopt.control.supervision.review import Review
from selfopt.control.supervision.steering import Outcome
from selfopt.control.supervision.supervisor import Watch
from selfopt.control.trial import Block


class State(NamedTuple):
    law: Any
    modes: ModeState = ModeState()
    # Of the last cycle; None at the start and after a lost connection.
    time: float | None = None
    # The last cycle ran the law to the end, so its errors can be differenced.
    flowing: bool = False
    troubled: bool = False
    proposal: Proposal = Proposal()
    handshake: HandshakeMemory = HandshakeMemory()
    tracks: Mapping[str, Track] = {}
    loops: Mapping[str, LoopMemory] = {}
    guards: frozenset[str] = frozenset()
    watch: Watch | None = None
    outcome: Outcome = Outcome()
    prices: PriceMemory = PriceMemory()
    trial: Block | None = None
    # What has been reported already.
    review: Review = Review()
    faults: Mapping[str, str] = {}
    loop_notes: Mapping[str, str] = {}
