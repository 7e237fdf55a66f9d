"""/healthz, /readyz and systemd's watchdog."""

import asyncio
import signal
import socket
import tempfile
import time
from contextlib import contextmanager, suppress

import pytest

from selfopt.host.setup import load_setup
from selfopt.runtime.cycle import Cycle
from selfopt.runtime.service import serve
from selfopt.runtime.systemd import notifying_systemd
from tests.support.mock_dcs import MockDcs, write_agent_file
from tests.support.mock_server import Tag
from tests.support.monitored import get, monitored_agent
from tests.support.waiting import until


@pytest.fixture
def hang(monkeypatch):
    """While `hang.locked()`, a cycle never ends, though the event loop runs on."""
    gate, run = asyncio.Lock(), Cycle.run

    async def gated(*arguments):
        async with gate:
            pass
        return await run(*arguments)

    monkeypatch.setattr(Cycle, "run", gated)
    return gate


@contextmanager
def systemd(monkeypatch, watchdog_seconds):
    """Yields a function that gives all the lines that have come so far."""
    lines = []

    def heard():
        with suppress(BlockingIOError):
            while True:
                lines.extend(inbox.recv(4096).decode().split("\n"))
        return lines

    with (
        tempfile.TemporaryDirectory() as folder,  # pytest's own are too long for a socket's name
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as inbox,
    ):
        inbox.bind(f"{folder}/notify")
        inbox.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", f"{folder}/notify")
        monkeypatch.setenv("WATCHDOG_USEC", str(watchdog_seconds * 10**6))
        yield heard


async def test_an_agent_that_waits_for_its_plant_is_healthy_but_not_ready(tmp_path):
    async with MockDcs() as dcs, monitored_agent(tmp_path, dcs.endpoint) as agent:
        await agent.answers("/readyz", 200)
        await dcs.go_down()
        await agent.answers("/readyz", 503, "cannot connect")
        failed_at = agent.status.alive_at
        await agent.until(lambda: agent.status.alive_at > failed_at + 0.5)
        assert await get(f"{agent.url}/healthz") == (200, "ok\n")
        await agent.answers("/", words="Not in control: disconnected")
        await dcs.come_up()
        await agent.answers("/readyz", 200)


async def test_a_stuck_cycle_is_unhealthy_and_starves_the_watchdog(tmp_path, hang, monkeypatch):
    async with MockDcs() as dcs, monitored_agent(tmp_path, dcs.endpoint) as agent:
        with systemd(monkeypatch, 600) as heard, notifying_systemd(agent.status):
            await until(lambda: "STATUS=active: enabled, and all is well" in heard())
            agent.status.patience = 0.5
            async with hang:
                await agent.answers("/healthz", 503, "stuck")
                await asyncio.sleep(0.3)
                fed = heard().count("WATCHDOG=1")
                await agent.answers("/readyz", 503, "stuck")
                found = await agent.metrics(lambda m: m.of("healthy") == [0])
                assert found.of("setpoint") == []
                await agent.answers("/", words="Everything below is stale.</b>")
                await asyncio.sleep(1.2)
                assert heard().count("WATCHDOG=1") == fed
            await agent.answers("/healthz", 200)
            await until(lambda: heard().count("WATCHDOG=1") > fed)
            assert heard().count("READY=1") == 1
            assert not any(line.startswith("WATCHDOG_USEC") for line in heard())


async def test_the_port_answers_while_the_agents_own_loop_is_blocked(tmp_path):
    async with MockDcs() as dcs, monitored_agent(tmp_path, dcs.endpoint) as agent:
        await agent.moves(1)
        agent.status.patience = 0.1
        time.sleep(0.2)
        host, port = agent.url.removeprefix("http://").split(":")
        with socket.create_connection((host, port), 60) as client:
            client.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
            assert b" 503 " in client.recv(100)


async def test_a_plant_clock_that_stands_still_is_stale_but_needs_no_restart(tmp_path):
    async with MockDcs() as dcs:
        clock = dcs.tags["clock"] = Tag(0.0)
        tables = {"cycle": {"period": "6min", "clock": "s=clock"}, "plant": {"timeout": "2s"}}
        async with monitored_agent(
            tmp_path, dcs.endpoint, control={"mode": "advisory"}, **tables
        ) as agent:
            for count in range(1, 5):
                await agent.until(lambda count=count: agent.status.cycles >= count)
                clock.value += 360
            clock.value += 100  # and stops part of the way through a period
            await agent.answers("/readyz", 503, "the plant's clock has stopped")
            found = await agent.metrics(lambda m: m.of("ready") == [0])
            assert found.of("healthy") == found.of("connected") == [1]
            assert found.of("cv_error") == found.of("plant_time_seconds") == []
            clock.value += 360
            await agent.metrics(lambda m: m.of("plant_time_seconds") == [clock.value])


async def test_a_long_time_out_lengthens_the_watchdog(tmp_path, monkeypatch):
    async with MockDcs() as dcs, monitored_agent(tmp_path, dcs.endpoint) as agent:
        with systemd(monkeypatch, 30) as heard:
            with notifying_systemd(agent.status):
                await until(lambda: "READY=1" in heard())
            assert heard()[-1] == "STOPPING=1"
            (asked,) = [line for line in heard() if line.startswith("WATCHDOG_USEC=")]
    assert int(asked.partition("=")[2]) > 6 * 20e6


async def test_a_stop_asks_for_more_time_at_once_and_with_each_sign_of_life(tmp_path, monkeypatch):
    monkeypatch.setattr("selfopt.runtime.systemd.SHORTEST_INTERVAL", 0.0)
    more_time = "EXTEND_TIMEOUT_USEC=123000000"  # six time-outs of 20 s, and a little
    async with MockDcs() as dcs:
        path = write_agent_file(tmp_path, dcs.endpoint)
        with systemd(monkeypatch, 600) as heard:
            serving = asyncio.create_task(serve(lambda: load_setup(path)))
            await until(lambda: heard() and dcs.written("u"))
            before = len(heard())
            signal.raise_signal(signal.SIGTERM)
            await serving
            assert more_time not in heard()[:before] and heard().count(more_time) >= 2


async def test_watching_the_heartbeat_is_no_alarm(tmp_path):
    async with (
        MockDcs() as dcs,
        monitored_agent(tmp_path, dcs.endpoint, handshake={"watch": "1h"}) as agent,
    ):
        await agent.answers("/readyz", 503, "watching the heartbeat")
        await agent.metrics(lambda m: m.of("connected") == m.of("healthy") == [1])
        assert "verdict idle" in await agent.answers("/", words="<h2>Starting</h2>")
