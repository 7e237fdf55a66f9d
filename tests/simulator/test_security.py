import asyncio
import os
import signal
import stat

import pytest
from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto

from selfopt_sim.cli import build_app
from selfopt_sim.errors import BadInput
from selfopt_sim.opcua.console import Connection, open_console
from selfopt_sim.opcua.credentials import load_identity, load_users
from selfopt_sim.opcua.security import POLICIES, Security, require_protection
from tests.support.commands import selfopt_json
from tests.support.simulator import simulator


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pki")
    for name in ("agent", "stranger", "engineer"):
        load_identity(folder / f"{name}.der", None, f"urn:test:{name}", "localhost")
    (folder / "trusted").mkdir()
    (folder / "trusted" / "agent.der").write_bytes((folder / "agent.der").read_bytes())
    (folder / "users").write_text("# shift A\r\nalice:wönder:land\r\n", encoding="utf-16")
    (folder / "password").write_text("wönder:land\n")
    return folder


@pytest.fixture(scope="module")
def endpoint(pki):
    flags = ["--certificate", pki / "server.der", "--trust", pki / "trusted", "--user", "bob"]
    flags += ["--users", pki / "users", "--user-certificate", pki / "engineer.der"]
    env = os.environ | {"SELFOPT_SIM_PASSWORD": "builder"}
    with simulator("williams-otto", "--lockstep", "1s", *flags, env=env) as endpoint:
        yield endpoint


async def client_of(endpoint, pki, login=("bob", "builder"), app="agent", policy="Basic256Sha256"):
    client = Client(endpoint, timeout=60, watchdog_intervall=60)
    client.application_uri = f"urn:test:{app}"
    await client.set_security(
        getattr(security_policies, f"SecurityPolicy{policy}"),
        pki / f"{app}.der",
        uacrypto.CertProperties(pki / f"{app}.key", "pem"),
        server_certificate=pki / "server.der",
    )
    if isinstance(login, tuple):
        client.set_user(login[0])
        client.set_password(login[1])
    elif login:
        await client.load_client_certificate(pki / f"{login}.der")
        await client.load_private_key(pki / f"{login}.key", extension="pem")
    return client


async def test_only_signed_and_encrypted_endpoints_are_offered(endpoint):
    offers = await Client(endpoint, timeout=60).connect_and_get_server_endpoints()
    assert [offer.SecurityMode for offer in offers] == [ua.MessageSecurityMode.SignAndEncrypt] * 3
    assert {offer.EndpointUrl for offer in offers} == {endpoint}


@pytest.mark.parametrize(
    ("policy", "login"),
    list(zip(POLICIES, [("bob", "builder"), ("alice", "wönder:land"), "engineer"], strict=True)),
)
async def test_each_policy_and_login_can_write(endpoint, pki, policy, login):
    async with await client_of(endpoint, pki, login, policy=policy) as client:
        node = client.get_node("ns=2;s=FeedB.SP")
        lower = await node.read_value() - 0.1
        await node.write_value(lower)
        assert await node.read_value() == lower


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"login": ("bob", "wönder:land")}, "BadUserAccessDenied"),
        ({"login": ("admin", "builder")}, "BadUserAccessDenied"),
        ({"login": ("nobody", "")}, "BadUserAccessDenied"),
        ({"login": "agent"}, "BadUserAccessDenied"),
        ({"login": None}, "BadIdentityTokenRejected"),
        ({"app": "stranger"}, "BadCertificateUntrusted"),
        ({"app": "stranger", "login": "engineer"}, "BadCertificateUntrusted"),
    ],
)
async def test_others_are_refused(endpoint, pki, changes, status):
    with pytest.raises(getattr(ua.uaerrors, status)):
        await (await client_of(endpoint, pki, **changes)).connect()
    assert "builder" not in endpoint.log()


async def test_the_application_uri_must_be_that_of_the_certificate(endpoint, pki):
    client = await client_of(endpoint, pki)
    client.application_uri = "urn:test:other"
    with pytest.raises(ua.uaerrors.BadCertificateUriInvalid):
        await client.connect()


