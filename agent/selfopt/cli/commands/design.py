"""selfopt design: from a study to design.json and its report."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from selfopt.cli import solving
from selfopt.cli.history_options import ColumnOption, with_read_options
from selfopt.cli.output import JsonFlag, print_json, print_table
from selfopt.errors import BadInput

if TYPE_CHECKING:
    from selfopt.design.result import DesignResult
    from selfopt.history.options import ReadOptions


class AgentMethod(StrEnum):
    SOC = "soc"
    ISOPE = "isope"


def register(app: typer.Typer) -> None:
    @app.command()
    @with_read_options
    def design(
        study: solving.StudyArgument,
        out: Annotated[
            Path, typer.Option(metavar="DIR", help="The folder for design.json and report.html.")
        ],
        reading: "ReadOptions",
        agent: Annotated[
            Path | None, typer.Option(metavar="FILE", help="Also write a first agent file here.")
        ] = None,
        agent_method: Annotated[
            AgentMethod, typer.Option(help="The control law of that file.")
        ] = AgentMethod.SOC,
        history: solving.HistoryOption = None,
        column: ColumnOption = None,
        window: solving.WindowOption = None,
        tolerance: solving.ToleranceOption = None,
        workers: solving.WorkersOption = None,
        scheduler: solving.SchedulerOption = None,
        cache: solving.CacheOption = None,
        no_cache: solving.NoCacheFlag = False,
        as_json: JsonFlag = False,
    ) -> None:
        """Choose measurements, combine and tune them, and score the result."""
        from selfopt.files.text import write_atomically
        from selfopt.reports.agent_file import agent_file_text, isope_file_text
        from selfopt.reports.design import DESIGN_FILE, REPORT_FILE, write_design

        if agent and (agent.exists() or agent.suffix.lower() != ".toml"):
            why = "exists already, and is never overwritten" if agent.exists() else "is not one"
            raise BadInput(f"--agent: name a new .toml file; {agent} {why}.")
        if agent_method is AgentMethod.ISOPE and not agent:
            raise BadInput("--agent-method: name the file to write, with --agent FILE.")
        resources = solving.resources(workers, scheduler, cache, no_cache)
        loaded = solving.load(study, history, reading, column, window, tolerance)
        if not as_json:
            solving.print_accuracy(loaded)
        with solving.solving(resumable=not no_cache) as progress:
            result = write_design(loaded, out, resources=resources, progress=progress)
        if agent and agent_method is AgentMethod.ISOPE:
            write_atomically(agent, isope_file_text(loaded, result.design))
        elif agent:
            write_atomically(
                agent, agent_file_text(loaded, result.design, out / DESIGN_FILE, agent)
            )
        if as_json:
            print_json(
                {
                    "design": str(out / DESIGN_FILE),
                    "report": str(out / REPORT_FILE),
                    "inputs": result.inputs,
                    "measurements": result.design.measurements,
                    "held": [limit.model_dump() for limit in result.design.held],
                    "constraints": [row.model_dump() for row in result.design.constraints],
                    "regions": [region.name for region in result.design.regions],
                    "predicted": result.design.predicted,
                    "table": result.design.origin.table,
                    "warnings": result.warnings,
                    "solves_reused": result.solves_reused,
                    "model_calls": result.model_calls,
                }
            )
        else:
            _print_summary(result)
            print(f"Wrote {out / DESIGN_FILE} and {out / REPORT_FILE}")
            if agent:
                print(f"Wrote {agent}, to rehearse on: selfopt-sim serve {study} --speed 1000")
        solving.print_notes(result.warnings, result.solves_reused)


def _print_summary(result: "DesignResult") -> None:
    from selfopt.reports.headline import figure, headline_sentences
    from selfopt.reports.terms import curvature_verdict, price_verdict

    if not result.design.keeps_limits:
        solving.print_freedom(result.held, result.inputs, len(result.study.inputs))
    if any(each.held_by == "agent" for each in result.limits):
        print_table(
            ["Limit", "Kept by", "Active, %", "Shadow price", "Back-off", "Suggested", "Its cost"],
            [
                [
                    str(each.limit),
                    each.held_by,
                    None if each.active_share is None else round(100 * each.active_share),
                    *map(figure, (each.cost_of(1.0), each.limit.back_off, each.suggested)),
                    figure(each.cost_of(each.suggested)),
                ]
                for each in result.limits
            ],
            f"The agent moves {', '.join(result.design.all_inputs)}",
        )
    if result.regions:
        print_table(
            ["Region", "The agent holds", "Free inputs", "Measurements"],
            [
                [
                    region.name,
                    ", ".join(map(str, region.holds)) or None,
                    region.result and ", ".join(region.result.inputs),
                    region.result and ", ".join(region.result.design.measurements),
                ]
                for region in result.regions.members
            ],
        )
    unit = f" {result.study.cost_unit}".rstrip()
    compared = [("this design", result.scored), ("today", result.today), *result.candidates.items()]
    print_table(
        ["Held", "Variables", "Mean, perfect sensors", "Mean, biased", "Worst, biased", "Left out"],
        [
            [
                name,
                "by region" if result.regions and s is result.scored else ", ".join(s.policy.names),
                *map(figure, (s.perfect.mean, s.biased.mean, s.biased.worst)),
                len(s.biased.left_out),
            ]
            for name, s in compared
        ],
        f"Loss on {len(result.scored.biased.outcomes)} unseen scenarios" + (unit and f",{unit}"),
    )
    print("\n".join(headline_sentences(result)))
    if result.study.prices:
        print(price_verdict(result))
    if result.study.design.quadratic:
        print(curvature_verdict(result))
