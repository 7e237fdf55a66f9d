from pathlib import Path
from typing import Annotated

import typer

from selfopt.cli.output import JsonFlag, print_json


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the files go.")],
    case: Annotated[
        str,
        typer.Option(
            help="tep, starter (a model to edit), column, evaporator, recycle, hda, neqsim, "
            "williams-otto."
        ),
    ] = "tep",
    as_json: JsonFlag = False,
) -> None:
    """Copy a worked example to edit. Nothing is overwritten."""
    from selfopt.demo.cases import copy_case

    copied = copy_case(case, folder)
    if as_json:
        print_json({"files": [str(path) for path in copied]})
        return
    print(f"Copied to {folder}: {', '.join(path.name for path in copied)}")
    if (study := folder / "study.toml") in copied:
        print(f"Next: selfopt design {study} --out {folder}")
    elif runs := [path for path in copied if path.match("run*.toml")]:
        print(f"Next: selfopt simulate {runs[0]}")


def register(app: typer.Typer) -> None:
    app.command()(init)
