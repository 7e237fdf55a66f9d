"""Sessions, channels and certificates as real servers have them (cases 20 to 34)."""

import asyncio
import hashlib
import time
from datetime import timedelta

import pytest
from asyncua import ua
from asyncua.client.ua_client import UaClient
from asyncua.common.connection import SecureConnection, TransportLimits
from asyncua.server.internal_session import InternalSession
from asyncua.server.uaprocessor import UaProcessor
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from selfopt.errors import BadInput
from selfopt.host.link import LinkError
from selfopt.host.setup import load_setup
from selfopt.replay.journal import replay_journal
from selfopt.runtime.check import check
from selfopt.runtime.opcua import batch_size, lockout
from selfopt.runtime.opcua.browse import find_variables
from selfopt.runtime.opcua.certificates import summary
from selfopt.runtime.opcua.link import OpcUaLink
from selfopt.runtime.opcua.references import MAX_EMPTY_PAGES
from tests.support.mock_dcs import PERIOD, MockDcs, running_agent, write_agent_file
from tests.support.mock_server import Tag
from tests.support.pki import issue, secured
from tests.support.plc import plc
from tests.support.relay import Relay

pytestmark = pytest.mark.slow


@pytest.fixture
async def dcs():
    async with MockDcs() as mock:
        yield mock


def alter(monkeypatch, owner, method, change):
    """Passes each result of the server's `method` through `change`."""
    original = getattr(owner, method)

    async def altered(self, *arguments, **options):
        change(result := await original(self, *arguments, **options))
        return result

    monkeypatch.setattr(owner, method, altered)


async def read_y(dcs, **keys):
    link = await OpcUaLink.connect(dcs.settings(**keys), ["s=y"], [])
    try:
        return (await link.read())["s=y"].fault or "good"
    finally:
        await link.close()


async def test_20_a_server_that_refuses_logins_while_it_boots(tmp_path):
    (password := tmp_path / "password").write_text("pw")
    plant = {"username": "agent", "password_file": password}
    async with (
        MockDcs(password="not yet") as dcs,
        running_agent(tmp_path, dcs.endpoint, plant=plant) as agent,
    ):
        await agent.until(lambda: dcs.logins)
        await asyncio.sleep(3)
        dcs._password = "pw"
        await agent.moves(1)
    assert len(dcs.logins) == 2


def test_20_a_password_that_has_worked_gets_a_third_try_and_no_more(monkeypatch):
    now, tries = 0.0, []
    monkeypatch.setattr(lockout, "time", type("Clock", (), {"monotonic": lambda: now}))
    login = lockout.Login("opc.tcp://127.0.0.1:1", "third try", "pw")
    login.accepted()
    for second in range(1000):
        now = float(second)
        try:
            login.require_a_try_left()
        except LinkError:
            continue
        tries.append(second)
        login.refused("refused.")
    assert tries == [0, 5, 65, 965]


async def test_21_a_server_whose_clock_is_hours_behind(tmp_path, monkeypatch):
    open_channel, renewals = SecureConnection.open, []

    def behind(self, *arguments):
        renewals.append(result := open_channel(self, *arguments))
        result.SecurityToken.CreatedAt -= timedelta(hours=3)
        return result

    def stamps_late(self, header):
        """As the standard has it, the server keeps to the old token until it sees the new one."""
        if header.TokenId == self.next_security_token.TokenId:
            self.revolve_tokens()

    check_header = SecureConnection._check_sym_header
    monkeypatch.setattr(SecureConnection, "open", behind)
    monkeypatch.setattr(
        SecureConnection,
        "_check_sym_header",
        lambda self, header: (stamps_late if self._policies else check_header)(self, header),
    )
    monkeypatch.setattr("selfopt.runtime.opcua.session.CHANNEL_LIFETIME", 0.8)
    async with MockDcs() as dcs, Relay(dcs.port) as relay:
        link = await OpcUaLink.connect(dcs.settings(endpoint=relay.endpoint), ["s=y"], [])
        relay.reply_delay = 0.02

        async def keep_reading():
            while len(renewals) < 6:
                await link.peek("s=y")

        await asyncio.gather(*(keep_reading() for _ in range(4)))  # a read is always under way
        await link.close()


