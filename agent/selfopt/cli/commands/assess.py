"""selfopt assess: what the present setpoints lose."""

from typing import TYPE_CHECKING

import typer

from selfopt.cli import solving
from selfopt.cli.output import JsonFlag, print_json, print_table

if TYPE_CHECKING:
    from selfopt.design.assessment import Assessment
    from selfopt.design.scoring import Outcome

_MOST_ROWS = 25


def register(app: typer.Typer) -> None:
    @app.command()
    def assess(
        study: solving.StudyArgument,
        workers: solving.WorkersOption = None,
        scheduler: solving.SchedulerOption = None,
        cache: solving.CacheOption = None,
        no_cache: solving.NoCacheFlag = False,
        as_json: JsonFlag = False,
    ) -> None:
        """Find what the present setpoints lose, and what a retrofit could earn."""
        from selfopt.design import assessment
        from selfopt.design.study import load_study

        resources = solving.resources(workers, scheduler, cache, no_cache)
        with solving.solving(resumable=not no_cache) as progress:
            found = assessment.assess(load_study(study), resources=resources, progress=progress)
        if as_json:
            print_json(found.as_dict())
        else:
            _print_scenarios(found)
            _print_summary(found)
        solving.print_notes(found.warnings, found.solves_reused)


def _loss(outcome: "Outcome") -> object:
    return float(f"{round(outcome.loss or 0.0, 12):.4g}") if outcome.counts else outcome.status


def _print_scenarios(found: "Assessment") -> None:
    from selfopt.design.assessment import active_text

    problem, held = found.problem, [found.today, *found.candidates.values()]
    order, title = list(range(len(found.optima))), ""
    if len(order) > _MOST_ROWS:
        outcomes = found.today.score.outcomes
        order.sort(key=lambda index: (outcomes[index].counts, -(outcomes[index].loss or 0.0)))
        title = f"The worst 10 of {len(order)} scenarios; --json lists them all"
        del order[10:]
    rows = []
    for index in order:
        best = found.optima[index]
        optimum: list[object] = [None] * (len(problem.inputs) + 2)
        if best.values is not None:
            optimum = [best.values[problem.cost_row], *best.values[: len(problem.inputs)].round(9)]
            optimum.append(active_text(problem, best.active))
        losses = [_loss(entry.score.outcomes[index]) for entry in held]
        rows.append([found.scenarios.names[index], *optimum, *losses])
    losses = [f"Loss, {name}" for name in ("today", *found.candidates)]
    print_table(
        ["Scenario", "Optimal cost", *problem.inputs, "Active", *map(str, losses)], rows, title
    )


def _print_summary(found: "Assessment") -> None:
    active = [found.problem.limits[index] for index in found.nominal.active]
    solving.print_freedom(active, found.free_inputs, len(found.problem.inputs))
    held = [("today", found.today), *found.candidates.items()]
    print_table(
        ["Held", "Setpoints", "Mean loss", "Worst loss", "Scenarios left out"],
        [
            [
                name,
                ", ".join(
                    f"{k} = {round(v, 9):.5g}" for k, v in entry.as_dict()["setpoints"].items()
                ),
                entry.score.mean,
                entry.score.worst,
                len(entry.score.left_out),
            ]
            for name, entry in held
        ],
    )
    errors = [
        [name, variable, f"{offset:+.4g}", _loss(outcome)]
        for name, entry in held
        for variable, offset, outcome in entry.implementation
    ]
    if errors:
        print_table(["Held", "Variable", "Implementation error", "Nominal loss"], errors)
    unit = f" {found.study.cost_unit}".rstrip()
    if found.back_off_cost is not None:
        print(f"The back-offs cost {found.back_off_cost:.4g}{unit} at the nominal point.")
    if found.mean_loss is not None and found.yearly_value is not None:
        yearly = (
            f"{found.yearly_value:,.0f}"
            if found.yearly_value >= 100
            else f"{found.yearly_value:.3g}"
        )
        print(
            f"Today's variables lose {found.mean_loss:.4g}{unit} on average. "
            f"A retrofit can earn at most {yearly} {found.study.yearly[1]}."
        )
