"""All that a design run found, and the part of it that goes into design.json."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Any

from selfopt.core.constraints import Constraint
from selfopt.core.design import (
    Design,
    Fallback,
    HeldLimit,
    Region,
    SwitchedLimit,
    Switching,
    format_for,
)
from selfopt.core.formula import Price
from selfopt.core.provenance import warning_keys
from selfopt.core.supervision import Supervision
from selfopt.design.limit_prices import LimitPrice
from selfopt.design.solve.problem import Limit
from selfopt.design.structure.local_model import LocalModel
from selfopt.design.structure.refinement import Refined
from selfopt.design.structure.saving import Headline
from selfopt.design.structure.scoring import Policy, Score
from selfopt.design.structure.selection import Choice
from selfopt.design.study.schema import Study
from selfopt.design.study.table_accuracy import table_accuracy
from selfopt.design.tuning.gains import Tuning


@dataclass(frozen=True)
class Ranked:
    choice: Choice
    # On the nonlinear model, with the expected cost of bias and a charge for each scenario left
    # out. None if there was nothing to rank.
    loss: float | None
    left_out: int


@dataclass(frozen=True)
class Scored:
    """A policy's losses on the unseen scenarios and, with perfect sensors, on the listed ones."""

    policy: Policy
    perfect: Score
    biased: Score
    listed: Score | None
    # Predicted, with sensor errors, by the study's criterion.
    local_loss: float | None = None

    def as_dict(self) -> dict[str, Any]:
        scores = {"perfect": self.perfect, "biased": self.biased, "listed": self.listed}
        local = {} if self.local_loss is None else {"local_loss": self.local_loss}
        return {key: score.as_dict() for key, score in scores.items() if score} | local


@dataclass(frozen=True)
class ScoredFallback:
    without: str
    choice: Choice
    tuning: Tuning
    biased: Score
    refined: Refined | None = None


@dataclass(frozen=True)
class RegionResult:
    name: str
    at: dict[str, float]
    holds: list[SwitchedLimit]
    # Of the other switched limits' variables, by each free input.
    gains: dict[str, list[float]]
    # None if no input is left free.
    result: "DesignResult | None"
    # How many of the unseen scenarios end here.
    scenarios: int


@dataclass(frozen=True)
class Regions:
    members: list[RegionResult]
    switching: Switching

    def as_keys(self) -> dict[str, Any]:
        """Its part of design.json, where the first region's design is the top level."""
        regions = [
            Region(
                name=member.name,
                holds={limit.name: limit.side for limit in member.holds},
                gains=member.gains,
                design=member.result.design if index and member.result else None,
            )
            for index, member in enumerate(self.members)
        ]
        return {"regions": regions, "switching": self.switching}


