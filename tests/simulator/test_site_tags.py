"""Rehearsing a site's kind of tags on the simulated DCS, by the commands that a user types."""

import asyncio
import json

import pytest

from selfopt_sim.dcs import Change, Dcs
from selfopt_sim.faults import Fault
from tests.support.commands import selfopt, selfopt_json
from tests.support.fake_plant import FakePlant, beat, value
from tests.support.mock_dcs import write_agent_file
from tests.support.simulator import connect, simulator

SITE = {
    "handshake": {
        "enable": {"node": "s=Agent.Status", "bit": 0},
        "heartbeat": "s=Agent.Heartbeat",
        "active": "s=Agent.Active",
        "owner": "s=Agent.Owner",
        "advisory": "s=Agent.Advisory",
    },
    "y": {"node": "s=FB", "in_service": "s=FB.InService"},
    "u": {
        "node": "s=FeedB.RemoteSP",
        "working": "s=FeedB.SP",
        "remote": {"node": "s=FeedB.ModeText", "is": ["RCAS"]},
        "windup_high": {"node": "s=FeedB.Status", "bit": 1},
        "max_rate": "0.001/s",
    },
    "cycle": {"period": "1min", "clock": "s=Time"},
    "plant": {"namespace": "urn:selfopt:sim"},
    "console": {
        "mode": "s=Agent.Mode",
        "reason": "s=Agent.Reason",
        "counter": "s=Agent.Counter",
        "setpoints": {"u": {"advice": "s=FeedB.Advice"}},
    },
}


def test_codes_and_words_show_what_the_plain_tags_do():
    dcs = Dcs(FakePlant())
    fields = ("Mode", "ModeText", "Status")
    assert [value(dcs, f"Level.{field}") for field in fields] == [8, "AUTO", 0x102]
    dcs.apply(Change("Flow", 0.5))
    assert [value(dcs, f"Flow.{field}") for field in fields] == [2, "RCAS", 0x105]
    dcs.write("Agent.Enable", True)
    assert value(dcs, "Agent.Status") == 0x101
    beat(dcs)
    assert value(dcs, "Agent.Status") == 0x103
    dcs.apply(Change("Y.InService", False))
    assert value(dcs, "Y.InService") is False
    statuses = [dcs.write("Agent.Reason", text) for text in ("é" * 127, "é" * 128, 1.0)]
    assert statuses == ["", "BadOutOfRange", "BadTypeMismatch"]


def test_the_historian_does_not_use_up_a_spike():
    dcs = Dcs(FakePlant())
    dcs.apply(Fault("spike", "Y", 50))
    dcs.read(["Y"], seen=False)
    dcs.advance(1)
    assert value(dcs, "Y") == 51


def test_an_in_process_run_decodes_them_too(tmp_path):
    write_agent_file(tmp_path, "opc.tcp://127.0.0.1:1", **SITE)
    (tmp_path / "run.toml").write_text(
        'format = 1\nagent = "agent.toml"\nduration = "12min"\nplant.name = "williams-otto"\n'
        'schedule = [{ at = "5min", set = "FB.InService", to = false }]'
    )
    result = selfopt_json("simulate", tmp_path / "run.toml")
    assert result["writes"] == 4 and "out of service" in result["alarms"][0]["text"]


@pytest.mark.slow
async def test_check_browse_run_and_history(tmp_path):
    async def command(*arguments):
        done = await asyncio.to_thread(selfopt, *arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    with simulator("williams-otto", "--lockstep", "1min", "--watchdog", "10min", "--enable") as url:
        path = write_agent_file(tmp_path, url, **SITE)
        assert '{ node = "s=FeedB.ModeText", is = ["RCAS"] }' in await command(
            "browse", path, "FeedB"
        )
        assert json.loads(await command("check", path, "--json"))["ok"]
        assert json.loads(await command("run", path, "--cycles", "6", "--json"))["writes"] == 5
        async with connect(url) as tags:
            shown = await tags.read("Agent.Mode", "Agent.Reason", "Agent.Counter", "FeedB.Advice")
            assert shown == [0, "the agent was stopped", 6, await tags.read("FeedB.SP")]
        await asyncio.sleep(1.2)
        history = json.loads(await command("history", path, "--last", "1h", "--json"))
    assert history["tags"]["u"]["count"] >= 2 and history["tags"]["u"]["minimum"] == shown[3]