async def test_22_a_shorter_session_than_was_asked_for(dcs, tmp_path, monkeypatch):
    alter(
        monkeypatch,
        InternalSession,
        "create_session",
        lambda r: setattr(r, "RevisedSessionTimeout", 1500),
    )
    heard = []
    dcs.before_read = lambda items: heard.append(time.monotonic())
    tables = {"cycle": {"period": "3s"}, "control": {"mode": "advisory"}}
    path = write_agent_file(tmp_path, dcs.endpoint, **tables)
    link = await OpcUaLink.connect(load_setup(path).file.plant, ["s=y"], [])
    heard.clear()
    await asyncio.sleep(3)
    await link.close()
    assert len(heard) >= 3


@pytest.mark.parametrize("where", ["/discovery", "never"])
async def test_23_an_unsecured_channel_only_for_discovery_or_never(tmp_path, monkeypatch, where):
    process = UaProcessor.process

    async def picky(self, header, body):
        peek = bytes(body.copy().read(len(body)))
        if header.MessageType == ua.MessageType.Hello:
            self.may_be_plain = where.encode() in peek
        plain = header.MessageType == ua.MessageType.SecureOpen and b"SecurityPolicy#None" in peek
        return (self.may_be_plain or not plain) and await process(self, header, body)

    monkeypatch.setattr(UaProcessor, "process", picky)
    server, client = issue(tmp_path / "trusted", "server"), issue(tmp_path, "client")
    server.key_path.unlink()
    async with MockDcs(identity=server) as dcs:
        assert await read_y(dcs, **secured(client, server.path)) == "good"
        by_folder = secured(client) | {"trust_folder": server.path.parent}
        if where == "never":
            with pytest.raises(LinkError, match=r"as a file .* plant\.server_certificate"):
                await read_y(dcs, **by_folder)
        else:
            assert await read_y(dcs, **by_folder) == "good"


@pytest.mark.parametrize(("most_bytes", "most_chunks"), [(0, 0), (4000, 0), (0, 1)])
async def test_24_limits_on_messages_and_unequal_buffers(dcs, monkeypatch, most_bytes, most_chunks):
    def acknowledge(self, hello):
        self.max_recv_buffer, self.max_send_buffer = 8192, 65535
        self.max_message_size, self.max_chunk_count = most_bytes, most_chunks
        return ua.Acknowledge(0, 8192, 65535, most_bytes, most_chunks)

    monkeypatch.setattr(TransportLimits, "create_acknowledge_and_set_limits", acknowledge)
    names = [f"{'Area.' * 30}T{n}" for n in range(60)]
    dcs.tags |= {name: Tag(0.0, writable=True) for name in names}
    values = {f"s={name}": float(n) for n, name in enumerate(names)}
    link = await OpcUaLink.connect(dcs.settings(), [], list(values))
    outcomes, readings = await link.write(values), await link.read()
    await link.close()
    assert {outcome.result for outcome in outcomes.values()} == {"good"} and len(dcs.writes) == 60
    assert {node: reading.value for node, reading in readings.items()} == values


async def test_25_reads_grow_back_after_a_busy_spell(dcs, tmp_path, monkeypatch):
    monkeypatch.setattr(batch_size, "SOON", 0.1)
    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.moves(1)
        whole, dcs.limit = dcs.read_sizes[-1], 2
        await agent.moves(2)
        assert dcs.read_sizes[-1] <= 2 < whole
        dcs.limit, busy_until = None, time.monotonic()
        await agent.until(lambda: dcs.read_sizes[-1] == whole)
        assert time.monotonic() - busy_until < batch_size.LATER and not agent.status.reconnects


