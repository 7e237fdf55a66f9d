"""The options of the commands that run a study's model."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from selfopt.cli.history_options import duration_flag, named_values
from selfopt.cli.output import Progress, notice, print_table, progress_bars
from selfopt.core.notices import Notice
from selfopt.errors import BadInput

if TYPE_CHECKING:
    from selfopt.design.solve.solver import Resources
    from selfopt.design.study.schema import Study
    from selfopt.history.options import ReadOptions

_WORST_OUTPUTS = 5

StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
WorkersOption = Annotated[
    int | None,
    typer.Option(
        min=0,
        max=61,
        help="Processes to use. Default: one a core, if the model is slow. 0 runs the model in "
        "this one, for a debugger.",
    ),
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the solves on this Dask scheduler.")
]
CacheOption = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Keep finished solves here. Default: your cache folder."),
]
HistoryOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Take the scenarios from this record's steady periods."),
]
WindowOption = Annotated[
    str | None, typer.Option(metavar="DURATION", help="The record's shortest steady period.")
]
ToleranceOption = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=SIZE", help="How far it may move while steady. May be repeated."),
]
NoCacheFlag = Annotated[bool, typer.Option("--no-cache", help="Neither reuse nor keep solves.")]


def resources(
    workers: int | None, scheduler: str | None, cache: Path | None, no_cache: bool
) -> "Resources":
    from selfopt.design.solve.cache import user_cache_folder
    from selfopt.design.solve.solver import Resources

    if workers is not None and scheduler:
        raise BadInput("give --workers or --scheduler, not both")
    if cache and no_cache:
        raise BadInput("give --cache or --no-cache, not both")
    return Resources(workers, None if no_cache else cache or user_cache_folder(), scheduler)


def load(
    path: Path,
    history: Path | None,
    reading: "ReadOptions",
    column: list[str] | None,
    window: str | None,
    tolerance: list[str] | None,
) -> "Study":
    """The study, with what it takes from its history."""
    from selfopt.design.study.loading import read_study, take_history

    study = read_study(path)
    if column or window or tolerance or reading.model_fields_set:
        if history is None and study.history.file is None:
            raise BadInput(
                "these options are for reading a record: add --history FILE. Those for a table of "
                "runs go in the study, under [table]"
            )
        study = _with_flags(study, reading, column, window, tolerance)
    return take_history(study, history)


def _with_flags(
    study: "Study",
    reading: "ReadOptions",
    column: list[str] | None,
    window: str | None,
    tolerance: list[str] | None,
) -> "Study":
    """Each flag takes the place of its key under [history]."""
    settings, known = study.history, [*study.disturbances, *study.quantities]
    sizes = {}
    for name, text in named_values("--tolerance", tolerance, known).items():
        try:
            sizes[name] = float(text)
        except ValueError:
            sizes[name] = 0.0
        if not 0 < sizes[name] < float("inf"):
            raise BadInput(f"--tolerance: {name} needs a number above zero, not {text!r}")
    given = {key: getattr(reading, key) for key in reading.model_fields_set}
    changes = {
        "read": settings.read.model_copy(update=given),
        "columns": settings.columns | named_values("--column", column, known),
        "tolerances": settings.tolerances | sizes,
        "window": duration_flag("--window", window) or settings.window,
    }
    return study.model_copy(update={"history": settings.model_copy(update=changes)})


@contextmanager
def solving(resumable: bool) -> Iterator[Progress]:
    """Progress bars, with whatever the model prints kept off stdout."""
    try:
        with progress_bars() as progress, redirect_stdout(sys.stderr):

            def report(stage: str, done: float, total: float) -> None:
                if isinstance(stage, Notice):
                    notice(stage)
                else:
                    progress(stage, done, total)

            yield report
    except KeyboardInterrupt:
        kept = " Finished solves are kept: run the command again to resume." if resumable else ""
        notice(f"Interrupted.{kept}")
        raise typer.Exit(130) from None


def print_freedom(active: Sequence[object], free: Sequence[str], count: int) -> None:
    """The count of degrees of freedom, if any limit is active."""
    if active:
        print(
            f"Active at the nominal optimum: {', '.join(map(str, active))}. "
            f"That leaves {len(free)} of {count} inputs free: {', '.join(free) or 'none'}."
        )


def print_accuracy(study: "Study") -> None:
    """The cost's error, and those of the outputs that a table predicts worst.

    It comes before the solves, since a poor fit may be why they fail.
    """
    from selfopt.design.study.table_accuracy import table_accuracy

    if (table := table_accuracy(study)) is None:
        return
    cost, *others = table["outputs"].items()
    others.sort(key=lambda item: -item[1]["share_of_spread"])
    more = f", and the worst of {len(others)} other outputs" if others[_WORST_OUTPUTS:] else ""
    failed = f"; {table['failed_runs']} more failed" if table["failed_runs"] else ""
    print(f"The model is a table of {table['runs']} runs{failed}.")
    print_table(
        [f"The cost{more}" if more else "Output", "Cross-validated error", "Of spread", "Largest"],
        [
            [
                name,
                f"{fit['rms_error']:.2g}",
                f"{fit['share_of_spread']:.2%}",
                f"{fit['largest_error']:.2g} in row {fit['largest_in_row']}",
            ]
            for name, fit in [cost, *others[:_WORST_OUTPUTS]]
        ],
    )


def print_notes(warnings: list[str], solves_reused: int) -> None:
    if solves_reused:
        notice(f"{solves_reused} solves came from the cache; --no-cache repeats them.")
    for warning in warnings:
        notice(f"warning: {warning}")
