"""Reading history from a real server on loopback, whose pages hold ten values."""

import asyncio
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import pytest_asyncio
from asyncua import Server, ua

from selfopt.errors import BadInput, SelfoptError
from selfopt.history import read_history
from selfopt.host.plant_settings import PlantSettings
from selfopt.runtime.opcua import history as opcua_history
from selfopt.runtime.opcua.history import read_server_history
from tests.support.commands import free_port, selfopt_json

pytestmark = pytest.mark.asyncio(loop_scope="module")

START = datetime(2024, 3, 13, tzinfo=UTC)
END = START + timedelta(minutes=34)
EXPECTED = np.where(np.arange(35) == 7, np.nan, np.arange(35.0))


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def server():
    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{free_port()}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    namespace = await server.register_namespace("urn:test")
    storage = server.iserver.history_manager.storage
    storage.max_history_data_response_size = 10
    await storage.new_historized_node(node := ua.NodeId("T", namespace), None)
    for minute in range(-5, 40):
        status = ua.StatusCode(ua.StatusCodes.BadSensorFailure if minute == 7 else 0)
        stamp = START + timedelta(minutes=minute)
        value = ua.DataValue(ua.Variant(float(minute)), status, SourceTimestamp=stamp)
        await storage.save_node_value(node, value)
    async with server:
        yield server


def fetch(server, nodes=None, start=START, namespace="urn:test"):
    plant = PlantSettings(
        endpoint=server.endpoint.geturl(), namespace=namespace, security="none", timeout="60s"
    )
    return read_server_history(plant, nodes or {"T": "s=T"}, start, END)


def alter_answers(server, monkeypatch, change):
    """Passes each answer through `change`, and returns the list of requests."""
    manager, requests = server.iserver.history_manager, []
    answer = manager.read_history

    async def altered(parameters):
        requests.append(parameters)
        results = await answer(parameters)
        change(results[0])
        return results

    monkeypatch.setattr(manager, "read_history", altered)
    return requests


async def test_every_page_is_read(server):
    history = await fetch(server)
    np.testing.assert_array_equal(history.column("T"), EXPECTED)
    assert (history.start, history.end, history.notices) == (START, END, ())
    assert history.status_words == {"T": {"BadSensorFailure": 1}}


async def test_a_server_that_offers_no_continuation(server, monkeypatch):
    alter_answers(server, monkeypatch, lambda result: setattr(result, "ContinuationPoint", None))
    np.testing.assert_array_equal((await fetch(server)).column("T"), EXPECTED)


async def test_a_server_that_goes_in_circles(server, monkeypatch):
    point = ua.ua_binary.Primitives.DateTime.pack(START)
    requests = alter_answers(server, monkeypatch, lambda r: setattr(r, "ContinuationPoint", point))
    with pytest.raises(SelfoptError, match="gets no further than 2024-03-13 00:09"):
        await fetch(server)
    assert requests[-1].ReleaseContinuationPoints


async def test_a_refusal_names_the_tag(server, monkeypatch):
    denied = ua.StatusCode(ua.StatusCodes.BadUserAccessDenied)
    alter_answers(server, monkeypatch, lambda result: setattr(result, "StatusCode", denied))
    with pytest.raises(SelfoptError, match="T: the server answered BadUserAccessDenied"):
        await fetch(server)


async def test_what_is_not_covered_is_told(server):
    history = await fetch(server, {"T": "s=T", "F": "s=F"}, START - timedelta(hours=1))
    assert "'T' covers only 2024-03-12 23:55" in history.notices[0]
    assert "no history of 'F'" in history.notices[1]
    with pytest.raises(SelfoptError, match="has no history of these tags"):
        await fetch(server, {"F": "s=F"})


async def test_bad_requests(server, monkeypatch):
    with pytest.raises(BadInput, match="no namespace 'urn:other'"):
        await fetch(server, namespace="urn:other")
    with pytest.raises(BadInput, match="before the end"):
        await fetch(server, start=END)
    monkeypatch.setattr(opcua_history, "MAX_SERVER_SAMPLES", 15)
    with pytest.raises(BadInput, match="too large"):
        await fetch(server)


async def test_the_command_saves_a_server_s_history(server, tmp_path):
    (tmp_path / "agent.toml").write_text(
        f'[plant]\nendpoint = "{server.endpoint.geturl()}"\nnamespace = "urn:test"\n'
        'security = "none"\ntimeout = "60s"\n[measurements.T]\nnode = "s=T"\n'
    )
    arguments = ["agent.toml", "--last", "34min", "--end", END.isoformat(), "--out", "saved.csv"]
    found = await asyncio.to_thread(selfopt_json, "history", *arguments, cwd=tmp_path)
    assert (found["tags"]["T"]["count"], found["start"]) == (34, START.isoformat())
    np.testing.assert_array_equal(read_history(tmp_path / "saved.csv").column("T"), EXPECTED)


async def test_a_value_stored_on_change_is_known_from_the_start(server, monkeypatch):
    def on_change(result):
        earlier = ua.DataValue(ua.Variant(42.0), SourceTimestamp=START - timedelta(days=3))
        later = ua.DataValue(ua.Variant(43.0), SourceTimestamp=START + timedelta(minutes=10))
        no_bound = ua.DataValue(StatusCode=ua.StatusCode("BadBoundNotFound"), SourceTimestamp=END)
        bounds = requests[-1].HistoryReadDetails.ReturnBounds
        result.HistoryData.DataValues = [earlier, later, no_bound] if bounds else [later]
        result.ContinuationPoint = None

    requests = alter_answers(server, monkeypatch, on_change)
    history = await fetch(server, {"T": "scale=2;s=T"})
    assert (history.start, list(history.column("T"))) == (START, [84.0, 86.0])


async def test_a_server_with_neither_source_timestamps_nor_bounds(server, monkeypatch):
    def refuse(result):
        if requests[-1].TimestampsToReturn != ua.TimestampsToReturn.Server:
            result.StatusCode = ua.StatusCode("BadTimestampNotSupported")
        elif requests[-1].HistoryReadDetails.ReturnBounds:
            result.StatusCode = ua.StatusCode("BadBoundNotSupported")
        result.HistoryData.DataValues = [
            ua.DataValue(x.Value, x.StatusCode, ServerTimestamp=x.SourceTimestamp)
            for x in result.HistoryData.DataValues
        ]

    requests = alter_answers(server, monkeypatch, refuse)
    np.testing.assert_array_equal((await fetch(server)).column("T"), EXPECTED)
