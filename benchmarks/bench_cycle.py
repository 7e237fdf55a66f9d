"""The cost of the agent's cycle beside bare asyncua, and the agent's memory.

A plain asyncua server runs in a process of its own. Its clock advances with each heartbeat, so the
agent cycles without a pause, and its measurements swing, so every cycle moves every setpoint. The
peer reads the same tags and makes the same two writes, with no checks and no journal. For the
agent with a subscription there is a second peer too, which has one itself.

    python -m benchmarks.bench_cycle [CYCLES]    # of the memory run; 0 leaves it out
"""

import asyncio
import json
import logging
import math
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil
from asyncua import Client, Server, ua
from asyncua.common.callback import CallbackType

from benchmarks.measuring import verdict
from selfopt.core.supervision import term_count
from selfopt.host.setup import load_setup
from selfopt.runtime.agent import Agent

NAMESPACE, INDEX = "urn:bench", 2
SETPOINTS = [f"u{n}" for n in range(3)]
OTHER_TAGS = ["Time", "Enable", "Heartbeat", *SETPOINTS]
# Tags in all: cycles in each of the rounds, which alternate between the agent and the peer.
SIZES = {50: 100, 500: 25, 5000: 4}
ROUNDS = 5
TARGET_RATIO, TARGET_MEGABYTES, TARGET_GROWTH = 1.3, 150, 2.0
LONG_RUN_CYCLES, LONG_RUN_TAGS = 100_000, 15


def measurements(tags: int) -> list[str]:
    return [f"y{n}" for n in range(tags - len(OTHER_TAGS))]


def node(name: Any) -> ua.NodeId:
    return ua.NodeId(name, ua.Int16(INDEX))


async def serve_plant(pipe: Connection) -> None:
    server = Server()
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    await server.register_namespace(NAMESPACE)
    for number, name in enumerate([*OTHER_TAGS, *measurements(max(SIZES))]):
        if number % 50 == 0:  # adding to a large folder is slow
            folder = await server.nodes.objects.add_folder(INDEX, f"Unit{number}")
        value = {"Enable": True, "Heartbeat": ua.UInt32(0)}.get(name, 0.0)
        await (await folder.add_variable(node(name), name, value)).set_writable()
    now = 0.0

    async def advance(event: Any, _dispatcher: Any) -> None:
        nonlocal now
        if event.request_params.NodesToWrite[0].NodeId == node("Heartbeat"):
            now += 1
            await server.write_attribute_value(node("Time"), ua.DataValue(now))
            for n in range(len(SETPOINTS)):
                await server.write_attribute_value(node(f"y{n}"), ua.DataValue(math.sin(now + n)))

    server.subscribe_server_callback(CallbackType.PostWrite, advance)
    async with server:
        pipe.send(server.bserver and server.bserver.port)
        await asyncio.to_thread(pipe.recv)


def run_plant(pipe: Connection) -> None:
    logging.disable()
    asyncio.run(serve_plant(pipe))


@contextmanager
def plant() -> Iterator[str]:
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=run_plant, args=(theirs,))
    process.start()
    theirs.close()
    try:
        yield f"opc.tcp://127.0.0.1:{ours.recv()}"
    finally:
        process.kill()
        process.join()


def supervision(names: list[str]) -> dict[str, Any]:
    """The size of Tennessee Eastman's: eight variables, and as many sensors as a design takes."""
    variables = [*SETPOINTS, *(f"d{n}" for n in range(5))]

    def known(variable: int, reach: float) -> dict[str, Any]:
        fit = reach * np.eye(term_count(len(variables), 2))[1 + variable]
        return {"low": -reach, "high": reach, "error": 0.1, "fit": fit.tolist()}

    return {
        "variables": variables,
        "degree": 2,
        "measurements": {name: known(3 + min(n, 3), 1.0) for n, name in enumerate(names[:60])},
        "setpoints": {name: known(n, 9.0) for n, name in enumerate(SETPOINTS)},
        "optimum": dict.fromkeys(SETPOINTS, (-9, 9)),
        "restless_loss": 1.0,
        "settling_seconds": 400,
    }


