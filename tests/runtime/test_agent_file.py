import codecs
import json

import pytest

from selfopt.errors import BadInput
from selfopt.host.setup import load_setup
from tests.support.mock_dcs import write_agent_file

ENDPOINT = "opc.tcp://127.0.0.1:1"


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"u": {"max_rat": "1/s"}}, "setpoints.u: unknown key 'max_rat': did you mean 'max_rate'"),
        ({"u": {"max_rate": 0.5}}, "0.5 is not a rate"),
        ({"u": {"limits": [10, 0]}}, "low below high"),
        ({"u": {"limits": [0, "10"]}}, r"setpoints.u.limits\[1\]"),
        ({"u": {"node": "s=enable"}}, "handshake.enable name the same node"),
        ({"u": {"node": "nsu=urn:example:dcs;s=heartbeat"}}, "name the same node"),
        ({"y": {"node": "TI101"}}, "measurements.y.node"),
        ({"y": {"flat_after": "1min", "updates_every": "6min"}}, "always fails"),
        ({"cycle": {"period": "1"}}, "cycle.period: '1' is not a duration"),
        ({"cycle": {"period": "0s"}}, "longer than zero"),
        ({"control": {"mode": "Active"}}, "'advisory' or 'active'"),
        ({"control": {"design": "other.json"}}, "selfopt design"),
        ({"control": {"method": "isope"}}, "isope: is missing"),
        ({"handshake": {"watch": "1ms"}}, "could miss another agent"),
    ],
)
def test_bad_input_names_the_file_and_the_key(tmp_path, tables, words):
    with pytest.raises(BadInput, match=rf"agent\.toml: .*{words}"):
        load_setup(write_agent_file(tmp_path, ENDPOINT, **tables))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"measurements": ["z"]}, "measurements: the design .* needs z"),
        ({"inputs": ["v"]}, "setpoints: the design .* needs v"),
        ({"H": [[1, 2]]}, "H: expected 1 × 1 .* found 1 × 2"),
        ({"H": [[0]]}, "not independent"),
        ({"H": [[float("nan")]]}, "finite"),
        ({"kc": [-0.2]}, "greater than 0"),
        ({"Juu": [[-1]]}, "positive definite"),
        ({"format": 2}, "upgrade selfopt"),
    ],
)
def test_a_design_that_is_unsound_or_does_not_fit(tmp_path, keys, words):
    path, design = write_agent_file(tmp_path, ENDPOINT), tmp_path / "design.json"
    design.write_text(json.dumps(json.loads(design.read_text()) | keys))
    with pytest.raises(BadInput, match=words):
        load_setup(path)


def test_a_fallback_that_needs_an_unlisted_measurement_is_left_out(tmp_path):
    path, file = write_agent_file(tmp_path, ENDPOINT), tmp_path / "design.json"
    design = json.loads(file.read_text())
    file.write_text(json.dumps(design | {"fallbacks": [design | {"measurements": ["z"]}]}))
    assert "no measurement z" in load_setup(path).warnings[0]


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [(codecs.BOM_UTF8, "utf-8"), (b"", "utf-16"), (b"", "utf-16-be"), (b"", "cp1252")],
)
def test_files_as_windows_editors_save_them(tmp_path, mark, encoding):
    path = write_agent_file(tmp_path, ENDPOINT, y={"node": "s=T"})
    path.write_text(path.read_text().replace("s=T", "s=T°C"))
    plain = load_setup(path)
    for file in (path, tmp_path / "design.json"):
        file.write_bytes(mark + file.read_text().replace("\n", "\r\n").encode(encoding))
    saved = load_setup(path)
    assert (saved.file, saved.design) == (plain.file, plain.design)


def test_limits_of_size_and_tag_count(tmp_path):
    path = write_agent_file(tmp_path, ENDPOINT)
    text = path.read_text()
    path.write_text(text + "".join(f'[measurements.m{n}]\nnode="i={n}"\n' for n in range(5000)))
    with pytest.raises(BadInput, match="past the limit of 5000"):
        load_setup(path)
    path.write_text(text + "#" * 4_000_000)
    with pytest.raises(BadInput, match="limit of 4 MB"):
        load_setup(path)


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("agent.toml", "format = ", "format =\u00a0", "NO-BREAK SPACE"),
        ("agent.toml", '"soc"', "“soc”", "LEFT DOUBLE QUOTATION MARK"),
        ("design.json", '"kc"', "“kc”", "LEFT DOUBLE QUOTATION MARK"),
        ("agent.toml", "journal.db", r"a\u0000b", "journal.path"),
        ("agent.toml", "design.json", "d" * 300, "cannot be read"),
    ],
)
def test_text_that_looks_right_and_is_not(tmp_path, name, old, new, words):
    path, file = write_agent_file(tmp_path, ENDPOINT), tmp_path / name
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(BadInput, match=words):
        load_setup(path)


def test_a_design_from_a_tool_that_writes_every_number_with_a_point(tmp_path):
    path, design = write_agent_file(tmp_path, ENDPOINT), tmp_path / "design.json"
    plain = load_setup(path)
    design.write_text(json.dumps(json.loads(design.read_text()) | {"format": 1.0}))
    assert load_setup(path).design_hash == plain.design_hash
