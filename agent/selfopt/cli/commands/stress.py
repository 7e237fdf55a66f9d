import math
from pathlib import Path
from typing import Annotated

import typer

from selfopt.cli.output import JsonFlag, notice, print_json, print_table, progress_bars
from selfopt.errors import BadInput


def stress(
    run: Annotated[Path, typer.Argument(help="A run file that names an agent.")],
    case: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Run only this case; repeatable. For example IDV8, 'IDV*', '*:frozen', Feed=4, "
            "IDV1+IDV8 or IDV13@150h.",
        ),
    ] = None,
    added: Annotated[
        list[str] | None,
        typer.Option("--with", metavar="NAME", help="Add this upset to every case; repeatable."),
    ] = None,
    seeds: Annotated[
        str | None, typer.Option(metavar="A-B", help="Default: three, from the run file's seed.")
    ] = None,
    hours: Annotated[float | None, typer.Option(help="Default: the run file's duration.")] = None,
    share: Annotated[
        float | None,
        typer.Option(help="Harm is a mean excess above this share of the saving. Default: 0.2."),
    ] = None,
    max_excess: Annotated[
        float | None, typer.Option(help="In place of --share: that limit, in the cost's unit.")
    ] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Default: one for each core.")] = None,
    report: Annotated[Path, typer.Option(help="The page to write.")] = Path("stress.html"),
    list_cases: Annotated[bool, typer.Option("--list", help="Show the cases; run none.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Test the agent beside fixed setpoints, under upsets and sensor faults.

    The exit status is 1 if the agent does harm: it adds a trip, or costs too much.
    """
    from selfopt.simulation.seeds import parse_seeds
    from selfopt.simulation.stress.campaign import HARM_SHARE, Campaign
    from selfopt.simulation.stress.cases import as_toml
    from selfopt.simulation.stress.report import write_report

    if share is not None and max_excess is not None:
        raise BadInput("give either --share or --max-excess, not both")
    for flag, limit in (("--share", share), ("--max-excess", max_excess)):
        if limit is not None and not 0 <= limit < math.inf:
            raise BadInput(f"{flag}: give a number from 0 up, not {limit:g}")
    # Checked first, so that an hour's runs are not lost to a misspelt path.
    if report.suffix.lower() not in (".html", ".htm") or report.is_dir():
        raise BadInput(f"--report: {report} should be the name of an .html file")
    if not report.parent.is_dir():
        raise BadInput(f"--report: there is no folder {report.parent}. Make it first.")
    chosen_seeds = None if seeds is None else parse_seeds(seeds)
    campaign = Campaign(run, hours)
    cases = campaign.cases(case or (), added or ())
    for warning in campaign.setup.warnings:
        notice(f"notice: {warning}")
    if list_cases:
        schedules = {one.name: [as_toml(entry) for entry in one.schedule] for one in cases}
        if as_json:
            print_json({"cases": [{"name": n, "schedule": s} for n, s in schedules.items()]})
        else:
            print_table(["Case", "Schedule"], [[n, "\n".join(s)] for n, s in schedules.items()])
        return

    with progress_bars() as progress:
        share = HARM_SHARE if share is None else share
        verdict = campaign.judge(cases, chosen_seeds, share, max_excess, workers, progress)
    write_report(verdict, report)
    if as_json:
        print_json(verdict.as_dict() | {"report": str(report)})
    else:
        unit, runs = verdict.cost_unit, len(verdict.seeds)
        print_table(
            ["Case", f"Excess, {unit}", "Worst", "Trips", "Without", "Alarmed", "Harm"],
            [
                [
                    *(one.case.name, f"{one.excess_cost:+.3g}", f"{one.worst_excess:+.3g}"),
                    *(one.trips, one.trips_without, f"{one.alarmed_runs} of {runs}"),
                    verdict.harm(one) or None,
                ]
                for one in verdict.outcomes
            ],
        )
        most = f"{verdict.max_excess:.3g} {unit} ({verdict.basis})"
        print(f"Harm is an added trip, or a mean excess above {most}.")
        found = f"HARM in {len(verdict.harmed)}" if verdict.harmed else "No harm in any"
        print(f"{found} of {len(cases)} cases. Report: {report}")
    if verdict.harmed:
        raise typer.Exit(1)


def register(app: typer.Typer) -> None:
    app.command()(stress)
