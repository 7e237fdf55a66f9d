"""Bits, mode codes, limit bits, arrays, structures and scales (cases 17, 18, 19 and 29)."""

import struct
import tomllib

import pytest
from asyncua import ua
from asyncua.common.structures104 import new_struct, new_struct_field
from hypothesis import given, settings
from hypothesis import strategies as st

from selfopt.cli.commands.browse import _row
from selfopt.control.number_types import raw_for, scaled_representable
from selfopt.control.tags import Tag as TagSpec
from selfopt.control.tags import parse_tag
from selfopt.errors import BadInput
from selfopt.host.setup import load_setup
from selfopt.replay.journal import replay_journal
from selfopt.runtime.check import check
from selfopt.runtime.opcua.browse import find_variables
from tests.support.mock_dcs import MockDcs, running_agent, write_agent_file
from tests.support.mock_server import Tag
from tests.support.plc import INDEX, plc

LOW, HIGH, CONSTANT = 0x500, 0x600, 0x700


@pytest.fixture
async def dcs():
    async with MockDcs() as mock:
        yield mock


async def checked(folder, server, **tables):
    return await check(load_setup(write_agent_file(folder, server.endpoint, **tables)))


async def test_17_a_status_word_is_no_flag(dcs, tmp_path):
    dcs.tags["enable"] = Tag(0x0100, "UInt16")
    async with running_agent(tmp_path, dcs.endpoint) as agent:
        await agent.reaches("tracking", "neither 0 nor 1")
        await agent.cycles(3)
    assert not dcs.written("u") and not dcs.written("active")
    (fault,) = (await checked(tmp_path, dcs)).faults
    assert "handshake.enable" in fault and "bit = N" in fault


async def test_17_a_named_bit_is_read(dcs, tmp_path):
    dcs.tags["word"] = Tag(0x0100, "Int16")
    enable = {"enable": {"node": "s=word", "bit": 15}}
    async with running_agent(tmp_path, dcs.endpoint, handshake=enable) as agent:
        await agent.reaches("tracking", "not enabled")
        dcs.tags["word"].value = -0x7F00
        await agent.moves(1)
    assert replay_journal(agent.status.setup, tmp_path / "journal.db").differing == 0


@pytest.mark.parametrize("at_first", [0, 0x0100])
async def test_17_a_word_that_others_share_is_never_written(dcs, tmp_path, at_first):
    dcs.tags["active"] = word = Tag(at_first, "UInt16", writable=True)
    async with running_agent(tmp_path, dcs.endpoint, control={"shed_after": "100ms"}) as agent:
        await agent.cycles(1)
        word.value |= 0x0100
        expected = word.value
        await agent.reaches("shed", "neither 0 nor 1")
        beats = len(dcs.written("heartbeat"))
        await agent.cycles(2)
        assert len(dcs.written("heartbeat")) == beats  # so the DCS's watchdog sheds
    assert word.value == expected


@pytest.mark.parametrize(
    ("kind", "manual", "remote", "listed"),
    [("Int32", 16, 2, [1, 2]), ("String", "MAN", "Rcas  ", ["RCAS", "ROUT"])],
)
async def test_18_a_mode_as_a_code_or_text(dcs, tmp_path, kind, manual, remote, listed):
    dcs.tags["mode"] = Tag(manual, kind)
    assert "is = [" in (await checked(tmp_path, dcs, u={"remote": "s=mode"})).faults[0]
    loop = {"remote": {"node": "s=mode", "is": listed}}
    async with running_agent(tmp_path, dcs.endpoint, u=loop) as agent:
        await agent.reaches("tracking", "in local")
        assert not dcs.written("u")
        dcs.tags["mode"].value = remote
        await agent.moves(1)


@pytest.mark.parametrize(
    ("status", "keys", "bad"),
    [
        *((status, {}, True) for status in (LOW, HIGH, CONSTANT)),
        *((status, {}, False) for status in (0x400, 0xC0)),
        (HIGH, {"accept_pinned": True}, False),
        (ua.StatusCodes.Uncertain | HIGH, {"accept_pinned": True}, True),
    ],
)
async def test_19_limit_bits(dcs, tmp_path, status, keys, bad):
    dcs.tags["y"].status = status
    dcs.tags["u"].status, dcs.tags["enable"].status = HIGH, CONSTANT  # normal for these
    faults = (await checked(tmp_path, dcs, y=keys)).faults
    assert [("measurements.y" in fault and "Limit" in fault) for fault in faults] == [True] * bad


