"""The steps that lead to one combination, with its fallbacks, tuning and scores."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from selfopt.core.constraints import Constraint
from selfopt.core.notices import some
from selfopt.design.limit_prices import back_off_warnings, price_limits
from selfopt.design.result import DesignResult, Ranked, Scored, ScoredFallback
from selfopt.design.solve.reference import Reference
from selfopt.design.solve.solver import Progress
from selfopt.design.structure.anchoring import anchored
from selfopt.design.structure.comparison import other_methods, predicted_loss
from selfopt.design.structure.constrained import (
    ConstrainedSelector,
    constrained_model,
    fit_warnings,
    law_for,
)
from selfopt.design.structure.curvature import quadratic_share
from selfopt.design.structure.linearised import Linearised, linearise
from selfopt.design.structure.local_model import build_local_model, magnitudes
from selfopt.design.structure.ownership import Ownership, holders, nothing_to_design
from selfopt.design.structure.refinement import Refined, Refiner
from selfopt.design.structure.saving import Headline, headline
from selfopt.design.structure.scoring import (
    Policy,
    Score,
    SolvedScenarios,
    constant_policy,
    in_other_regions,
    left_out_warnings,
    weighted_mean,
)
from selfopt.design.structure.selection import Choice, Selector
from selfopt.design.study.scenarios import (
    Scenarios,
    generator,
    to_fit,
    to_rank,
    to_test,
)
from selfopt.design.study.schema import Study
from selfopt.design.tuning.constraints import tune_within_limits
from selfopt.design.tuning.dynamics import Wrapper
from selfopt.design.tuning.gains import check_responses, tune
from selfopt.errors import SelfoptError

# A subset is charged this many times the worst loss of any for each scenario in which it fails.
_FAILURE_CHARGE = 10.0

# Optimises scenarios around a reference, as a stage with the given name.
Optimiser = Callable[[Reference, str, Scenarios], SolvedScenarios]


def check_reference(reference: Reference) -> None:
    """For a design that holds every limit that is active here."""
    study = reference.study
    if not reference.free:
        raise nothing_to_design(reference, reference.held)
    if fault := reference.curvature_fault:
        raise study.fault(
            "inputs",
            f"the Hessian Juu is not positive definite at the nominal optimum: {fault}. Remove an "
            "input that the cost does not settle or, if the model is noisy, give it a larger step",
        )
    check_responses(reference)


def compared_policies(reference: Reference) -> tuple[Policy, dict[str, Policy]]:
    """Today's, and each candidate's."""
    study = reference.study
    return constant_policy(reference, "today", study.today), {
        name: constant_policy(reference, f"candidates.{name}", candidate)
        for name, candidate in study.candidates.items()
    }


def design_at(
    reference: Reference,
    solve: Optimiser = SolvedScenarios.solve,
    wrap: Wrapper | None = None,
    ownership: Ownership | None = None,
) -> DesignResult:
    """The design for the limits that are active at the reference or, with `ownership`, for any.

    `wrap` adds loops to the dynamic model.
    """
    study, solver = reference.study, reference.solver
    if not magnitudes(reference).any():
        raise study.fault("disturbances", "none varies; give one a range, or list scenarios")
    if ownership is None or len(ownership.held) == len(reference.held):
        check_reference(reference)
    present, others = compared_policies(reference)
    gsoc = study.design.method == "gsoc"
    fitted, with_terms = None, bool(study.prices or study.design.quadratic)
    if gsoc or ownership or with_terms or "gsoc" in study.design.compare:
        fitted = solve(reference, "Optimising the scenarios", to_fit(study))
    data = linearise(fitted, ownership) if fitted and ownership else None
    selector, warnings = _selector(reference, fitted, data)
    model, mixed = selector.model, isinstance(selector, ConstrainedSelector)
    unseen = cache(partial(solve, reference, "Optimising the ranking scenarios", to_rank(study)))
    refiner = Refiner(model, fitted, data, unseen) if fitted and with_terms else None
    ranking, spares, refined = _choose(selector, refiner, unseen, solver.progress, warnings)
    chosen = ranking[0].choice
    if reference.free and not reference.curvature_fault:
        methods = other_methods(reference, fitted, chosen.policy.names, warnings)
        others |= {x: refiner.priced(own) if refiner else own for x, own in methods.items()}
    if not data:
        spares = {x: anchored(c, chosen.policy, reference, model) for x, c in spares.items()}
    policies = [chosen.policy, *(choice.policy for choice in spares.values())]
    constraints: list[Constraint] = []
    if data:
        (tuning, *spare_tunings), constraints, doubts = tune_within_limits(data, policies)
        warnings += doubts
    else:
        tuning, *spare_tunings = tune(reference, policies, wrap)
    if refined:
        tuning, *spare_tunings = (
            replace(own, kc=own.kc / each.slowdown)
            for own, each in zip([tuning, *spare_tunings], refined, strict=True)
        )
    prices = price_limits(reference, data, constraints)
    by_size = selector.curve()

    test = solve(reference, "Optimising unseen scenarios", to_test(study))
    draws = generator(study, "bias").standard_normal((len(test.optima), len(reference.values)))
    compared = [chosen.policy, present, *others.values()]
    perfect = test.score("Scoring with perfect sensors", compared)
    biased = test.score("Scoring with biased sensors", compared + policies[1:], draws)
    if biased[0].mean is None:
        reasons = some([outcome.reason for _, outcome in biased[0].left_out], 1)
        raise SelfoptError(f"{study.path}: the design works in no unseen scenario: {reasons}")
    saved = headline(
        test,
        draws,
        biased[0],
        biased[1],
        present,
        lambda solved, errors: solved.score("", [chosen.policy], errors)[0],
    )
    biased[:2] = saved.against_today.new, saved.against_today.today
    on_listed: Sequence[Score | None] = [None] * len(compared)
    if study.scenarios and not study.design.scenarios:
        solved = fitted or SolvedScenarios.solve(
            reference, "Optimising the scenarios", to_fit(study)
        )
        on_listed = solved.score("Scoring the listed scenarios", compared)
    local = [None if mixed or with_terms else predicted_loss(model, policy) for policy in compared]
    local[0] = chosen.loss if mixed or with_terms else local[0]
    scored, today, *candidates = map(Scored, compared, perfect, biased, on_listed, local)
    fallbacks = list(
        map(ScoredFallback, spares, spares.values(), spare_tunings, biased[len(compared) :])
    )
    if refined:
        fallbacks = [replace(x, refined=own) for x, own in zip(fallbacks, refined[1:], strict=True)]

    warnings += [] if mixed else reference.step_warnings()
    warnings += _validation_warnings(test, saved, chosen.proven or mixed, ownership)
    warnings += back_off_warnings(prices, study.cost_unit)
    warnings += _history_warnings(study, scored, today)
    for name, candidate in zip(others, candidates, strict=True):
        warnings += left_out_warnings(f"Candidate {name}", test, candidate.biased)
    warnings += tuning.warnings
    warnings += [
        warning.reworded(f"Fallback without {spare.without}: {warning}")
        for spare in fallbacks
        for warning in spare.tuning.warnings
        if warning not in tuning.warnings
    ]
    held = ownership.held if ownership else holders(reference)
    return DesignResult(
        study=study,
        fingerprint=solver.fingerprint,
        inputs=[name for i, name in enumerate(study.inputs) if i not in held.values()],
        held=list(held),
        held_by=[reference.problem.inputs[i] for x, i in held.items() if x.row != i],
        constraints=constraints,
        limits=prices,
        nominal=dict(zip(reference.problem.quantities, reference.values.tolist(), strict=True)),
        back_off_cost=reference.back_off_cost(),
        model=model,
        screened=[model.names[row] for row in selector.screened],
        by_size=by_size,
        ranking=ranking,
        tuning=tuning,
        scored=scored,
        today=today,
        headline=saved,
        candidates=dict(zip(others, candidates, strict=True)),
        fallbacks=fallbacks,
        design_scenarios=len(fitted.optima) if fitted else 0,
        failures=[failure for solved in (fitted, test) if solved for failure in solved.failures()],
        warnings=[*warnings, *solver.warnings],
        solves_reused=solver.reused,
        model_calls=solver.calls,
        refined=refined[0] if refined else None,
        quadratic_share=None
        if refined
        else quadratic_share(chosen.policy, [test, *filter(None, [fitted])]),
    )


def _selector(
    reference: Reference, fitted: SolvedScenarios | None, data: Linearised | None
) -> tuple[Selector, list[str]]:
    """The study's method, unless H must be fitted to a mix of active limits. Also warnings."""
    study, progress = reference.study, reference.solver.progress
    gsoc = study.design.method == "gsoc"
    if data and fitted:
        kept = len(data.ownership.kept)
        if data.active[-1].any() or (gsoc and data.active[:, :kept].any()):
            return ConstrainedSelector(study, constrained_model(data), progress), fit_warnings(
                data, fitted
            )
    model, warnings = build_local_model(reference, fitted if gsoc else None)
    law = law_for(data, model.Juu) if data else None
    return Selector(study, replace(model, law=law), progress, reference.solver.cores), warnings


