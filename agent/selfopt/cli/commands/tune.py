"""selfopt tune: a design's gains from a recorded step test."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from selfopt.cli.history_options import (
    ColumnOption,
    duration_flag,
    named_values,
    with_read_options,
)
from selfopt.cli.output import JsonFlag, notice, print_json, print_table
from selfopt.errors import BadInput

if TYPE_CHECKING:
    from selfopt.core.design import Design
    from selfopt.design.tuning.retune import Retuned
    from selfopt.history.options import ReadOptions


@with_read_options
def tune(
    design: Annotated[Path, typer.Argument(metavar="DESIGN", help="A design.json.")],
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A record in which each input is stepped.")
    ],
    reading: "ReadOptions",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the tuned design to this new file.")
    ] = None,
    column: ColumnOption = None,
    cycle: Annotated[
        str | None, typer.Option(metavar="DURATION", help="The period of the agent's cycle.")
    ] = None,
    closed_loop_time: Annotated[
        str | None, typer.Option(metavar="DURATION", help="SIMC's τc. Default: each loop's lag.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit the gain, lag and delay of each c to a recorded step test, and tune by SIMC."""
    from selfopt.core.design import load_design, save_design
    from selfopt.design.tuning.retune import retune
    from selfopt.design.tuning.step_record import variables
    from selfopt.history.read.reader import read_history

    times = duration_flag("--cycle", cycle), duration_flag("--closed-loop-time", closed_loop_time)
    if out is not None and os.path.lexists(out):
        raise BadInput(f"--out: {out} exists, and an agent may be using it. Choose a new name")
    earlier = load_design(design)
    if earlier.regions:
        raise BadInput(
            f"{design}: regions: one step test cannot tune several regions and the loops that hold "
            "their limits. Give the study a [tuning] table, and design again"
        )
    columns = named_values("--column", column, variables(earlier))
    history = read_history(file, reading)
    for text in history.notices:
        notice(f"notice: {text}")
    found = retune(earlier, history, columns, *times)
    if out is not None:
        save_design(found.design, out)
    if as_json:
        print_json({"design": out and str(out)} | found.as_dict())
    else:
        _print_summary(earlier, found)
        print(f"Wrote {out}" if out else "Nothing was written: --out FILE saves the tuned design.")
    for text in found.warnings:
        notice(f"warning: {text}")


def _print_summary(earlier: "Design", found: "Retuned") -> None:
    from selfopt.files.quantities import format_duration

    summary = found.as_dict()
    cycle, settling = summary["cycle_seconds"], format_duration(summary["settling_seconds"])
    print_table(
        ["Input", "Gain of c", "Lag", "Delay", "kc", "ti", "Earlier kc", "Earlier ti"],
        [
            [
                name,
                f"{loop['gain']:.3g} ± {loop['gain_error']:.1g}",
                format_duration(loop["lag_seconds"]),
                format_duration(delay) if (delay := loop["delay_seconds"]) >= 0.05 else 0,
                *(f"{loop['kc']:.3g}", format_duration(loop["ti_seconds"])),
                *(f"{kc:.3g}", format_duration(ti)),
            ]
            for (name, loop), kc, ti in zip(
                summary["loops"].items(), earlier.kc, earlier.ti_seconds, strict=True
            )
        ],
    )
    print(
        f"For a cycle of {format_duration(cycle)} or less. With the loops closed on the fitted "
        f"responses, a step in one setpoint settles in {settling}, with "
        f"{summary['overshoot']:.0%} overshoot."
    )
    if found.fallbacks:
        print("Fallbacks: " + "; ".join(f"{name}, {result}" for name, result in found.fallbacks))


def register(app: typer.Typer) -> None:
    app.command()(tune)
