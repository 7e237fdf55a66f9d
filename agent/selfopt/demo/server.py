"""A simulated DCS as a process of its own, and an operator's connection to it."""

import json
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import IO

from selfopt.errors import SelfoptError
from selfopt.host.link import Link, Result
from selfopt.host.plant_settings import PlantSettings
from selfopt.runtime.opcua.link import OpcUaLink

# Generous: on a busy machine a slow demo is better than a failed one.
PATIENCE = "2min"
_READ = ("Time", "Cost", "TotalCost", "Tripped")
_WRITTEN = ("Agent.Enable", "Agent.Heartbeat")


class Server:
    def __init__(self, process: subprocess.Popen[str], errors: IO[str]) -> None:
        self._process, self._errors = process, errors

    def wait_for_endpoint(self) -> str:
        assert self._process.stdout is not None
        if line := self._process.stdout.readline():
            return str(json.loads(line)["endpoint"])
        self._errors.seek(0)
        raise SelfoptError(f"the simulator did not start: {self._errors.read().strip()}")


@contextmanager
def simulator(run: Path, seed: int, *pace: str) -> Iterator[Server]:
    """Starts to serve a run file on a free port. It ends with this process, even a killed one."""
    command = [sys.executable, "-P", "-m", "selfopt_sim", "serve", "--schedule", str(run), *pace]
    command += ["--seed", str(seed), "--port", "0", "--watchdog", PATIENCE]
    command += ["--json", "--exit-with-stdin"]
    with (
        tempfile.TemporaryFile("a+") as errors,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors, text=True
        ) as process,
    ):
        try:
            yield Server(process, errors)
        finally:
            process.kill()  # it keeps nothing that could be lost


class Operator:
    def __init__(self, link: Link) -> None:
        self._link = link

    async def look(self) -> dict[str, float]:
        readings = await self._link.read()
        return {node.removeprefix("s="): reading.value for node, reading in readings.items()}

    async def write(self, values: Mapping[str, float]) -> None:
        outcomes = await self._link.write({f"s={tag}": value for tag, value in values.items()})
        for node, (result, detail) in outcomes.items():
            if result is not Result.GOOD:
                raise SelfoptError(f"the simulator did not take a write to {node}: {detail}")


@asynccontextmanager
async def operator(endpoint: str) -> AsyncIterator[Operator]:
    settings = PlantSettings.model_validate(
        {"endpoint": endpoint, "namespace": "urn:selfopt:sim", "security": "none"}
        | {"timeout": PATIENCE}
    )
    reads, writes = ([f"s={tag}" for tag in tags] for tags in (_READ, _WRITTEN))
    link = await OpcUaLink.connect(settings, reads, writes)
    try:
        yield Operator(link)
    finally:
        await link.close()
