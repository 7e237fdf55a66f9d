"""The headline: what a design saves, on which scenarios, and how sure that is."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import stdtrit

from selfopt.core.kernel import Array
from selfopt.core.notices import Notice
from selfopt.design.solve.solver import Solver
from selfopt.design.structure.confirming import Confirmed, Scorer, Trial, confirm, table_loss_error
from selfopt.design.structure.scoring import Policy, Score, SolvedScenarios
from selfopt.errors import SelfoptError
from selfopt.models.table.source import TableSource

# A design that fails in more than this share of the scenarios gets no yearly figure.
OFTEN = 0.1

# The model's noise hides a saving below a third of it, and puts one below itself in doubt.
_HIDDEN = 3.0


@dataclass(frozen=True)
class Comparison:
    """Two scores whose means cover the same scenarios: those in which both work."""

    new: Score
    today: Score

    @classmethod
    def of(cls, new: Score, today: Score) -> "Comparison":
        both = np.isfinite(new.losses + today.losses)
        if not both.any():
            return cls(new, today)
        return cls(replace(new, basis=both), replace(today, basis=both))

    @property
    def gains(self) -> Array:
        gains = self.today.losses - self.new.losses
        return np.asarray(gains[np.isfinite(gains)])

    @property
    def saving(self) -> float | None:
        if self.today.mean is None or self.new.mean is None or not len(self.gains):
            return None
        return self.today.mean - self.new.mean

    @property
    def interval(self) -> tuple[float, float] | None:
        """95 %, by Student's t on the paired differences. It covers the draw, not the model."""
        count = len(self.gains)
        if self.saving is None or count < 2:
            return None
        half = float(stdtrit(count - 1, 0.975) * self.gains.std(ddof=1) / np.sqrt(count))
        return self.saving - half, self.saving + half

    def as_dict(self) -> dict[str, Any]:
        low, high = self.interval or (None, None)
        return {
            "saving": self.saving,
            "saving_low": low,
            "saving_high": high,
            "saving_scenarios": len(self.gains),
        }


@dataclass(frozen=True)
class FixedSetpoints:
    """Today's variables at their best setpoints, which need no agent."""

    setpoints: dict[str, float]
    against_today: Comparison
    failed_share: float


@dataclass(frozen=True)
class Headline:
    against_today: Comparison
    # Of the scenarios that have an optimum, those in which it breaks a limit or fails.
    design_fails: float
    today_fails: float
    fixed: FixedSetpoints | None = None
    confirmed: Confirmed | None = None
    # Of the design's mean loss, if the model is a table.
    loss_error: float | None = None

    @property
    def dependable(self) -> bool:
        return self.design_fails <= OFTEN

    def as_dict(self) -> dict[str, Any]:
        fixed = self.fixed and {
            "setpoints": self.fixed.setpoints,
            "mean": self.fixed.against_today.new.mean,
            "failed_share": self.fixed.failed_share,
            **self.fixed.against_today.as_dict(),
        }
        return self.against_today.as_dict() | {
            "failed_share": {"design": self.design_fails, "today": self.today_fails},
            "best_fixed": fixed,
            "confirmed": self.confirmed and self.confirmed._asdict(),
            "table_loss_error": self.loss_error,
        }


def headline(
    test: SolvedScenarios,
    draws: Array,
    design: Score,
    today: Score,
    present: Policy,
    scorer: Scorer,
) -> Headline:
    """`design` and `today` are the scores on `test` with `draws`; `present` is today's policy."""
    found = Headline(
        Comparison.of(design, today), _failed_share(test, design), _failed_share(test, today)
    )
    if test.reference.study is not test.reference.solver.study:
        return found  # one region of several
    solver, trial = test.reference.solver, Trial(test, draws, design, today, present, scorer)
    found = replace(found, fixed=_best_fixed(test, draws, present, today))
    if solver.surrogate:
        found = replace(found, confirmed=confirm(trial, solver.surrogate))
    elif isinstance(solver.problem.source, TableSource):
        found = replace(found, loss_error=table_loss_error(trial, solver.problem.source))
    solver.warnings += _doubts(solver, found)
    return found


