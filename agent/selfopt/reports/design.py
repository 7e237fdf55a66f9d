"""The design report, and the call that writes it beside design.json."""

import os
from collections.abc import Sequence
from pathlib import Path

from selfopt.core.design import save_design
from selfopt.design.procedure import design
from selfopt.design.result import DesignResult
from selfopt.design.solve.solver import Progress, Resources
from selfopt.design.study.schema import Scenario, Study
from selfopt.errors import BadInput
from selfopt.files.quantities import format_duration
from selfopt.files.text import write_atomically
from selfopt.reports.headline import figure, headline_sentences
from selfopt.reports.terms import curvature_verdict, form_name, price_verdict

DESIGN_FILE, REPORT_FILE = "design.json", "report.html"


def write_design(
    study: Study,
    folder: str | Path,
    *,
    scenarios: Sequence[Scenario] | None = None,
    resources: Resources | None = None,
    progress: Progress | None = None,
) -> DesignResult:
    """Design, then write design.json and report.html into `folder`.

    Earlier files are replaced only once both new ones are ready, and each in one step.

    Parameters
    ----------
    study : Study
        From `load_study`.
    folder : path
        It is made if it does not exist.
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

    >>> from pathlib import Path
    >>> from selfopt import load_study, write_design
    >>> result = write_design(load_study("study.toml"), "out")
    >>> Path("out/design.json").exists(), Path("out/report.html").exists()
    (True, True)
    """
    folder = writable_folder(folder)
    result = design(study, scenarios=scenarios, resources=resources, progress=progress)
    content, page = result.design, design_page(result)
    write_atomically(folder / REPORT_FILE, page)
    save_design(content, folder / DESIGN_FILE)
    return result


def writable_folder(name: str | Path) -> Path:
    """Refuses, before any slow work, a folder that could not take the results."""
    folder = Path(name)
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise BadInput(f"{existing}: is not a folder that can be written to; choose another")
    return folder


def design_page(result: DesignResult) -> str:
    # Imported late: matplotlib is slow to load, and a study with a fault never needs it.
    from selfopt.reports import design_charts
    from selfopt.reports.page import render

    return render(
        "design.html",
        result=result,
        study=result.study,
        design=result.design,
        unit=result.study.cost_unit,
        figure=figure,
        headline=headline_sentences(result),
        form_name=form_name,
        price_verdict=price_verdict(result),
        curvature_verdict=curvature_verdict(result),
        duration=format_duration,
        size_chart=design_charts.loss_by_size(result),
        scenario_chart=design_charts.loss_by_scenario(result),
        tuning_chart=design_charts.tuning(result),
    )
