"""The on-off trial: blocks with the optimiser on, and blocks with the setpoints at a baseline.

The trial only names a goal for the law. So its moves pass the same constraints, guards and rate
limits as any other, under any law.
"""

import hashlib
import random
from collections.abc import Iterator, Mapping
from typing import Annotated, NamedTuple

from pydantic import Field, PositiveFloat

from selfopt.control.law import Event
from selfopt.control.loops import Loop
from selfopt.control.settings import StepSettings
from selfopt.core.notices import Notice
from selfopt.files.quantities import Duration, Number, format_duration
from selfopt.files.schema import Section

# Fewer pairs than this, plus one for each load, give no interval worth the name.
FEWEST_PAIRS = 3
# A setpoint is at its baseline within this share of the distance between its limits.
_NEAR = 0.02


class TrialSettings(Section):
    pairs: Annotated[int, Field(strict=True, ge=FEWEST_PAIRS, le=10_000)] = 8
    settling_time: Duration | None = None
    block: Duration | None = None
    baseline: dict[str, Number] = Field(default_factory=dict)
    loads: tuple[str, ...] = ()
    seed: Annotated[int, Field(strict=True, ge=0)] = 0


class Block(NamedTuple):
    """Where a trial stands in one cycle. The journal keeps it, for a restart and for the result."""

    # Tells this trial's settings from any other's.
    key: str
    # On the step's clock, in seconds: the trial's start, each block's length, and the part at the
    # start of a block that is not scored.
    start: float
    length: PositiveFloat
    settling: float
    pairs: int
    # From 0. It stays at twice `pairs` once the trial is over.
    number: int
    on: bool
    # The good readings of the loads.
    loads: Mapping[str, float | None] = {}
    # The optimiser is off, and something keeps a setpoint from its baseline.
    away: bool = False

    @property
    def over(self) -> bool:
        return self.number >= 2 * self.pairs

    @property
    def begins(self) -> float:
        return self.start + self.number * self.length

    @property
    def trial_ends(self) -> float:
        return self.start + 2 * self.pairs * self.length

    def __str__(self) -> str:
        if self.over:
            return "the trial is over; `selfopt benefit` gives its result"
        state = "the optimiser is on" if self.on else "the setpoints are held at their baseline"
        return f"trial block {self.number + 1} of {2 * self.pairs}: {state}"


class Trial:
    """A timetable that begins when the agent is first active, and then never pauses."""

    def __init__(
        self,
        settings: StepSettings,
        trial: TrialSettings,
        baseline: Mapping[str, float],
        settling: float,
        length: float,
    ) -> None:
        self._trial, self._baseline = trial, baseline
        self.settling, self.length = settling, length
        chosen = (trial.pairs, trial.seed, trial.loads, sorted(baseline.items()), settling, length)
        self._key = hashlib.sha256(repr(chosen).encode()).hexdigest()[:8]
        tags = {name: settings.setpoints[name] for name in baseline}
        self._near = {
            name: max(_NEAR * (tag.limits[1] - tag.limits[0]), tag.least_move or 0.0)
            for name, tag in tags.items()
        }

    @property
    def seconds(self) -> float:
        return 2 * self._trial.pairs * self.length

    def advance(
        self,
        last: Block | None,
        time: float,
        active: bool,
        values: Mapping[str, float],
        loops: Mapping[str, Loop],
    ) -> Block | None:
        # A clock that has gone back by a whole block is another run of a simulator.
        if last and (last.key != self._key or time < last.begins - self.length):
            last = None
        if last is None and not active:
            return None
        start, pairs = last.start if last else time, self._trial.pairs
        number = min(int((time - start) / self.length + 1e-9), 2 * pairs)
        if last and number <= last.number:
            number, on = last.number, last.on
        else:
            on = number == 2 * pairs or self._is_on(number)
        loads = {name: values.get(name) for name in self._trial.loads if number < 2 * pairs}
        away = not on and any(
            (u := loops[name].setpoint) is None or abs(u - goal) > self._near[name]
            for name, goal in self._baseline.items()
        )
        return Block(self._key, start, self.length, self.settling, pairs, number, on, loads, away)

    def goal(self, block: Block | None) -> Mapping[str, float]:
        return self._baseline if block and not block.on else {}

    def _is_on(self, number: int) -> bool:
        """A coin decides the order within each pair, so that no trend can pass for a saving."""
        pair, is_second = divmod(number, 2)
        return (random.Random(f"trial {self._trial.seed} {pair}").random() < 0.5) != bool(is_second)


def trial_events(last: Block | None, now: Block | None) -> Iterator[Event]:
    if now is None:
        if last and not last.over:
            yield Event("trial", Notice("trial_stopped", "the trial was stopped before its end"))
    elif last is None or (last.key, last.start, last.number) != (now.key, now.start, now.number):
        code = "trial_over" if now.over else "trial_on" if now.on else "trial_off"
        length = "" if now.over else f" for {format_duration(now.length)}"
        yield Event("trial", Notice(code, f"{now}{length}"))