def _choose(
    selector: Selector,
    refiner: Refiner | None,
    unseen: Callable[[], SolvedScenarios],
    progress: Progress,
    warnings: list[str],
) -> tuple[list[Ranked], dict[str, Choice], list[Refined]]:
    """The ranking, the fallbacks, and how the first subset and then each fallback was refined."""
    shortlist = selector.shortlist()
    best, *others = _rank(unseen, refiner.alike(shortlist) if refiner else shortlist, warnings)
    linear = next(x.policy for x in shortlist if x.policy.names == best.choice.policy.names)
    spares = _fallbacks(selector, linear, progress, warnings)
    if not refiner:
        return [best, *others], spares, []
    main = refiner.refine(linear)
    warnings += main.warnings
    best = replace(best, choice=replace(best.choice, policy=main.chosen.policy))
    refined = {name: refiner.fallback(spare.policy, main) for name, spare in spares.items()}
    spares = {x: replace(spare, policy=refined[x].chosen.policy) for x, spare in spares.items()}
    return [best, *others], spares, [main, *refined.values()]


def _rank(
    unseen: Callable[[], SolvedScenarios], shortlist: list[Choice], warnings: list[str]
) -> list[Ranked]:
    """Orders the shortlist by its loss on the nonlinear model, in scenarios kept for this."""
    if len(shortlist) == 1:
        return [Ranked(shortlist[0], None, 0)]
    solved = unseen()
    warnings += solved.failure_warnings("ranking scenarios")
    scores = solved.score("Ranking the best subsets", [choice.policy for choice in shortlist])
    possible = np.array([best.values is not None for best in solved.optima])
    charge = _FAILURE_CHARGE * max(score.worst or 0.0 for score in scores)
    ranking = []
    for choice, score in zip(shortlist, scores, strict=True):
        failed = np.isnan(score.losses[possible])
        losses, loss = np.where(failed, charge, score.losses[possible]), None
        if not failed.all():
            average = solved.reference.study.design.criterion == "average"
            loss = float(losses.mean() if average else (score.worst or 0) + charge * failed.sum())
            # The expected cost of bias, not a draw of it: luck must not decide between near ties.
            loss += float(choice.policy.bias_losses.sum())
        ranking.append(Ranked(choice, loss, int(failed.sum())))
    return sorted(ranking, key=lambda r: np.inf if r.loss is None else r.loss)


