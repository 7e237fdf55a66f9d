"""selfopt browse and selfopt certificate, against the simulator."""

import json
import stat
from datetime import UTC, datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from typer.testing import CliRunner

from selfopt.cli.main import build_app
from selfopt.errors import BadInput, SelfoptError
from tests.support.commands import selfopt_json
from tests.support.simulator import simulator


def run(*arguments):
    """In this process, which saves seconds each time."""
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)


def run_json(*arguments):
    return json.loads(run(*arguments, "--json").stdout)


@pytest.fixture(scope="module")
def open_server():
    with simulator("williams-otto") as endpoint:
        yield endpoint


def test_browse_finds_nodes_by_part_or_pattern(open_server):
    (found,) = run_json("browse", open_server, "temperature.remotesp")["nodes"]
    assert found["node"] == "nsu=urn:selfopt:sim;s=ReactorTemperature.RemoteSP"
    assert (found["type"], found["writable"], found["quality"]) == ("Double", True, "Good")
    assert found["unit"] == "°C"
    names = [
        row["path"].rpartition("/")[2] for row in run_json("browse", open_server, "*.sp")["nodes"]
    ]
    assert names == ["FeedB.SP", "ReactorTemperature.SP"]
    table = run("browse", open_server, "Agent.").stdout
    assert "s=Agent.Heartbeat" in table and "UInt32" in table and "FeedB" not in table


def test_browse_is_bounded_and_says_so(open_server):
    everything = run_json("browse", open_server)
    count = len(everything["nodes"])
    assert everything["complete"] and run_json("browse", open_server, "--limit", count)["complete"]
    few = run_json("browse", open_server, "--limit", 3)
    assert (len(few["nodes"]), few["complete"]) == (3, False)
    assert "There are more" in run("browse", open_server, "--max-nodes", 5).stderr
    objects = run_json("browse", open_server, "--under", "i=85")
    assert len(objects["nodes"]) == count


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["opc.tcp://me:hunter2@127.0.0.1"], "must not hold a user name"),
        (["http://127.0.0.1"], "not an OPC UA address"),
        (["absent.toml"], "cannot be read"),
        ([None, "--under", "s=absent"], "Its namespaces are"),
        ([None, "--under", "ns=2;s=Loops"], "namespace index"),
    ],
)
def test_browse_refuses_bad_input(open_server, arguments, words):
    with pytest.raises(BadInput, match=words) as refusal:
        run("browse", *(argument or open_server for argument in arguments))
    assert "hunter2" not in str(refusal.value)


def test_browse_needs_consent_beyond_loopback(open_server, monkeypatch):
    monkeypatch.setattr("selfopt.host.plant_settings.is_loopback", lambda endpoint: False)
    with pytest.raises(BadInput, match="--allow-insecure"):
        run("browse", open_server)
    assert run_json("browse", open_server, "--allow-insecure")["nodes"]


def test_the_certificate_is_private_and_never_overwritten(tmp_path):
    made = run_json("certificate", tmp_path, "--host", "apc1", "--host", "127.0.0.1", "--days", 10)
    certificate = x509.load_der_x509_certificate((tmp_path / "client.der").read_bytes())
    assert made["sha256"] == certificate.fingerprint(hashes.SHA256()).hex().upper()
    assert (made["application_uri"], made["hosts"]) == ("urn:apc1:selfopt", "apc1, 127.0.0.1")
    assert (certificate.not_valid_after_utc - datetime.now(UTC)).days == 9
    key = tmp_path / "client.key"
    assert stat.S_IMODE(key.stat().st_mode) == 0o600

    (tmp_path / "client.der").unlink()
    before = key.read_bytes()
    with pytest.raises(BadInput, match="never overwritten"):
        run("certificate", tmp_path)
    assert key.read_bytes() == before and list(tmp_path.iterdir()) == [key]


@pytest.mark.parametrize(
    "arguments", [["--uri", "no uri"], ["--host", "a b"], ["--pin", "p"], ["--server", "x"]]
)
def test_certificate_refuses_bad_input(tmp_path, arguments):
    with pytest.raises(BadInput):
        run("certificate", tmp_path, *arguments)
    assert not list(tmp_path.iterdir())


def test_a_server_without_security_has_nothing_to_pin(open_server):
    with pytest.raises(SelfoptError, match="has no certificate"):
        run("certificate", "--server", open_server)


def test_from_no_certificate_to_a_secured_browse(tmp_path):
    own = selfopt_json("certificate", cwd=tmp_path)
    original, pin = tmp_path / "sim.der", tmp_path / "pki/server.der"
    options = ("--certificate", original, "--trust", tmp_path / own["certificate"])
    with simulator("williams-otto", *options) as endpoint:
        certificate = x509.load_der_x509_certificate(original.read_bytes())
        shown = run_json("certificate", "--server", endpoint)
        assert shown["sha256"] == certificate.fingerprint(hashes.SHA256()).hex().upper()

        pinning = ("certificate", "--server", endpoint, "--pin", pin)
        for extra, words in [
            ((), "needs --fingerprint"),
            (("--fingerprint", shown["sha256"][:8]), "give them all"),
            (("--fingerprint", own["sha256"]), "presents another certificate"),
        ]:
            with pytest.raises(SelfoptError, match=words):
                run(*pinning, *extra)
        assert not pin.exists()
        run(*pinning, "--fingerprint", certificate.fingerprint(hashes.SHA1()).hex(":"))
        assert pin.read_bytes() == original.read_bytes()
        with pytest.raises(BadInput, match="never overwritten"):
            run(*pinning, "--fingerprint", shown["sha256"])

        (tmp_path / "agent.toml").write_text(
            f'[plant]\nendpoint = "{endpoint}"\nnamespace = "urn:selfopt:sim"\ntimeout = "30s"\n'
            'security = "Aes256Sha256RsaPss"\nserver_certificate = "pki/server.der"\n'
            'certificate = "pki/client.der"\nprivate_key = "pki/client.key"\n'
        )
        found = selfopt_json("browse", tmp_path / "agent.toml", "Heartbeat")
    assert [row["node"] for row in found["nodes"]] == [
        "s=Agent.Heartbeat",
        "s=Agent.StandbyHeartbeat",
    ]
