"""From a study that names regions to one design that moves between them."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from selfopt.core.design import SwitchedLimit, Switching
from selfopt.core.notices import some
from selfopt.design.one_region import check_reference, compared_policies, design_at
from selfopt.design.regions.limits import closing, holders, switched_limits
from selfopt.design.regions.settling import Structure, settle
from selfopt.design.result import DesignResult, RegionResult, Regions, Scored
from selfopt.design.solve.optimum import Optimise
from selfopt.design.solve.problem import Limit
from selfopt.design.solve.reference import Reference
from selfopt.design.solve.solver import Solver
from selfopt.design.structure.saving import headline
from selfopt.design.structure.scoring import SolvedScenarios, active_text, left_out_warnings
from selfopt.design.study.scenarios import (
    Scenarios,
    generator,
    nominal_values,
    ranges,
    to_fit,
    to_test,
)
from selfopt.design.study.schema import Study


def design_regions(solver: Solver) -> DesignResult:
    """The nominal region's result with the others attached, and scored over all the ranges."""
    study, nominal = solver.study, Reference(solver)
    check_reference(nominal)
    pilot = SolvedScenarios.solve(nominal, "Sorting the scenarios into regions", to_fit(study))
    references = _references(nominal, pilot)
    warnings: list[str] = []
    found = [best.values for best in pilot.optima if best.values is not None]
    optima = np.array(found + [reference.values for reference in references.values()])
    limits = switched_limits(references, optima, warnings)
    _check_structure(references, limits)

    results, report = {}, solver.progress
    for name, reference in references.items():
        if reference.free:
            solver.progress = lambda stage, done, total, name=name: report(  # type: ignore[misc]
                f"Region {name}: {stage}", done, total
            )
            check_reference(reference)
            held = [switched for limit, switched in limits.items() if limit in reference.held]
            results[name] = design_at(reference, _optima_within, closing(held))
    solver.progress = report
    return _together(nominal, references, results, limits, warnings + _merged_warnings(results))


def _references(nominal: Reference, pilot: SolvedScenarios) -> dict[str, Reference]:
    """Each region's optimum at its own point, the nominal one's region first."""
    study, solver = nominal.study, nominal.solver
    tasks = [Optimise(nominal_values(study, r.at), nominal.u) for r in study.regions.values()]
    points = dict(zip(study.regions, solver.solve("Finding the regions", tasks), strict=True))
    names: dict[tuple[int, ...], str] = {}
    for name, point in points.items():
        if point.values is None:
            raise study.fault(f"regions.{name}.at", f"{point.reason}; choose another point")
        if names.setdefault(point.active, name) != name:
            raise study.fault(
                f"regions.{name}.at",
                f"lies in region {names[point.active]}, as the same limits are active there. "
                "`selfopt regions` gives a point inside each region",
            )
    if nominal.active not in names:
        raise study.fault(
            "regions",
            f"none holds the nominal point (active: {active_text(nominal.problem, nominal.active)})"
            ". Add a [regions.NAME] table without `at`",
        )
    references, constraints = {}, dict(study.constraints)
    for name in dict.fromkeys([names[nominal.active], *study.regions]):
        point = points[name]
        assert point.values is not None
        own = _study_within(study, name, pilot, point.active)
        own = own.model_copy(update={"constraints": dict(constraints)})
        references[name] = Reference(solver, own, point.values[: nominal.count])
        # A constraint keeps its input from one region to the next.
        for limit, index in holders(references[name]).items():
            if limit.name in constraints:
                pairing = {"input": nominal.problem.inputs[index]}
                constraints[limit.name] = constraints[limit.name].model_copy(update=pairing)
    return references


def _study_within(
    study: Study, name: str, pilot: SolvedScenarios, active: tuple[int, ...]
) -> Study:
    """The study with the region's point as nominal, and its ranges cut to a box round it."""
    region, (low, high) = study.regions[name], ranges(study)
    at = nominal_values(study, region.at)
    inside = np.vstack([at, pilot.scenarios.d[_inside(pilot, active)]])
    # The region goes on beyond its outermost scenario, by up to their spacing.
    gap = (high - low) / len(pilot.optima) ** (1 / max(int((high > low).sum()), 1))
    low = np.minimum(np.maximum(low, inside.min(axis=0) - gap), at)
    high = np.maximum(np.minimum(high, inside.max(axis=0) + gap), at)
    disturbances = {
        key: entry.model_copy(update={"nominal": centre, "range": (a, b) if a < b else None})
        for (key, entry), centre, a, b in zip(
            study.disturbances.items(), at.tolist(), low.tolist(), high.tolist(), strict=True
        )
    }
    chosen = {"size": region.size, "subset": region.subset} if region.size or region.subset else {}
    settings = study.design.model_copy(update=chosen)
    alone: dict[str, object] = {"scenarios": [], "today": None, "candidates": {}}
    return study.model_copy(update={"disturbances": disturbances, "design": settings} | alone)


def _inside(solved: SolvedScenarios, active: tuple[int, ...]) -> list[int]:
    optima = enumerate(solved.optima)
    return [k for k, best in optima if best.values is not None and best.active == active]


