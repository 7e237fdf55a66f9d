"""Where the search stands. An update answers with a new one, as JSON that the journal can keep."""

from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from selfopt.control.laws.isope.objective import Array, Objective
from selfopt.control.laws.isope.window import Vector

# A step of this share of the trust region was stopped by it.
FULL_STEP = 0.9
SMALLEST_TRUST = 1 / 64


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, extra="forbid")

    @classmethod
    def of(cls, **fields: object) -> Self:
        """Arrays become tuples."""
        plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in fields.items()}
        return cls.model_validate(plain)

    def but(self, **changes: object) -> Self:
        return self.of(**dict(self) | changes)


class Trust(Frozen):
    """The share of `step` that each setpoint may take.

    It halves when a full step turns back, since the optimum then lies between, and doubles
    after a long run of full steps one way.
    """

    share: Vector
    # Full steps in the latest direction, with its sign.
    run: tuple[int, ...]

    @classmethod
    def whole(cls, inputs: int) -> Self:
        return cls(share=(1.0,) * inputs, run=(0,) * inputs)

    def halved(self) -> "Trust":
        return Trust(share=tuple(max(s / 2, SMALLEST_TRUST) for s in self.share), run=self.run)

    def after(self, taken: Array, patience: int) -> "Trust":
        """`taken` is each step as a share of the largest allowed."""
        share, run = np.array(self.share), np.array(self.run)
        heading = np.where(np.abs(taken) >= FULL_STEP, np.sign(taken), 0).astype(int)
        turned = heading * run < 0
        run = np.where(turned, heading, run + heading)
        earned = np.abs(run) > patience
        share = np.clip(share * np.select([turned, earned], [0.5, 2.0], 1.0), SMALLEST_TRUST, 1)
        return Trust(share=share.tolist(), run=np.where(earned, heading, run).tolist())


class Rest(Frozen):
    """What held at convergence. The search starts again when any of it changes."""

    time: float
    centre: Vector
    limits: tuple[Vector, Vector]
    free: tuple[bool, ...]
    cost: float
    variance: float
    # Whether the cost is a measurement at rest, or still the prediction.
    measured: bool = False
    # The limits within the fences.
    room: tuple[Vector, Vector] | None = None


class Learnt(Frozen):
    """The response surface near `at`, with a row for the cost and for each constraint."""

    at: Vector
    slopes: tuple[Vector, ...]
    curvature: tuple[tuple[Vector, ...], ...]
    # The noise in a mean over half a settling time.
    usual: Vector
    # The cost when the first search began, and the least gain worth searching for.
    first_cost: float
    tolerance: float


class Ledger(Frozen):
    """What a search has cost: its samples, the last of them by number, and their summed cost."""

    last: int
    samples: int = 0
    total: float = 0.0


class Search(Frozen):
    """Setpoints are scaled to their limits."""

    # v: the setpoints being optimised. The excitation swings about `pivot`, a little inside.
    centre: Vector
    pivot: Vector
    # The share of the excitation that fits inside the constraints.
    excitation: float = 1.0
    # Whether v is still on its way to the model's own optimum, and that point once it is known.
    approaching: bool = False
    goal: Vector = ()
    # The steady states to be measured before the next update, the present one first.
    visits: tuple[Vector, ...] = ()
    # Samples before this one are from before a change in the plant.
    first_usable: int = -(2**62)

    trust: Trust
    sigma: Vector
    parameters: Vector
    # The latest estimate: G* − G, the slopes' standard errors, and the cost's gradient.
    mismatch: tuple[Vector, ...] = ()
    errors: tuple[Vector, ...] = ()
    gradient: Vector = ()
    constraint_slopes: tuple[Vector, ...] = ()
    cost: float | None = None
    # Whether the latest update had an estimate of its own.
    informed: bool = False
    violated: tuple[str, ...] = ()

    # The point from which progress is being judged, and the updates since.
    anchor: Vector
    calm: int = 0
    largest_cost: float = 0.0
    rest: Rest | None = None

    # Stands for the cost, constraints and setpoints. A restart resumes only the same search.
    signature: str = ""
    # The floors and ceilings that keep clear of the guards, in the setpoints' own units.
    fences: tuple[dict[str, float], dict[str, float]] = ({}, {})
    ledger: Ledger | None = None
    # Once the settled cost is known: how far above it the search ran, summed over hours.
    search_cost: float | None = None

    # The surface estimator's own: each setpoint's share of its excitation, the updates without
    # any, when an upset began, what is known now, and what was known when this search began.
    swing: Vector = ()
    quiet: int = 0
    upset: float | None = None
    # The rest that the upset broke. It goes on if the plant comes back to where it was.
    broken: Rest | None = None
    learnt: Learnt | None = None
    prior: Learnt | None = None

    @classmethod
    def starting_at(cls, objective: Objective, x: Vector, approaching: bool, swing: float) -> Self:
        return cls(
            centre=x,
            pivot=x,
            approaching=approaching,
            anchor=x,
            swing=(swing,) * len(x),
            trust=Trust.whole(len(x)),
            sigma=(0.0,) * len(objective.limits),
            parameters=tuple(given.start for given in objective.settings.parameters.values()),
        )
