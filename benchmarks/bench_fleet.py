"""Twenty agents on twenty simulated Tennessee Eastman units, scraped by a real Prometheus.

python -m benchmarks.bench_fleet [--agents N] [--duration 5min]

The peer is a bare asyncua client on one more unit. It makes the same requests as an agent, and
neither checks, computes, journals nor serves anything.
"""

import argparse
import asyncio
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.measuring import verdict
from selfopt.files.quantities import parse_duration
from tests.support.commands import CONFIG, ROOT, free_port
from tests.support.prometheus import fetch, process, query, wait_for
from tests.support.simulator import simulator

AGENTS, DURATION, CORES, MOST_MEGABYTES = 20, "5min", 2, 150


class Usage(NamedTuple):
    seconds: float
    megabytes: float


def usage(running: subprocess.Popen[bytes]) -> Usage:
    found = psutil.Process(running.pid)
    return Usage(sum(found.cpu_times()[:2]), found.memory_info().rss / 1e6)


def write_agent_file(folder: Path, endpoint: str, port: int) -> Path:
    """The worked example, on the wall clock at a period of 1 s."""
    folder.mkdir()
    shutil.copy(CONFIG / "tep/design.json", folder)
    text = (CONFIG / "tep/agent.toml").read_text()
    for old, new in (
        ("opc.tcp://127.0.0.1:4840", endpoint),
        ("127.0.0.1:9464", f"127.0.0.1:{port}"),
        ('period = "6min"', 'period = "1s"'),
        ('clock = "s=Time"', ""),
    ):
        assert old in text, old
        text = text.replace(old, new)
    (folder / "agent.toml").write_text(text)
    return folder / "agent.toml"


async def bare_client(job: Path) -> None:
    from asyncua import Client, ua

    endpoint, reads, setpoints = json.loads(job.read_text())
    async with Client(endpoint) as client:
        index = await client.get_namespace_index("urn:selfopt:sim")
        nodes = {name: client.get_node(f"ns={index};{name}") for name in reads}
        print("connected", flush=True)
        while True:
            values = dict(zip(nodes, await client.read_values(nodes.values()), strict=True))
            await client.write_values([nodes[n] for n in setpoints], [values[n] for n in setpoints])
            beat = ua.Variant(values["s=Agent.Heartbeat"] + 1, ua.VariantType.UInt32)
            await nodes["s=Agent.Heartbeat"].write_value(ua.DataValue(beat))
            await asyncio.sleep(1 - time.monotonic() % 1)


def start_peer(folder: Path, endpoint: str, stack: ExitStack) -> subprocess.Popen[bytes]:
    from selfopt.host.setup import load_setup

    setup = load_setup(write_agent_file(folder, endpoint, 0))
    job, log = folder / "job.json", folder / "log"
    setpoints = [tag.node for tag in setup.file.setpoints.values()]
    job.write_text(json.dumps([endpoint, setup.reads, setpoints]))
    command = [sys.executable, "-m", "benchmarks.bench_fleet", "--be-the-peer", str(job)]
    peer: subprocess.Popen[bytes] = stack.enter_context(process(command, log))
    wait_for(lambda: "connected" in log.read_text(), explain=log.read_text)
    return peer


def start_agent(
    folder: Path, endpoint: str, stack: ExitStack
) -> tuple[subprocess.Popen[bytes], int]:
    port, log = free_port(), folder / "log"
    command = [sys.executable, "-m", "selfopt", "run", write_agent_file(folder, endpoint, port)]
    agent = stack.enter_context(process(command, log))
    wait_for(lambda: fetch(port, "/healthz")[0], explain=log.read_text)
    return agent, port


def start_prometheus(
    folder: Path, ports: list[int], stack: ExitStack
) -> tuple[subprocess.Popen[bytes], int]:
    shutil.copytree(ROOT / "deploy/prometheus", folder)
    targets = [
        {"targets": [f"127.0.0.1:{port}"], "labels": {"unit": str(unit)}}
        for unit, port in enumerate(ports)
    ]
    (folder / "targets.yml").write_text(json.dumps(targets))
    port = free_port()
    command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    command.append(f"--web.listen-address=127.0.0.1:{port}")
    prometheus = stack.enter_context(process(command, folder / "log", cwd=folder))
    wait_for(lambda: fetch(port, "/-/ready")[0] == 200)
    wait_for(lambda: len(query(port, 'selfopt_mode{mode="active"} == 1')) == len(ports))
    return prometheus, port


