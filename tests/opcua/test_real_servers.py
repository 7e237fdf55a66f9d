"""Fifteen ways in which real servers have tripped clients, each met by the real agent."""

import itertools
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from asyncua import ua
from asyncua.crypto.validator import CertificateValidator, CertificateValidatorOptions
from asyncua.server.uaprocessor import UaProcessor

from selfopt.errors import BadInput
from selfopt.host.setup import load_setup
from selfopt.runtime.agent import Agent
from selfopt.runtime.opcua import lockout
from tests.support.mock_dcs import MAX_RATE, PERIOD, MockDcs, running_agent, write_agent_file
from tests.support.mock_server import Tag
from tests.support.pki import issue, secured
from tests.support.relay import Relay
from tests.support.waiting import until

LARGEST_MOVE = 2 * PERIOD * MAX_RATE + 1e-9


@pytest.fixture
async def dcs():
    async with MockDcs() as mock:
        yield mock


@pytest.fixture
async def relay(dcs):
    async with Relay(dcs.port) as forwarder:
        yield forwarder


async def test_01_a_server_that_refuses_timestamps(dcs, tmp_path):
    dcs.refuses_timestamps = True
    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.moves()
    assert dcs.tags["u"].value != 5.0 and dcs.tags["heartbeat"].value >= 3
    assert {move.result for move in agent.journalled_moves()} == {"good"}


@pytest.mark.parametrize(
    ("data_type", "start", "beats"),
    [
        ("Int16", 32766, [32767, -32768, -32767]),
        ("Byte", 254, [255, 0, 1]),
        ("Float", 2.0**24 - 1, [2**24, 0, 1]),
        ("Boolean", False, [True, False, True]),
    ],
)
async def test_02_writes_are_in_the_nodes_own_type(dcs, tmp_path, data_type, start, beats):
    dcs.tags["u"] = Tag(5.0, "Float", writable=True)
    dcs.tags["heartbeat"] = Tag(start, data_type, writable=True)
    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.moves(5)
        assert agent.status.decision.mode == "active"
    assert dcs.written("heartbeat")[:3] == beats
    assert dcs.written("u") == [move.value for move in agent.journalled_moves()]


@pytest.mark.parametrize("stated", [0, 2])
async def test_03_an_operation_limit_stated_or_not(dcs, tmp_path, stated):
    dcs.stated_limit, dcs.limit = stated, 2
    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.moves(1)
        dcs.read_sizes.clear()
        await agent.moves()
    assert max(dcs.read_sizes) <= 2
    assert agent.status.reconnects == 0


async def test_04_fewer_results_than_nodes(dcs, tmp_path):
    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.moves()
        dcs.limit, dcs.truncates = 5, True
        await agent.reaches("disconnected", "gave 5 results for")
        writes, logins = len(dcs.writes), len(dcs.logins)
        await agent.until(lambda: len(dcs.logins) >= logins + 2)
        assert len(dcs.writes) == writes
        dcs.limit = None
        await agent.moves()


async def test_05_too_many_sessions(dcs, tmp_path):
    dcs.has_room = False
    async with running_agent(tmp_path, dcs.endpoint, plant={"timeout": "10s"}) as agent:
        await agent.reaches("disconnected", "wait for abandoned sessions")
        await agent.until(lambda: len(dcs.logins) >= 4)
        dcs.has_room = True
        await agent.moves()
        (session,) = dcs.sessions
        assert session.session_timeout == 30
    assert not dcs.sessions
    assert all(np.diff(dcs.logins)[:4] >= [0.1, 0.2, 0.4, 0.8])


async def test_06_namespaces_swap_in_a_restart(dcs, tmp_path):
    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.moves()
        await dcs.go_down()
        await agent.reaches("disconnected")
        dcs.swap_namespaces()
        dcs.tags["u"].value, before = 8.0, len(dcs.written("u"))
        await dcs.come_up()
        await agent.moves()
    assert not dcs.stray_writes
    assert dcs.written("u")[before] == pytest.approx(8.0, abs=LARGEST_MOVE)