def write_agent_file(folder: Path, endpoint: str, tags: int, read: str = "poll") -> Path:
    """Every measurement has a range and a place in H, and the agent is supervised."""
    names, inputs = measurements(tags), len(SETPOINTS)
    H = np.eye(inputs, len(names)) + np.random.default_rng(0).normal(0, 0.01, (inputs, len(names)))
    design = {"format": 1, "inputs": SETPOINTS, "measurements": names, "H": H.tolist()}
    design |= {"setpoint": [0] * inputs, "kc": [0.2] * inputs, "ti_seconds": [20] * inputs}
    design["supervision"] = supervision(names)
    (folder / f"{tags}.json").write_text(json.dumps(design))
    tables = [
        "format = 1",
        f'[plant]\nendpoint = "{endpoint}"\nnamespace = "{NAMESPACE}"\nsecurity = "none"',
        f'read = "{read}"',
        'timeout = "60s"\n[cycle]\nperiod = "1s"\nclock = "s=Time"',
        f'[control]\nmethod = "soc"\ndesign = "{tags}.json"\nmode = "active"',
        '[handshake]\nenable = "s=Enable"\nheartbeat = "s=Heartbeat"',
        # Short, as each start waits it out. But a cycle that outlasts a part of it reads twice.
        f'watch = "{max(10, tags // 2)}ms"',
        f'[journal]\npath = "{tags}.db"\nmax_megabytes = 20',
        '[monitoring]\nlisten = "127.0.0.1:0"',
        *(f'[measurements.{y}]\nnode = "s={y}"\nrange = [-9, 9]' for y in names),
        *(
            f'[setpoints.{u}]\nnode = "s={u}"\nlimits = [-99, 99]\nmax_rate = "1/s"'
            for u in SETPOINTS
        ),
    ]
    (path := folder / f"{tags}.toml").write_text("\n".join(tables))
    return path


def bare_client(endpoint: str) -> Client:
    return Client(endpoint, timeout=60, watchdog_intervall=60)


def clocks() -> tuple[float, float]:
    return time.perf_counter(), time.process_time()


async def agent_cycles(path: Path, count: int) -> np.ndarray:
    """Wall and processor seconds from the end of one cycle to the end of the next."""
    agent, marks = Agent(load_setup(path)), []

    def mark(_seconds: float) -> None:
        marks.append(clocks())
        if len(marks) == count + 2:
            agent.stop()

    agent.status.on_cycle.append(mark)
    await agent.run()
    if agent.status.writes["u0", "good"] < count:
        raise RuntimeError(f"the agent did not move in every cycle: {agent.status.decision.reason}")
    return np.diff(marks[1:], axis=0)


class Latest(dict[ua.NodeId, object]):
    def datachange_notification(self, changed: Any, value: object, _data: object) -> None:
        self[changed.nodeid] = value


async def bare_cycles(endpoint: str, tags: int, count: int, subscribe: bool = False) -> np.ndarray:
    reads = [node(name) for name in (*OTHER_TAGS, *measurements(tags))]
    setpoints, marks = list(map(node, SETPOINTS)), []
    async with bare_client(endpoint) as client:
        services = client.uaclient
        if subscribe:
            subscription = await client.create_subscription(100, latest := Latest())
            await subscription.subscribe_data_change(list(map(client.get_node, reads)))
            while len(latest) < len(reads):
                await asyncio.sleep(0.05)
            del reads[len(OTHER_TAGS) :]
        for beat in range(count + 2):
            await services.read_attributes(reads, ua.AttributeIds.Value)
            await services.write_attributes(setpoints, [ua.DataValue(0.5) for _ in setpoints])
            await services.write_attributes([node("Heartbeat")], [ua.DataValue(ua.UInt32(beat))])
            marks.append(clocks())
    return np.diff(marks[1:], axis=0)


