"""selfopt assess: what the present setpoints lose."""

from typing import TYPE_CHECKING

import typer

from selfopt.cli import solving
from selfopt.cli.history_options import ColumnOption, with_read_options
from selfopt.cli.output import JsonFlag, print_json, print_table

if TYPE_CHECKING:
    from selfopt.design.assessment import Assessment
    from selfopt.design.structure.scoring import Outcome
    from selfopt.history import ReadOptions

_MOST_ROWS, _MOST_DISTURBANCES = 25, 4


def register(app: typer.Typer) -> None:
    @app.command()
    @with_read_options
    def assess(
        study: solving.StudyArgument,
        reading: "ReadOptions",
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
        """Find what the present setpoints lose, and what a retrofit could earn."""
        from selfopt.design import assessment

        resources = solving.resources(workers, scheduler, cache, no_cache)
        loaded = solving.load(study, history, reading, column, window, tolerance)
        if not as_json:
            solving.print_accuracy(loaded)
        with solving.solving(resumable=not no_cache) as progress:
            found = assessment.assess(loaded, resources=resources, progress=progress)
        if as_json:
            print_json(found.as_dict())
        else:
            _print_recorded(found)
            _print_scenarios(found)
            _print_summary(found)
        solving.print_notes(found.warnings, found.solves_reused)


def _print_recorded(found: "Assessment") -> None:
    from selfopt.files.quantities import format_duration

    if (operation := found.study.operation) is None:
        return
    scenarios = found.as_dict()["scenarios"]
    figures = ("recorded_cost", "loss") if found.recorded else ()
    print_table(
        [
            *("Scenario", "Probability", "Periods", "Hours", *found.problem.disturbances),
            *(("Recorded cost", "Recorded loss") if figures else ()),
        ],
        [
            [
                *(s["name"], f"{s['probability']:.3f}", len(s["periods"]), f"{s['hours']:.1f}"),
                *(f"{round(value, 9):.5g}" for value in s["disturbances"].values()),
                *(None if s[key] is None else f"{round(s[key], 9):.5g}" for key in figures),
            ]
            for s in scenarios[:_MOST_ROWS]
        ],
        f"The likeliest {_MOST_ROWS}; --json lists them all" if scenarios[_MOST_ROWS:] else "",
    )
    bands = ", ".join(f"{name} {size:.3g}" for name, size in operation.tolerances.items())
    print(
        f"{operation.steady_share:.0%} of the record is steady for "
        f"{format_duration(operation.window)} or more, within: {bands}."
    )
    if found.recorded and not found.recorded.from_column:
        print("The record has no cost, so it is the model's at the recorded inputs.")


def _loss(outcome: "Outcome") -> object:
    return float(f"{round(outcome.loss or 0.0, 12):.4g}") if outcome.counts else outcome.status


def _print_scenarios(found: "Assessment") -> None:
    from selfopt.design.structure.scoring import active_text

    problem, held = found.problem, [found.today, *found.candidates.values()]
    order, title = list(range(len(found.optima))), ""
    if len(order) > _MOST_ROWS:
        outcomes = found.today.score.outcomes
        order.sort(key=lambda index: (outcomes[index].counts, -(outcomes[index].loss or 0.0)))
        title = f"The worst 10 of {len(order)} scenarios; --json lists them all"
        del order[10:]
    # A drawn scenario's name says nothing, so its disturbances stand beside it.
    drawn = not found.study.scenarios and len(problem.disturbances) <= _MOST_DISTURBANCES
    causes = problem.disturbances if drawn else ()
    rows = []
    for index in order:
        best = found.optima[index]
        optimum: list[object] = [None] * (len(problem.inputs) + 2)
        if best.values is not None:
            optimum = [best.values[problem.cost_row], *best.values[: len(problem.inputs)].round(9)]
            optimum.append(active_text(problem, best.active))
        losses = [_loss(entry.score.outcomes[index]) for entry in held]
        at = [f"{value:.4g}" for value in found.scenarios.d[index, : len(causes)]]
        rows.append([found.scenarios.names[index], *at, *optimum, *losses])
    losses = [f"Loss, {name}" for name in ("today", *found.candidates)]
    heads = ["Scenario", *causes, "Optimal cost", *problem.inputs, "Active", *map(str, losses)]
    print_table(heads, rows, title)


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
    if found.mean_loss is None:
        return
    who = "The recorded operation loses" if found.recorded else "Today's variables lose"
    # A recorded cost has the implementation error in it.
    added = 0.0 if found.recorded else found.today.implementation_loss
    more = f", and about {added:.3g}{unit} more to implementation error" if added else ""
    factor, yearly_unit = found.study.yearly
    total = (found.mean_loss + added) * factor
    yearly = f"{total:,.0f}" if total >= 100 else f"{total:.3g}"
    print(f"{who} {found.mean_loss:.4g}{unit} on average{more}.", end=" ")
    print(f"A retrofit can earn at most {yearly} {yearly_unit}." if total > 0 else "")
