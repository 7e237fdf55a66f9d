"""The agent in this process, against a server on loopback."""

import asyncio
import json
from itertools import pairwise

import pytest

from selfopt.errors import BadInput
from selfopt.host.setup import load_setup
from selfopt.journal.reader import read_journal
from selfopt.replay.journal import replay_journal
from selfopt.runtime.agent import Agent
from selfopt.runtime.connection import AnotherAgent
from tests.support.mock_dcs import LIMITS, MockDcs, running_agent, write_agent_file

WATCH = {"watch": "1.5s"}  # longer than a busy machine stalls the other agent


@pytest.fixture
async def dcs():
    async with MockDcs() as server:
        yield server


def events(folder):
    with read_journal(folder / "journal.db") as journal:
        return [event.text for event in journal.events()]


async def test_advisory_writes_nothing_and_records_its_advice(dcs, tmp_path):
    async with running_agent(tmp_path, dcs.endpoint, control={"mode": "advisory"}) as run:
        await run.cycles()
    assert dcs.writes == []
    with read_journal(tmp_path / "journal.db") as journal:
        assert any("advice" in cycle.detail for cycle in journal.cycles())


async def test_setpoints_go_before_the_beat_and_a_stop_hands_back(dcs, tmp_path):
    async with running_agent(tmp_path, dcs.endpoint) as run:
        await run.moves(5)
    names = [write.name for write in dcs.writes]
    assert names[:2] == ["active", "heartbeat"]
    assert all(names[i + 1] == "heartbeat" for i, name in enumerate(names) if name == "u")
    assert set(dcs.write_sizes[1:]) == {1}
    assert dcs.written("active") == [True, False] and names[-1] == "active"
    assert dcs.written("heartbeat") == list(range(1, run.status.cycles + 1))
    assert [(move.value, move.result) for move in run.journalled_moves()] == [
        (value, "good") for value in dcs.written("u")
    ]


async def test_an_intent_is_in_the_journal_before_its_write_arrives(dcs, tmp_path):
    found = []

    def look(_items):
        if dcs.writes[-1].name == "u":
            last = run.journalled_moves()[-1]
            found.append((last.value == dcs.writes[-1].value, last.result))

    dcs.after_write = look
    async with running_agent(tmp_path, dcs.endpoint) as run:
        await run.moves()
    assert set(found) == {(True, "intended")}


async def test_a_late_cycle_writes_nothing(dcs, tmp_path):
    async with running_agent(tmp_path, dcs.endpoint, cycle={"deadline": "0.001ms"}) as run:
        await run.cycles()
    assert dcs.writes == []
    assert run.status.missed_cycles >= 5 and run.status.last_good_cycle is None


async def test_an_unknown_tag_is_refused_before_any_write(dcs, tmp_path):
    path = write_agent_file(tmp_path, dcs.endpoint, y={"node": "s=missing"})
    with pytest.raises(BadInput, match=r"measurements\.y\.node: s=missing"):
        await Agent(load_setup(path)).run()
    assert dcs.writes == []


async def test_a_second_agent_refuses_and_a_standby_takes_over(dcs, tmp_path):
    (tmp_path / "first").mkdir()
    async with running_agent(tmp_path / "first", dcs.endpoint) as first:
        await first.moves()
        with pytest.raises(AnotherAgent):
            await Agent(load_setup(write_agent_file(tmp_path, dcs.endpoint, handshake=WATCH))).run()
        async with running_agent(
            tmp_path, dcs.endpoint, handshake=WATCH | {"standby": True}
        ) as second:
            await second.reaches("tracking", "standby")
            await second.cycles()
            assert not second.status.writes and dcs.written("active") == [True]
            first.agent.stop()
            await second.moves()
    assert first.journalled_moves()[-1].wall < second.journalled_moves()[0].wall


async def test_of_two_agents_started_together_one_is_left(dcs, tmp_path):
    (tmp_path / "other").mkdir()
    tables = {"handshake": WATCH | {"standby": True}, "cycle": {"period": "300ms"}}
    async with (
        running_agent(tmp_path, dcs.endpoint, **tables) as one,
        running_agent(tmp_path / "other", dcs.endpoint, **tables) as other,
    ):
        both = (one.status, other.status)
        await one.until(lambda: any(status.decision.mode == "tracking" for status in both))
        standby = next(status for status in both if status.decision.mode == "tracking")
        before = standby.writes.total()
        await one.cycles(4)
        assert standby.writes.total() == before and "standby" in standby.decision.reason