async def test_27_writes_that_complete_a_period_and_a_half_late(dcs, tmp_path):
    cycle, pending, applied = 0, [], []

    def hold_back(items):
        if dcs.writes[-1].name == "u":
            pending.append((cycle + 2, dcs.tags["u"].value))
            dcs.tags["u"].value = applied[-1] if applied else 5.0

    def apply_late(items):
        nonlocal cycle
        cycle += len(items) > 1
        while pending and pending[0][0] <= cycle:
            applied.append(pending.pop(0)[1])
            dcs.tags["u"].value = applied[-1]

    dcs.tags["u"].write_status = "GoodCompletesAsynchronously"
    dcs.after_write, dcs.before_read = hold_back, apply_late
    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.moves(5)
        assert not any("no effect" in text or "someone else" in text for text in agent.events())
        dcs.before_read = lambda items: None  # now they never complete
        await agent.reaches("holding", "no effect")
    assert replay_journal(agent.status.setup, tmp_path / "journal.db").differing == 0


async def test_28_a_tag_that_is_polled_only_for_subscribers_and_then_falls_silent(tmp_path):
    async with plc() as server:
        y = server.server.iserver.aspace[server.node("y").nodeid].attributes[ua.AttributeIds.Value]
        waiting = ua.DataValue(StatusCode=ua.StatusCode("BadWaitingForInitialData"))
        y.value_callback = lambda *_: y.value if y.datachange_callbacks else waiting
        polled = load_setup(write_agent_file(tmp_path, server.endpoint))
        assert "BadWaitingForInitialData" in (await check(polled)).faults[0]

        async with running_agent(tmp_path, server.endpoint, plant={"read": "subscription"}) as run:
            await run.moves(2)
            await server.node("y").write_value(4.5)
            await run.until(lambda: run.status.decision.values.get("y") == 4.5)
            await asyncio.sleep(14 * PERIOD)  # a value that stands still is not stale
            await run.reaches("active")
            (subscription,) = server.server.iserver.subscription_service.subscriptions.values()
            publish, subscription.publish_results = subscription.publish_results, _nothing
            await run.reaches("holding", "the subscription is silent")
            subscription.publish_results = publish
            await run.reaches("active")
            subscription._notification_seq += 1
            await server.node("y").write_value(5.5)
            await run.until(lambda: any("was lost" in text for text in run.events()))
            await run.until(lambda: run.status.decision.values.get("y") == 5.5)


async def _nothing(*_):
    return False


async def test_30_an_expired_certificate_needs_an_opt_in(tmp_path):
    server, client = issue(tmp_path, "server", days=-1), issue(tmp_path, "client")
    async with MockDcs(identity=server) as dcs:
        keys = secured(client, server.path)
        with pytest.raises(LinkError, match=r"expired on.*allow_expired_certificate = true"):
            await read_y(dcs, **keys)
        plant = keys | {"allow_expired_certificate": True}
        async with running_agent(tmp_path, dcs.endpoint, plant=plant) as agent:
            await agent.moves(1)
    assert any("have it renewed" in text for text in agent.events())


async def test_30_a_server_with_only_basic256_needs_an_opt_in(tmp_path):
    server, client = issue(tmp_path, "server"), issue(tmp_path, "client")
    old = [ua.SecurityPolicyType.Basic256_SignAndEncrypt]
    async with MockDcs(identity=server, policies=old) as dcs:
        with pytest.raises(LinkError, match="needs allow_deprecated_security"):
            await read_y(dcs, **secured(client, server.path))
        plant = secured(client, server.path, "Basic256")
        with pytest.raises(BadInput, match="allow_deprecated_security = true"):
            load_setup(write_agent_file(tmp_path, dcs.endpoint, plant=plant))
        plant |= {"allow_deprecated_security": True}
        report = await check(load_setup(write_agent_file(tmp_path, dcs.endpoint, plant=plant)))
    assert not report.faults and any("SHA-1" in warning for warning in report.warnings)


