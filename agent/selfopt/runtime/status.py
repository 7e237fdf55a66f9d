"""What the running agent shows of itself. The cycle writes it; monitoring only reads it."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from selfopt.control.modes import Mode, ModeState
from selfopt.control.sample import Decision
from selfopt.host.link import NodeInfo
from selfopt.host.setup import Setup


@dataclass
class Status:
    setup: Setup
    # The last cycle's. While disconnected it holds only the mode and the reason.
    decision: Decision = field(
        default_factory=lambda: Decision(Mode.DISCONNECTED, ModeState().reason)
    )
    # The last cycle's time as the control step had it: the plant's, if the agent follows a clock.
    cycle_time: float = 0.0
    # The cost tag's value in the last cycle, if there is one and it is good.
    cost: float | None = None
    # Empty while disconnected.
    endpoint: str = ""
    nodes: Mapping[str, NodeInfo] = field(default_factory=dict)

    # Seconds since 1970. A good cycle read the plant, found no trouble and was journalled.
    started: float = field(default_factory=time.time)
    mode_since: float = field(default_factory=time.time)
    last_cycle: float | None = None
    last_good_cycle: float | None = None

    cycles: int = 0
    missed_cycles: int = 0
    reconnects: int = 0
    journal_faults: int = 0
    # Why the journal cannot be written just now.
    journal_fault: str = ""
    # By setpoint and result: good, refused, unknown, unsent.
    writes: Counter[tuple[str, str]] = field(default_factory=Counter)
    # By result: loaded, refused.
    reloads: Counter[str] = field(default_factory=Counter)

    # On `time.monotonic`: when the agent's loop last finished a cycle, a poll or an attempt to
    # connect, and the longest silence that is normal for it.
    alive_at: float = field(default_factory=time.monotonic)
    patience: float = 60.0
    # Called with each cycle's duration in seconds; and each time `alive_at` moves.
    on_cycle: list[Callable[[float], None]] = field(default_factory=list)
    on_alive: list[Callable[[], None]] = field(default_factory=list)

    def mark_alive(self) -> None:
        self.alive_at = time.monotonic()
        for listener in self.on_alive:
            listener()
