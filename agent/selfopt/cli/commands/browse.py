"""selfopt browse: find the node ids for an agent file."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from selfopt.cli.output import JsonFlag, notice, print_json, print_table
from selfopt.errors import BadInput

if TYPE_CHECKING:
    from selfopt.control.tags import Tag
    from selfopt.host.plant_settings import PlantSettings
    from selfopt.runtime.opcua.browse import Match

_COLUMNS = ("node", "path", "type", "writable", "value", "unit", "quality")


def register(app: typer.Typer) -> None:
    app.command()(browse)


def browse(
    server: Annotated[
        str,
        typer.Argument(help="An address such as opc.tcp://127.0.0.1:4840, or an agent file."),
    ],
    pattern: Annotated[
        str, typer.Argument(help="Part of a name, path or node id; or a whole one with * and ?.")
    ] = "",
    under: Annotated[str | None, typer.Option(help="Search only below this node.")] = None,
    limit: Annotated[int, typer.Option(min=1, help="Stop after this many matches.")] = 500,
    max_nodes: Annotated[
        int, typer.Option(min=1, help="Stop after looking at this many nodes.")
    ] = 20_000,
    allow_insecure: Annotated[
        bool,
        typer.Option("--allow-insecure", help="Browse an address beyond loopback, unsecured."),
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """List a server's variables with their node ids, types and values. Writes nothing."""
    import asyncio

    from selfopt.host.node_ids import format_node_id, parse_node_id

    settings = _settings(server, allow_insecure)
    try:
        start = parse_node_id(under, settings.namespace) if under else None
    except ValueError as error:
        raise BadInput(f"--under: {error}.") from None

    from selfopt.runtime.opcua.browse import find_variables

    search = asyncio.run(find_variables(settings, pattern, start, limit, max_nodes))
    rows = [_row(format_node_id(match.name, settings.namespace), match) for match in search.matches]
    if as_json:
        print_json(
            {
                "namespaces": search.namespaces,
                "nodes": rows,
                "visited": search.visited,
                "complete": search.complete and not search.refused,
            }
        )
    elif rows:
        print_table(_COLUMNS, ([_shown(row[key]) for key in _COLUMNS] for row in rows))
        if parts := [part for row in rows for part in row["parts"]]:
            print("\nIn an agent file, name an element, a field, a bit or a mode like this:")
            for part in parts:
                print(f"  {part['tag']}  # now {_shown(part['value'])}")
    notice(f"{len(rows)} variables found among {search.visited} nodes.")
    if settings.namespace not in search.namespaces:
        notice(f"plant.namespace is none of the server's, which are {search.namespaces}.")
    if search.refused:
        notice(f"The server would not list {len(search.refused)}, such as {search.refused[0]!r}.")
    if not search.complete:
        notice("There are more: narrow the pattern, use --under, or raise --limit or --max-nodes.")


def _settings(server: str, allow_insecure: bool) -> "PlantSettings":
    from selfopt.host.node_ids import STANDARD_NAMESPACE
    from selfopt.host.plant_settings import (
        PlantSettings,
        check_endpoint,
        is_loopback,
        load_plant_settings,
    )

    if "://" not in server:
        if allow_insecure:
            raise BadInput("--allow-insecure is for an address; an agent file states its security.")
        return load_plant_settings(Path(server))
    try:
        endpoint = check_endpoint(server)
    except ValueError as error:
        raise BadInput(f"SERVER {error}.") from None
    if not (allow_insecure or is_loopback(endpoint)):
        raise BadInput(
            f"{endpoint} is beyond loopback, and an address alone means no security. Give an "
            "agent file with a [plant] table instead, or add --allow-insecure."
        )
    return PlantSettings(
        endpoint=endpoint, namespace=STANDARD_NAMESPACE, security="none", allow_insecure=True
    )


def _row(node: str, match: "Match") -> dict[str, Any]:
    info, (value, fault, _) = match.info, match.reading
    return {
        "node": node,
        "namespace": match.name.namespace,
        "path": match.path,
        "type": info.data_type,
        "writable": info.writable,
        "value": value if math.isfinite(value) else None,
        "unit": info.unit,
        "quality": info.problem or fault or "Good",
        "parts": [
            {
                "tag": _inline_table(tag),
                "value": None if isinstance(raw, float) and not math.isfinite(raw) else raw,
            }
            for tag, raw in match.parts
        ],
    }


def _inline_table(tag: "Tag") -> str:
    keys = {"node": tag.node} | tag.model_dump(by_alias=True, exclude_defaults=True)
    return "{ " + ", ".join(f"{key} = {_toml(value)}" for key, value in keys.items()) + " }"


def _toml(value: object) -> str:
    spelt = json.dumps(value, ensure_ascii=False)
    return spelt if spelt.isprintable() else json.dumps(value)


def _shown(cell: object) -> object:
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    # A server's text must not steer the terminal.
    return repr(cell) if isinstance(cell, str) and not cell.isprintable() else cell
