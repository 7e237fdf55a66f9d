"""Reading and writing through the link, against a mock on loopback."""

import asyncio
import itertools
import logging
import math
import struct
import time
import uuid
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime

import numpy as np
import pytest
from asyncua import ua
from asyncua.common.utils import ServiceError

from selfopt.errors import BadInput
from selfopt.host.link import LinkError, NodeInfo, Result
from selfopt.runtime.opcua.link import OpcUaLink
from tests.support.commands import free_port
from tests.support.mock_server import MockServer, Tag
from tests.support.relay import Relay
from tests.support.waiting import until


@pytest.fixture
async def plant():
    tags = {"y": Tag(1.5), "u": Tag(2.0, writable=True), "v": Tag(3.0, writable=True)}
    async with MockServer(tags) as mock:
        yield mock


@pytest.fixture
async def relay(plant):
    async with Relay(plant.port) as forwarder:
        yield forwarder


@asynccontextmanager
async def linked(plant, reads=("s=y",), writes=("s=u", "s=v"), **keys):
    link = await OpcUaLink.connect(plant.settings(**keys), reads, writes)
    try:
        yield link
    finally:
        await link.close()


async def test_identifiers_of_every_kind_are_opaque(plant):
    guid = uuid.UUID(int=7)
    identifiers = {
        's="DB1"."Temp"': '"DB1"."Temp"',
        "s=|var|PLC.App;x=1": "|var|PLC.App;x=1",
        "s=0:FIC-101/PID1/SP.CV ": "0:FIC-101/PID1/SP.CV ",
        "nsu=urn:example:dcs;s=Kühler": "Kühler",
        "i=70000": 70000,
        f"g={guid}": guid,
        "b=AAEC": bytes([0, 1, 2]),
    }
    plant.tags |= {key: Tag(float(n)) for n, key in enumerate(identifiers.values())}
    async with linked(plant, identifiers, ()) as link:
        readings = await link.read()
    assert [readings[text].value for text in identifiers] == list(range(7))


async def test_every_fault_of_the_nodes_is_described_at_once(plant):
    plant.tags |= {
        "text": Tag("high", "String"),
        "array": Tag([1.0, 2.0]),
        "secret": Tag(1.0, readable=False),
        "untyped": Tag(None, declared=ua.ObjectIds.BaseDataType),
    }
    expected = {
        "s=text": "String, not a number",
        "s=array": "array",
        "s=secret": "may not read",
        "s=untyped": "no type",
        "s=absent": "no such node",
        "nsu=urn:example:dsc;s=y": "did you mean 'urn:example:dcs'",
        "nsu=http://opcfoundation.org/UA/;i=85": "not a variable",
    }
    async with linked(plant, ["s=y", *expected], ["s=u", "s=absent"]) as link:
        readings = await link.read()
        assert (await link.write({"s=absent": 1}))["s=absent"].result is Result.REFUSED
    assert link.nodes["s=y"] == NodeInfo("Double", writable=False)
    assert link.nodes["s=u"] == NodeInfo("Double", writable=True)
    for text, words in expected.items():
        assert words in link.nodes[text].problem
        if text != "s=secret":
            assert math.isnan(readings[text].value) and readings[text].fault
    assert not plant.stray_writes


async def test_derived_and_abstract_types_resolve_to_the_built_in_one(plant):
    plant.tags |= {
        "duration": Tag(None, declared=ua.ObjectIds.Duration),
        "enumeration": Tag(None, declared=ua.ObjectIds.ServerState),
        "number": Tag(4, "UInt16", declared=ua.ObjectIds.Number),
    }
    async with linked(plant, ["s=duration", "s=enumeration", "s=number"], ()) as link:
        assert [node.data_type for node in link.nodes.values()] == ["Double", "Int32", "UInt16"]


@pytest.mark.parametrize(
    ("status", "keys", "fault"),
    [
        ("UncertainLastUsableValue", {}, "UncertainLastUsableValue"),
        ("BadSensorFailure", {}, "BadSensorFailure"),
        (ua.StatusCodes.BadSensorFailure | 0x0500, {}, "BadSensorFailure"),
        (0x0400, {}, ""),
        (0x8FFE0000, {}, "Bad"),
        ("GoodLocalOverride", {}, "GoodLocalOverride"),
        ("GoodLocalOverride", {"accept_local_override": True}, ""),
    ],
)
async def test_a_status_is_never_hidden(plant, status, keys, fault):
    plant.tags["y"].status = status
    async with linked(plant, **keys) as link:
        assert (await link.read())["s=y"].fault == fault


async def test_integers_stay_exact_and_timestamps_are_passed_on(plant):
    stamp = datetime(2000, 1, 1, tzinfo=UTC)
    plant.tags |= {"count": Tag(2**63 + 1, "UInt64", stamp=stamp), "flag": Tag(True, "Boolean")}
    async with linked(plant, ["s=count", "s=flag"]) as link:
        readings = await link.read()
    assert readings["s=count"] == (2**63 + 1, "", 946684800.0)
    assert readings["s=flag"] == (1, "", None) and type(readings["s=flag"].value) is int