@pytest.mark.parametrize(
    ("status", "scale", "backs_off"),
    [(HIGH, 1, True), (LOW, 1, False), (HIGH, -1, False), (LOW, -1, True)],
)
async def test_19_a_guard_takes_a_sensor_pinned_on_its_side_as_past(
    dcs, tmp_path, status, scale, backs_off
):
    dcs.tags["y"].status = status
    guards = {"hot": {"measurement": "y", "above": 50, "decrease": ["u"]}}
    async with running_agent(tmp_path, dcs.endpoint, y={"scale": scale}, guards=guards) as agent:
        await agent.cycles(4)
    assert (dcs.tags["u"].value < 5.0, bool(dcs.written("u"))) == (backs_off, backs_off)


async def test_29_an_element_and_a_scaled_count(dcs, tmp_path):
    dcs.scanning = False
    dcs.tags |= {"ys": Tag([0, 0, 30], "Int16"), "u": Tag(200, "Int16", writable=True)}
    y = {"node": "s=ys", "index": 2, "scale": 0.1, "offset": 1}
    u = {"scale": 0.01, "offset": 3, "limits": [0, 5.3]}
    async with running_agent(tmp_path, dcs.endpoint, y=y, u=u) as agent:
        await agent.until(lambda: dcs.tags["u"].value >= 229)
        await agent.cycles(3)
        assert agent.status.decision.mode == "active"
        assert agent.status.decision.values == {"y": 4.0}
    moves = [move.value for move in agent.journalled_moves()]
    assert moves == [count * 0.01 + 3 for count in dcs.written("u")] and max(moves) <= 5.3
    assert replay_journal(agent.status.setup, tmp_path / "journal.db").differing == 0


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.sampled_from(["Int16", "Int32", "Float", "Double"]),
    st.sampled_from([0.01, 0.1, -0.3, 7.0, 100 / 27648]),
    st.sampled_from([0.0, -273.15, 4.0]),
    st.lists(st.floats(-100, 100).map(lambda x: round(x, 2)), min_size=3, max_size=3),
)
def test_a_scaled_write_stays_in_its_limits_and_reads_back(kind, scale, offset, numbers):
    low, goal, high = sorted(numbers)
    tag = TagSpec(node="s=u", scale=scale, offset=offset)
    value = scaled_representable(goal, low, high, kind, tag)
    if value is None:
        assert kind == "Int16" or high - low < abs(scale) + 1e-9
        return
    raw = raw_for(value, kind, tag)
    stored = struct.unpack("f", struct.pack("f", raw))[0] if kind == "Float" else raw
    assert low <= value <= high and tag.number(stored) == pytest.approx(value, abs=1e-12)
    assert kind == "Int16" or abs(value - goal) <= abs(scale) + 1e-9


