"""From a study that names regions to one design that moves between them."""

from collections import defaultdict
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from selfopt.core.design import Design, SwitchedLimit, Switching
from selfopt.core.notices import Notice, some
from selfopt.core.regions import region_limits
from selfopt.design.limit_prices import back_off_warnings, price_limits
from selfopt.design.one_region import compared_policies, design_at
from selfopt.design.regions.limits import closing, switched_limits
from selfopt.design.regions.settling import Structure, settle, structures
from selfopt.design.result import DesignResult, RegionResult, Regions, Scored
from selfopt.design.solve.optimum import Optimise
from selfopt.design.solve.problem import Limit
from selfopt.design.solve.reference import Reference
from selfopt.design.structure.linearised import Linearised, linearise
from selfopt.design.structure.ownership import Ownership, holders, share_limits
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
from selfopt.design.study.schema import Method, Study

# gSOC trusts a noisy sensor little, so its c may stop short of a boundary. If fewer scenarios than
# this share end in their own region, the exact local method is tried too.
_REACHED = 0.8


class UnusableRegions(Exception):
    """The agent could not move between these regions, so one H must serve them all."""

    def __init__(self, reason: str, everywhere: list[Limit]) -> None:
        super().__init__(reason)
        self.everywhere = everywhere


def design_regions(nominal: Reference) -> DesignResult:
    """The nominal region's result with the others attached, and scored over all the ranges."""
    study = nominal.study
    pilot = SolvedScenarios.solve(nominal, "Sorting the scenarios into regions", to_fit(study))
    references = _references(nominal, pilot)
    warnings: list[str] = []
    found = [best.values for best in pilot.optima if best.values is not None]
    optima = np.array(found + [reference.values for reference in references.values()])
    everywhere = [x for x in nominal.held if all(x in r.held for r in references.values())]
    ownership = share_limits(nominal, everywhere)
    _check_structure(references, ownership, everywhere)
    warnings += ownership.warnings(nominal)
    limits = switched_limits(references, ownership, optima, warnings)
    ownership = replace(ownership, kept=[limit for limit in ownership.kept if limit in limits])

    whole = _design_each(references, limits, ownership, study.design.method)
    reached, loss = whole.on(pilot)
    if study.design.method == "gsoc" and reached < _REACHED:
        other = _design_each(references, limits, ownership, "exact-local")
        if other.on(pilot)[1] < loss:
            text = (
                f"With gsoc the agent came to rest in the optimum's region in only {reached:.0%} "
                "of the scenarios, so exact-local is used, which loses less."
            )
            whole, warnings = other, [*warnings, Notice("method_replaced", text)]
    warnings += _merged_warnings(whole.results)
    return _together(linearise(pilot, ownership), whole, warnings)


@dataclass(frozen=True)
class _Whole:
    """Every region's design, and the agent's law in each."""

    results: dict[str, DesignResult]
    limits: dict[Limit, SwitchedLimit]
    regions: Regions
    design: Design
    laws: list[Structure]

    def on(self, solved: SolvedScenarios) -> tuple[float, float]:
        """The share that ends in the optimum's own region, and the mean loss with bias."""
        perfect = settle("Trying the switching", solved, self.laws, self.limits)
        names = {law.reference.active: law.name for law in self.laws}
        ends = zip(solved.optima, perfect.regions, strict=True)
        right = [names[best.active] == end for best, end in ends if end and best.active in names]
        own = {name: r.scored.policy.bias_losses.sum() for name, r in self.results.items()}
        bias = np.mean([own.get(end, 0.0) for end in perfect.regions])
        loss = np.inf if perfect.score.mean is None else perfect.score.mean + bias
        return float(np.mean(right or [True])), float(loss)


