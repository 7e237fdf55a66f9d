"""The operator's commands, sent over OPC UA to a running simulator."""

import functools
import inspect
import json
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from selfopt_sim.cli.options import DEFAULT_PORT, Json, PasswordFile, PrivateKey, duration
from selfopt_sim.errors import BadInput
from selfopt_sim.faults import KINDS
from selfopt_sim.tags import ACTIVE, ENABLE, HEARTBEAT
from selfopt_sim.text import unknown

if TYPE_CHECKING:
    from selfopt_sim.opcua.console import Console

# What a command gives for --json, and as text.
Outcome = tuple[dict[str, Any], str]
Over = Annotated[str | None, Option(metavar="DURATION", help="Ramp over this much plant time.")]

_SWITCH = {"true": True, "on": True, "false": False, "off": False}
_SUMMARY = {
    "time": "Time",
    "cost": "Cost",
    "total_cost": "TotalCost",
    "tripped": "Tripped",
    "limits_passed": "LimitsPassed",
    "faults": "Faults",
    "enable": ENABLE,
    "active": ACTIVE,
    "heartbeat": HEARTBEAT,
}
_LOOP_COLUMNS = {"pv": "PV", "sp": "SP", "remote": "Remote", "low": "Low", "high": "High"}


async def enable(console: "Console") -> Outcome:
    """Let the agent move setpoints."""
    await console.call("Switch", ENABLE, True)
    return {"enable": True}, "The agent is enabled."


async def disable(console: "Console") -> Outcome:
    """Take the loops from the agent; they hold their setpoints."""
    await console.call("Switch", ENABLE, False)
    return {"enable": False}, "The agent is disabled."


async def set_tag(
    console: "Console",
    tag: Annotated[str, Argument(help="A loop, a disturbance, or a tag such as FeedA.Remote.")],
    value: Annotated[str, Argument(help="A number, true or false.")],
    over: Over = None,
) -> Outcome:
    """Change a setpoint, a limit, a loop's mode or a disturbance."""
    to: float | bool
    if value.lower() in _SWITCH:
        if over is not None:
            raise BadInput("--over: only a number can be ramped.")
        to = _SWITCH[value.lower()]
        await console.call("Switch", tag, to)
    else:
        try:
            to = float(value)
        except ValueError:
            raise BadInput(f"{value!r} is not a value; write a number, true or false.") from None
        await console.call("Set", tag, to, 0.0 if over is None else duration("--over", over))
    return {"tag": tag, "value": to}, f"{tag} {'ramps' if over else 'is set'} to {value}."


async def disturb(
    console: "Console",
    name: Annotated[str, Argument(help="Such as IDV1.")],
    value: Annotated[str, Argument(help="on, off or a number.")] = "on",
    over: Over = None,
) -> Outcome:
    """Start, change or stop a disturbance."""
    if name not in (known := await console.names_in("Disturbances")):
        raise unknown("disturbance", name, known)
    return await set_tag(console, name, value, over)


async def fault(
    console: "Console",
    kind: Annotated[str, Argument(help=f"{', '.join(KINDS)}; or clear.")],
    tag: Annotated[str, Argument(help="Such as XMEAS4. Without it, clear ends all faults.")] = "",
    size: Annotated[
        float | None,
        Option(
            help="What a bias or a spike adds, what a drift adds each hour, the factor of a scale, "
            "or how far a wander goes."
        ),
    ] = None,
    lasts: Annotated[
        str | None, Option("--for", metavar="DURATION", help="End it after this much plant time.")
    ] = None,
    other: Annotated[
        str | None, Option("--with", metavar="TAG", help="The second tag of a swap.")
    ] = None,
    every: Annotated[
        str | None, Option(metavar="DURATION", help="How often a wander turns. Default: 1h.")
    ] = None,
) -> Outcome:
    """Start a fault on a tag, or clear faults."""
    for flag, given, owner in (("--with", other, "swap"), ("--every", every, "wander")):
        if given is not None and kind != owner:
            raise BadInput(f"{flag} goes only with the fault {owner}.")
    if kind == "swap" and (not other or size is not None):
        raise BadInput("swap takes a second tag and no size: selfopt-sim fault swap TAG --with TAG")
    if kind == "clear":
        if size is not None or lasts is not None:
            raise BadInput("clear takes neither --size nor --for.")
        await console.call("ClearFaults", tag)
    elif kind not in KINDS:
        if tag in KINDS:
            raise BadInput(f"the kind comes first: selfopt-sim fault {tag} {kind}")
        raise unknown("fault", kind, [*KINDS, "clear"])
    elif not tag or size == 0:
        raise BadInput("name the tag after the kind of fault; a --size must not be zero.")
    else:
        seconds = 0.0 if lasts is None else duration("--for", lasts)
        if other:
            await console.call("SwapTags", tag, other, seconds)
        elif every:
            await console.call("Wander", tag, size or 0.0, duration("--every", every), seconds)
        else:
            await console.call("StartFault", kind, tag, size or 0.0, seconds)
    faults = _items((await console.read(["Faults"]))["Faults"])
    return {"faults": faults}, f"Faults in force: {_cell(faults)}"