async def test_29_a_field_of_a_structure_and_what_browse_says_of_it(tmp_path):
    kinds = ua.VariantType
    async with plc() as server:
        limits = [new_struct_field(name, kinds.Float) for name in ("Low", "High")]
        inner, _ = await new_struct(server.server, INDEX, "Limits", limits)
        fields = [
            new_struct_field("Name", kinds.String),
            new_struct_field("Trend", kinds.Int16, array=True),
            new_struct_field("Limits", inner),
            new_struct_field("PV", kinds.Double),
        ]
        outer, (encoding, *_) = await new_struct(server.server, INDEX, "Analog", fields)
        body = struct.pack("<i2si2h2fd", 2, b"TI", 2, 7, 8, 1.5, 2.5, 6.25)
        value = ua.Variant(ua.ExtensionObject(encoding.nodeid, body), kinds.ExtensionObject)
        await server.add("TI", value, datatype=outer.nodeid)

        plant = load_setup(write_agent_file(tmp_path, server.endpoint)).file.plant
        (match,) = (await find_variables(plant, "TI*", None, 10, 1000)).matches
        named = {}
        for part in _row("s=TI", match)["parts"][1:]:
            y = tomllib.loads(f"y = {part['tag']}")["y"]
            (tag,) = (t for t in (await checked(tmp_path, server, y=y)).tags if "TI" in t.node)
            named[y["field"], y.get("index")] = tag.value
        assert named == {
            ("Trend", 0): 7,
            ("Trend", 1): 8,
            ("Limits.Low", None): 1.5,
            ("Limits.High", None): 2.5,
            ("PV", None): 6.25,
        }
        for y, words in [({}, 'field = "NAME"'), ({"field": "Pv"}, "no field 'Pv'")]:
            assert words in (await checked(tmp_path, server, y=y | {"node": "s=TI"})).faults[0]

        async with running_agent(
            tmp_path, server.endpoint, y={"node": "s=TI", "field": "PV"}
        ) as run:
            await run.moves(1)
            longer = ua.ExtensionObject(encoding.nodeid, body + bytes(4))
            await server.node("TI").write_value(ua.Variant(longer, kinds.ExtensionObject))
            await run.reaches("holding", "BadTypeMismatch")


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"y": {"node": "s=ys", "index": 3}}, "no such element"),
        ({"y": {"index": 0}}, "is no array"),
        ({"y": {"field": "PV"}}, "has no fields"),
        ({"handshake": {"enable": {"node": "s=scan", "bit": 32}}}, "has no bit 32"),
        ({"u": {"remote": {"node": "s=scan", "is": ["RCAS"]}}}, "must list numbers"),
    ],
)
async def test_check_says_which_part_does_not_fit(dcs, tmp_path, tables, words):
    dcs.tags["ys"] = Tag([1.0, 2.0, 3.0])
    assert words in (await checked(tmp_path, dcs, **tables)).faults[0]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"handshake": {"active": {"node": "s=w", "bit": 0}}}, "active: .*never writes a part"),
        ({"handshake": {"enable": {"node": "s=active", "bit": 1}}}, "name the same node"),
        ({"handshake": {"heartbeat": {"node": "s=h", "scale": 2}}}, "takes no scale"),
        ({"handshake": {"enable": {"node": "s=w", "bitt": 1}}}, "did you mean 'bit'"),
        ({"handshake": {"enable": {"node": "s=w", "is": []}}}, "handshake.enable.is"),
        ({"handshake": {"enable": {"bit": 1}}}, "handshake.enable.node: is missing"),
        ({"handshake": {"enable": {"node": "ns=2;s=w", "bit": 1}}}, "namespace index"),
        ({"u": {"node": {"node": "s=u", "index": 1}}}, "never writes a part"),
        ({"u": {"scale": 0}}, "setpoints.u.scale: must not be zero"),
        ({"y": {"index": -1}}, "measurements.y.index"),
    ],
)
def test_a_tag_that_cannot_work_is_refused(tmp_path, tables, words):
    with pytest.raises(BadInput, match=words):
        load_setup(write_agent_file(tmp_path, "opc.tcp://127.0.0.1:1", **tables))


def test_a_tags_text_gives_the_tag_back():
    tag = TagSpec.model_validate({"node": 's=bit=1;"x"', "field": 'a;"b', "is": ["Ü;", 2]})
    assert parse_tag(tag.text) == tag


@pytest.mark.parametrize(
    ("key", "flag", "good", "bad", "words"),
    [
        ("quality", {"node": "s=flag", "is": [192]}, 192, 24, "quality tag says bad"),
        ("in_service", "s=flag", 1, 0, "out of service"),
        ("in_service", "s=flag", 1, 2, "in_service tag is bad"),
    ],
)
async def test_a_measurements_own_flags(dcs, tmp_path, key, flag, good, bad, words):
    dcs.tags["flag"] = Tag(good, "Int16")
    async with running_agent(tmp_path, dcs.endpoint, y={key: flag}) as agent:
        await agent.moves(1)
        dcs.tags["flag"].value = bad
        await agent.reaches("holding", words)
        dcs.tags["flag"].value = good
        await agent.moves(1)
