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
    report = None
    if out is not None:
        from selfopt.reports.retuned import write_report

        save_design(found.design, out)
        report = write_report(earlier, found, design, file, out)
    if as_json:
        print_json({"design": out and str(out), "report": report and str(report)} | found.as_dict())
    else:
        _print_summary(earlier, found)
        written = " and ".join(str(path) for path in (out, report) if path)
        print(
            f"Wrote {written}" if out else "Nothing was written: --out FILE saves the tuned design."
        )
    for warning in found.warnings:
        notice(f"warning: {warning}")


def _print_summary(earlier: "Design", found: "Retuned") -> None:
    from selfopt.files.quantities import format_duration

    def delay(seconds: float) -> str:
        return format_duration(seconds) if seconds >= 0.05 else "0"

    summary = found.as_dict()
    cycle, settling = summary["cycle_seconds"], format_duration(summary["settling_seconds"])
    print_table(
        ["Input", "Gain of c", "Lag", "Delay", "kc", "ti", "Earlier kc", "Earlier ti"],
        [
            [
                name,
                f"{loop['gain']:.3g} ± {loop['gain_error']:.1g}",
                format_duration(loop["lag_seconds"]),
                "hidden" if loop["delay_hidden"] else delay(loop["delay_seconds"]),
                *(f"{loop['kc']:.3g}", format_duration(loop["ti_seconds"])),
                *(f"{kc:.3g}", format_duration(ti)),
            ]
            for name, kc, ti in zip(earlier.inputs, earlier.kc, earlier.ti_seconds, strict=True)
            if (loop := summary["loops"].get(name))
        ],
    )
    for name, loop in summary["loops"].items():
        if tail := loop["tail"]:
            lag = format_duration(tail["lag_seconds"])
            print(f"{name}: {tail['gain']:.2g} of the gain comes slowly, with a lag of {lag}.")
    print(
        f"For a cycle of {format_duration(cycle)} or less. With the loops closed on the fitted "
        f"responses, a step in every setpoint at once settles in {settling}, with "
        f"{summary['overshoot']:.0%} overshoot."
    )
    if found.fallbacks:
        print("Fallbacks: " + "; ".join(f"{name}, {result}" for name, result in found.fallbacks))


def register(app: typer.Typer) -> None:
    app.command()(tune)