@dataclass(frozen=True)
class DesignResult:
    """A design, and what it is expected to save.

    `design` and `write_design` return it. Attributes that are not listed here are internal.

    Attributes
    ----------
    design : Design
        The content of design.json.
    saving : float or None
        Today's mean loss less the design's, on unseen scenarios with biased sensors, in the
        study's cost unit.
    yearly_saving : float or None
        That saving over a year. None for a design that often fails.
    warnings : list of str
        Read them before you use the design.
    model_calls : int
        How often the model was run.
    regions : Regions or None
        For a study with regions, `regions.members` has each region's own result.

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`:

    >>> from selfopt.design import design, load_study
    >>> result = design(load_study("study.toml"))
    >>> round(result.saving), result.regions  # $/h
    (4, None)
    """

    study: Study
    fingerprint: str
    inputs: list[str]
    held: list[Limit]
    # The input that each held output constraint uses up.
    held_by: list[str]
    # Those that the agent keeps.
    constraints: list[Constraint]
    limits: list[LimitPrice]
    # Every quantity at the nominal optimum.
    nominal: dict[str, float]
    back_off_cost: float | None
    model: LocalModel
    screened: list[str]
    # The best few subsets of each size, by predicted loss.
    by_size: dict[int, list[Choice]]
    # The chosen subset is the first.
    ranking: list[Ranked]
    tuning: Tuning
    scored: Scored
    today: Scored
    headline: Headline
    candidates: dict[str, Scored]
    fallbacks: list[ScoredFallback]
    design_scenarios: int
    # Scenarios without an optimum: name, status and reason.
    failures: list[tuple[str, str, str]]
    warnings: list[str]
    solves_reused: int
    model_calls: int
    # With regions, the scores and warnings are the whole design's and the rest is the first's.
    regions: Regions | None = None
    # For a study with prices or design.quadratic: the forms of c that were tried.
    refined: Refined | None = None
    # For any other: about what share of the loss a quadratic c would leave, if that can be told.
    quadratic_share: float | None = None
    supervision: Supervision | None = None

    @property
    def curve(self) -> dict[int, Choice]:
        return {size: choices[0] for size, choices in self.by_size.items()}

    @property
    def saving(self) -> float | None:
        """Today's mean loss less the design's, on unseen scenarios with biased sensors."""
        return self.headline.against_today.saving

    @property
    def yearly_saving(self) -> float | None:
        """None for a design that often fails."""
        if self.saving is None or not self.headline.dependable:
            return None
        return self.saving * self.study.yearly[0]

    @property
    def bias_losses(self) -> dict[str, float]:
        """The loss when one sensor alone is off by its error."""
        policy = self.scored.policy
        return dict(zip(policy.names, policy.bias_losses.tolist(), strict=True))

    @cached_property
    def design(self) -> Design:
        """The content of design.json."""
        holders = iter(self.held_by)
        held = [
            HeldLimit(
                name=limit.name,
                side=limit.side,
                value=limit.target,
                input=limit.name if limit.name in self.study.inputs else next(holders),
            )
            for limit in self.held
        ]
        fallbacks = [
            Fallback(
                **self._combination(spare.choice.policy, spare.tuning),
                without=spare.without,
                predicted={"local_loss": spare.choice.loss, "biased": spare.biased.as_dict()}
                | ({"terms": spare.refined.as_dict()} if spare.refined else {}),
                provenance={"tuning": spare.tuning.as_dict()},
            )
            for spare in self.fallbacks
        ]
        return Design(
            format=format_for(policy.terms for policy in self._policies),
            prices=[
                Price(name=name, nominal=x.nominal, range=x.range, unit=x.unit)
                for name, x in self.study.prices.items()
            ],
            **self._combination(self.scored.policy, self.tuning),
            held=held,
            constraints=self.constraints,
            bounds=dict(law.limits.bounds) if (law := self.scored.policy.law) else {},
            fallbacks=fallbacks,
            **(self.regions.as_keys() if self.regions else {}),
            supervision=self.supervision,
            predicted=self._predicted(),
            provenance=self._provenance(),
        )

    @property
    def _policies(self) -> list[Policy]:
        """Of every region, with their fallbacks."""
        own = [self.scored.policy, *(spare.choice.policy for spare in self.fallbacks)]
        others = [each.result for each in self.regions.members[1:]] if self.regions else []
        return own + [policy for other in others if other for policy in other._policies]

    def _combination(self, policy: Policy, tuning: Tuning) -> dict[str, Any]:
        return {
            "inputs": self.inputs,
            "measurements": policy.names,
            "H": policy.H.tolist(),
            "setpoint": policy.setpoint.tolist(),
            "kc": tuning.kc.tolist(),
            "ti_seconds": tuning.ti.tolist(),
            "Juu": self.model.Juu.tolist(),
            "terms": policy.terms,
            "resting": policy.law.as_resting() if policy.law else [],
        }

    def _predicted(self) -> dict[str, Any]:
        return {
            "cost_unit": self.study.cost_unit,
            "local_loss": self.ranking[0].choice.loss,
            **self.scored.as_dict(),
            "today": self.today.as_dict(),
            "candidates": {name: scored.as_dict() for name, scored in self.candidates.items()},
            **self.headline.as_dict(),
            "yearly_saving": self.yearly_saving,
            "bias_losses": self.bias_losses,
            **({"terms": self.refined.as_dict()} if self.refined else {}),
            "limits": [each.as_dict() for each in self.limits],
            "ranking": [
                _subset(r.choice) | {"nonlinear_loss": r.loss, "left_out": r.left_out}
                for r in self.ranking
            ],
            "by_size": [{"size": size} | _subset(choice) for size, choice in self.curve.items()],
        }

    def _provenance(self) -> dict[str, Any]:
        """Holds no time and no path, so that the same study gives the same file."""
        study, names = self.study, self.scored.policy.names
        return {
            "selfopt": version("selfopt"),
            "study": study.path.name,
            "study_sha256": hashlib.sha256(study.model_dump_json().encode()).hexdigest(),
            "model": study.model,
            "model_sha256": self.fingerprint,
            **({"table": table} if (table := table_accuracy(study)) else {}),
            "method": self.model.method,
            "criterion": study.design.criterion,
            "seed": study.design.seed,
            "design_scenarios": self.design_scenarios,
            "test_scenarios": len(self.scored.biased.outcomes),
            "nominal": {name: self.nominal[name] for name in [*study.inputs, study.cost, *names]},
            "Gy": self.model.Gy[[self.model.names.index(name) for name in names]].tolist(),
            "back_off_cost": self.back_off_cost,
            "constant_candidates": self.screened,
            "failed_scenarios": [
                {"scenario": name, "status": status, "reason": reason}
                for name, status, reason in self.failures
            ],
            "tuning": self.tuning.as_dict(),
            **warning_keys(self.warnings),
        }


def _subset(choice: Choice) -> dict[str, Any]:
    return {"measurements": choice.policy.names, "local_loss": choice.loss, "proven": choice.proven}
