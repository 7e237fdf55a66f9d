"""From a study to a validated, tuned design."""

from collections.abc import Sequence
from dataclasses import replace

from selfopt.core.notices import Notice
from selfopt.design.one_region import design_at
from selfopt.design.regions.procedure import UnusableRegions, design_regions
from selfopt.design.result import DesignResult
from selfopt.design.solve.reference import Reference
from selfopt.design.solve.solver import Progress, Resources, Solver
from selfopt.design.structure.ownership import share_limits
from selfopt.design.study.scenarios import to_fit, to_rank, to_test, with_scenarios
from selfopt.design.study.schema import Scenario, Study
from selfopt.design.supervision import supervise
from selfopt.errors import BadInput


def design(
    study: Study,
    *,
    scenarios: Sequence[Scenario] | None = None,
    resources: Resources | None = None,
    progress: Progress | None = None,
) -> DesignResult:
    """Select measurements, find H, tune it, and score it on scenarios that it has not seen.

    Nothing is written; `write_design` does the same and writes the files.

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
    DesignResult

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`:

    >>> from selfopt.design import design, load_study
    >>> found = design(load_study("study.toml")).design
    >>> found.inputs, len(found.measurements)
    (['Split'], 4)
    """
    study = with_scenarios(study, scenarios)
    if not study.measurements:
        raise study.fault("measurements", "too few candidates; add a [measurements.NAME] table")
    if study.operation and len(study.scenarios) < 2:
        raise BadInput(
            f"{study.operation.source}: has only one steady operating point, and a design needs "
            "two or more. Export a longer record, or design from the ranges without it"
        )
    with Solver(study, resources, progress) as solver:
        solver.expect(*_solves(study))
        result = _design(Reference(solver))
        return replace(result, supervision=supervise(result.design, solver))


def _solves(study: Study) -> tuple[int, int]:
    """Roughly how many optima a design needs, and how many other steady states."""
    settings, tested = study.design, len(to_test(study).d)
    fitted = len(to_fit(study).d) if settings.method == "gsoc" or study.constraints else 0
    ranked = 0 if settings.subset or settings.shortlist == 1 else len(to_rank(study).d)
    size = (
        len(settings.subset or []) or settings.size or len(study.inputs) + len(study.disturbances)
    )
    others = len(study.candidates) + len(settings.compare)
    scored = 5 + 2 * others + size * (settings.fallbacks != "none")
    times = len(study.regions) + 1 if len(study.regions) > 1 else 1
    return times * (fitted + ranked + tested), times * (
        ranked * settings.shortlist + tested * scored
    )


def _design(reference: Reference) -> DesignResult:
    warnings = reference.solver.warnings
    if len(reference.study.regions) > 1:
        try:
            return design_regions(reference)
        except UnusableRegions as error:
            text = f"The named regions are not used, since {error}. One H serves them all."
            warnings.append(Notice("regions_unused", text))
            ownership = share_limits(reference, error.everywhere)
    else:
        ownership = share_limits(reference)
    warnings += ownership.warnings(reference)
    needed = ownership.kept or len(ownership.held) < len(reference.held)
    return design_at(reference, ownership=ownership if needed else None)