async def test_the_discovery_channel_carries_no_session(endpoint):
    client = Client(endpoint, timeout=60)
    await client.connect_sessionless()
    try:
        await client.uaclient.create_session(ua.CreateSessionParameters(EndpointUrl=endpoint))
        login = ua.UserNameIdentityToken(PolicyId="username", UserName="bob", Password=b"builder")
        with pytest.raises(ua.uaerrors.BadSecurityPolicyRejected):
            await client.uaclient.activate_session(
                ua.ActivateSessionParameters(UserIdentityToken=login)
            )
    finally:
        await client.disconnect_sessionless()


async def test_the_operator_gets_in_once_trusted(endpoint, pki):
    files = {"server_certificate": pki / "server.der", "certificate": pki / "trusted" / "op.der"}
    flags = [f"--{key.replace('_', '-')}={path}" for key, path in files.items()]
    flags += [
        "--private-key",
        pki / "op.key",
        "--user",
        "alice",
        "--password-file",
        pki / "password",
    ]
    assert selfopt_json("status", "--endpoint", endpoint, *flags, package="selfopt_sim")["loops"]
    (pki / "trusted" / "engineer.der").write_bytes((pki / "engineer.der").read_bytes())
    async with open_console(
        Connection(endpoint, pki / "server.der", pki / "engineer.der")
    ) as console:
        assert await console.read(["Tripped"]) == {"Tripped": False}
    for connection, message in [
        (Connection(endpoint), "is secured"),
        (Connection(endpoint, pki / "stranger.der", pki / "agent.der"), "does not present"),
    ]:
        with pytest.raises(BadInput, match=message):
            async with open_console(connection):
                pass


def test_a_pair_is_private_kept_and_never_replaced(pki, tmp_path):
    made = load_identity(tmp_path / "own.pem", None, "urn:first", "localhost")
    assert stat.S_IMODE((tmp_path / "own.key").stat().st_mode) == 0o600
    again = load_identity(tmp_path / "own.pem", None, "urn:second", "localhost")
    assert (again.certificate, again.application_uri) == (made.certificate, "urn:first")
    for certificate, key, message in [
        (tmp_path / "own.pem", pki / "agent.key", "not the RSA key"),
        (tmp_path / "own.pem", tmp_path / "lost.key", "cannot be read"),
        (tmp_path / "own.pem", pki / "password", "unencrypted private key"),
        (pki / "password", pki / "agent.key", "not a certificate"),
    ]:
        with pytest.raises(BadInput, match=message):
            load_identity(certificate, key, "urn:first", "localhost")


def test_a_bad_users_file_does_not_show_its_secrets(pki):
    (pki / "bad").write_text("alice:one\nhunter2\n")
    with pytest.raises(BadInput, match="line 2: write name:password") as caught:
        load_users(pki / "bad")
    assert "hunter2" not in str(caught.value)


def test_the_network_needs_trust_or_a_login(pki):
    identity = load_identity(pki / "agent.der", None, "", "")
    require_protection("plant", Security(identity, [pki / "trusted"]))
    require_protection("plant", Security(identity, None, passwords={"bob": "builder"}))
    for security in (None, Security(identity, None)):
        with pytest.raises(BadInput, match="--allow-insecure"):
            require_protection("plant", security)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--host 0.0.0.0", "--allow-insecure"),
        ("--user bob", "need --certificate"),
        ("--certificate s.der", "either --trust"),
        ("--certificate s.der --trust-any-client --user bob", "needs a password"),
        ("--certificate s.der --trust lost.der", "cannot be read"),
        ("--certificate s.der --trust-any-client --policy Basic256", "did you mean"),
        ("--speed 2 --lockstep 1s", "not both"),
        ("--speed nan", "--speed"),
        ("--lockstep 6", "--lockstep: '6' is not a duration"),
        ("--watchdog 0s", "--watchdog: must be"),
        ("--option noise", "NAME=NUMBER"),
        ("--start cold", "choose from base, optimum"),
    ],
)
def test_serve_refuses_before_it_listens(flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SELFOPT_SIM_PASSWORD", raising=False)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(asyncio, "run", lambda _: pytest.fail("it would have served"))
    with pytest.raises(BadInput, match=message):
        build_app()(["serve", "williams-otto", *flags.split()], standalone_mode=False)
