"""Certificates, logins and secrets, against the simulator and a mock."""

import logging
from types import SimpleNamespace

import pytest

from selfopt.errors import BadInput
from selfopt.host.link import LinkError
from selfopt.host.plant_settings import POLICIES, PlantSettings
from selfopt.runtime.opcua.link import OpcUaLink
from selfopt.runtime.opcua.security import certificate_expiries
from tests.support.mock_dcs import running_agent
from tests.support.mock_server import MockServer, Tag
from tests.support.pki import issue, key_file, revocation_list, secured
from tests.support.relay import Relay
from tests.support.simulator import simulator

PASSWORD = "tr0ub4dor-ü"
NAMESPACE = "urn:selfopt:sim"


@pytest.fixture(scope="module")
def sim(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secure")
    client, user = issue(folder, "client"), issue(folder, "user")
    # As Notepad saves it.
    (folder / "password.txt").write_text(f"{PASSWORD}\r\n", encoding="utf-16")
    (folder / "sim-password").write_text(PASSWORD, encoding="utf-8")
    with simulator(
        *("williams-otto", "--enable", "--watchdog", "10min", "--certificate", folder / "sim.der"),
        *("--trust", client.path, "--user-certificate", user.path),
        *("--user", "agent", "--password-file", folder / "sim-password"),
    ) as endpoint:
        channel = secured(client, folder / "sim.der")
        login = {"username": "agent", "password_file": folder / "password.txt"}
        yield SimpleNamespace(
            endpoint=endpoint, client=client, user=user, channel=channel, keys=channel | login
        )


async def connect_and_read(settings, node):
    link = await OpcUaLink.connect(settings, [node], [])
    try:
        return (await link.read())[node]
    finally:
        await link.close()


async def read_sim(sim, keys):
    keys = {"endpoint": str(sim.endpoint), "namespace": NAMESPACE, "timeout": "30s"} | keys
    return await connect_and_read(PlantSettings(**keys), "s=FeedB.SP")


@pytest.mark.parametrize("policy", POLICIES)
async def test_each_policy_hides_the_traffic(sim, policy):
    async with Relay(sim.endpoint.port) as relay:
        relay.recording = True
        reading = await read_sim(sim, sim.keys | {"security": policy, "endpoint": relay.endpoint})
    assert reading.value > 0 and not reading.fault
    assert b"SecurityPolicy#" in relay.traffic
    assert b"FeedB" not in relay.traffic and PASSWORD.encode() not in relay.traffic


async def test_login_by_certificate(sim, tmp_path):
    def as_user(pair):
        return sim.channel | {"user_certificate": pair.path, "user_private_key": pair.key_path}

    assert not (await read_sim(sim, as_user(sim.user))).fault
    with pytest.raises(LinkError, match="check the user"):
        await read_sim(sim, as_user(issue(tmp_path, "stranger")))


async def test_secrets_from_the_environment(sim, tmp_path, monkeypatch):
    (tmp_path / "locked.key").write_bytes(key_file(sim.client.key, b"sesame"))
    keys = sim.channel | {"username": "agent", "password_env": "LOGIN"}
    keys |= {"private_key": tmp_path / "locked.key", "private_key_password_env": "UNLOCK"}
    monkeypatch.setenv("UNLOCK", "open barley")
    with pytest.raises(BadInput, match="its password is missing or wrong"):
        await read_sim(sim, keys)
    monkeypatch.setenv("UNLOCK", "sesame")
    with pytest.raises(BadInput, match="LOGIN is not set"):
        await read_sim(sim, keys)
    monkeypatch.setenv("LOGIN", PASSWORD)
    assert not (await read_sim(sim, keys)).fault


async def test_refusals_name_their_cause(sim, tmp_path):
    other = issue(tmp_path, "stranger")
    for keys, words in [
        (sim.keys | {"server_certificate": other.path}, f"not the one pinned in .*{other.sha256}"),
        (sim.keys | secured(other), "trust the agent's certificate"),
        (sim.channel, r"with anonymous login. It offers .*\(login: user name, certificate\)"),
        ({"security": "none"}, "does not offer security none.*Basic256Sha256 SignAndEncrypt"),
    ]:
        with pytest.raises(LinkError, match=words):
            await read_sim(sim, keys)


async def test_faults_in_local_files_name_the_key(sim, tmp_path):
    (tmp_path / "junk").write_text("-----BEGIN JUNK\nsecond line")
    (tmp_path / "empty").write_text("")
    for keys, words in [
        ({"certificate": tmp_path / "absent"}, "plant.certificate: .* cannot be read"),
        ({"certificate": sim.client.key_path}, "plant.certificate: .* not a certificate"),
        ({"server_certificate": tmp_path / "empty"}, "plant.server_certificate: .* not a cert"),
        ({"private_key": tmp_path / "junk"}, "plant.private_key: .* not a private key"),
        ({"private_key": sim.user.key_path}, "plant.private_key: .* not the key of"),
        (secured(issue(tmp_path, "old", days=-1)), "plant.certificate: .* expired on"),
        (secured(issue(tmp_path, "new", uri=False)), "no application URI"),
        ({"password_file": tmp_path / "absent"}, "plant.password_file: .* cannot be read"),
        ({"password_file": tmp_path / "junk"}, "plant.password_file: .* on one line"),
        ({"password_file": tmp_path / "empty"}, "plant.password_file: .* on one line"),
    ]:
        with pytest.raises(BadInput, match=words):
            await read_sim(sim, sim.keys | keys)


async def test_no_secret_reaches_the_log_or_the_journal(sim, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    (password := tmp_path / "password.txt").write_text("mistyped-secret")
    tables = {
        "plant": sim.keys | {"namespace": NAMESPACE, "password_file": password},
        "handshake": {
            "enable": "s=Agent.Enable",
            "heartbeat": "s=Agent.Heartbeat",
            "active": "s=Agent.Active",
        },
        "y": {"node": "s=FB"},
        "u": {"node": "s=FeedB.RemoteSP"},
    }
    async with running_agent(tmp_path, sim.endpoint, **tables) as agent:
        await agent.reaches("disconnected", "check the user and the password")
        password.write_text(PASSWORD, encoding="utf-8")
        await agent.moves()
    journal = b"".join(path.read_bytes() for path in tmp_path.glob("journal.db*"))
    assert b"check the user" in journal and "check the user" in caplog.text
    everything = journal + (caplog.text + repr(agent.status) + sim.endpoint.log()).encode()
    for secret in (b"mistyped-secret", b"tr0ub4dor", b"PRIVATE KEY"):
        assert secret not in everything


async def test_a_copy_of_the_pinned_certificate_is_not_enough(tmp_path):
    real, other, client = (issue(tmp_path, name) for name in ("server", "stranger", "client"))
    async with MockServer({"y": Tag(1.0)}, identity=real._replace(key=other.key)) as impostor:
        with pytest.raises(LinkError):
            await connect_and_read(
                impostor.settings(**secured(client, real.path), timeout="1s"), "s=y"
            )
    assert not impostor.logins


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("listed", ""),
        ("issued", ""),
        ("unknown", "is not in"),
        ("in a subfolder", "is not in"),
        ("issued by a namesake", "is not in"),
        ("issued by a listed server", "is not in"),
        ("issued for another host", "was issued for 127.0.0.2"),
        ("revoked", "has been revoked"),
        ("expired", "expired on"),
    ],
)
async def test_the_trust_folder(tmp_path, case, words):
    trusted = tmp_path / "trusted"
    authority, peer = issue(tmp_path, "authority", authority=True), issue(tmp_path, "old")
    namesake = authority._replace(key=peer.key)
    options = {
        "issued": {"issuer": authority},
        "issued by a namesake": {"issuer": namesake},
        "issued by a listed server": {"issuer": peer},
        "issued for another host": {"issuer": authority, "host": "127.0.0.2"},
        "revoked": {"issuer": authority},
        "expired": {"issuer": authority, "days": -1},
    }
    server = issue(tmp_path, "server", **options.get(case, {}))
    (trusted / "rejected").mkdir(parents=True)
    for pair in (authority, peer, *[server] * (case == "listed")):
        pair.path.rename(trusted / pair.path.name)
    if case == "in a subfolder":
        server.path.rename(trusted / "rejected/server.der")
    if case == "revoked":
        (trusted / "authority.crl").write_bytes(revocation_list(authority, server))

    async with MockServer({"y": Tag(1.0)}, identity=server) as mock:
        settings = mock.settings(**secured(issue(tmp_path, "client")), trust_folder=trusted)
        if words:
            with pytest.raises(LinkError, match=f"{server.sha256}, {words}"):
                await connect_and_read(settings, "s=y")
        else:
            assert (await connect_and_read(settings, "s=y")).value == 1.0


def test_expiry_dates(tmp_path):
    client, server = issue(tmp_path, "client", days=10), issue(tmp_path, "server", days=-1)
    where = {"endpoint": "opc.tcp://127.0.0.1", "namespace": NAMESPACE}
    assert certificate_expiries(PlantSettings(**where, security="none")) == {}
    assert certificate_expiries(PlantSettings(**where, **secured(client, server.path))) == {
        "client": client.certificate.not_valid_after_utc.timestamp(),
        "server": server.certificate.not_valid_after_utc.timestamp(),
    }