@pytest.mark.parametrize(
    ("data_type", "fitting", "unfitting"),
    [
        ("Boolean", [0, 1.0, True], [2, -1, 0.5]),
        ("SByte", [-128, 127], [-129, 128]),
        ("Byte", [0, 255.0], [-1, 256]),
        ("Int16", [-32768, 32767], [32768, 1.5]),
        ("UInt16", [65535], [65536]),
        ("Int32", [np.int64(-(2**31))], [2**31]),
        ("UInt32", [2**32 - 1], [2**32]),
        ("Int64", [2**63 - 1], [2.0**63]),
        ("UInt64", [2**64 - 1], [2**64]),
        ("Float", [np.float32(0.1), 3], [1e39]),
        ("Double", [np.float64(0.1), 1e300], []),
    ],
)
async def test_only_values_that_fit_the_type_are_sent(plant, data_type, fitting, unfitting):
    plant.tags["u"] = Tag(0, data_type, writable=True)
    plant.refuses_timestamps = True
    async with linked(plant) as link:
        for value in fitting:
            assert (await link.write({"s=u": value}))["s=u"].result is Result.GOOD
        for value in (*unfitting, math.nan, math.inf, -math.inf):
            assert (await link.write({"s=u": value}))["s=u"].result is Result.REFUSED
    assert plant.written("u") == fitting


async def test_a_write_carries_the_value_and_nothing_else(plant, relay):
    async with linked(plant, endpoint=relay.endpoint) as link:
        relay.recording = True
        await link.write({"s=u": 7.25})
    value_only, double = 0x01, 11  # the encoding masks of OPC 10000-6, 5.2.2.16 and 5.2.2.17
    assert struct.pack("<BBd", value_only, double, 7.25) in relay.traffic


async def test_only_configured_nodes_can_be_written(plant):
    async with linked(plant, ["s=v"], ["s=u"]) as link:
        outcomes = await link.write({"s=v": 1.0, "s=u": 5.0, "s=y": 1.0})
        assert await link.write({}) == {}
    assert {text for text, (result, _) in outcomes.items() if result is Result.GOOD} == {"s=u"}
    assert [write.name for write in plant.writes] == ["u"]
    assert plant.write_sizes == [1]


@pytest.mark.parametrize(
    ("status", "result"),
    [
        ("BadOutOfRange", Result.REFUSED),
        ("GoodClamped", Result.GOOD),
        ("BadTimeout", Result.UNKNOWN),
        ("Uncertain", Result.UNKNOWN),
    ],
)
async def test_each_write_has_its_own_outcome(plant, status, result):
    plant.tags["u"].write_status = status
    async with linked(plant) as link:
        outcomes = await link.write({"s=u": 1.0, "s=v": 1.0})
    assert outcomes == {"s=u": (result, status), "s=v": (Result.GOOD, "")}


@pytest.mark.parametrize("mishap", ["silence", "cut", "fault"])
async def test_an_unanswered_write_is_unknown_and_ends_the_link(plant, relay, mishap):
    def strike(items):
        if mishap == "fault":
            raise ServiceError(ua.StatusCodes.BadInternalError)
        relay.swallow_replies = True
        if mishap == "cut":
            relay.cut()

    plant.stated_limit = 1
    async with linked(plant, endpoint=relay.endpoint, timeout="2s") as link:
        plant.after_write = strike
        outcomes = await link.write({"s=u": 7.0, "s=v": 8.0})
        assert [outcome.result for outcome in outcomes.values()] == ["unknown", "refused"]
        relay.heal()
        assert (await link.write({"s=v": 8.0}))["s=v"].result is Result.REFUSED
        with pytest.raises(LinkError, match="outcome of a write is unknown"):
            await link.read()
    assert [(write.name, write.value) for write in plant.writes] == [("u", 7.0)]


async def test_an_answer_in_the_instant_of_the_deadline_is_no_crash(plant):
    async with linked(plant, timeout="2s") as link:
        plant.before_read = lambda items: time.sleep(2.05)  # stalls the client's loop too
        with suppress(LinkError):
            assert (await link.read())["s=y"].value == 1.5


async def test_one_deadline_covers_all_batches_of_a_read(plant, relay):
    async with linked(
        plant, endpoint=relay.endpoint, timeout="2s", max_nodes_per_request=1
    ) as link:
        relay.reply_delay = 0.5
        with pytest.raises(LinkError, match="no answer within 2s"):
            await link.read()


async def test_a_cancelled_write_ends_the_link(plant, relay):
    async with linked(plant, endpoint=relay.endpoint) as link:
        relay.swallow_replies = True
        writing = asyncio.create_task(link.write({"s=u": 7.0}))
        await until(lambda: plant.writes)
        writing.cancel()
        await until(lambda: not relay.open_connections)
        with pytest.raises(LinkError, match="abandoned"):
            await link.read()