def _fallbacks(
    selector: Selector, chosen: Policy, progress: Progress, warnings: list[str]
) -> dict[str, Choice]:
    if selector.settings.fallbacks == "none":
        return {}
    # Without a constraint's sensor the agent holds, whatever combination is left.
    found, kept = {}, [row.name for row in chosen.law.limits.constraints] if chosen.law else []
    for done, name in enumerate(chosen.names, start=1):
        if name in kept:
            pass
        elif choice := selector.fallback(chosen, name):
            found[name] = choice
        else:
            warnings.append(f"There is no fallback without {name}: if it fails, the agent holds.")
        progress("Searching for fallbacks", done, len(chosen.names))
    return found


def _history_warnings(study: Study, scored: Scored, today: Scored) -> list[str]:
    if study.operation is None or scored.listed is None or today.listed is None:
        return []
    warnings, d = [], scored.listed.scenarios.d
    saving = weighted_mean(
        today.listed.losses - scored.listed.losses, today.listed.scenarios.probability
    )
    if saving is not None:
        amount = f"{saving:.3g} {study.cost_unit}".strip()
        warnings.append(
            "The design is scored evenly over the disturbances' ranges. In the history's own "
            f"scenarios, with perfect sensors, it saves {amount}."
        )
    bands = study.operation.tolerances
    if still := [
        name
        for (name, entry), values in zip(study.disturbances.items(), d.T, strict=True)
        if entry.range and np.ptp(values) <= bands.get(name, 0.0)
    ]:
        warnings.append(
            f"The history's scenarios never vary {', '.join(still)}, so the design is not fitted "
            "to such changes. If they do happen, design from the ranges instead."
        )
    return warnings


def _validation_warnings(
    test: SolvedScenarios, saved: Headline, proven: bool, ownership: Ownership | None
) -> list[str]:
    warnings = test.failure_warnings("unseen scenarios")
    if others := in_other_regions(test, ownership):
        warnings.append(
            f"{len(others)} of {len(test.optima)} unseen scenarios have their optimum on other "
            f"limits than the design is for. They count in its loss: {some(others)}."
        )
    warnings += left_out_warnings("The design", test, saved.against_today.new)
    warnings += left_out_warnings("Holding today's variables", test, saved.against_today.today)
    if (saving := saved.against_today.saving) is not None and saving <= 0:
        warnings.append("With biased sensors the design does no better than today's variables.")
    if not proven:
        warnings.append(
            "The search reached design.time_limit, so a better subset may exist. Raise the limit "
            "to be sure."
        )
    return warnings
