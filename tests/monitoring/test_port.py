"""The port itself: opening it, closing it, and readers that misbehave."""

import asyncio
import json
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import psutil
import pytest

from selfopt.errors import BadInput
from selfopt.host.setup import load_setup
from selfopt.runtime.monitoring import monitor
from selfopt.runtime.monitoring.restraint import SHARE
from selfopt.runtime.monitoring.server import MAX_CONNECTIONS
from selfopt.runtime.status import Status
from tests.support.commands import refusal
from tests.support.mock_dcs import MockDcs, write_agent_file
from tests.support.monitored import eventually, get, monitored_agent, scrape, with_monitoring

EAGER_READERS = """
import http.client, sys, threading
def read(path):
    connection = http.client.HTTPConnection(sys.argv[1])
    while True:
        connection.request("GET", path)
        connection.getresponse().read()
for path in ["/", "/?window=1h", "/metrics", "/healthz"] * 5:
    threading.Thread(target=read, args=[path]).start()
"""


@pytest.fixture
def status(tmp_path):
    """Of an agent that never runs."""
    return Status(load_setup(write_agent_file(tmp_path, "opc.tcp://127.0.0.1:4840")))


def address(url):
    host, port = url.removeprefix("http://").split(":")
    return host, int(port)


async def test_a_busy_port_is_refused_before_the_plant_or_the_journal_is_touched(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        async with MockDcs() as dcs:
            path = with_monitoring(write_agent_file(tmp_path, dcs.endpoint), port)
            message = await asyncio.to_thread(refusal, "run", path)
            assert dcs.tags["scan"].value == 0  # it counts reads

    assert "agent.toml: monitoring.listen" in message and f":{port}" in message
    assert "in use" in message and not (tmp_path / "journal.db").exists()


@pytest.mark.parametrize("listen", ["", "127.0.0.1", "127.0.0.1:70000", "a..b:80", "192.0.2.1:0"])
async def test_an_unusable_address_is_bad_input(status, listen):
    with pytest.raises(BadInput, match="such as"):
        async with monitor(status, listen):
            pass


async def test_closing_frees_the_port_and_the_thread_despite_an_open_reader(status):
    async with monitor(status, ":0") as url:
        assert url.startswith("http://127.0.0.1:")
        reader = socket.create_connection(address(url))
        assert (await get(url))[0] == 200
    assert "monitoring" not in [thread.name for thread in threading.enumerate()]
    assert status.on_cycle == []
    with reader:
        async with monitor(status, url.removeprefix("http://")) as again:
            assert again == url


async def test_it_only_reads_and_bad_requests_leave_no_trace(status, caplog):
    async with monitor(status, "127.0.0.1:0") as url:
        for method in ("POST", "PUT", "DELETE"):
            assert (await get(url, method))[0] == 405
        assert (await get(f"{url}/page.html"))[0] == 404
        code, text = await get(f"{url}/?window=forever")
        assert code == 400 and "8h" in text
        with socket.create_connection(address(url), 60) as client:
            client.sendall(b"not HTTP at all\r\n\r\n")
            assert b" 400 " in client.recv(100)
    assert caplog.records == []


async def test_stalled_readers_hold_up_neither_the_cycle_nor_a_probe(tmp_path):
    async with MockDcs() as dcs, monitored_agent(tmp_path, dcs.endpoint) as agent:
        await agent.moves(1)
        before = psutil.Process().num_fds()
        with ExitStack() as readers:
            count = 3 * MAX_CONNECTIONS
            for number in range(count):
                client = readers.enter_context(socket.create_connection(address(agent.url), 60))
                # Half never finish asking; half never take their answer.
                client.sendall(b"GET / HTTP/1.1\r\nHost: x\r\n" + b"\r\n" * (number % 2))
                if number % 20 == 0:
                    await agent.answers("/healthz", 200)
            await agent.moves(5)
            await agent.answers("/readyz", 200)
            assert psutil.Process().num_fds() - before - count < MAX_CONNECTIONS + 30


async def test_eager_readers_get_only_their_share_of_the_processor(tmp_path):
    async with MockDcs() as dcs, monitored_agent(tmp_path, dcs.endpoint) as agent:
        (thread,) = [thread for thread in threading.enumerate() if thread.name == "monitoring"]

        def used():
            (row,) = [row for row in psutil.Process().threads() if row.id == thread.native_id]
            return row.user_time + row.system_time

        readers = subprocess.Popen([sys.executable, "-c", EAGER_READERS, agent.url[7:]])
        try:
            idle = used()
            await agent.until(lambda: used() > idle + 0.05)
            began, used_before = time.monotonic(), used()
            await agent.until(lambda: used() > used_before + 0.3)
            share = (used() - used_before) / (time.monotonic() - began)
            await agent.moves(3)
            await agent.answers("/healthz", 200)
        finally:
            readers.kill()
            readers.wait()
    assert share < 1.5 * SHARE


async def test_run_serves_the_port_logs_only_events_and_stays_light(tmp_path):
    async with MockDcs() as dcs:
        dcs.swing = 0.5
        path = with_monitoring(write_agent_file(tmp_path, dcs.endpoint), 0)
        report = "import atexit, sys; atexit.register(lambda: print(*sys.modules))"
        script = f"{report}; from selfopt.cli.main import main; main()"
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-c", script, "run", path, "--log", "json"),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        try:
            url = json.loads(await process.stderr.readline())["message"].split()[-1]
            await eventually(lambda: scrape(url), lambda m: m.of("cycles_total") > [20])
            assert "In control" in (await get(url))[1]
            megabytes = psutil.Process(process.pid).memory_info().rss / 1e6
        finally:
            process.terminate()
        modules, log = await process.communicate()

    assert process.returncode == 0 and megabytes < 150
    assert not {"numba", "matplotlib", "selfopt_sim", "scipy"} & set(modules.decode().split())
    kinds = [json.loads(line)["kind"] for line in log.splitlines()]
    # The design has no data for supervision, which is said once.
    assert kinds == ["start", "link", "supervision", "mode", "stop", "stop"]


def test_an_agent_without_monitoring_does_not_load_it():
    script = "import sys, selfopt.runtime.service; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "selfopt.runtime.agent" in modules
    assert not {"aiohttp", "prometheus_client", "jinja2"} & set(modules)
