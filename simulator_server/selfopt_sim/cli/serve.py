"""`selfopt-sim serve`."""

import contextlib
import gc
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from selfopt_sim.cli.options import DEFAULT_PORT, Json, PasswordFile, PrivateKey, duration
from selfopt_sim.dcs import Dcs
from selfopt_sim.errors import BadInput
from selfopt_sim.plants import create_plant, plant_name
from selfopt_sim.tags import ENABLE

if TYPE_CHECKING:
    from selfopt_sim.opcua.security import Security

Text = str | None
Paths = list[Path] | None


def serve(
    plant: Annotated[Text, Argument(help="tep, williams-otto, recycle, or a study file.")] = None,
    port: Annotated[int, Option(min=0, max=65535, help="0 picks a free one.")] = DEFAULT_PORT,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    layer: Annotated[Text, Option(help="The plant's existing control layer.")] = None,
    start: Annotated[Text, Option(help="The starting state: optimum or base.")] = None,
    seed: Annotated[int | None, Option(min=0, help="Seeds the noise. Default: 0.")] = None,
    option: Annotated[
        list[str] | None, Option(metavar="NAME=NUMBER", help="A plant option; repeatable.")
    ] = None,
    speed: Annotated[float | None, Option(help="Plant seconds per second. Default: 1.")] = None,
    lockstep: Annotated[
        Text, Option(metavar="PERIOD", help="Advance this long at each heartbeat, such as 6min.")
    ] = None,
    schedule: Annotated[
        Path | None, Option(metavar="RUNFILE", help="Take its schedule and [plant] settings.")
    ] = None,
    enable: Annotated[bool, Option("--enable", help="Start with the agent enabled.")] = False,
    watchdog: Annotated[
        str, Option(metavar="DURATION", help="Shed after this much wall time without a heartbeat.")
    ] = "10s",
    exit_with_stdin: Annotated[
        bool, Option("--exit-with-stdin", help="Stop when standard input closes.")
    ] = False,
    certificate: Annotated[
        Path | None, Option(help="Sign and encrypt with this certificate; made if absent.")
    ] = None,
    private_key: PrivateKey = None,
    policy: Annotated[
        list[str] | None, Option(help="Offer only this security policy; repeatable.")
    ] = None,
    trust: Annotated[
        Paths, Option(help="A client's certificate, or a folder of them; repeatable.")
    ] = None,
    trust_any_client: Annotated[
        bool, Option("--trust-any-client", help="Accept every client certificate.")
    ] = False,
    user: Annotated[Text, Option(help="Require a login, and accept this user name.")] = None,
    password_file: PasswordFile = None,
    users: Annotated[
        Path | None, Option(help="Require a login, and accept this file's name:password lines.")
    ] = None,
    user_certificate: Annotated[
        Paths, Option(help="Require a login, and accept this certificate or folder; repeatable.")
    ] = None,
    allow_insecure: Annotated[
        bool, Option("--allow-insecure", help="Let anyone write, beyond loopback too.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Run a plant behind a simulated DCS, as an OPC UA server, until stopped."""
    _on_stop_signal(lambda: sys.exit(0))
    if exit_with_stdin:
        threading.Thread(target=_stop_when_stdin_closes, daemon=True).start()
    if speed is not None and lockstep is not None:
        raise BadInput("give either --speed or --lockstep, not both.")
    if speed is not None and not 0 < speed <= 1e9:
        raise BadInput(f"--speed: give a number above 0 and up to 1e9, not {speed:g}.")
    period = None if lockstep is None else duration("--lockstep", lockstep)
    timer = duration("--watchdog", watchdog)
    overrides = {"layer": layer, "start": start, "seed": seed}
    make_dcs = _dcs_maker(plant, overrides, _plant_options(option or []), schedule)
    # A trial finds bad input early, and compiles the plant before a client has to wait for that.
    make_dcs().advance(10.0)

    def build() -> Dcs:
        dcs = make_dcs(watchdog=timer, clock=time.monotonic, lockstep=period)
        if enable:
            dcs.write(ENABLE, True)
        return dcs

    from selfopt_sim.opcua import APPLICATION_URI, credentials
    from selfopt_sim.opcua.security import POLICIES, Security, require_protection
    from selfopt_sim.opcua.server import address_of

    address, security = address_of(host), None
    if not user and (password_file or user is not None):
        raise BadInput("give --user a name.")
    if certificate:
        if bool(trust) == trust_any_client:
            raise BadInput("with --certificate, give either --trust PATH or --trust-any-client.")
        passwords = credentials.load_users(users) if users else {}
        if user:
            passwords[user] = credentials.load_password(password_file)
        security = Security(
            credentials.load_identity(certificate, private_key, APPLICATION_URI, host),
            trust or None,
            policy or list(POLICIES),
            passwords,
            user_certificate or [],
        )
    elif any([private_key, policy, trust, trust_any_client, user, users, user_certificate]):
        raise BadInput("logins, trust and policies need --certificate FILE (made if absent).")
    if not (ip_address(address).is_loopback or allow_insecure):
        require_protection(host, security)
    _run(build, address, port, security, 0.0 if period else speed or 1.0, watchdog, as_json)


def _plant_options(pairs: list[str]) -> dict[str, float]:
    options = {}
    for pair in pairs:
        name, _, number = pair.partition("=")
        try:
            options[name] = float(number)
        except ValueError:
            raise BadInput(f"--option: write NAME=NUMBER, such as noise=0, not {pair!r}") from None
    return options


def _dcs_maker(
    plant: str | None, overrides: dict[str, Any], options: dict[str, float], schedule: Path | None
) -> Callable[..., Dcs]:
    given = {key: value for key, value in overrides.items() if value is not None}
    if schedule is None:
        if plant is None:
            raise BadInput("name a plant, such as tep or williams-otto, or give --schedule.")
        create = partial(create_plant, plant, options=options, **given)
        return lambda **timing: Dcs(create(), seed=given.get("seed", 0), **timing)

    from selfopt_sim.runfile import load_run

    run = load_run(schedule)
    if plant is not None and Path(plant_name(plant)).resolve() != Path(run.plant.name).resolve():
        raise BadInput(f"{schedule}: plant.name: is {run.plant.name!r}; serve that, not {plant!r}.")
    settings = run.plant.model_copy(update=given | {"options": run.plant.options | options})
    return run.model_copy(update={"plant": settings}).build


def _run(
    build: Callable[[], Dcs],
    address: str,
    port: int,
    security: "Security | None",
    speed: float,
    watchdog: str,
    as_json: bool,
) -> None:
    import asyncio

    from selfopt_sim.opcua import NAMESPACE
    from selfopt_sim.opcua.server import serving

    stop: list[bool] = []  # not an Event: its lock is unsafe in a signal handler
    hint = f" (--watchdog {watchdog} must exceed the wall time between the agent's cycles)"

    async def until_stopped() -> None:
        async with serving(build, address, port, security) as server:
            gc.freeze()  # or a full collection would now and then stall a client for 0.2 s
            ready = json.dumps({"endpoint": server.endpoint, "namespace": NAMESPACE})
            print(ready if as_json else f"Serving at {server.endpoint}", flush=True)
            await server.scan(speed, lambda: bool(stop), _notice, hint)

    _on_stop_signal(lambda: stop.append(True))
    asyncio.run(until_stopped())


def _notice(text: str) -> None:
    with contextlib.suppress(OSError):  # whoever was reading may have gone
        print(text, file=sys.stderr)


def _on_stop_signal(action: Callable[[], None]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: action())


def _stop_when_stdin_closes() -> None:
    with contextlib.suppress(OSError):
        while os.read(0, 4096):
            pass
    while True:  # a signal can be lost in a library's start-up code
        signal.raise_signal(signal.SIGTERM)
        time.sleep(5)
