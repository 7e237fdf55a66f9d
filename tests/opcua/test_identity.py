"""A download gives ids to other tags, or changes a type (cases 16 and 26)."""

import asyncio
import json

import pytest
from asyncua import ua

from selfopt.errors import BadInput
from selfopt.host.setup import load_setup
from selfopt.replay.journal import replay_journal
from selfopt.runtime.check import check
from selfopt.runtime.opcua import naming
from tests.support.commands import selfopt
from tests.support.mock_dcs import MockDcs, running_agent, write_agent_file
from tests.support.mock_server import Tag
from tests.support.plc import INDEX, plc

IDS = {1: "y", 2: "u", 3: "heartbeat", 4: "other"}
BY_NUMBER = {"y": {"node": "i=1"}, "u": {"node": "i=2"}, "handshake": {"heartbeat": "i=3"}}
DOUBT = "identity has changed"


@pytest.fixture
async def dcs():
    async with MockDcs() as mock:
        mock.tags["other"] = Tag(80.0, writable=True)
        mock.ids = dict(IDS)
        yield mock


def swap_before_the_next_read(dcs, number):
    """Returns a list that then gets the count of writes so far."""
    so_far = []

    def swap(items):
        if not so_far and items[0].AttributeId == ua.AttributeIds.Value and len(items) > 1:
            dcs.ids |= {number: "other", 4: IDS[number]}
            so_far.append(len(dcs.writes))

    dcs.before_read = swap
    return so_far


@pytest.mark.parametrize("number", [1, 2, 3])
async def test_16_an_id_goes_to_another_tag_in_a_live_session(dcs, tmp_path, number):
    async with running_agent(tmp_path, dcs.endpoint, **BY_NUMBER) as agent:
        await agent.moves(1)
        so_far = swap_before_the_next_read(dcs, number)
        await agent.reaches("disconnected", DOUBT)
        assert f"i={number} was '{IDS[number]}'" in agent.status.decision.reason
        assert len(dcs.writes) == so_far[0]
        dcs.ids = dict(IDS)  # the old program is loaded again
        await agent.moves(1)
    assert not dcs.written("other")


async def test_16_no_heartbeat_reaches_another_loop_across_a_reconnect_or_a_restart(dcs, tmp_path):
    dcs.tags["enable"].value = False
    async with running_agent(tmp_path, dcs.endpoint, **BY_NUMBER) as agent:
        await agent.cycles(2)
        await dcs.go_down()
        dcs.ids |= {3: "other", 9: "heartbeat"}
        await dcs.come_up()
        await agent.reaches("disconnected", DOUBT)
    (tmp_path / "journal.db").unlink()
    async with running_agent(tmp_path, dcs.endpoint, **BY_NUMBER) as agent:
        await agent.reaches("disconnected", "is now 'other' (Double)")
    (fault,) = (await check(agent.status.setup)).faults
    assert "handshake.heartbeat" in fault and "selfopt accept" in fault

    corrected = BY_NUMBER | {"handshake": {"heartbeat": "i=9"}}
    async with running_agent(tmp_path, dcs.endpoint, **corrected) as agent:
        await agent.cycles(2)
    assert not dcs.written("other")


@pytest.mark.parametrize("live", [True, False])
async def test_16_loops_whose_setpoints_share_a_browse_name_are_told_apart(tmp_path, live):
    async with plc() as server:
        loops = [await server.objects.add_object(INDEX, name) for name in ("FIC101", "FIC102")]
        for number, loop in zip((101, 102), loops, strict=True):
            await server.add(number, 9.0, "SP", loop)

        async def download():
            await server.server.delete_nodes([server.node(101), server.node(102)])
            for number, loop in zip((102, 101), loops, strict=True):
                await server.add(number, 9.0, "SP", loop)

        async with running_agent(tmp_path, server.endpoint, u={"node": "i=101"}) as agent:
            await agent.moves(1)
            if live:
                await server.node("enable").write_value(False)
                await agent.reaches("tracking")
                await download()
                await server.node("enable").write_value(True)
                await agent.reaches("disconnected", DOUBT)
        if not live:
            await download()
        async with running_agent(tmp_path, server.endpoint, u={"node": "i=101"}) as agent:
            await agent.reaches("disconnected", "was 'FIC101/SP' (Double) and is now 'FIC102/SP'")
        assert await server.get(101) == 9.0


async def test_an_id_that_is_text_is_looked_at_too(dcs, tmp_path, monkeypatch):
    monkeypatch.setattr(naming, "TEXT_ID_INTERVAL", 0.1)
    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.moves(1)
        dcs.tags["y"].name = "TI999"
        await agent.reaches("disconnected", "is now 'TI999'")


async def test_26_a_real_that_becomes_an_lreal_is_followed(dcs, tmp_path):
    dcs.tags["u"].type = dcs.tags["y"].type = "Float"
    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.moves(2)
        dcs.tags["u"].type = dcs.tags["y"].type = "Double"
        await agent.moves(4)
        assert agent.status.reconnects == 0 and agent.status.nodes["s=u"].data_type == "Double"
        assert agent.status.writes["u", "refused"] <= 1
    assert replay_journal(agent.status.setup, tmp_path / "journal.db").differing == 0


@pytest.mark.slow
async def test_another_type_waits_for_a_person_to_accept_it(dcs, tmp_path):
    async def accept(*flags):
        return await asyncio.to_thread(selfopt, "accept", tmp_path / "agent.toml", *flags)

    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.moves(1)
        dcs.scanning, dcs.tags["y"] = False, Tag(6, "Int16")
        await agent.reaches("disconnected", DOUBT)
        writes = len(dcs.writes)
        shown = await accept()
        assert shown.returncode == 1 and "--yes" in shown.stderr
        assert all(x in shown.stdout for x in ("measurements.y.node", "(Double)", "(Int16)"))
        assert len(dcs.writes) == writes
        (change,) = json.loads((await accept("--yes", "--json")).stdout)["changes"]
        assert (change["was"]["type"], change["now"]["type"]) == ("Double", "Int16")
        await agent.moves(1)
        assert (await accept()).returncode == 0


async def test_a_damaged_record_of_the_nodes_is_not_taken_for_none(dcs, tmp_path):
    (record := tmp_path / "journal.db.nodes.json").write_text('{"nodes": {')
    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.reaches("disconnected", "journal.db.nodes.json")
    with pytest.raises(BadInput, match="move it aside"):
        await check(load_setup(write_agent_file(tmp_path, dcs.endpoint)))
    assert not dcs.writes and record.read_text() == '{"nodes": {'


async def test_a_backup_with_other_tags_under_the_same_ids_is_not_used(dcs, tmp_path):
    async with MockDcs() as backup:
        backup.tags, backup.ids = dcs.tags, IDS | {2: "other"}
        plant = {"backup_endpoint": backup.endpoint}
        async with running_agent(tmp_path, dcs.endpoint, plant=plant, **BY_NUMBER) as agent:
            await agent.moves(1)
            dcs.service_level = 1
            await agent.reaches("disconnected", DOUBT)
    assert not backup.writes
