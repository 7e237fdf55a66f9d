"""Step 1: what holding today's variables loses, and so the most that a retrofit can earn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from selfopt.core.notices import some
from selfopt.design.recorded_cost import RecordedCosts, recorded_costs
from selfopt.design.solve.problem import Problem, Solution
from selfopt.design.solve.reference import Reference
from selfopt.design.solve.solver import Progress, Resources, Solver
from selfopt.design.structure.scoring import (
    Outcome,
    Policy,
    Score,
    SolvedScenarios,
    constant_policy,
    in_other_regions,
    left_out_warnings,
    weighted_mean,
)
from selfopt.design.study.scenarios import Scenarios, to_assess, with_scenarios
from selfopt.design.study.schema import Scenario, Study
from selfopt.design.study.table_accuracy import table_accuracy

# A mean loss below this share of the cost is hardly worth a retrofit.
_SMALL_LOSS = 1e-3


@dataclass(frozen=True)
class Held:
    """How one set of constant variables fares."""

    policy: Policy
    score: Score
    # At the nominal disturbances, with one variable off by its error: (name, offset, outcome).
    implementation: list[tuple[str, float, Outcome]]
    # What those errors add to the nominal loss, on average.
    implementation_loss: float

    def as_dict(self) -> dict[str, Any]:
        return {
            "setpoints": dict(zip(self.policy.names, self.policy.setpoint.tolist(), strict=True)),
            "mean_loss": self.score.mean,
            "worst_loss": self.score.worst,
            "scenarios_left_out": len(self.score.left_out),
            "implementation_loss": self.implementation_loss,
            "implementation_error": [
                {"variable": name, "offset": offset} | outcome.as_dict()
                for name, offset, outcome in self.implementation
            ],
        }


@dataclass(frozen=True)
class Assessment:
    """What today's way of running the plant loses against the optimum.

    `assess` returns it. `as_dict()` gives the details of each scenario. Attributes that are not
    listed here are internal.

    Attributes
    ----------
    mean_loss : float or None
        How far today's cost lies above the optimum's, on average, in the study's cost unit.
        None if it could not be found.
    yearly_value : float or None
        That loss over a year: the most that better setpoints could save.
    warnings : list of str
        Reasons to doubt the figures.

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`:

    >>> from selfopt import Scenario, assess, load_study
    >>> fouled = Scenario(name="fouled", values={"Clean1": 0.5})
    >>> found = assess(load_study("study.toml"), scenarios=[fouled])
    >>> round(found.yearly_value, -3)
    105000.0
    >>> round(found.as_dict()["scenarios"][0]["optimal_inputs"]["Split"], 2)
    0.41
    """

    study: Study
    problem: Problem
    nominal: Solution
    free_inputs: list[str]
    scenarios: Scenarios
    optima: list[Solution]
    today: Held
    candidates: dict[str, Held]
    back_off_cost: float | None
    warnings: list[str]
    solves_reused: int
    model_calls: int
    # With scenarios from a history that has the cost or the inputs. Its loss is then the one meant.
    recorded: RecordedCosts | None = None

    @property
    def mean_loss(self) -> float | None:
        return self.recorded.mean_loss if self.recorded else self.today.score.mean

    @property
    def yearly_value(self) -> float | None:
        return None if self.mean_loss is None else self.mean_loss * self.study.yearly[0]

    def as_dict(self) -> dict[str, Any]:
        """What `selfopt assess --json` prints."""
        scenarios = [
            {
                "name": name,
                "probability": float(self.scenarios.probability[index]),
                "disturbances": dict(
                    zip(self.problem.disturbances, self.scenarios.d[index].tolist(), strict=True)
                ),
                **describe_optimum(self.problem, self.optima[index]),
                **self._outcome(index),
                "candidates": {
                    key: held.score.outcomes[index].as_dict()
                    for key, held in self.candidates.items()
                },
            }
            for index, name in enumerate(self.scenarios.names)
        ]
        return {
            "scenarios": scenarios,
            "nominal": describe_optimum(self.problem, self.nominal),
            "free_inputs": self.free_inputs,
            "today": self.today.as_dict(),
            "candidates": {key: held.as_dict() for key, held in self.candidates.items()},
            "mean_loss": self.mean_loss,
            "yearly_value": self.yearly_value,
            "cost_unit": self.study.cost_unit,
            "back_off_cost": self.back_off_cost,
            "history": self._history(),
            "table": table_accuracy(self.study),
            "warnings": self.warnings,
            "solves_reused": self.solves_reused,
            "model_calls": self.model_calls,
        }

    def _history(self) -> dict[str, Any] | None:
        if self.study.operation is None:
            return None
        origin = self.recorded and ("column" if self.recorded.from_column else "model")
        return self.study.operation.as_dict() | {"cost_from": origin}

    def _outcome(self, index: int) -> dict[str, Any]:
        today = self.today.score.outcomes[index].as_dict()
        periods = self.study.operation.scenario_dict(index) if self.study.operation else {}
        if self.recorded is None:
            return periods | today
        recorded = periods | self.recorded.scenario_dict(index)
        status, reason = "ok", ""
        if self.optima[index].values is None:
            status, reason = today["status"], today["reason"]
        elif recorded["loss"] is None:
            status, reason = "failed", "the recorded cost is unknown"
        return recorded | {"status": status, "reason": reason, "today": today}


def describe_optimum(problem: Problem, point: Solution) -> dict[str, Any]:
    if point.values is None:
        return {"optimal_cost": None, "optimal_inputs": None, "active": None}
    return {
        "optimal_cost": float(point.values[problem.cost_row]),
        "optimal_inputs": dict(zip(problem.inputs, point.values.tolist(), strict=False)),
        "active": {problem.limits[i].name: problem.limits[i].side for i in point.active},
    }


def assess(
    study: Study,
    *,
    scenarios: Sequence[Scenario] | None = None,
    resources: Resources | None = None,
    progress: Progress | None = None,
) -> Assessment:
    """Optimise each scenario, and find the loss of today's variables and of each candidate.

    The limits that are active at the nominal optimum are held in every scenario, beside the
    variables in question.

    Parameters
    ----------
    study : Study
        From `load_study`.
    scenarios : list of Scenario, optional
        Replaces the study's own.
    resources : Resources, optional
        The processes and the cache that the solves may use.
    progress : function, optional
        Called with the name of a stage, the work done and the work in all.

    Returns
    -------
    Assessment

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`:

    >>> from selfopt import Scenario, assess, load_study
    >>> fouled = Scenario(name="fouled", values={"Clean1": 0.5})
    >>> round(assess(load_study("study.toml"), scenarios=[fouled]).mean_loss, 1)  # $/h
    13.1
    """
    study = with_scenarios(study, scenarios)
    with Solver(study, resources, progress) as solver:
        count = len(to_assess(study).d)
        solver.expect(count, count * (1 + len(study.candidates)))
        reference = Reference(solver)
        policies = [constant_policy(reference, "today", study.today)]
        policies += [
            constant_policy(reference, f"candidates.{name}", candidate)
            for name, candidate in study.candidates.items()
        ]
        solved = SolvedScenarios.solve(reference, "Optimising the scenarios", to_assess(study))
        scores = solved.score("Holding the variables", policies)
        nominal = Solution("ok", values=reference.values, active=reference.active)
        today, *others = (
            _with_errors(reference, nominal, policy, score)
            for policy, score in zip(policies, scores, strict=True)
        )
        candidates = dict(zip(study.candidates, others, strict=True))
        warnings = _warnings(solved, today.score, candidates)
        recorded = recorded_costs(solved, study.operation) if study.operation else None
        if recorded:
            warnings += recorded.warnings
        elif study.operation:
            warnings.append(
                f"The history has neither {study.cost} nor every input, so the losses are those of "
                "holding today's variables on the model. Name the columns with --column NAME=TAG."
            )
        if not recorded:
            warnings += _small_loss(reference, today)
        return Assessment(
            study=study,
            problem=solver.problem,
            nominal=nominal,
            free_inputs=reference.free_names,
            scenarios=solved.scenarios,
            optima=solved.optima,
            today=today,
            candidates=candidates,
            back_off_cost=reference.back_off_cost(),
            warnings=[*warnings, *solver.warnings],
            solves_reused=solver.reused,
            model_calls=solver.calls,
            recorded=recorded,
        )


def _with_errors(reference: Reference, nominal: Solution, policy: Policy, score: Score) -> Held:
    cases = [(k, sign * e) for k, e in enumerate(policy.errors.tolist()) if e for sign in (1, -1)]
    if not cases:
        return Held(policy, score, [], 0.0)
    solved = SolvedScenarios(
        reference, Scenarios(["nominal"], reference.d[None], np.ones(1)), [nominal]
    )
    shifted = [replace(policy, setpoint=policy.setpoint + off * policy.H[k]) for k, off in cases]
    exact, *scores = solved.score("Adding implementation error", [policy, *shifted])
    outcomes = [
        (policy.names[k], offset, own.outcomes[0])
        for (k, offset), own in zip(cases, scores, strict=True)
    ]
    # Each variable's mean of the two directions, less the loss of a setpoint that is itself off.
    pairs = np.array([own.losses[0] for own in scores]).reshape(-1, 2) - (exact.mean or 0.0)
    added = sum(weighted_mean(pair, np.ones(2)) or 0.0 for pair in pairs)
    return Held(policy, score, outcomes, max(added, 0.0))


def _warnings(solved: SolvedScenarios, today: Score, candidates: dict[str, Held]) -> list[str]:
    warnings = solved.failure_warnings("scenarios")
    if others := in_other_regions(solved):
        warnings.append(
            f"{len(others)} of {len(solved.optima)} scenarios have other active constraints than "
            f"the nominal optimum. A design follows those that are measured: {some(others)}."
        )
    warnings += left_out_warnings("Holding today's variables", solved, today)
    for name, held in candidates.items():
        warnings += left_out_warnings(f"Candidate {name}", solved, held.score)
    return warnings


def _small_loss(reference: Reference, today: Held) -> list[str]:
    small = _SMALL_LOSS * abs(reference.values[reference.problem.cost_row])
    mean = today.score.mean
    fails = today.score.left_out or not all(outcome.counts for *_, outcome in today.implementation)
    if mean is None or mean + today.implementation_loss > small or fails:
        return []
    return [
        f"Today's variables lose at most {_SMALL_LOSS:.1%} of the cost on average, so a retrofit "
        "can earn little."
    ]
