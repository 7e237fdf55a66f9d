"""Both ends of the product against node-opcua, a stack that shares no code with asyncua."""

import json
import os
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from selfopt.host.link import LinkError, NodeInfo, Result
from selfopt.host.plant_settings import POLICIES, PlantSettings
from selfopt.runtime.opcua.browse import find_variables
from selfopt.runtime.opcua.certificates import make_client_certificate
from selfopt.runtime.opcua.link import OpcUaLink
from tests.support.commands import free_port
from tests.support.mock_dcs import running_agent
from tests.support.pki import issue, secured
from tests.support.relay import Relay
from tests.support.simulator import simulator

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
PASSWORD = "correct horse"

pytestmark = pytest.mark.skipif(
    not (shutil.which("node") and (HERE / "node_modules/node-opcua").is_dir()),
    reason="needs Node and: npm install --ignore-scripts --no-package-lock --prefix tests/interop",
)


def node_environment(folder):
    # node-opcua keeps default certificate stores in the user's configuration folder.
    return os.environ | {"PASSWORD": PASSWORD, "XDG_CONFIG_HOME": str(folder)}


def marked_json(lines, mark):
    """node-opcua logs to stdout too."""
    others = []
    for line in lines:
        if line.startswith(mark):
            return json.loads(line.removeprefix(mark))
        others.append(line)
    raise AssertionError("".join(others))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("node")
    own = SimpleNamespace(path=folder / "client.der", key_path=folder / "client.key")
    made = make_client_certificate(own.path, own.key_path, "urn:test:selfopt", ["localhost"], 30)
    for store in ("applications", "users"):
        (trusted := folder / store / "trusted/certs").mkdir(parents=True)
        (trusted / "client.pem").write_bytes(made.public_bytes(Encoding.PEM))
    (folder / "password").write_text(PASSWORD)
    port = free_port()
    with subprocess.Popen(
        ["node", HERE / "server.js", folder, str(port)],
        env=node_environment(folder),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            pin = Path(marked_json(process.stdout, "READY ")["certificate"])
            yield SimpleNamespace(
                port=port,
                endpoint=f"opc.tcp://127.0.0.1:{port}",
                client=own,
                pin=pin,
                login={"username": "agent", "password_file": folder / "password"},
            )
        finally:
            process.kill()


def settings(server, **keys):
    plain = {"endpoint": server.endpoint, "namespace": "urn:example:dcs", "security": "none"}
    return PlantSettings(**plain | {"timeout": "30s"} | keys)


async def write_once(plant, values):
    link = await OpcUaLink.connect(plant, [], list(values))
    try:
        return await link.write(values)
    finally:
        await link.close()


@pytest.mark.parametrize("policy", POLICIES)
async def test_the_agent_controls_its_loop_over_an_encrypted_channel(server, policy, tmp_path):
    await write_once(settings(server), {"s=u": 5, "s=heartbeat": 65533})
    plant = secured(server.client, server.pin, policy) | server.login
    async with running_agent(tmp_path, server.endpoint, plant=plant) as agent:
        # y = u + 1, to be held at 5.
        await agent.until(lambda: abs(agent.status.decision.values.get("y", 0) - 5) < 0.05)
        assert agent.status.decision.mode == "active"
        assert agent.status.decision.beat < 10_000  # the UInt16 has wrapped
    assert {move.result for move in agent.journalled_moves()} == {"good"}


async def test_types_units_limits_and_refusals(server):
    many = [f"s=T{n}" for n in range(120)]
    link = await OpcUaLink.connect(settings(server), many, ["s=u", "s=y", "s=heartbeat"])
    readings = await link.read()
    outcomes = await link.write({"s=u": 11, "s=y": 1, "s=heartbeat": 7})
    await link.close()
    assert link.nodes["s=u"] == NodeInfo("Float", writable=True, unit="°C")
    assert link.nodes["s=y"] == NodeInfo("Double", writable=False)
    assert [readings[node].value for node in many] == list(range(120))
    assert outcomes == {
        "s=u": (Result.REFUSED, "BadOutOfRange"),
        "s=y": (Result.REFUSED, "BadNotWritable"),
        "s=heartbeat": (Result.GOOD, ""),
    }


async def test_signing_alone_and_login_by_certificate(server):
    plant = secured(server.client, server.pin) | {"security_mode": "Sign"}
    plant |= {"user_certificate": server.client.path, "user_private_key": server.client.key_path}
    assert (await write_once(settings(server, **plant), {"s=u": 4}))["s=u"].result is Result.GOOD


async def test_a_stranger_and_a_wrong_password_are_told_the_remedy(server, tmp_path):
    stranger = secured(issue(tmp_path, "stranger"), server.pin)
    with pytest.raises(LinkError, match="trust the agent's certificate"):
        await write_once(settings(server, **stranger), {"s=u": 4})
    (tmp_path / "wrong").write_text("wrong")
    wrong = (
        secured(server.client, server.pin) | server.login | {"password_file": tmp_path / "wrong"}
    )
    with pytest.raises(LinkError, match="check the user and the password"):
        await write_once(settings(server, **wrong), {"s=u": 4})


@pytest.mark.parametrize("secure", [False, True])
async def test_cuts_do_not_use_up_a_server_with_two_sessions(server, secure):
    keys = secured(server.client, server.pin) | server.login if secure else {}
    async with Relay(server.port) as relay:
        plant = settings(server, endpoint=relay.endpoint, **keys)
        for _ in range(4):
            link = await OpcUaLink.connect(plant, ["s=y"], [])
            relay.cut()
            with pytest.raises(LinkError):
                await link.read()
            await link.close()
        links = [await OpcUaLink.connect(plant, ["s=y"], []) for _ in range(2)]
        with pytest.raises(LinkError, match="BadTooManySessions"):
            await OpcUaLink.connect(plant, ["s=y"], [])
        for link in links:
            await link.close()


async def test_browsing_follows_continuation_points(server):
    search = await find_variables(settings(server), "Many/T10??", None, 500, 20_000)
    assert search.complete and not search.refused
    assert sorted(match.reading.value for match in search.matches) == list(range(1000, 1100))
    assert not (await find_variables(settings(server), "nothing", None, 500, 50)).complete


def test_its_client_moves_a_loop_of_the_simulator(tmp_path):
    (tmp_path / "password").write_text(PASSWORD)
    with simulator(
        *("williams-otto", "--lockstep", "1min", "--watchdog", "10min", "--trust-any-client"),
        *("--certificate", tmp_path / "sim.der", "--user", "agent"),
        *("--password-file", tmp_path / "password"),
    ) as endpoint:
        done = subprocess.run(
            ["node", HERE / "client.js", endpoint, tmp_path / "pki", "ReactorTemperature"],
            env=node_environment(tmp_path),
            capture_output=True,
            text=True,
            timeout=300,
        )
    by_policy = marked_json((done.stdout + done.stderr).splitlines(keepends=True), "SEEN ")
    assert len(by_policy) == 3
    for seen in by_policy.values():
        assert (seen["accepted"], seen["inForce"], seen["elapsed"]) == ("Good", seen["sent"], 120)
        assert (seen["readOnly"], seen["wrongType"]) == ("BadNotWritable", "BadTypeMismatch")
        assert set(seen["browsed"]) > {"Server"}
