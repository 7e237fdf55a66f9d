"""selfopt regions: the map of active constraints over two disturbances."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from selfopt.cli import solving
from selfopt.cli.output import JsonFlag, print_json, print_table
from selfopt.errors import BadInput

if TYPE_CHECKING:
    from selfopt.design.regions.mapping import Axis


def regions(
    study: solving.StudyArgument,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for regions.html and regions.json.")
    ],
    over: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=LOW:HIGH]",
            help="A disturbance; give two. Default: the two that have a range in the study.",
        ),
    ] = None,
    log: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Space this axis by ratios.")
    ] = None,
    points: Annotated[int, typer.Option(min=2, max=2000, help="Along each axis.")] = 200,
    spacing: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="Points between the first solves; boundaries are then followed point by point. "
            "1 solves every point. Default: a 14th of the axis.",
        ),
    ] = None,
    workers: solving.WorkersOption = None,
    scheduler: solving.SchedulerOption = None,
    cache: solving.CacheOption = None,
    no_cache: solving.NoCacheFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Draw which constraints are active at the optimum, over two disturbances."""
    from selfopt.design.regions.mapping import choose_axes
    from selfopt.design.study.loading import load_study
    from selfopt.reports.regions import MAP_FILE, MAP_PAGE, write_map

    resources = solving.resources(workers, scheduler, cache, no_cache)
    loaded = load_study(study)
    axes = choose_axes(loaded, [_axis(text) for text in over or []], log or [])
    with solving.solving(resumable=not no_cache) as progress:
        found = write_map(
            loaded,
            out,
            axes,
            points=points,
            spacing=spacing,
            resources=resources,
            progress=progress,
        )
    if as_json:
        paths = {"map": str(out / MAP_FILE), "report": str(out / MAP_PAGE)}
        print_json(paths | found.as_dict() | {"solves_reused": found.solves_reused})
    else:
        print_table(
            ["Region", "Active", "Free inputs", "Share of the map", "A point well inside"],
            [
                [
                    region.name,
                    region.description,
                    region.free_inputs,
                    f"{region.share:.1%}",
                    ", ".join(f"{name} = {value:.4g}" for name, value in region.at.items()),
                ]
                for region in found.regions
            ],
        )
        print(f"Wrote {out / MAP_PAGE} and {out / MAP_FILE}")
    solving.print_notes(found.warnings, found.solves_reused)


def _axis(text: str) -> "Axis":
    from selfopt.design.regions.mapping import Axis

    name, given, span = text.partition("=")
    if not given:
        return Axis(name.strip())
    try:
        low, high = map(float, span.split(":"))
    except ValueError:
        raise BadInput(f"--over: {text!r} should look like F0=0.3:14") from None
    return Axis(name.strip(), (low, high))


def register(app: typer.Typer) -> None:
    app.command()(regions)
