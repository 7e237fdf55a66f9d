"""The service factor: the share of the time in which the agent was in control."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache

from pydantic import BaseModel

from selfopt.control.modes import Mode
from selfopt.control.step import MAX_PERIODS
from selfopt.files.quantities import Duration
from selfopt.journal.reader import RecordedCycle

STOPPED = "stopped"
LOSSES_LISTED = 5


@dataclass(frozen=True, slots=True)
class Spell:
    """A cycle, the seconds for which its mode stood, and those after it with no agent at all."""

    cycle: RecordedCycle
    seconds: float
    stopped: float


def spells(cycles: Iterable[RecordedCycle]) -> Iterator[Spell]:
    last = None
    for cycle in cycles:
        if not (cycle.packed or cycle.time):
            # A plant's clock is unknown until the first connection, so this cycle has no time.
            if last is None:
                continue
            cycle = replace(cycle, time=last.time)
        if last:
            # Time that runs backwards is another run of a simulator, and counts as none.
            stood = gap = max(cycle.time - last.time, 0.0)
            period = _period(last.span.strategy_json)
            restarted = cycle.span.id != last.span.id and cycle.span.cause == "start"
            # A lost connection is recorded once, however long it lasts.
            if gap > MAX_PERIODS * period and (last.packed or restarted):
                stood = period
            yield Spell(last, stood, gap - stood)
        last = cycle
    if last:
        yield Spell(last, _period(last.span.strategy_json), 0.0)


@cache
def _period(strategy_json: str) -> float:
    return _Strategy.model_validate_json(strategy_json).cycle.period


class _Cycle(BaseModel):
    period: Duration


class _Strategy(BaseModel):
    """The one setting that is needed here, whichever release wrote the rest."""

    cycle: _Cycle


class Service:
    def __init__(self) -> None:
        # By mode, or `STOPPED`.
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._lost: defaultdict[str, float] = defaultdict(float)

    def add(self, spell: Spell) -> None:
        mode = spell.cycle.mode
        self.seconds[mode] += spell.seconds
        if mode != Mode.ACTIVE:
            self._lost[f"{mode}: {spell.cycle.reason}"] += spell.seconds
        if spell.stopped:
            self.seconds[STOPPED] += spell.stopped
            self._lost[f"{STOPPED}: no cycle was recorded"] += spell.stopped

    @property
    def factor(self) -> float:
        total = sum(self.seconds.values())
        return self.seconds.get(Mode.ACTIVE, 0.0) / total if total else 0.0

    def main_losses(self) -> list[tuple[str, float]]:
        """The reasons that kept it out of control for longest, with their seconds."""
        lost = sorted(self._lost.items(), key=lambda item: -item[1])
        return [(why, seconds) for why, seconds in lost[:LOSSES_LISTED] if seconds]