async def test_a_shed_outlives_a_restart(dcs, tmp_path):
    dcs.tags["y"].status = "BadSensorFailure"
    async with running_agent(tmp_path, dcs.endpoint, control={"shed_after": "100ms"}) as run:
        await run.reaches("shed")
    dcs.tags["y"].status = "Good"
    async with running_agent(tmp_path, dcs.endpoint) as run:
        await run.cycles()
        assert run.status.decision.mode == "shed" and not dcs.written("u")
        dcs.tags["enable"].value = False
        await run.cycles(2)
        dcs.tags["enable"].value = True
        await run.moves()


async def test_a_restart_during_a_retreat_ends_in_the_shed(dcs, tmp_path):
    dcs.tags["y"].status = "BadSensorFailure"
    slow = {"retreat": LIMITS[0], "max_rate": "1/h"}
    async with running_agent(tmp_path, dcs.endpoint, control={"shed_after": "50ms"}, u=slow) as run:
        await run.reaches("holding", "retreat")
    dcs.tags["y"].status = "Good"
    async with running_agent(tmp_path, dcs.endpoint) as run:
        await run.cycles(3)
        assert run.status.decision.mode == "shed" and not run.status.writes.total()
    assert replay_journal(run.status.setup, tmp_path / "journal.db").differences == []


async def test_a_reload_takes_good_files_and_keeps_the_old_for_bad(dcs, tmp_path):
    path, design = tmp_path / "agent.toml", tmp_path / "design.json"

    async def reload(result):
        before = run.status.reloads[result]
        run.agent.reload(lambda: load_setup(path))
        await run.until(lambda: run.status.reloads[result] > before)
        await run.moves()

    async with running_agent(tmp_path, dcs.endpoint) as run:
        await run.moves()
        design.write_text("{")
        await reload("refused")
        write_agent_file(tmp_path, dcs.endpoint, y={"node": "s=missing"})
        await reload("refused")
        write_agent_file(tmp_path, dcs.endpoint, u={"node": "s=scan"})
        await reload("refused")
        write_agent_file(tmp_path, dcs.endpoint, u={"max_rate": "0.01/s"}, cycle={"cost": "s=scan"})
        design.write_text(json.dumps(json.loads(design.read_text()) | {"setpoint": [50.0]}))
        await reload("loaded")
        slow_from = len(dcs.written("u"))
        await run.moves()
    moves = dcs.written("u")[slow_from - 1 :]
    assert all(0 < b - a <= 0.001 + 1e-12 for a, b in pairwise(moves))
    assert dcs.written("active") == [True, False]
    assert sum("the old settings stay" in text for text in events(tmp_path)) == 3
    assert replay_journal(load_setup(path), tmp_path / "journal.db").differing == 0


async def test_with_a_plant_clock_cycles_follow_it_and_a_lost_beat_is_sent_again(dcs, tmp_path):
    dcs.scanning = False
    dcs.tags["heartbeat"].write_status = "BadResourceUnavailable"
    cycle = {"period": "10s", "clock": "s=scan"}
    async with running_agent(tmp_path, dcs.endpoint, cycle=cycle) as run:
        await run.cycles(2)
        dcs.tags["heartbeat"].write_status = "Good"
        await run.until(lambda: dcs.tags["heartbeat"].value == 1)
        dcs.tags["scan"].value = 9
        await asyncio.sleep(0.6)
        assert dcs.tags["heartbeat"].value == 1
        dcs.tags["scan"].value = 10
        await run.until(lambda: dcs.tags["heartbeat"].value == 2)


async def test_a_journal_of_faults_and_restarts_replays_exactly(dcs, tmp_path):
    tables = {"y": {"filter": "200ms", "spike": 50}, "control": {"shed_after": "20s"}}
    for _ in range(2):
        async with running_agent(tmp_path, dcs.endpoint, **tables) as run:
            await run.moves()
            dcs.tags["y"].status = "UncertainLastUsableValue"
            await run.reaches("holding")
            dcs.tags["y"].status, dcs.service_level = "Good", 1
            await run.reaches("disconnected")
            dcs.service_level = 255
            await run.moves()
    journal = tmp_path / "journal.db"
    replay = replay_journal(load_setup(tmp_path / "agent.toml"), journal)
    assert (replay.differing, replay.notices) == (0, [])
    assert replay.moves == len(dcs.written("u"))
    assert set(replay.trace.modes) == {"active", "holding", "disconnected"}

    other = load_setup(write_agent_file(tmp_path, dcs.endpoint, u={"max_rate": "1e-9/s"}))
    what_if = replay_journal(other, journal)
    assert what_if.differing is None and what_if.moves > 0
    assert max(abs(move) for move in what_if.trace.series["move"]["u"] if move == move) < 2e-10
