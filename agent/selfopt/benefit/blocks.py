"""A trial's cycles, gathered into the means of its blocks."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from selfopt.benefit.service import Spell
from selfopt.control.modes import Mode
from selfopt.control.trial import Block

# A block counts if the agent was in control for this share of it, and if the cost and each load
# were good for this share of its scored part.
ENOUGH = 0.8


class Mean:
    """Over the scored part of a block, whose early and late halves are kept apart."""

    def __init__(self) -> None:
        self._totals, self._seconds = [0.0, 0.0], [0.0, 0.0]

    def add(self, value: float | None, seconds: float, late: bool) -> None:
        if value is not None:
            self._totals[late] += value * seconds
            self._seconds[late] += seconds

    @property
    def seconds(self) -> float:
        return sum(self._seconds)

    @property
    def value(self) -> float:
        return sum(self._totals) / self.seconds

    @property
    def halves(self) -> tuple[float, float]:
        """The late half's mean, and the early one's."""
        return self._totals[1] / self._seconds[1], self._totals[0] / self._seconds[0]


@dataclass
class BlockMeans:
    block: Block
    active: float = 0.0  # s
    cost: Mean = field(default_factory=Mean)
    loads: defaultdict[str, Mean] = field(default_factory=lambda: defaultdict(Mean))
    away: Mean = field(default_factory=Mean)

    def add(self, spell: Spell, now: Block) -> None:
        self.active += spell.seconds * (spell.cycle.mode == Mode.ACTIVE)
        into = (spell.cycle.time - now.begins - now.settling) / (now.length - now.settling)
        if -1e-9 <= into < 1 and spell.cycle.packed:
            self.cost.add(spell.cycle.detail.get("cost"), spell.seconds, into >= 0.5)
            self.away.add(now.away, spell.seconds, into >= 0.5)
            for name, value in now.loads.items():
                self.loads[name].add(value, spell.seconds, into >= 0.5)

    @property
    def flaw(self) -> str:
        """Why the block cannot be used; empty if it can."""
        block = self.block
        if (share := self.active / block.length) < ENOUGH:
            return f"the agent was in control for {100 * share:.0f} % of block {block.number + 1}"
        for name, mean in (("the cost", self.cost), *self.loads.items()):
            if mean.seconds < ENOUGH * (block.length - block.settling):
                return f"{name} was bad or missing for too much of block {block.number + 1}"
        return ""


class Pair(NamedTuple):
    on: BlockMeans
    off: BlockMeans


class TrialRecord:
    """The last trial in a journal."""

    def __init__(self) -> None:
        self.last: Block | None = None
        self.trials = 0
        self.blocks: dict[int, BlockMeans] = {}
        self.configurations: set[tuple[str, str]] = set()
        self._time = 0.0

    def add(self, spell: Spell) -> None:
        if (now := spell.cycle.trial) is None:
            return
        last, span = self.last, spell.cycle.span
        if not last or (last.key, last.start) != (now.key, now.start) or now.number < last.number:
            self.trials, self.blocks, self.configurations = self.trials + 1, {}, set()
        self.last, self._time = now, spell.cycle.time + spell.seconds
        if not now.over:
            self.configurations.add((span.configuration_hash, span.design_hash))
            if now.number not in self.blocks:
                self.blocks[now.number] = BlockMeans(now)
            self.blocks[now.number].add(spell, now)

    @property
    def pairs_ended(self) -> int:
        if (last := self.last) is None:
            return 0
        return min(int((self._time - last.start) / (2 * last.length) + 1e-9), last.pairs)

    def pairs(self) -> tuple[dict[int, Pair], dict[int, str]]:
        """Of the pairs that have ended, numbered from 1: the usable ones, and why not the rest."""
        usable, dropped = {}, {}
        for index in range(self.pairs_ended):
            first, second = self.blocks.get(2 * index), self.blocks.get(2 * index + 1)
            if first is None or second is None:
                dropped[index + 1] = "the journal has no cycle of one of its blocks"
            elif flaw := first.flaw or second.flaw:
                dropped[index + 1] = flaw
            else:
                usable[index + 1] = Pair(first, second) if first.block.on else Pair(second, first)
        return usable, dropped
