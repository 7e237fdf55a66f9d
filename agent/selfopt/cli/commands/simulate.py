from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from selfopt.cli.output import JsonFlag, notice, print_json

EVENTS_SHOWN = 30


def simulate(
    run: Annotated[Path, typer.Argument(help="The run file.")],
    seed: Annotated[int | None, typer.Option(min=0, help="In place of the run file's.")] = None,
    record: Annotated[
        Path | None, typer.Option(help="Also write the run to this CSV file, as a historian would.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the agent against a simulated plant in one process, as fast as it goes."""
    from selfopt.errors import BadInput
    from selfopt.simulation.closed_loop import simulate as play
    from selfopt.simulation.recording import Recorder

    if record and record.suffix.lower() != ".csv":
        raise BadInput(f"--record: {record} should be the name of a .csv file")
    recorder = Recorder()
    result = play(run, seed, recorder if record else None)
    if record:
        recorder.save(record)
    for hours, text in result.events[:EVENTS_SHOWN]:
        notice(f"{hours:8.2f} h  {text}")
    if len(result.events) > EVENTS_SHOWN:
        notice(f"and {len(result.events) - EVENTS_SHOWN} more events; --json has them all")
    if as_json:
        print_json(asdict(result))
        return
    money = result.cost_unit.partition("/")[0]
    print(f"{result.hours:g} h simulated in {result.seconds:.2f} s, with {result.writes} writes")
    print(f"Total cost: {result.total_cost:.6g} {money}")
    if result.settled_cost is not None:
        print(f"Settled cost: {result.settled_cost:.5g} {result.cost_unit}")
    if result.limits_passed:
        print(f"Normal operating limits passed: {', '.join(result.limits_passed)}")
    if result.tripped:
        print("The plant TRIPPED. The cost counts only until then.")


def register(app: typer.Typer) -> None:
    app.command()(simulate)