def _optima_within(reference: Reference, stage: str, scenarios: Scenarios) -> SolvedScenarios:
    solved = SolvedScenarios.solve(reference, stage, scenarios)
    kept = _inside(solved, reference.active)
    if len(kept) < 2:
        raise reference.study.fault(
            "design.scenarios",
            f"only {len(kept)} of {len(solved.optima)} scenarios fall in the region with "
            f"{active_text(reference.problem, reference.active)}. Draw more, or widen the ranges",
        )
    names, share = [scenarios.names[k] for k in kept], np.full(len(kept), 1 / len(kept))
    return SolvedScenarios(
        reference, Scenarios(names, scenarios.d[kept], share), [solved.optima[k] for k in kept]
    )


def _check_structure(references: dict[str, Reference], limits: dict[Limit, SwitchedLimit]) -> None:
    home, *_ = references
    study = references[home].study
    for limit, switched in limits.items():
        if switched.loop is not None and limit.name not in study.measurements:
            raise study.fault(
                "measurements",
                f"the agent must see {limit.name} to hold it in some regions; add it",
            )
    reached = {home}
    for _ in references:
        reached |= {
            name
            for name, reference in references.items()
            if any(len(set(reference.held) ^ set(references[r].held)) == 1 for r in reached)
        }
    for name in references.keys() - reached:
        raise study.fault(
            f"regions.{name}",
            f"the agent cannot get there from {home}, as it takes or lets go of one limit at a "
            "time. Add the regions that lie between",
        )


def _merged_warnings(results: dict[str, DesignResult]) -> list[str]:
    regions = defaultdict(list)
    for name, result in results.items():
        for warning in result.warnings:
            regions[warning].append(name)
    return [
        warning if len(names) == len(results) else f"Region {', '.join(names)}: {warning}"
        for warning, names in regions.items()
    ]


def _together(
    nominal: Reference,
    references: dict[str, Reference],
    results: dict[str, DesignResult],
    limits: dict[Limit, SwitchedLimit],
    warnings: list[str],
) -> DesignResult:
    study, (first, home) = nominal.study, next(iter(results.items()))
    structures = [
        Structure(name, reference, results[name].scored.policy if name in results else None)
        for name, reference in references.items()
    ]
    test = SolvedScenarios.solve(nominal, "Optimising unseen scenarios", to_test(study))
    draws = generator(study, "bias").standard_normal((len(test.optima), len(nominal.values)))
    perfect = settle("Switching with perfect sensors", test, structures, limits)
    biased = settle("Switching with biased sensors", test, structures, limits, draws)
    present, others = compared_policies(nominal)
    others[f"region {first} alone"] = home.scored.policy
    policies = [present, *others.values()]
    scores = test.score("Scoring", policies), test.score("Scoring with bias", policies, draws)
    today, *candidates = (Scored(*each, None) for each in zip(policies, *scores, strict=True))
    saved = headline(
        test,
        draws,
        biased.score,
        today.biased,
        present,
        lambda solved, errors: settle("", solved, structures, limits, errors).score,
    )

    warnings += test.failure_warnings("unseen scenarios")
    known = {reference.active for reference in references.values()}
    if strays := [
        f"{name} (active: {active_text(nominal.problem, best.active)})"
        for name, best in zip(test.scenarios.names, test.optima, strict=True)
        if best.values is not None and best.active not in known
    ]:
        warnings.append(
            f"{len(strays)} of {len(test.optima)} unseen scenarios lie in a region that the study "
            f"does not name. They count in its loss: {some(strays)}."
        )
    if cycling := list(dict.fromkeys(perfect.cycling + biased.cycling)):
        warnings.append(
            f"The agent would go back and forth between regions in {some(cycling)}. Raise "
            "switching.hysteresis, or give the regions more measurements."
        )
    warnings += left_out_warnings("The design", test, biased.score)
    warnings += left_out_warnings("Holding today's variables", test, today.biased)

    slowest = max(float(result.tuning.ti.max()) for result in results.values())
    members = [
        RegionResult(
            name=name,
            at=dict(zip(nominal.problem.disturbances, reference.d.tolist(), strict=True)),
            holds=[switched for limit, switched in limits.items() if limit in reference.held],
            gains={
                limit.name: reference.Gy[limit.row].tolist()
                for limit in limits
                if reference.free and limit not in reference.held
            },
            result=results.get(name),
            scenarios=biased.regions.count(name),
        )
        for name, reference in references.items()
    ]
    switching = Switching(
        dwell_seconds=study.switching.dwell or slowest, limits=list(limits.values())
    )
    return replace(
        home,
        study=study,
        scored=Scored(home.scored.policy, perfect.score, saved.against_today.new, None),
        today=replace(today, biased=saved.against_today.today),
        headline=saved,
        candidates=dict(zip(others, candidates, strict=True)),
        failures=test.failures(),
        warnings=list(dict.fromkeys(warnings + nominal.solver.warnings)),
        solves_reused=nominal.solver.reused,
        model_calls=nominal.solver.calls,
        regions=Regions(members, switching),
    )