async def test_a_write_held_up_in_the_network_cannot_land_after_a_reconnect(plant, relay):
    keys = {"endpoint": relay.endpoint, "timeout": "2s"}
    async with linked(plant, **keys) as link:
        relay.hold_requests()
        assert (await link.write({"s=u": 7.0}))["s=u"].result is Result.UNKNOWN
    async with linked(plant, **keys) as link:
        await link.write({"s=u": 3.0})
        relay.heal()
        await until(lambda: relay.open_connections == 1)
        assert (await link.read())["s=u"].value == 3.0
    assert plant.written("u") == [3.0]


async def test_a_short_answer_to_a_write_confirms_nothing(plant):
    async with linked(plant) as link:
        plant.limit, plant.truncates = 1, True
        outcomes = await link.write({"s=u": 7.0, "s=v": 8.0})
    assert {outcome.result for outcome in outcomes.values()} == {Result.UNKNOWN}


@pytest.mark.parametrize(
    ("stated", "enforced", "keys", "largest"),
    [
        (0, None, {}, 100),
        (30, 30, {}, 30),
        (1000, None, {}, 250),
        (1000, 40, {"max_nodes_per_request": 40}, 40),
        (1000, 40, {}, 31),  # a false claim: halved until it fits
    ],
)
async def test_requests_fit_the_operation_limit(plant, stated, enforced, keys, largest):
    plant.tags = {n: Tag(0.0, writable=True) for n in range(250)}
    plant.stated_limit, plant.limit = stated, enforced
    values = {f"i={n}": float(n) for n in range(250)}
    async with linked(plant, (), values, **keys) as link:
        outcomes = await link.write(values)
        plant.read_sizes.clear()
        readings = await link.read()
    assert {outcome.result for outcome in outcomes.values()} == {Result.GOOD}
    assert {text: reading.value for text, reading in readings.items()} == values
    assert len(plant.writes) == 250
    assert max(size for size in plant.write_sizes if size <= (enforced or 250)) == largest
    assert largest <= max(plant.read_sizes) <= largest + 3


@pytest.mark.parametrize(
    ("attribute", "value", "words"),
    [
        ("state", ua.ServerState.Failed, "state is Failed"),
        ("service_level", 199, "service level is 199, below 200"),
    ],
)
async def test_an_unfit_server_is_neither_read_nor_written(plant, attribute, value, words):
    async with linked(plant) as link:
        setattr(plant, attribute, value)
        with pytest.raises(LinkError, match=words):
            await link.read()
        assert (await link.write({"s=u": 1.0}))["s=u"].result is Result.REFUSED
    with pytest.raises(LinkError, match=words):
        await OpcUaLink.connect(plant.settings(), ["s=y"], [])
    await until(lambda: not plant.sessions)
    assert not plant.writes


async def test_the_service_level_and_age_can_be_set(plant):
    plant.service_level = 0
    async with linked(plant, min_service_level=0, max_age="500ms") as link:
        assert plant.max_ages == {0}
        assert (await link.read())["s=y"].value == 1.5
    assert plant.max_ages == {0, 500}


async def test_namespaces_that_move_within_a_session_end_it(plant):
    async with linked(plant) as link:
        plant.namespaces = [*plant.namespaces, "urn:added"]
        await link.read()
        plant.swap_namespaces()
        with pytest.raises(LinkError, match="namespaces have changed"):
            await link.read()


async def test_closing_a_silent_connection_leaves_nothing_behind(plant, relay, caplog):
    caplog.set_level(logging.WARNING)
    tasks = asyncio.all_tasks()
    async with linked(plant, endpoint=relay.endpoint):
        relay.swallow_replies = True
    await until(lambda: not relay.open_connections and asyncio.all_tasks() <= tasks, seconds=20)
    assert not [record for record in caplog.records if "server" not in record.name]


async def test_a_cancelled_connect_leaves_nothing_behind(plant, relay):
    tasks = asyncio.all_tasks()
    for turns in itertools.count(step=3):
        connecting = asyncio.create_task(
            OpcUaLink.connect(plant.settings(endpoint=relay.endpoint), ["s=y"], [])
        )
        for _ in range(turns):
            await asyncio.sleep(0)
        if not connecting.cancel():
            break
        with pytest.raises(asyncio.CancelledError):
            await connecting
        await until(lambda: not relay.open_connections and asyncio.all_tasks() <= tasks)
    await connecting.result().close()
    assert turns > 30


async def test_no_server_and_a_bad_node_id_get_a_remedy(plant):
    nowhere = plant.settings(endpoint=f"opc.tcp://127.0.0.1:{free_port()}")
    with pytest.raises(LinkError, match="connection refused; check the address"):
        await OpcUaLink.connect(nowhere, ["s=y"], [])
    with pytest.raises(BadInput, match="namespace index"):
        await OpcUaLink.connect(plant.settings(), ["ns=2;s=y"], [])
