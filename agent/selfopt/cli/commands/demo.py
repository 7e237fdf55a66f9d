from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from selfopt.cli.output import JsonFlag, notice, print_json, progress_bars


class Method(StrEnum):
    SOC = "soc"
    ISOPE = "isope"


def demo(
    method: Annotated[Method, typer.Option(help="How the agent optimises.")] = Method.SOC,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the measurement noise.")] = 0,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="For the results. If in use, a number is added.")
    ] = Path("selfopt-demo"),
    live: Annotated[
        bool, typer.Option("--live", help="Take five minutes, with the status page open to watch.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Design for Tennessee Eastman, then run it over OPC UA with and without the agent."""
    from selfopt.demo.compiling import compiling_search

    # Before the other imports, since the first run waits for nothing longer.
    with compiling_search(method is Method.SOC) as compiled, progress_bars() as progress:
        from selfopt.demo.report import write_report
        from selfopt.demo.run import run_demo

        done = run_demo(method, seed, out, progress, _show_page if live else None, compiled)
    report, baseline, agent = write_report(done), done.baseline, done.agent
    if as_json:
        print_json(
            {
                "baseline_cost": baseline.cost,
                "agent_cost": agent.cost,
                "settled_cost": agent.settled_cost,
                "hours": done.hours,
                "writes": agent.writes,
                "tripped": baseline.tripped or agent.tripped,
                "report": str(report),
            }
        )
    else:
        saving = baseline.cost - agent.cost
        print(f"\nTennessee Eastman, {done.hours:g} h over OPC UA")
        print(f"  Fixed setpoints  {baseline.cost:8,.0f} $")
        print(f"  With the agent   {agent.cost:8,.0f} $  ({agent.writes:,} setpoint writes)")
        print(f"  Saving           {saving:8,.0f} $  ({saving / baseline.cost:.1%})")
        if agent.settled_cost is not None:
            print(f"  Once settled     {agent.settled_cost:8.1f} $/h")
        print(f"Report: {report}")
    if baseline.tripped or agent.tripped:
        notice("The plant tripped, so the costs cannot be compared.")
        raise typer.Exit(1)


def _show_page(url: str) -> None:
    import os
    import sys
    import webbrowser

    notice(f"Watch the agent at {url}")
    # Without a display, a text browser would take over the terminal.
    if sys.platform != "linux" or os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY"}:
        webbrowser.open(url)


def register(app: typer.Typer) -> None:
    app.command()(demo)
