"""selfopt select: the best measurement subsets of a local model."""

import re
import time
from dataclasses import asdict
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from selfopt.cli.output import JsonFlag, notice, print_json, print_table, progress_bars
from selfopt.cores import available_cores
from selfopt.errors import BadInput

LOADING = "Loading the search (compiled on first use)"


class Criterion(StrEnum):
    average = "average"
    worst = "worst"


def register(app: typer.Typer) -> None:
    app.command()(select)


def select(
    matrices: Annotated[
        Path, typer.Argument(help="A .json, .mat or .npz file with Gy, Gyd, Juu, Jud, Wd and Wn.")
    ],
    size: Annotated[str, typer.Option(metavar="N|A-B", help="One size, or each from A to B.")],
    best: Annotated[int, typer.Option(metavar="K", help="Subsets to list for each size.")] = 1,
    criterion: Annotated[Criterion, typer.Option(help="The loss to rank by.")] = Criterion.average,
    force: Annotated[
        list[str] | None,
        typer.Option(metavar="ROWS", help="In every subset: names, groups or rows from 0."),
    ] = None,
    exclude: Annotated[
        list[str] | None,
        typer.Option(metavar="ROWS", help="In no subset: names, groups or rows from 0."),
    ] = None,
    time_limit: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help="Such as 30s; then list the best so far, unproven."),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Threads that share the sizes. Default: one a core.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the measurement subsets with the least loss, from a local model's matrices."""
    from selfopt.design.search.matrix_file import load_matrices
    from selfopt.design.search.subsets import best_subsets, compile_search

    sizes, seconds_allowed = _sizes(size), _seconds(time_limit)
    file = load_matrices(matrices)
    forced, excluded = file.rows("--force", force or []), file.rows("--exclude", exclude or [])
    with progress_bars() as report:
        report(LOADING, 0, 1)
        compile_search()
        report(LOADING, 1, 1)
        started = time.perf_counter()
        try:
            results = best_subsets(
                file.G,
                file.F,
                file.w,
                sizes,
                best=best,
                criterion=criterion.value,
                forced=forced,
                excluded=excluded,
                time_limit=seconds_allowed,
                progress=partial(report, "Searching"),
                workers=workers or available_cores(),
            )
        except BadInput as error:
            raise BadInput(f"{matrices}: {error}") from error
        seconds = time.perf_counter() - started

    if unproven := sorted({result.size for result in results if not result.proven}):
        notice(f"Time ran out: better subsets of size {', '.join(map(str, unproven))} may exist.")
    names = [[file.names[row] for row in result.subset if file.names] for result in results]
    if as_json:
        listed = [
            {key: value for key, value in asdict(result).items() if value is not None}
            | {"names": named or None}
            for result, named in zip(results, names, strict=True)
        ]
        print_json({"criterion": criterion.value, "seconds": seconds, "results": listed})
        return
    print_table(
        ["Size", f"{criterion.value.capitalize()} loss", "Proven", "Rows"]
        + ["Measurements"] * bool(file.names),
        [
            [
                result.size,
                result.loss,
                "yes" if result.proven else f"no; the best is at least {result.bound:.3g}",
                " ".join(map(str, result.subset)),
            ]
            + [", ".join(named)] * bool(named)
            for result, named in zip(results, names, strict=True)
        ],
    )


def _sizes(text: str) -> range:
    match = re.fullmatch(r"\s*([0-9]{1,6})\s*(?:[-–]\s*([0-9]{1,6})\s*)?", text)
    if not match or not (sizes := range(int(match[1]), int(match[2] or match[1]) + 1)):
        raise BadInput(
            f"--size: expected a number such as 4 or a rising range such as 2-6, found {text!r}"
        )
    return sizes


def _seconds(text: str | None) -> float | None:
    if text is None:
        return None
    from selfopt.files.quantities import parse_duration

    try:
        return parse_duration(text)
    except ValueError as error:
        raise BadInput(f"--time-limit: {error}") from error