def _doubts(solver: Solver, found: Headline) -> list[Notice]:
    """Refuses a design whose model is so noisy that the most it could save is lost in that."""
    study, confirmed = solver.study, found.confirmed
    unit, doubts = f" {study.cost_unit}".rstrip(), []
    saving, at_stake = found.against_today.saving or 0.0, found.against_today.today.mean or 0.0
    if solver.surrogate and (noise := solver.cost_noise) > max(saving, 0.0):
        text = (
            f"The model's noise hides the saving: {study.cost} scatters by {noise:.3g}{unit} from "
            f"call to call, today's variables lose about {at_stake:.3g}, and a design might save "
            f"{saving:.3g}. Tighten the model's tolerances."
        )
        if noise > _HIDDEN * at_stake:
            raise SelfoptError(f"{study.path}: {text}")
        doubts.append(Notice("noise_hides_saving", text))
    if solver.surrogate and not confirmed:
        text = "The design could not be confirmed on the real model. All figures are a surrogate's."
        doubts.append(Notice("unconfirmed", text))
    if confirmed:
        real = confirmed.today_loss - confirmed.loss
        promised = confirmed.surrogate_today_loss - confirmed.surrogate_loss
        if (
            abs(real - promised) > 0.25 * abs(promised)
            or 4 * confirmed.failed > confirmed.scenarios
        ):
            failed = f", and {confirmed.failed} more failed on it" if confirmed.failed else ""
            text = (
                f"The real model does not bear the surrogate out. In {confirmed.scenarios} "
                f"scenarios it saves {real:.3g}{unit} where the surrogate says {promised:.3g}"
                f"{failed}. Allow more calls, or narrow the ranges."
            )
            doubts.append(Notice("not_confirmed", text))
    if found.loss_error and found.loss_error > 0.1 * abs(saving):
        text = (
            f"The table leaves the design's loss uncertain by {found.loss_error:.2g}{unit}, "
            f"beside a saving of {saving:.3g}. Add runs near the optima, or narrow the limits."
        )
        doubts.append(Notice("table_loss", text))
    return doubts


def _failed_share(test: SolvedScenarios, score: Score) -> float:
    possible = np.array([best.values is not None for best in test.optima])
    return float(np.isnan(score.losses[possible]).mean()) if possible.any() else 1.0


def _best_fixed(
    test: SolvedScenarios, draws: Array, present: Policy, today: Score
) -> FixedSetpoints | None:
    if not present.names or not np.isfinite(today.losses).any():
        return None
    policy = replace(present, setpoint=_best_setpoints(test, present, today))
    (score,) = test.score("Scoring the best fixed setpoints", [policy], draws)
    if (Comparison.of(score, today).saving or 0.0) <= 1e-3 * (today.mean or 0.0):
        policy, score = present, today
    setpoints = dict(zip(policy.names, policy.setpoint.tolist(), strict=True))
    return FixedSetpoints(setpoints, Comparison.of(score, today), _failed_share(test, score))


def _best_setpoints(test: SolvedScenarios, present: Policy, today: Score) -> Array:
    """Minimises a model of each scenario's loss, which costs no call of the plant's model.

    The loss is a cubic: zero and flat at the scenario's optimum, with the curvature there if that
    is known, and equal to the scored loss where today's variables stand.
    """
    reference = test.reference
    rows = reference.problem.rows(present.names)
    gain = present.H @ reference.Gy[rows]
    # Setpoints in units in which the nominal loss is half the squared distance.
    whiten = np.linalg.cholesky(reference.Juu).T @ np.linalg.inv(gain)
    known = [
        (best.values, outcome.values, outcome.loss, reference.relative_curvature(best))
        for best, outcome in zip(test.optima, today.outcomes, strict=True)
        if outcome.counts and best.values is not None and outcome.values is not None
    ]
    optimal, held, losses, local = (
        np.array(part, dtype=float) for part in zip(*known, strict=True)
    )
    optimal, held = (values[:, rows] @ (whiten @ present.H).T for values in (optimal, held))
    away = held - optimal
    squared = np.maximum((away**2).sum(axis=1), 1e-300)
    # Close to the optimum the scored loss is mostly rounding.
    telling = squared > 1e-3 * squared.mean()
    secant = np.where(telling, np.clip(2 * losses / squared, 0.02, 50), np.nan_to_num(local, nan=1))
    local = np.where(np.isnan(local), secant, local)
    size = float(np.sqrt(squared.mean()))

    def mean_loss(z: Array) -> float:
        offset = size * z - optimal
        along = np.clip((offset * away).sum(axis=1) / squared, -1.0, 2.0)
        curvature = np.maximum(local + (secant - local) * along, 0.2 * local)
        return float(np.mean(curvature * (offset**2).sum(axis=1))) / size**2

    start = np.average(optimal, axis=0, weights=secant) / size
    return np.asarray(np.linalg.solve(whiten, size * minimize(mean_loss, start).x), dtype=float)