async def test_07_a_server_that_is_up_before_its_tags(dcs, tmp_path):
    tags, dcs.tags, dcs.state = dcs.tags, {}, ua.ServerState.NoConfiguration
    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.reaches("disconnected", "NoConfiguration")
        dcs.tags, dcs.state = tags, ua.ServerState.Running
        await agent.moves()

        # The next time, it claims to be running too early.
        await dcs.go_down()
        dcs.tags = {}
        await dcs.come_up()
        await agent.reaches("disconnected", "no such node")
        dcs.tags = tags
        await agent.moves()

        measurement = tags.pop("y")
        await agent.reaches("holding", "BadNodeIdUnknown")
        tags["y"] = measurement
        await agent.moves()
    assert not dcs.stray_writes


async def test_08_a_write_that_is_accepted_and_has_no_effect(dcs, tmp_path):
    def restore(items):
        dcs.tags["u"].value = 5.0

    dcs.before_read = restore
    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.reaches("holding", "writes had no effect")
        await agent.cycles()
    assert dcs.written("u") == pytest.approx([5.0] * 3, abs=LARGEST_MOVE)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"handshake": {"scan_counter": "s=scan"}}, "scan counter has stopped"),
        ({"y": {"flat_after": "200ms"}}, "unchanged"),
    ],
)
async def test_09_frozen_values_of_good_quality(dcs, tmp_path, tables, words):
    async with running_agent(tmp_path, dcs.endpoint, **tables) as agent:
        await agent.moves()
        dcs.scanning = False
        await agent.reaches("holding", words)
        moves = len(dcs.written("u"))
        await agent.cycles()
        assert len(dcs.written("u")) == moves
        dcs.scanning = True
        await agent.moves()


@pytest.mark.parametrize("stamp", [None, datetime(2000, 1, 1, tzinfo=UTC)])
async def test_10_absent_or_fixed_timestamps_are_no_fault(dcs, tmp_path, stamp):
    dcs.tags["y"].stamp = stamp
    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.moves()
        assert not agent.status.decision.faults


async def test_10_age_is_measured_on_the_agents_clock(dcs, tmp_path):
    def stamp_years_ago(items):
        dcs.tags["y"].stamp = datetime.now(UTC) - timedelta(days=9000)

    dcs.before_read = stamp_years_ago
    async with running_agent(tmp_path, dcs.endpoint, y={"max_age": "200ms"}) as agent:
        await agent.moves()
        dcs.before_read = lambda items: None
        await agent.reaches("holding", "older than")


async def test_11_old_or_slow_reads(dcs, relay, tmp_path):
    tables = {"plant": {"timeout": "2s"}, "cycle": {"deadline": "500ms"}}
    async with running_agent(tmp_path, relay.endpoint, **tables) as agent:
        await agent.moves()
        relay.reply_delay = 0.6
        await agent.cycles(1)
        writes = len(dcs.writes)
        await agent.cycles(2)
        relay.swallow_replies = True
        await agent.reaches("disconnected", "no answer within 2s")
        assert len(dcs.writes) == writes
        relay.heal()
        await agent.moves()
    assert dcs.max_ages == {0}


async def test_11_a_write_that_times_out_is_never_sent_again(dcs, relay, tmp_path):
    def lose_the_answer(items):
        relay.swallow_replies |= items[0].NodeId.Identifier == "u"

    async with running_agent(tmp_path, relay.endpoint, plant={"timeout": "2s"}) as agent:
        await agent.moves()
        dcs.after_write = lose_the_answer
        await agent.reaches("disconnected", "unknown")
        assert dcs.writes[-1].name == "u"  # no beat vouches for it
        dcs.after_write = lambda items: None
        dcs.tags["u"].value, before = 9.0, len(dcs.written("u"))
        relay.heal()
        await agent.moves()
    assert dcs.written("u")[before] == pytest.approx(9.0, abs=LARGEST_MOVE)
    assert agent.journalled_moves()[before - 1].result == "unknown"