def _design_each(
    references: dict[str, Reference],
    limits: dict[Limit, SwitchedLimit],
    ownership: Ownership,
    method: Method,
) -> _Whole:
    first = next(iter(references.values()))
    solver, results, members = first.solver, {}, []
    report = solver.progress
    for name, reference in references.items():
        holds = [switched for limit, switched in limits.items() if limit in reference.held]
        gains = {}
        if reference.free:
            solver.progress = lambda stage, done, total, name=name: report(  # type: ignore[misc]
                f"Region {name}: {stage}", done, total
            )
            own, settings = copy(reference), reference.study.design
            settings = settings.model_copy(update={"method": method})
            own.study = own.study.model_copy(update={"design": settings})
            results[name] = design_at(own, _optima_within, closing(holds))
            gains = {x.name: own.Gy[x.row].tolist() for x in limits if x not in own.held}
        at = dict(zip(first.problem.disturbances, reference.d.tolist(), strict=True))
        members.append(RegionResult(name, at, holds, gains, results.get(name), 0))
    solver.progress = report
    slowest = max(float(result.tuning.ti.max()) for result in results.values())
    dwell = first.study.switching.dwell or slowest
    regions = Regions(members, Switching(dwell_seconds=dwell, limits=list(limits.values())))
    design = replace(next(iter(results.values())), regions=regions).design
    return _Whole(results, limits, regions, design, structures(design, references, ownership.loops))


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


def _check_structure(
    references: dict[str, Reference], ownership: Ownership, everywhere: list[Limit]
) -> None:
    home, *_ = references
    study = references[home].study
    for limit in {x for r in references.values() for x in r.held} - {*everywhere, *ownership.kept}:
        if limit.name in study.constraints.keys() - study.measurements.keys():
            raise study.fault(
                "measurements",
                f"the agent must see {limit.name} to hold it in some regions; add it",
            )
        if limit.name in study.constraints:
            raise study.fault(
                f"constraints.{limit.name}.held_by",
                "it is active in only some regions, so the agent must keep it; remove held_by",
            )
    if not references[home].free:
        raise UnusableRegions(f"no input is free in the nominal one, {home}", everywhere)
    reached = {home}
    for _ in references:
        reached |= {
            name
            for name, reference in references.items()
            if any(len(set(reference.held) ^ set(references[r].held)) == 1 for r in reached)
        }
    for name in references.keys() - reached:
        reason = f"the way from {home} to {name} changes more than one limit at a time"
        raise UnusableRegions(reason, everywhere)


def _merged_warnings(results: dict[str, DesignResult]) -> list[str]:
    regions = defaultdict(list)
    for name, result in results.items():
        for warning in result.warnings:
            regions[warning].append(name)
    return [
        warning if len(names) == len(results) else f"Region {', '.join(names)}: {warning}"
        for warning, names in regions.items()
    ]


def _together(data: Linearised, whole: _Whole, warnings: list[str]) -> DesignResult:
    nominal, (first, home) = data.reference, next(iter(whole.results.items()))
    study, laws, limits = nominal.study, whole.laws, whole.limits
    test = SolvedScenarios.solve(nominal, "Optimising unseen scenarios", to_test(study))
    draws = generator(study, "bias").standard_normal((len(test.optima), len(nominal.values)))
    perfect = settle("Switching with perfect sensors", test, laws, limits)
    biased = settle("Switching with biased sensors", test, laws, limits, draws)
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
        lambda solved, errors: settle("", solved, laws, limits, errors).score,
    )

    warnings += test.failure_warnings("unseen scenarios")
    known = {law.reference.active for law in laws}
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

    rows = {(row.name, row.side): row for row in region_limits(whole.design, 0).limits.constraints}
    prices = price_limits(nominal, data, [rows[x.name, x.side] for x in data.ownership.kept])
    warnings += back_off_warnings(prices, study.cost_unit)
    members = [
        replace(each, scenarios=biased.regions.count(each.name)) for each in whole.regions.members
    ]
    return replace(
        home,
        limits=prices,
        study=study,
        scored=Scored(home.scored.policy, perfect.score, saved.against_today.new, None),
        today=replace(today, biased=saved.against_today.today),
        headline=saved,
        candidates=dict(zip(others, candidates, strict=True)),
        failures=test.failures(),
        warnings=list(dict.fromkeys(warnings + nominal.solver.warnings)),
        solves_reused=nominal.solver.reused,
        model_calls=nominal.solver.calls,
        regions=replace(whole.regions, members=members),
    )
