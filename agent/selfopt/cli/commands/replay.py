import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from selfopt.cli.history_options import with_read_options
from selfopt.cli.output import JsonFlag, notice, print_json
from selfopt.errors import BadInput

if TYPE_CHECKING:
    from selfopt.history.options import ReadOptions
    from selfopt.reports.trace import Trace


@with_read_options
def replay(
    agent: Annotated[Path, typer.Argument(help="The agent file.")],
    file: Annotated[Path, typer.Argument(help="A plant data file, or a journal.")],
    reading: "ReadOptions",
    report: Annotated[Path, typer.Option(help="The page to write.")] = Path("replay.html"),
    csv: Annotated[Path | None, typer.Option(help="Also write every cycle to this file.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show what the agent would have done on recorded data. It connects to nothing.

    A journal that ran under this agent file is checked, decision by decision.
    """
    from selfopt.host.setup import load_setup
    from selfopt.journal.schema import is_part_of_a_database, is_sqlite
    from selfopt.replay.data_file import replay_data_file
    from selfopt.replay.journal import replay_journal
    from selfopt.replay.report import write_report

    setup = load_setup(agent)
    inputs = [path.resolve() for path in (agent, file, setup.file.control.design) if path]
    for flag, path in (("--report", report), ("--csv", csv)):
        if path and (path.resolve() in inputs or is_part_of_a_database(path)):
            raise BadInput(f"{flag}: {path} is an input or a journal. Name another file.")
    if csv and csv.resolve() == report.resolve():
        raise BadInput(f"--csv: {csv} is also the report. Name another file.")
    done = (
        replay_journal(setup, file) if is_sqlite(file) else replay_data_file(setup, file, reading)
    )
    write_report(done, agent, file, report)
    if csv:
        _write_cycles(done.trace, csv)
    for text in (*setup.warnings, *done.notices, *done.differences[:5]):
        notice(f"notice: {text}")
    modes = done.trace.mode_counts()
    alarms = [
        {"hours": (time - done.trace.times[0]) / 3600, "code": code, "text": text}
        for time, code, text in done.alarms
    ]
    if as_json:
        last_c = {name: values[-1] for name, values in done.trace.series.get("c", {}).items()}
        print_json(
            {
                "cycles": len(done.trace.times),
                "moves": done.moves,
                "modes": modes,
                "last_c": {name: c for name, c in last_c.items() if math.isfinite(c)},
                "alarms": alarms,
                "differing": done.differing,
                "report": str(report),
            }
        )
    else:
        counts = ", ".join(f"{count} {mode}" for mode, count in modes.items())
        print(f"{len(done.trace.times)} cycles ({counts}), {done.moves} moves made or advised.")
        for alarm in alarms[:5]:
            print(f"Alarm at {alarm['hours']:.4g} h: {alarm['text']}")
        print(f"Report: {report}")
        if done.differing is not None:
            print(f"{done.differing or 'None'} of the decisions differ from the journal's.")


def _write_cycles(trace: "Trace", path: Path) -> None:
    from selfopt.history.export import write_csv

    columns = {
        f"{name} {kind}": values
        for kind, named in trace.series.items()
        for name, values in named.items()
    }
    rows = zip(trace.times, trace.modes, *columns.values(), strict=True)
    write_csv(path, ["seconds", "mode", *columns], rows)


def register(app: typer.Typer) -> None:
    app.command()(replay)