async def test_12_the_server_renews_its_certificate(tmp_path):
    old, new, client = (issue(tmp_path, name) for name in ("old", "new", "client"))
    async with (
        MockDcs(identity=old) as before,
        MockDcs(identity=new) as after,
        Relay(before.port) as relay,
        running_agent(tmp_path, relay.endpoint, plant=secured(client, old.path)) as agent,
    ):
        await agent.moves()
        relay.redirect(after.port)
        await agent.reaches("disconnected", new.sha256)
        assert not after.logins
        old.path.write_bytes(new.path.read_bytes())  # the engineer pins the new one
        await agent.moves()
        assert after.written("u")


async def test_13_the_application_uri_must_match_the_certificate(tmp_path):
    server, client = issue(tmp_path, "server"), issue(tmp_path, "client")
    async with MockDcs(identity=server) as dcs:
        dcs.server.set_certificate_validator(CertificateValidator(CertificateValidatorOptions.URI))
        plant = secured(client, server.path)
        async with running_agent(tmp_path, dcs.endpoint, plant=plant) as agent:
            await agent.moves()


async def test_14_a_refused_login_lists_what_is_offered(tmp_path):
    async with MockDcs(password="pw") as dcs, running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.reaches("disconnected", "It offers none (login: user name)")


async def test_14_a_wrong_password_does_not_lock_the_account(tmp_path, monkeypatch):
    (password := tmp_path / "password").write_text("wrong")
    plant = {"username": "agent", "password_file": password}
    async with (
        MockDcs(password="pw") as dcs,
        running_agent(tmp_path, dcs.endpoint, plant=plant) as agent,
    ):
        await agent.reaches("disconnected", "not to lock the account")
        assert len(dcs.logins) == 2
        with monkeypatch.context() as patch:
            patch.setattr(lockout, "PAUSE", 0.0)
            await agent.until(lambda: len(dcs.logins) > 2)
        password.write_text("pw")
        await agent.moves()


async def test_14_a_user_who_may_only_read_never_goes_active(dcs, tmp_path):
    dcs.tags["u"].writable = False
    with pytest.raises(BadInput, match=r"setpoints\.u\.node.*may not write"):
        await Agent(load_setup(write_agent_file(tmp_path, dcs.endpoint))).run()
    assert not dcs.writes


async def test_15_the_channel_is_renewed_and_a_cut_is_routine(tmp_path, monkeypatch):
    renewals = []
    open_channel = UaProcessor.open_secure_channel

    def count(self, *arguments):
        renewals.append(time.monotonic())
        return open_channel(self, *arguments)

    server, client = issue(tmp_path, "server"), issue(tmp_path, "client")
    monkeypatch.setattr(UaProcessor, "open_secure_channel", count)
    monkeypatch.setattr("selfopt.runtime.opcua.session.CHANNEL_LIFETIME", 1.0)
    async with (
        MockDcs(identity=server) as dcs,
        Relay(dcs.port) as relay,
        running_agent(tmp_path, relay.endpoint, plant=secured(client, server.path)) as agent,
    ):
        await agent.moves()
        renewals.clear()
        await agent.until(lambda: len(renewals) >= 2)
        await agent.moves()
        assert agent.status.reconnects == 0
        relay.cut()
        await agent.until(lambda: agent.status.reconnects == 1)
        await agent.moves()
    assert all(abs(b - a) <= LARGEST_MOVE for a, b in itertools.pairwise(dcs.written("u")))


async def test_the_backup_takes_over_from_a_server_that_loses_its_data(tmp_path):
    first, second, client = (issue(tmp_path, name) for name in ("old", "new", "client"))
    async with MockDcs(identity=first) as primary, MockDcs(identity=second) as backup:
        backup.tags = primary.tags  # one controller behind both
        backup.swap_namespaces()
        plant = secured(client, first.path)
        plant |= {"backup_endpoint": backup.endpoint, "backup_server_certificate": second.path}
        async with running_agent(tmp_path, primary.endpoint, plant=plant) as agent:
            await agent.moves()
            assert not backup.logins
            primary.service_level = 1
            await agent.until(lambda: len(backup.written("u")) >= 3)
            await until(lambda: not primary.sessions)
    assert primary.writes[-1].time < backup.writes[0].time
    assert backup.written("u")[0] == pytest.approx(primary.written("u")[-1], abs=LARGEST_MOVE)
