"""The simulated DCS as a process of its own, and a plain client for it."""

import json
import select
import subprocess
import sys
import tempfile
from contextlib import asynccontextmanager, contextmanager

START_TIMEOUT = 300  # s: with cold caches a plant is compiled first


class Endpoint(str):
    """The server's URL, which also knows its `port`, its `process` and its `log()`."""

    def log(self):
        self.stderr.seek(0)
        return self.stderr.read()


@contextmanager
def simulator(*arguments, port=0, env=None):
    """`with simulator("williams-otto", "--lockstep", "1min") as endpoint:` on a free port."""
    command = [sys.executable, "-m", "selfopt_sim", "serve", *map(str, arguments)]
    command += ["--port", str(port), "--json", "--exit-with-stdin"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        tempfile.TemporaryFile("a+") as stderr,
        subprocess.Popen(command, stderr=stderr, env=env, **pipes) as process,
    ):
        try:
            answered, _, _ = select.select([process.stdout], [], [], START_TIMEOUT)
            if not (line := answered and process.stdout.readline()):
                stderr.seek(0)
                raise RuntimeError(f"the simulator did not start: {stderr.read()}")
            endpoint = Endpoint(json.loads(line)["endpoint"])
            endpoint.port = int(endpoint.rpartition(":")[2])
            endpoint.process, endpoint.stderr = process, stderr
            yield endpoint
        finally:
            process.terminate()
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()


class Tags:
    """Reads and writes the simulator's tags by name through a connected asyncua client."""

    def __init__(self, client, namespace):
        self.client, self.namespace = client, namespace

    def node(self, name):
        return self.client.get_node(f"ns={self.namespace};s={name}")

    async def read(self, *names):
        """One value, or a list of several from one request."""
        values = await self.client.read_values([self.node(name) for name in names])
        return values if len(names) > 1 else values[0]

    async def write(self, values):
        """The name of each item's status. A Python int is sent as UInt32."""
        from asyncua import ua

        data = [
            ua.DataValue(ua.Variant(value, ua.VariantType.UInt32) if type(value) is int else value)
            for value in values.values()
        ]
        nodes = [self.node(name) for name in values]
        results = await self.client.write_values(nodes, data, raise_on_partial_error=False)
        return [status.name for status in results]

    async def beat(self):
        await self.write({"Agent.Heartbeat": await self.read("Agent.Heartbeat") + 1})


@asynccontextmanager
async def connect(endpoint):
    from asyncua import Client

    async with Client(endpoint, timeout=60, watchdog_intervall=60) as client:
        yield Tags(client, await client.get_namespace_index("urn:selfopt:sim"))