async def compare_cycles(folder: Path, endpoint: str) -> None:
    print("Median ms per cycle. 'Own CPU' leaves out the server's time and the waiting.")
    print(" tags  agent         peer             agent     bare   ratio |  own CPU     bare  ratio")
    per_tag = {}
    for tags, count in SIZES.items():
        ours: dict[str, list[Any]] = {"poll": [], "subscription": []}
        bare: dict[str, list[Any]] = {"poll": [], "subscription": []}
        for _ in range(ROUNDS):
            for read in ours:
                path = write_agent_file(folder, endpoint, tags, read)
                ours[read].extend(await agent_cycles(path, count))
                bare[read].extend(await bare_cycles(endpoint, tags, count, read == "subscription"))
        for read, peer in (("poll",) * 2, ("subscription", "poll"), ("subscription",) * 2):
            wall, cpu = 1e3 * np.median(ours[read], axis=0)
            bare_wall, bare_cpu = 1e3 * np.median(bare[peer], axis=0)
            per_tag.setdefault(tags, cpu / tags)
            print(
                f"{tags:5}  {read:13} {peer:13} {wall:8.2f} {bare_wall:8.2f} "
                f"{wall / bare_wall:7.2f} | {cpu:8.2f} {bare_cpu:8.2f} {cpu / bare_cpu:7.2f}   "
                f"target {TARGET_RATIO}: " + verdict(wall / bare_wall <= TARGET_RATIO),
                flush=True,
            )
    (fewer, few), (more, many) = list(per_tag.items())[-2:]
    print(f"From {fewer} to {more} tags, own CPU per tag changes {many / few:.2f}-fold.")


async def resident_memory(path: Path, endpoint: str, cycles: int) -> dict[float, float]:
    """Megabytes of `selfopt run`, by the number of cycles done."""
    command = [sys.executable, "-m", "selfopt", "run", str(path)]
    samples = {0.0: 0.0}
    async with bare_client(endpoint) as client:
        clock = client.get_node(node("Time"))
        start = await clock.read_value()
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            try:
                while max(samples) < cycles:
                    await asyncio.sleep(0.5)
                    if process.poll() is not None:
                        raise RuntimeError(f"the agent ended with status {process.returncode}")
                    resident = psutil.Process(process.pid).memory_info().rss / 1e6
                    samples[await clock.read_value() - start] = resident
            finally:
                process.terminate()
    return samples


async def measure_memory(folder: Path, endpoint: str, cycles: int) -> None:
    for tags, count in SIZES.items():
        path = write_agent_file(folder, endpoint, tags)
        most = max((await resident_memory(path, endpoint, 5 * count)).values())
        print(
            f"Memory with {tags} tags and monitoring: {most:.0f} MB   target {TARGET_MEGABYTES}: "
            + verdict(most < TARGET_MEGABYTES),
            flush=True,
        )
    if not cycles:
        return
    path = write_agent_file(folder, endpoint, LONG_RUN_TAGS)
    samples = await resident_memory(path, endpoint, cycles)
    # The first fifth fills SQLite's page cache.
    early = median(mb for done, mb in samples.items() if 0.2 <= done / cycles <= 0.4)
    late = median(mb for done, mb in samples.items() if done / cycles >= 0.9)
    print(
        f"Over {cycles:,} cycles of {LONG_RUN_TAGS} tags: at most {max(samples.values()):.1f} MB; "
        f"{early:.1f} MB at 20-40 % of the run, {late:.1f} MB in its last tenth   "
        f"target growth under {TARGET_GROWTH:g} MB: {verdict(late - early < TARGET_GROWTH)}"
    )


def main() -> None:
    logging.disable()
    cycles = int(sys.argv[1]) if len(sys.argv) > 1 else LONG_RUN_CYCLES
    with tempfile.TemporaryDirectory() as folder, plant() as endpoint:
        asyncio.run(compare_cycles(Path(folder), endpoint))
        asyncio.run(measure_memory(Path(folder), endpoint, cycles))


if __name__ == "__main__":
    main()
