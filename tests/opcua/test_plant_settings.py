import subprocess
import sys
import uuid

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from selfopt.errors import BadInput
from selfopt.host.node_ids import NodeName, format_node_id, parse_node_id
from selfopt.host.plant_settings import check_node_id, load_plant_settings

LOCAL = 'endpoint = "opc.tcp://127.0.0.1:4840"\nnamespace = "urn:a"\n'
# Reserved for documentation. These tests only load settings; they connect to nothing.
REMOTE = 'endpoint = "opc.tcp://dcs.example:4840"\nnamespace = "urn:a"\n'
NONE = 'security = "none"\n'
KEYS = 'security = "Basic256Sha256"\ncertificate = "c.der"\nprivate_key = "c.key"\n'
SECURE = KEYS + 'server_certificate = "s.der"\n'
LOGIN = 'username = "agent"\npassword_env = "PASSWORD"\n'


@pytest.fixture
def load(tmp_path):
    def load_table(table):
        (tmp_path / "agent.toml").write_text(f"format = 1\n[plant]\n{table}\n[cycle]\n")
        return load_plant_settings(tmp_path / "agent.toml")

    return load_table


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (LOCAL, "plant.security: is missing"),
        (REMOTE + NONE, "allow_insecure = true"),
        (LOCAL + NONE + 'backup_endpoint = "opc.tcp://dcs.example"', "allow_insecure = true"),
        (LOCAL.replace("127.0.0.1", "127.0.0.1.example") + NONE, "allow_insecure = true"),
        (LOCAL + NONE + 'backup_endpoint = "opc.tcp://127.0.0.1"', "same as endpoint"),
        (LOCAL + 'security = "Basic128Rsa15"', "broken"),
        (LOCAL + 'security = "Basic256Sha256"', "needs certificate and private_key"),
        (LOCAL + KEYS, "needs server_certificate or trust_folder"),
        (LOCAL + SECURE + 'trust_folder = "t"', "not both"),
        (LOCAL + NONE + 'server_certificate = "s.der"', "uses no server_certificate"),
        (LOCAL + NONE + 'username = "agent"', "needs password_file or password_env"),
        (LOCAL + NONE + 'password_file = "p"', "needs username"),
        (LOCAL + SECURE + 'user_certificate = "u.der"', "needs user_private_key"),
        (REMOTE + NONE + LOGIN + "allow_insecure = true", "only on an encrypted channel"),
        (REMOTE + SECURE + LOGIN + 'security_mode = "Sign"', "only on an encrypted channel"),
        (LOCAL.replace("opc.tcp", "http") + NONE, "not an OPC UA address"),
        (LOCAL.replace("4840", "99999") + NONE, "not an OPC UA address"),
        (LOCAL.replace("127.0.0.1", "") + NONE, "not an OPC UA address"),
        (LOCAL + NONE + "timeout = 4", "not a duration"),
        (LOCAL + NONE + "min_service_level = 256", "plant.min_service_level"),
        (LOCAL + NONE + 'time_out = "1s"', "did you mean 'timeout'"),
    ],
)
def test_an_unsound_table_is_refused_with_the_remedy(load, table, words):
    with pytest.raises(BadInput, match=r"agent\.toml") as refusal:
        load(table)
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    "table",
    [
        LOCAL + NONE + 'username = "agent"\npassword = "hunter2!"',
        LOCAL + NONE + 'username = "agent"\npassword_env = "hunter2!"',
        LOCAL + SECURE + 'private_key_password = "hunter2!"',
        LOCAL.replace("//", "//agent:hunter2!@") + NONE,
    ],
)
def test_a_misplaced_secret_is_refused_and_not_repeated(load, table):
    with pytest.raises(BadInput, match=r"password_file|password_env") as refusal:
        load(table)
    assert "hunter2" not in str(refusal.value)


def test_sound_tables_load(load, tmp_path):
    assert load(REMOTE + NONE + "allow_insecure = true").timeout == 4
    assert load(LOCAL + NONE + LOGIN).username == "agent"
    assert load(LOCAL + NONE + 'backup_endpoint = "opc.tcp://[::1]/ua"').endpoints == (
        "opc.tcp://127.0.0.1:4840",
        "opc.tcp://[::1]:4840/ua",
    )
    secure = load(REMOTE + SECURE.replace("Basic256Sha256", "Aes256_Sha256_RsaPss") + LOGIN)
    assert (secure.security, secure.private_key) == ("Aes256Sha256RsaPss", tmp_path / "c.key")


def test_spellings_of_one_node_are_equal(load):
    canonical = load(LOCAL + NONE).canonical
    guid = uuid.UUID(int=2**100 + 171)
    assert canonical("s=a") == canonical("nsu=urn:a;s=a")
    assert canonical("i=7") == canonical("i=007")
    assert canonical(f"g={guid}") == canonical(f"g={str(guid).upper()}")
    others = ("s=7", "i=7", "b=Nw==", "s=7 ", "nsu=urn:b;s=7")
    assert len(set(map(canonical, others))) == len(others)


@pytest.mark.parametrize(
    "text",
    ["", "TI101", "s=", "i=-1", "i=4294967296", "g=1", "b=*", "nsu=;s=a", "nsu=urn:a", "x=1"],
)
def test_bad_node_ids_are_refused(text):
    with pytest.raises(ValueError, match=r"not a node id|no URI"):
        check_node_id(text)


def test_a_namespace_index_is_refused_with_the_reason():
    with pytest.raises(ValueError, match="other tags after the server restarts"):
        check_node_id("ns=2;s=TI101")


@settings(derandomize=True, deadline=None)
@given(
    st.text("a:/;%3B25", min_size=1),
    st.text("s=; ü", min_size=1) | st.integers(0, 2**32 - 1) | st.uuids() | st.binary(min_size=1),
)
def test_what_browse_prints_names_the_same_node(namespace, identifier):
    node = NodeName(namespace, identifier)
    assert parse_node_id(format_node_id(node, "a"), "a") == node


def test_settings_and_certificates_load_without_the_client_library():
    script = "import sys, selfopt.runtime.opcua.security; sys.exit('asyncua' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
