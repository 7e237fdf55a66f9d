"""Self-optimizing control: hold c = H y − setpoint at zero by velocity PI."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from selfopt.control.law import Event, Past, Proposal, Situation
from selfopt.core.design import Combination, Design

Array = NDArray[np.float64]


class CombinationPI:
    """The PI law for one H."""

    def __init__(self, combination: Combination, name: str = "") -> None:
        self.name = name
        self.inputs = tuple(combination.inputs)
        self.measurements = tuple(combination.measurements)
        self._H = np.array(combination.H)
        self._setpoint = np.array(combination.setpoint)
        self._kc = np.array(combination.kc)
        self._ti = np.array(combination.ti_seconds)
        self._Juu = None if combination.Juu is None else np.array(combination.Juu)

    def missing(self, now: Situation) -> list[str]:
        return [name for name in self.measurements if name not in now.values]

    def error(self, now: Situation) -> Array:
        y = np.array([now.values[name] for name in self.measurements], dtype=float)
        with np.errstate(all="ignore"):  # the step refuses targets that are not finite
            return np.asarray(self._H @ y - self._setpoint)

    def targets(self, c: Array, previous: Array | None, now: Situation) -> dict[str, float]:
        """Δu = −kc (Δc + c Δt/ti), from the setpoints in force."""
        u = np.array([now.setpoints[name] for name in self.inputs], dtype=float)
        with np.errstate(all="ignore"):
            change = np.zeros_like(c) if previous is None else c - previous
            if self._Juu is not None:
                low, high = np.array([now.room[name] for name in self.inputs], dtype=float).T
                # Rounding to a Float can leave a limited setpoint just short of its limit.
                near = 2.0**-22 * np.abs(u)
                fixed = low == high
                at_low, at_high = fixed | (u <= low + near), fixed | (u >= high - near)
                if at_low.any() or at_high.any():
                    P = loss_projection(self._Juu, c, at_low, at_high)
                    c, change = P @ c, P @ change
            target = u - self._kc * (change + c * now.elapsed / self._ti)
        return dict(zip(self.inputs, target.tolist(), strict=True))


def loss_projection(
    Juu: Array, c: Array, at_low: NDArray[np.bool_], at_high: NDArray[np.bool_]
) -> Array:
    """The matrix P for which δ = −P c minimises the loss ½ (c + δ)ᵀ Juu (c + δ).

    An input at its low limit may only rise, one at its high limit only fall, and one at both is
    stuck. The rest then aim at the best point that is left, which is not c = 0.
    """
    stuck = at_low & at_high
    held = at_low | at_high
    P = np.zeros_like(Juu)
    # Least-index pivoting ends after finitely many swaps when Juu is positive definite.
    for _ in range(10 * len(c) + 10):
        free = ~held
        P = np.zeros_like(Juu)
        P[free] = np.linalg.solve(Juu[np.ix_(free, free)], Juu[free])
        delta = -P @ c
        # Where each input is heading: by its move if it is free, downhill if it is held.
        heading = np.where(held, -Juu @ (c + delta), delta)
        outward = (at_low & (heading < 0)) | (at_high & (heading > 0))
        wrong = np.where(held, ~outward & (heading != 0) & ~stuck, outward)
        if not wrong.any():
            break
        held[np.argmax(wrong)] ^= True
    return P


class SocMemory(NamedTuple):
    in_use: int = 0  # 0 is the main combination; the fallbacks follow
    c: Array | None = None
    main_healthy_since: float | None = None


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
            hold = f"no good value for {', '.join(missing)}"
            in_use = self._laws[memory.in_use].name
            return SocMemory(memory.in_use), Proposal(hold=hold, fallback=in_use)

        law = self._laws[choice]
        c = law.error(now)
        switched = choice != memory.in_use
        # Without a previous c there is no proportional kick.
        previous = memory.c if now.continuous and not switched else None
        events: tuple[Event, ...] = ()
        if switched:
            text = f"using the fallback {law.name}" if choice else "back on the main design"
            events = (Event("fallback", text, alarm=bool(choice)),)
        return SocMemory(choice, c, healthy_since), Proposal(
            targets=law.targets(c, previous, now),
            cause=f"bringing c to zero {law.name}".strip(),
            errors=dict(zip(law.inputs, c.tolist(), strict=True)),
            fallback=law.name,
            events=events,
        )

    def _choose(self, in_use: int, healthy_since: float | None, now: Situation) -> int | None:
        if healthy_since is not None and now.time - healthy_since >= self._switch_back_after:
            return 0
        for index in (in_use, *range(len(self._laws))):
            if not self._laws[index].missing(now):
                return index
        return None