async def test_31_a_malformed_extension_can_be_pinned(tmp_path):
    server, client = issue(tmp_path, "server", authority=True), issue(tmp_path, "client")
    # cA = FALSE spelt out, which DER forbids for a default value.
    der = server.path.read_bytes().replace(b"\x30\x03\x01\x01\xff", b"\x30\x03\x01\x01\x00")
    server.path.write_bytes(der)
    malformed = x509.load_der_x509_certificate(der)
    with pytest.raises(ValueError, match="EncodedDefault"):
        _ = malformed.extensions
    assert summary(malformed)["sha256"] == hashlib.sha256(der).hexdigest().upper()
    async with MockDcs(identity=server) as dcs:
        dcs.server.iserver.certificate = malformed  # only now: asyncua would not start with it
        for offer in dcs.server.iserver.endpoints:
            offer.ServerCertificate = der
        for policy in dcs.server._policies:
            policy.certificate = malformed
        assert await read_y(dcs, **secured(client, server.path)) == "good"


@pytest.mark.parametrize("flaw", ["", "no authority", "expired", "too deep", "another root"])
async def test_32_an_intermediate_authority_that_the_server_sends(tmp_path, flaw):
    root = issue(
        tmp_path / "trusted", "authority", authority=True, depth=0 if flaw == "too deep" else 1
    )
    root.key_path.unlink()
    signer = issue(tmp_path, "stranger", authority=True) if flaw == "another root" else root
    days = -1 if flaw == "expired" else 30
    middle = issue(tmp_path, "old", signer, authority=flaw != "no authority", days=days)
    server = issue(tmp_path, "server", middle)
    async with MockDcs(identity=server) as dcs:
        for offer in dcs.server.iserver.endpoints:
            offer.ServerCertificate += b"".join(
                pair.certificate.public_bytes(Encoding.DER) for pair in (middle, signer)
            )
        keys = secured(issue(tmp_path, "client")) | {"trust_folder": root.path.parent}
        if flaw:
            with pytest.raises(LinkError, match="nor issued by a valid authority"):
                await read_y(dcs, **keys)
        else:
            assert await read_y(dcs, **keys) == "good"


async def test_33_no_endpoints_when_the_session_is_made(tmp_path, monkeypatch):
    alter(
        monkeypatch, InternalSession, "create_session", lambda r: setattr(r, "ServerEndpoints", [])
    )
    (password := tmp_path / "password").write_text("pw")
    server, client = issue(tmp_path, "server"), issue(tmp_path, "client")
    async with MockDcs(identity=server, password="pw") as dcs:
        login = {"username": "agent", "password_file": password}
        assert await read_y(dcs, **secured(client, server.path), **login) == "good"


@pytest.mark.parametrize("empty_pages", [3, 10 * MAX_EMPTY_PAGES])
async def test_34_empty_pages_before_the_answer_to_a_browse(tmp_path, monkeypatch, empty_pages):
    browse, held, asked = UaClient.browse, [], []

    async def first_page(self, parameters):
        results = await browse(self, parameters)
        if parameters.NodesToBrowse[0].NodeId == ua.NodeId(ua.ObjectIds.ObjectsFolder):
            held.append(results[0])
            return [ua.BrowseResult(ContinuationPoint=b"more")]
        return results

    async def next_page(self, parameters):  # asyncua's server has no continuation points
        asked.append(parameters.ReleaseContinuationPoints)
        return held if len(asked) >= empty_pages else [ua.BrowseResult(ContinuationPoint=b"more")]

    monkeypatch.setattr(UaClient, "browse", first_page)
    monkeypatch.setattr(UaClient, "browse_next", next_page)
    async with plc() as server:
        plant = load_setup(write_agent_file(tmp_path, server.endpoint)).file.plant
        search = await find_variables(plant, "heartbeat", None, 10, 1000)
    if empty_pages == 3:
        assert [match.path for match in search.matches] == ["heartbeat"]
    else:
        assert search.refused == ["/"] and asked == [False] * MAX_EMPTY_PAGES + [True]
