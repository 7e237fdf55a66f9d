"""Self-optimizing control: hold c, a combination of measurements, at zero by velocity PI."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from selfopt.control.law import Event, Past, Proposal, Situation, no_value
from selfopt.core.design import Combination, Design
from selfopt.core.kernel import Array, pi_move, within_limits


class CombinationPI:
    """The PI law for one H."""

    def __init__(self, combination: Combination, name: str = "") -> None:
        self.name = name
        self.inputs = tuple(combination.inputs)
        self.measurements = tuple(combination.measurements)
        self.formula = combination.formula
        self._kc = np.array(combination.kc)
        self._ti = np.array(combination.ti_seconds)
        self._Juu = None if combination.Juu is None else np.array(combination.Juu)

    def missing(self, now: Situation) -> list[str]:
        return [name for name in self.measurements if name not in now.values]

    def error(self, now: Situation, prices: Array) -> Array:
        y = np.array([now.values[name] for name in self.measurements], dtype=float)
        with np.errstate(all="ignore"):  # the step refuses targets that are not finite
            return self.formula(y, prices)

    def targets(self, c: Array, previous: Array | None, now: Situation) -> dict[str, float]:
        """One PI step from the setpoints in force."""
        u = np.array([now.setpoints[name] for name in self.inputs], dtype=float)
        low, high = np.array([now.room[name] for name in self.inputs], dtype=float).T
        with np.errstate(all="ignore"):
            change = np.zeros_like(c) if previous is None else c - previous
            c, change = within_limits(self._Juu, c, change, u, low, high)
            target = u + pi_move(self._kc, self._ti, c, change, now.elapsed)
        return dict(zip(self.inputs, target.tolist(), strict=True))


class SocMemory(NamedTuple):
    in_use: int = 0  # 0 is the main combination; the fallbacks follow
    c: Array | None = None
    main_healthy_since: float | None = None
    # Of c since the last cycle, before caution slows it. None after a pause or a switch.
    change: Array | None = None
    # Those at which c was worked out, and how far their last change moved it.
    prices: Array | None = None
    shift: Array | None = None


class SelfOptimizing:
    """A design's main combination, and its fallbacks for when a sensor fails."""

    recall_seconds = 0.0

    def __init__(self, design: Design, switch_back_after: float) -> None:
        self._switch_back_after = switch_back_after
        self._laws = [CombinationPI(design)]
        for number, fallback in enumerate(design.fallbacks, start=1):
            spared = [name for name in design.measurements if name not in fallback.measurements]
            without = fallback.without or ", ".join(spared)
            if fallback.Juu is None:  # the curvature is the plant's, whatever H is
                fallback = fallback.model_copy(update={"Juu": design.Juu})
            self._laws.append(
                CombinationPI(fallback, f"without {without}" if without else f"number {number}")
            )

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._laws[0].inputs

    @property
    def needs(self) -> tuple[str, ...]:
        return self._laws[0].measurements

    def start(self, past: Iterable[Past]) -> SocMemory:
        return SocMemory()

    def propose(self, memory: SocMemory, now: Situation) -> tuple[SocMemory, Proposal]:
        missing = self._laws[0].missing(now)
        healthy_since = memory.main_healthy_since
        if missing or healthy_since is None:
            healthy_since = None if missing else now.time
        choice = self._choose(memory.in_use, healthy_since, now)
        if choice is None:
            in_use = self._laws[memory.in_use].name
            return SocMemory(memory.in_use), Proposal(
                now.goal, hold=no_value(missing), fallback=in_use
            )

        law = self._laws[choice]
        prices = law.formula.pick(now.values)
        c = law.error(now, prices)
        switched = choice != memory.in_use
        # Without a previous c there is no proportional kick.
        previous = memory.c if now.continuous and not switched else None
        shift = None
        if len(prices) and memory.prices is not None and not switched:
            shift = c - law.error(now, memory.prices) if (prices != memory.prices).any() else None
        if shift is not None and previous is not None:
            previous = previous + now.pace * shift  # only the integral term answers a price
        paced = now.pace * c
        events: tuple[Event, ...] = ()
        if switched:
            text = f"using the fallback {law.name}" if choice else "back on the main design"
            events = (Event("fallback", text, alarm=bool(choice)),)
        change = None if previous is None else (paced - previous) / (now.pace or 1.0)
        kept = None if now.goal else paced
        return SocMemory(choice, kept, healthy_since, change, prices, shift), Proposal(
            targets=now.goal or law.targets(paced, previous, now),
            cause=f"bringing c to zero {law.name}".strip(),
            errors=dict(zip(law.inputs, c.tolist(), strict=True)),
            fallback=law.name,
            events=events,
            shift={} if shift is None else dict(zip(law.inputs, shift.tolist(), strict=True)),
        )

    def _choose(self, in_use: int, healthy_since: float | None, now: Situation) -> int | None:
        if healthy_since is not None and now.time - healthy_since >= self._switch_back_after:
            return 0
        for index in (in_use, *range(len(self._laws))):
            if not self._laws[index].missing(now):
                return index
        return None
