"""selfopt plan: the simulator runs from which a table can serve as the model."""

from pathlib import Path
from typing import Annotated

import typer

from selfopt.cli.output import JsonFlag, notice, print_json
from selfopt.cli.solving import StudyArgument
from selfopt.errors import BadInput


def plan(
    study: StudyArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    runs: Annotated[
        int | None, typer.Option(metavar="N", help="How many. Default: by the number of variables.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives further runs to add.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Write a space-filling plan of simulator runs. Filled in, it serves as the study's model."""
    from selfopt.design.study.loading import load_study
    from selfopt.design.study.table_plan import usual_runs, write_plan

    if out.suffix.lower() != ".csv":
        raise BadInput(f"--out: {out} should be the name of a .csv file")
    if out.exists():
        raise BadInput(f"--out: {out} exists and may hold results. Move it, or choose another name")
    loaded = load_study(study)
    runs = usual_runs(loaded) if runs is None else runs
    outputs = write_plan(loaded, out, runs, seed)
    for text in loaded.notes:
        notice(f"warning: {text}")
    if as_json:
        print_json({"plan": str(out), "runs": runs, "outputs": outputs})
        return
    print(f"Wrote {runs} runs to {out}. Fill in {', '.join(outputs)}; leave a failed run blank.")
    print(f'Then name the file in the study: model = "{out.name}"')


def register(app: typer.Typer) -> None:
    app.command()(plan)