def measure(count: int, seconds: float, folder: Path, stack: ExitStack) -> None:
    # One at a time, and the plants first: start-up is heavy, and would starve those that run.
    # The long watchdog keeps each plant enabled until its agent comes.
    began = time.monotonic()
    options = ("tep", "--enable", "--watchdog", "10min")
    plants = [stack.enter_context(simulator(*options, "--seed", seed)) for seed in range(count + 1)]
    peer = start_peer(folder / "peer", plants[-1], stack)
    started = [start_agent(folder / str(unit), plants[unit], stack) for unit in range(count)]
    agents = [agent for agent, _ in started]
    prometheus, port = start_prometheus(folder / "prometheus", [p for _, p in started], stack)
    print(f"{count} agents were in control after {time.monotonic() - began:.0f} s", flush=True)

    watched = [*agents, peer, prometheus, *(plant.process for plant in plants[:count])]
    before = list(map(usage, watched))
    time.sleep(seconds)
    used = [
        Usage(now.seconds - then.seconds, now.megabytes)
        for now, then in zip(map(usage, watched), before, strict=True)
    ]
    report(port, seconds, used[:count], used[count], used[count + 1], used[count + 2 :])


def report(
    port: int, seconds: float, agents: list[Usage], peer: Usage, scraper: Usage, plants: list[Usage]
) -> None:
    def by_unit(expression: str) -> list[float]:
        found = {int(s["metric"]["unit"]): float(s["value"][1]) for s in query(port, expression)}
        return [found[unit] for unit in range(len(agents))]

    def share(seconds_used: float) -> str:
        return f"{100 * seconds_used / seconds:.2f} % of a core"

    span = f"[{seconds:.0f}s]"
    cycles = by_unit(f"increase(selfopt_cycles_total{span})")
    missed = by_unit("selfopt_missed_cycles_total")  # since each began, so with the start-up
    duration = "rate(selfopt_cycle_duration_seconds_{}" + span + ")"
    mean = by_unit(f"{duration.format('sum')} / {duration.format('count')}")
    tail = by_unit(f"histogram_quantile(0.99, {duration.format('bucket')})")
    active = by_unit(f'min_over_time(selfopt_mode{{mode="active"}}{span})')
    scraped = by_unit(f"min_over_time(up{span})")

    print("unit  cycles  missed  mean ms  p99 ms  processor s  memory MB")
    for unit, agent in enumerate(agents):
        print(
            f"{unit:4} {cycles[unit]:7.0f} {missed[unit]:7.0f} {1e3 * mean[unit]:8.1f} "
            f"{1e3 * tail[unit]:7.0f} {agent.seconds:12.2f} {agent.megabytes:10.0f}"
        )
    agent, plant = (Usage(*map(statistics.median, zip(*g, strict=True))) for g in (agents, plants))
    rows = {"an agent": agent, "bare asyncua": peer, "a plant": plant, "Prometheus": scraper}
    for name, row in rows.items():
        print(f"{name:<13}{share(row.seconds):>18} {row.megabytes:6.0f} MB")
    print(
        f"agent / bare asyncua: {agent.seconds / peer.seconds:.1f} times the processor time, "
        f"{agent.megabytes / peer.megabytes:.1f} times the memory"
    )
    print(f"all together: {share(sum(row.seconds for row in [*agents, *plants, peer, scraper]))}")

    full = len(agents) >= AGENTS and seconds >= parse_duration(DURATION)
    targets = {
        "no missed cycle": not any(missed) and min(cycles) > 0.98 * seconds - 2,
        "in control at every scrape, and none failed": all(active) and all(scraped),
        f"under {MOST_MEGABYTES} MB each": max(row.megabytes for row in agents) < MOST_MEGABYTES,
    }
    for target, met in targets.items():
        print(f"target, {target}: {verdict(met)}")
    if not full:
        print(f"This was a trial: the targets are for {AGENTS} agents and {DURATION}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", type=int, default=AGENTS)
    parser.add_argument("--duration", type=parse_duration, default=DURATION)
    parser.add_argument("--be-the-peer", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.be_the_peer:
        asyncio.run(bare_client(given.be_the_peer))
        return
    if given.agents < 1 or given.duration < 15:
        parser.error("give at least one agent, and 15s for three scrapes")
    if not shutil.which("prometheus"):
        sys.exit("this benchmark needs prometheus on the PATH")
    if hasattr(os, "sched_setaffinity"):  # every child inherits it
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        measure(given.agents, given.duration, Path(folder), stack)


if __name__ == "__main__":
    main()