async def status(console: "Console") -> Outcome:
    """Show the plant, the handshake and the loops."""
    loops, causes = await console.names_in("Loops"), await console.names_in("Disturbances")
    loop_tags = [f"{loop}.{field}" for loop in loops for field in _LOOP_COLUMNS.values()]
    values = await console.read([*_SUMMARY.values(), *causes, *loop_tags])
    state: dict[str, Any] = {key: values[tag] for key, tag in _SUMMARY.items()}
    state |= {key: _items(state[key]) for key in ("limits_passed", "faults")}
    lines = [f"{tag:<17}{_cell(state[key])}" for key, tag in _SUMMARY.items()]
    state["disturbances"] = {name: values[name] for name in causes}
    present = [f"{name} = {_cell(values[name])}" for name in causes if values[name]]
    lines += [f"{'Disturbances':<17}{_cell(present)}", ""]
    state["loops"] = {
        loop: {key: values[f"{loop}.{field}"] for key, field in _LOOP_COLUMNS.items()}
        for loop in loops
    }
    rows = {"Loop": _LOOP_COLUMNS} | state["loops"]
    width = max(map(len, rows))
    for name, row in rows.items():
        lines.append(name.ljust(width) + "".join(f"{_cell(item):>12}" for item in row.values()))
    return state, "\n".join(lines)


def _items(joined: object) -> list[str]:
    return str(joined).split(",") if joined else []


def _cell(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(value) or "none"
    if isinstance(value, float):
        return f"{value:.6g}"
    return "bad" if value is None else str(value)


def _connect_and_run(
    action: Callable[["Console"], Awaitable[Outcome]],
    *,
    port: Annotated[
        int | None, Option(min=1, max=65535, help="On this machine. Default: 4840.")
    ] = None,
    endpoint: Annotated[str | None, Option(help="opc.tcp://HOST:PORT, in place of --port.")] = None,
    server_certificate: Annotated[
        Path | None, Option(help="The certificate that a secured simulator must present.")
    ] = None,
    certificate: Annotated[
        Path | None, Option(help="This client's certificate; made if absent.")
    ] = None,
    private_key: PrivateKey = None,
    user: Annotated[str | None, Option(help="Log in with this name.")] = None,
    password_file: PasswordFile = None,
    as_json: Json = False,
) -> None:
    import asyncio

    from selfopt_sim.opcua.console import Connection, open_console

    if port and endpoint:
        raise BadInput("give either --port or --endpoint, not both.")
    url = endpoint or f"opc.tcp://127.0.0.1:{port or DEFAULT_PORT}"
    connection = Connection(url, server_certificate, certificate, private_key, user, password_file)

    async def run() -> Outcome:
        async with open_console(connection) as console:
            return await action(console)

    result, text = asyncio.run(run())
    print(json.dumps(result) if as_json else text)


def _with_connection_options(command: Callable[..., Awaitable[Outcome]]) -> Callable[..., None]:
    """A Typer command with the arguments of `command` and the options of `_connect_and_run`."""
    _, *own = inspect.signature(command).parameters.values()
    _, *shared = inspect.signature(_connect_and_run).parameters.values()

    def run(**given: Any) -> None:
        arguments = {parameter.name: given.pop(parameter.name) for parameter in own}
        _connect_and_run(functools.partial(command, **arguments), **given)

    run.__doc__ = command.__doc__
    run.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in [*own, *shared]}
    return run


def register(app: typer.Typer) -> None:
    commands: list[Callable[..., Awaitable[Outcome]]]
    commands = [status, enable, disable, set_tag, disturb, fault]
    for command in commands:
        # A negative value looks like an option.
        settings = {"ignore_unknown_options": command in (set_tag, disturb)}
        name = command.__name__.removesuffix("_tag")
        app.command(name, context_settings=settings)(_with_connection_options(command))
