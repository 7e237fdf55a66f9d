import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from selfopt.cli.output import JsonFlag, notice, print_json, print_table

if TYPE_CHECKING:
    from selfopt.runtime.check import CheckReport


def check(
    agent: Annotated[Path, typer.Argument(help="The agent file.")], as_json: JsonFlag = False
) -> None:
    """Connect, write nothing, and verify every tag of an agent file."""
    import asyncio

    from selfopt.host.setup import load_setup
    from selfopt.runtime.check import check as check_setup

    setup = load_setup(agent)
    chosen = getattr(setup.controller.law, "chosen", {})
    if chosen and not as_json:  # first, so that it is seen even if the plant cannot be reached
        _print_chosen(setup.file.control.method, chosen)
    report = asyncio.run(check_setup(setup))
    if as_json:
        result = asdict(report)
        del result["file_at_fault"], result["heading"]
        print_json({"ok": not report.faults} | result | {"chosen": chosen})
    else:
        _print(report)
    for warning in report.warnings:
        notice(f"warning: {warning}")
    for fault in report.faults:
        notice(f"fault: {agent}: {fault}")
    if report.faults:
        raise typer.Exit(2 if report.file_at_fault else 1)
    if not as_json:
        print(f"No faults. Nothing was written. The file's mode is {setup.file.control.mode}.")


def _print_chosen(table: str, chosen: Mapping[str, object]) -> None:
    print(f"Chosen for [{table}]. To change a key, write it in the agent file.")
    for key, value in chosen.items():
        entries = value.items() if isinstance(value, dict) else [("", value)]
        for name, one in entries:
            quoted = name and f".{json.dumps(name, ensure_ascii=False)}"
            print(f"  {key}{quoted} = {json.dumps(one)}")


def _print(report: "CheckReport") -> None:
    print_table(
        ["key", "node", "exists", "type", "writable", "quality", "value", "unit", "limits"],
        (
            (
                tag.key.removesuffix(".node"),
                tag.node,
                "yes" if tag.exists else "NO",
                tag.type,
                "yes" if tag.writable else "no",
                tag.quality,
                tag.value,
                # A server's text must not steer the terminal.
                tag.unit if tag.unit.isprintable() else repr(tag.unit),
                "{:g} to {:g}".format(*tag.limits) if tag.limits else "",
            )
            for tag in report.tags
        ),
        title=f"Tags on {report.endpoint}",
    )
    if report.prices:
        print("Prices used:", ", ".join(f"{n} = {value:.6g}" for n, value in report.prices.items()))
    if report.first_move:
        print_table(
            ["setpoint", "c", "in force", "first move", "heading for about"],
            (
                (
                    *(name, report.c.get(name), move["from"], f"{move['to'] - move['from']:+.4g}"),
                    None if (end := report.heading[name]) is None else f"{end:.4g}",
                )
                for name, move in report.first_move.items()
            ),
            title=", ".join(
                f"{words} {name}"
                for words, name in (("Region", report.region), ("Fallback", report.fallback))
                if name
            ),
        )


def register(app: typer.Typer) -> None:
    app.command()(check)
