from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from selfopt.cli.output import JsonFlag, notice, print_json, print_table, progress_bars
from selfopt.errors import BadInput

EVENTS_SHOWN = 30


def simulate(
    run: Annotated[Path, typer.Argument(help="The run file.")],
    seed: Annotated[int | None, typer.Option(min=0, help="In place of the run file's.")] = None,
    seeds: Annotated[
        str | None, typer.Option(metavar="A-B", help="Run each of these seeds, on all cores.")
    ] = None,
    record: Annotated[
        Path | None, typer.Option(help="Also write the run to this CSV file, as a historian would.")
    ] = None,
    journal: Annotated[
        Path | None, typer.Option(help="Also write the agent's journal to this new file.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the agent against a simulated plant in one process, as fast as it goes."""
    from selfopt.simulation.closed_loop import simulate as play
    from selfopt.simulation.recording import Recorder

    if seeds is not None:
        if seed is not None or record or journal:
            raise BadInput(
                "--seeds goes with neither --seed nor --record nor --journal, which are for one run"
            )
        _simulate_many(run, seeds, as_json)
        return
    if record and record.suffix.lower() != ".csv":
        raise BadInput(f"--record: {record} should be the name of a .csv file")
    recorder = Recorder()
    result = play(run, seed, recorder if record else None, journal=journal)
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
    if result.search_cost is not None:
        print(f"Cost of the search: {result.search_cost:.4g} {money} above the settled cost")
    if result.limits_passed:
        print(f"Normal operating limits passed: {', '.join(result.limits_passed)}")
    print(f"Alarms: {len(result.alarms) or 'none'}")
    for code in dict.fromkeys(alarm.code for alarm in result.alarms):
        first, *others = (alarm for alarm in result.alarms if alarm.code == code)
        more = f" (and {len(others)} more of its kind)" if others else ""
        print(f"{first.hours:8.2f} h  {first.text}{more}")
    if result.tripped:
        print("The plant TRIPPED. The cost counts only until then.")


def _simulate_many(run: Path, text: str, as_json: bool) -> None:
    from selfopt.simulation.seeds import parse_seeds, simulate_seeds

    seeds = parse_seeds(text)
    with progress_bars() as progress:
        results = simulate_seeds(run, seeds, progress=progress)
    if as_json:
        print_json({"runs": [{"seed": seed, **asdict(one)} for seed, one in results.items()]})
        return
    searched = any(one.search_cost is not None for one in results.values())
    print_table(
        [
            "Seed",
            "Total cost",
            "Settled cost",
            *["Search cost"] * searched,
            "Tripped",
            "Limits passed",
            "Alarms",
        ],
        [
            [
                *(seed, one.total_cost, one.settled_cost),
                *[one.search_cost] * searched,
                *("YES" if one.tripped else "no", ", ".join(one.limits_passed) or None),
                len(one.alarms),
            ]
            for seed, one in results.items()
        ],
    )


def register(app: typer.Typer) -> None:
    app.command()(simulate)
