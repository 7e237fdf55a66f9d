"""Serving a DCS: the listening socket, and the scan that moves plant time."""

import asyncio
import errno
import gc
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial

from selfopt_sim.dcs import Dcs
from selfopt_sim.errors import BadInput
from selfopt_sim.handshake import WatchdogExpired
from selfopt_sim.opcua.address_space import TagService, publish
from selfopt_sim.opcua.internals import announce_port, stop_at_once
from selfopt_sim.opcua.security import Security, new_server

SCAN = 0.05  # s of wall time
# The most wall time that one scan may compute for, because clients wait meanwhile.
SCAN_BUDGET = 0.05


def address_of(host: str) -> str:
    """The one IP address to listen on; IPv4 if the host has both kinds."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise BadInput(f"--host: {host!r} is unknown; give an address of this machine.") from None
    return str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])


def endpoint_at(address: str, port: int) -> str:
    return f"opc.tcp://[{address}]:{port}" if ":" in address else f"opc.tcp://{address}:{port}"


@dataclass(frozen=True)
class Serving:
    endpoint: str
    dcs: Dcs
    tags: TagService

    async def scan(
        self,
        speed: float,
        stopped: Callable[[], bool],
        report: Callable[[str], None],
        hint: str = "",
    ) -> None:
        """Run the plant at `speed` times real time (0 for lockstep) until `stopped`."""
        last, longest_step, behind = time.monotonic(), 60.0, False
        while not stopped():
            await asyncio.sleep(SCAN)
            now = time.monotonic()
            due, last = speed * (now - last), now
            if step := min(due, longest_step):
                self.dcs.advance(step)
                took = time.monotonic() - now
                if took < SCAN_BUDGET / 2 and step < due:
                    longest_step *= 4
                elif took > SCAN_BUDGET and due > 2 * step and not behind:
                    behind = True
                    report(f"the plant cannot keep up with --speed {speed:g}; it runs slower")
                # What was left undone is made up later, but never more than a second's worth.
                last -= min((due - step) / speed, 1.0)
            await self.tags.notify_subscribers()  # its read also lets the watchdog expire
            self.tags.historian.sample_if_due()
            while self.dcs.events:
                at, text = self.dcs.events.popleft()
                remedy = hint if isinstance(text, WatchdogExpired) else ""
                report(f"{at / 3600:9.4f} h  {text}{remedy}")


@asynccontextmanager
async def serving(
    build: Callable[[], Dcs], address: str, port: int, security: Security | None = None
) -> AsyncIterator[Serving]:
    """Listens until the block ends. The DCS is built last, so its timers start with the service."""
    # The standard address space is a million small objects: collecting among them while they are
    # made takes a third of the time.
    gc.disable()
    try:
        server = await new_server(security)
    finally:
        gc.enable()
    dcs = build()
    tags = await publish(server, dcs)
    server.set_endpoint(endpoint_at(address, port))
    try:
        await server.start()
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise BadInput(
                f"port {port} on {address} is in use. Stop what listens there, or choose another "
                "with --port (0 picks a free one)."
            ) from None
        raise BadInput(
            f"cannot listen on {address}, port {port}: {error.strerror}. Check --host and --port."
        ) from None
    try:
        yield Serving(announce_port(server, partial(endpoint_at, address)), dcs, tags)
    finally:
        await stop_at_once(server)
