"""selfopt accept: show the nodes whose name or type has changed, and let a person accept that."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from selfopt.cli.output import JsonFlag, notice, print_json, print_table


def accept(
    agent: Annotated[Path, typer.Argument(help="The agent file.")],
    yes: Annotated[bool, typer.Option("--yes", help="Accept the changes without asking.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Show the nodes whose name or type has changed, and accept that they are the right ones.

    Until then the agent writes nothing. If an id now belongs to another tag, do not accept it:
    correct the id in the agent file. Exits with status 1 while changes are left.
    """
    import asyncio

    from selfopt.host.identities import KnownNodes
    from selfopt.host.setup import load_setup
    from selfopt.runtime.accept import find_changes, keys_of

    setup = load_setup(agent)
    found = asyncio.run(find_changes(setup))
    for why in found.unreachable:
        notice(f"warning: {why}")
    rows = [
        {
            "endpoint": endpoint,
            "keys": list(keys_of(setup, change)),
            "node": change.node,
            "was": {"name": change.was.name, "type": change.was.data_type},
            "now": {"name": change.now.name, "type": change.now.data_type},
        }
        for endpoint, changes in found.changes.items()
        for change in changes
    ]
    for endpoint, changes in found.changes.items():
        if changes and not as_json:
            print_table(
                ["key", "node", "was", "is now"],
                (
                    # By repr, so that a server's text cannot steer the terminal.
                    (", ".join(keys_of(setup, c)), c.node, *(f"{n!r} ({t})" for n, t in c[1:]))
                    for c in changes
                ),
                title=f"Changed on {endpoint}",
            )
    if rows and not yes and not as_json and sys.stdin.isatty():
        yes = typer.confirm("Is each of these still the tag that its key means?", err=True)
    for endpoint, changes in found.changes.items():
        if changes and yes:
            KnownNodes(setup, endpoint).accept(changes)
    if as_json:
        print_json({"changes": rows, "accepted": bool(rows) and yes})
    if not rows:
        notice("No node has changed.")
    elif yes:
        notice("Accepted. A running agent takes this up at its next attempt to connect.")
    else:
        notice(
            "Nothing was accepted. If an id now belongs to another tag, find the right one with "
            "selfopt browse and correct the agent file. Otherwise, run this again with --yes."
        )
        raise typer.Exit(1)


def register(app: typer.Typer) -> None:
    app.command()(accept)
