"""The agent against open62541, a stack in C that many PLCs embed."""

import asyncio
import subprocess
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives import serialization

from selfopt.host.plant_settings import POLICIES
from selfopt.host.setup import load_setup
from selfopt.runtime.check import check
from selfopt.runtime.opcua.browse import find_variables
from selfopt.runtime.opcua.certificates import make_client_certificate
from selfopt.runtime.opcua.history import read_server_history
from selfopt.runtime.opcua.link import OpcUaLink
from tests.support.commands import free_port
from tests.support.mock_dcs import running_agent, write_agent_file
from tests.support.pki import secured

SERVER = Path(__file__).parent / "open62541/server"
MANY = [f"s=Site.Area.Unit.{0:0180d}.T{n}" for n in range(300)]

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not SERVER.exists(), reason="needs open62541: sh tests/interop/build-open62541.sh"
    ),
]


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    folder = tmp_path_factory.mktemp("open62541")
    pairs = {}
    for name in ("open62541", "client"):
        pair = SimpleNamespace(path=folder / f"{name}.der", key_path=folder / f"{name}.key")
        make_client_certificate(pair.path, pair.key_path, f"urn:test:{name}", ["127.0.0.1"], 30)
        pairs[name] = pair
    key = serialization.load_pem_private_key(pairs["open62541"].key_path.read_bytes(), None)
    forms = serialization.Encoding.DER, serialization.PrivateFormat.PKCS8
    pairs["open62541"].key_path.write_bytes(key.private_bytes(*forms, serialization.NoEncryption()))
    return SimpleNamespace(**pairs)


@contextmanager
def server(pki, kind="plain"):
    port, own = free_port(), pki.open62541
    log = own.path.with_name(f"{port}.log")
    with (
        log.open("w") as output,
        subprocess.Popen(
            [SERVER, str(port), own.path, own.key_path, kind, pki.client.path], stdout=output
        ) as process,
    ):
        try:
            while "READY" not in log.read_text():
                with pytest.raises(subprocess.TimeoutExpired):
                    process.wait(0.02)
            yield f"opc.tcp://127.0.0.1:{port}"
        finally:
            process.kill()


async def settles(agent):
    """y = u + 1, to be held at 5."""
    await agent.until(lambda: abs(agent.status.decision.values.get("y", 0) - 5) < 0.05)
    assert agent.status.decision.mode == "active" and not agent.status.reconnects


async def test_check_and_browse(pki, tmp_path):
    tables = {
        "handshake": {"enable": {"node": "s=word", "bit": 3}, "heartbeat": "i=7"},
        "cycle": {"cost": {"node": "s=array", "index": 2}},
        "u": {
            "remote": {"node": "s=mode", "is": ["RCAS"]},
            "high": {"node": "s=range", "field": "High"},
        },
    }
    with server(pki) as endpoint:
        setup = load_setup(write_agent_file(tmp_path, endpoint, **tables))
        report = await check(setup)
        search = await find_variables(setup.file.plant, "*.T2??", None, 500, 20_000)
    values = {tag.key: tag.value for tag in report.tags}
    keys = ("handshake.enable", "cycle.cost", "setpoints.u.remote", "setpoints.u.high")
    assert not report.faults and [values[key] for key in keys] == [1, 3, 1, 10]
    assert search.complete and not search.refused
    assert sorted(match.reading.value for match in search.matches) == list(range(200, 300))


@pytest.mark.parametrize("read", ["poll", "subscription"])
async def test_an_active_run_and_its_history(pki, tmp_path, read):
    tables = {"plant": {"read": read}, "handshake": {"heartbeat": "i=7"}}
    with server(pki) as endpoint:
        start = datetime.now(UTC)
        async with running_agent(
            tmp_path, endpoint, console={"reason": "s=reason"}, **tables
        ) as run:
            await settles(run)
            await run.moves(12)
        await asyncio.sleep(0.01)
        plant, between, moves = (
            run.status.setup.file.plant,
            datetime.now(UTC),
            run.journalled_moves(),
        )
        history = await read_server_history(plant, {"u": "s=u"}, start, between)
        later = await read_server_history(plant, {"u": "s=u"}, between, datetime.now(UTC))
    assert list(history.column("u")) == [move.value for move in moves]
    assert list(later.column("u")) == [moves[-1].value]  # from the bound alone
    assert not any("not written" in text for text in run.events())


@pytest.mark.parametrize("policy", POLICIES)
async def test_each_policy_on_a_server_that_opens_no_unsecured_channel(pki, tmp_path, policy):
    plant = secured(pki.client, pki.open62541.path, policy)
    plant |= {"user_certificate": pki.client.path, "user_private_key": pki.client.key_path}
    with server(pki, "secure") as endpoint:
        async with running_agent(tmp_path, endpoint, plant=plant) as run:
            await settles(run)


@pytest.mark.parametrize("read", ["poll", "subscription"])
@pytest.mark.parametrize("encrypted", [False, True])
async def test_small_buffers(pki, tmp_path, encrypted, read):
    keys = (secured(pki.client, pki.open62541.path) if encrypted else {}) | {"read": read}
    with server(pki, "small") as endpoint:
        plant = load_setup(write_agent_file(tmp_path, endpoint, plant=keys)).file.plant
        link = await OpcUaLink.connect(plant, [], MANY)
        outcomes = await link.write({node: n + 0.5 for n, node in enumerate(MANY)})
        readings = await link.read()
        await link.close()
        search = await find_variables(plant, "*.T*", None, 500, 20_000)
    assert {outcome.result for outcome in outcomes.values()} == {"good"}
    assert [readings[node].value for node in MANY] == [n + 0.5 for n in range(300)]
    assert len(search.matches) == 300
