"""`run` and `check` as processes, against the simulated DCS."""

import asyncio
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from selfopt.demo.cases import copy_case
from selfopt.journal.reader import read_journal
from tests.support.commands import free_port, selfopt, selfopt_json
from tests.support.simulator import connect, simulator
from tests.support.waiting import until


@pytest.fixture(scope="module")
def endpoint():
    with simulator("tep", "--lockstep", "6min", "--watchdog", "5s") as url:
        yield url


def agent_file(folder, endpoint, *edits):
    copy_case("tep", folder)
    path = folder / "agent.toml"
    text = path.read_text().replace("opc.tcp://127.0.0.1:4840", endpoint)
    text = re.sub(r"\[monitoring\]\n.*\n", "", text)
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    path.write_text(text)
    return path


@contextmanager
def process(path, *python_options):
    command = [sys.executable, *python_options, "-m", "selfopt", "run", str(path), "--log", "json"]
    log = path.with_name("log")
    with log.open("w") as errors, subprocess.Popen(command, stderr=errors) as agent:
        try:
            yield agent, log
        finally:
            agent.kill()


async def reaches(tags, name, wanted):
    async with asyncio.timeout(60):
        while await tags.read(name) != wanted:
            await asyncio.sleep(0.02)


async def test_sighup_reloads_and_sigterm_hands_back(tmp_path, endpoint):
    path = agent_file(tmp_path, endpoint)
    async with connect(endpoint) as tags:
        with process(path, "-X", "importtime") as (agent, log):
            await until(lambda: "not enabled" in log.read_text())
            await tags.write({"Agent.Enable": True})
            await reaches(tags, "Agent.Active", True)
            agent.send_signal(signal.SIGHUP)
            await until(lambda: "again" in log.read_text())
            agent.terminate()
            assert agent.wait(60) == 0
        assert await tags.read("Agent.Active", "Agent.Enable") == [False, False]
    lines = log.read_text().splitlines()
    imported = {line.split("|")[-1].strip() for line in lines if line.startswith("import time")}
    assert "asyncua" in imported and not imported & {"numba", "matplotlib", "selfopt_sim", "pandas"}
    kinds = [json.loads(line)["kind"] for line in lines if not line.startswith("import time")]
    assert kinds[:2] == ["start", "link"] and kinds[-1] == "stop"


@pytest.mark.slow
@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
async def test_the_watchdog_sheds_a_killed_or_hung_agent(tmp_path, endpoint, blow):
    async with connect(endpoint) as tags:
        with process(agent_file(tmp_path, endpoint)) as (agent, log):
            await until(lambda: "not enabled" in log.read_text())
            await tags.write({"Agent.Enable": True})
            start = await tags.read("FeedA.SP")
            while await tags.read("FeedA.SP") == start:
                await asyncio.sleep(0.02)
            os.kill(agent.pid, blow)
            await reaches(tags, "Agent.Enable", False)
            last = await tags.read("FeedA.SP")
    with read_journal(tmp_path / "journal.db") as journal:
        assert last in [write.value for write in journal.writes() if write.setpoint == "FeedA"]


async def test_check_shows_c_and_the_first_move_and_writes_nothing(tmp_path, endpoint):
    async with connect(endpoint) as tags:
        design = json.loads(agent_file(tmp_path, endpoint).with_name("design.json").read_text())
        names = ["Time", "Agent.Heartbeat", "FeedA.SP", *design["measurements"]]
        before = await tags.read(*names)
        report = await asyncio.to_thread(selfopt_json, "check", tmp_path / "agent.toml")
        assert await tags.read(*names) == before
    c = sum(h * y for h, y in zip(design["H"][1], before[3:], strict=True)) - design["setpoint"][1]
    move = report["first_move"]["FeedA"]
    assert report["ok"] and report["c"]["FeedA"] == pytest.approx(c)
    assert move["to"] - move["from"] == pytest.approx(
        -design["kc"][1] * c * 360 / design["ti_seconds"][1]
    )
    assert not (tmp_path / "journal.db").exists()


def test_check_lists_all_faults_at_once(tmp_path, endpoint):
    edits = [
        ('"s=XMEAS4"', '"s=[bold]XMEAS44"'),
        ('node = "s=FeedC.RemoteSP"', 'node = "s=FeedC.PV"'),
        ('"s=XMV1", range = [0, 100]', '"s=XMV1", range = [0, 1]'),
        ("limits = [120, 127]", "limits = [100, 110]"),
        ("retreat = 123.04", "retreat = 105"),
        ('working = "s=FeedA.SP"\n', ""),
    ]
    done = selfopt("check", agent_file(tmp_path, endpoint, *edits))
    assert done.returncode == 2
    assert "s=[bold]XMEAS44" in done.stdout
    for words in ("XMEAS44", "may not write", "outside its range", "outside its limits", "bump"):
        assert words in done.stderr


@pytest.mark.parametrize("command", [["check"], ["run", "--give-up-after", "1s"]])
def test_no_server_gives_one_clear_message(tmp_path, command):
    address = f"opc.tcp://127.0.0.1:{free_port()}"
    done = selfopt(*command, agent_file(tmp_path, address))
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert address in done.stderr.splitlines()[-1] and len(done.stderr.splitlines()) <= 3
