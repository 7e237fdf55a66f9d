from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from selfopt.cli.output import JsonFlag, print_json

if TYPE_CHECKING:
    from selfopt.control.sample import Decision


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


def run(
    agent: Annotated[Path, typer.Argument(help="The agent file.")],
    log: Annotated[LogFormat, typer.Option(help="How events are logged.")] = LogFormat.TEXT,
    cycles: Annotated[int | None, typer.Option(min=1, help="Stop after so many cycles.")] = None,
    give_up_after: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION", help="Fail after so long without a plant. By default, keep trying."
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the agent against a plant. It only advises, unless its file says active.

    Ctrl-C or SIGTERM hands the loops back. SIGHUP loads the files again.
    """
    import asyncio

    from selfopt.errors import BadInput
    from selfopt.files.quantities import parse_duration
    from selfopt.host.setup import load_setup
    from selfopt.runtime.logs import log_to_stderr
    from selfopt.runtime.service import serve

    try:
        patience = None if give_up_after is None else parse_duration(give_up_after)
    except ValueError as error:
        raise BadInput(f"--give-up-after: {error}") from error
    log_to_stderr(as_json=log is LogFormat.JSON)
    status = asyncio.run(serve(lambda: load_setup(agent), patience, cycles))
    writes = sum(n for (_, result), n in status.writes.items() if result == "good")
    if not as_json:
        print(f"{status.cycles} cycles, {writes} setpoint writes.")
        if status.decision.mode == "advisory":
            _print_advice(status.decision)
    else:
        print_json(
            {
                "cycles": status.cycles,
                "writes": writes,
                "mode": status.decision.mode,
                "reason": status.decision.reason,
            }
        )


def _print_advice(decision: "Decision") -> None:
    for name, target in decision.advice.items():
        now, end = decision.loops[name].setpoint, decision.heading(name)
        if now is not None:
            heading = "" if end is None else f", heading for about {end:.4g}"
            print(f"Last advice: move {name} from {now:.6g} to {target:.6g}{heading}.")


def register(app: typer.Typer) -> None:
    app.command()(run)
