"""selfopt assess: what the present setpoints lose."""

from typing import TYPE_CHECKING, Annotated

import typer

from selfopt.cli import solving
from selfopt.cli.history_options import ColumnOption, named_values, with_read_options
from selfopt.cli.output import JsonFlag, print_json, print_table
from selfopt.errors import BadInput

if TYPE_CHECKING:
    from selfopt.design.assessment import Assessment
    from selfopt.design.scoring import Outcome
    from selfopt.design.study import Study
    from selfopt.history import ReadOptions

_MOST_ROWS = 25


def register(app: typer.Typer) -> None:
    @app.command()
    @with_read_options
    def assess(
        study: solving.StudyArgument,
        reading: "ReadOptions",
        history: solving.HistoryOption = None,
        column: ColumnOption = None,
        window: Annotated[
            str | None, typer.Option(metavar="DURATION", help="The shortest steady period.")
        ] = None,
        tolerance: Annotated[
            list[str] | None,
            typer.Option(metavar="NAME=SIZE", help="How far it may move when steady. Repeatable."),
        ] = None,
        workers: solving.WorkersOption = None,
        scheduler: solving.SchedulerOption = None,
        cache: solving.CacheOption = None,
        no_cache: solving.NoCacheFlag = False,
        as_json: JsonFlag = False,
    ) -> None:
        """Find what the present setpoints lose, and what a retrofit could earn."""
        from selfopt.design import assessment
        from selfopt.design.study import read_study, take_history
        from selfopt.design.tables.accuracy import table_accuracy

        resources = solving.resources(workers, scheduler, cache, no_cache)
        loaded = read_study(study)
        if column or window or tolerance or reading.model_fields_set:
            if history is None and loaded.history.file is None:
                raise BadInput("these options are for reading a record; add --history FILE")
            loaded = _with_flags(loaded, reading, column, window, tolerance)
        loaded = take_history(loaded, history)
        with solving.solving(resumable=not no_cache) as progress:
            found = assessment.assess(loaded, resources=resources, progress=progress)
        if as_json:
            print_json(found.as_dict())
        else:
            solving.print_accuracy(table_accuracy(loaded))
            _print_scenarios(found)
            _print_recorded(found)
            _print_summary(found)
        solving.print_notes(found.warnings, found.solves_reused)


def _with_flags(
    study: "Study",
    reading: "ReadOptions",
    column: list[str] | None,
    window: str | None,
    tolerance: list[str] | None,
) -> "Study":
    """Each flag takes the place of its key under [history]."""
    from selfopt.cli.history_options import duration_flag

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


def _print_recorded(found: "Assessment") -> None:
    from selfopt.files.quantities import format_duration

    if found.recorded is None:
        return
    scenarios, operation = found.as_dict()["scenarios"], found.recorded.operation
    figures = ("recorded_cost", "optimal_cost", "loss")
    print_table(
        [
            *("Scenario", "Probability", "Periods", "Hours", *found.problem.disturbances),
            *("Recorded cost", "Optimal cost", "Loss"),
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
    origin = "its own column" if found.recorded.from_column else "the model at the recorded inputs"
    print(
        f"{operation.steady_share:.0%} of the record is steady for "
        f"{format_duration(operation.window)} or more, within: {bands}. The cost is from {origin}."
    )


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
        who = "The recorded operation loses" if found.recorded else "Today's variables lose"
        print(
            f"{who} {found.mean_loss:.4g}{unit} on average. "
            f"A retrofit can earn at most {yearly} {found.study.yearly[1]}."
        )
