import asyncio
import math
import signal
import socket
import time

import pytest
from asyncua import Client, ua

from tests.support.commands import free_port, refusal, selfopt, selfopt_json
from tests.support.simulator import connect, simulator

SIM = {"package": "selfopt_sim"}
RUN = """format = 1
duration = "1h"
[plant]
name = "williams-otto"
layer = "a"
options = { noise = 0 }
[[schedule]]
at = "90s"
set = "FeedA"
to = 2
"""


@pytest.fixture(scope="module")
def endpoint():
    with simulator("williams-otto", "--lockstep", "1min", "--watchdog", "1h") as endpoint:
        yield endpoint


async def eventually(tags, name, holds):
    async with asyncio.timeout(60):
        while not holds(await tags.read(name)):
            await asyncio.sleep(0.02)


async def test_a_client_can_browse_to_units_ranges_and_access(endpoint):
    async with connect(endpoint) as tags:
        path = [f"{tags.namespace}:{name}" for name in ("Loops", "FeedB", "FeedB.RemoteSP")]
        node = await tags.client.nodes.objects.get_child(path)
        assert node.nodeid.Identifier == "FeedB.RemoteSP"
        assert "Feed of B" in (await node.read_description()).Text
        assert await (await node.get_child("0:EURange")).read_value() == ua.Range(3, 7)
        unit = await (await node.get_child("0:EngineeringUnits")).read_value()
        assert unit.DisplayName.Text == "kg/s"
        assert await node.read_data_type_as_variant_type() == ua.VariantType.Double
        assert ua.AccessLevel.CurrentWrite in await node.get_user_access_level()
        assert ua.AccessLevel.CurrentWrite not in await tags.node("XA").get_user_access_level()
        assert (await node.read_data_value()).SourceTimestamp is not None
        assert await tags.client.nodes.server_state.read_value() == ua.ServerState.Running


async def test_writes_are_refused_item_by_item(endpoint):
    async with connect(endpoint) as tags:
        await tags.write({"Agent.Enable": True})
        await tags.beat()
        outcomes = {
            "FeedB.RemoteSP": (7.5, "BadOutOfRange"),
            "ReactorTemperature.RemoteSP": (85.0, "Good"),
            "FeedA": (math.nan, "BadOutOfRange"),
            "FeedB.Low": (4, "BadTypeMismatch"),
            "FeedB.High": ([7.0], "BadTypeMismatch"),
            "FeedB.SP": (5.0, "BadInvalidState"),
            "Time": (0.0, "BadNotWritable"),
            "XA/EURange": (0.0, "BadNotWritable"),
            "Nothing": (0.0, "BadNodeIdUnknown"),
        }
        statuses = await tags.write({name: written for name, (written, _) in outcomes.items()})
        assert statuses == [status for _, status in outcomes.values()]
        assert await tags.read("ReactorTemperature.SP", "FeedB.SP") == [85, 6.9]
        with pytest.raises(ua.uaerrors.BadWriteNotSupported):
            await tags.node("FeedA").write_value(
                ua.DataValue(2.0, ua.StatusCode(ua.StatusCodes.Bad))
            )


async def test_a_step_is_whole_and_done_before_the_beat_returns(endpoint):
    async with connect(endpoint) as agent, connect(endpoint) as watcher:
        start, beats = await agent.read("Time", "Agent.Heartbeat")

        async def drive():
            for step in range(1, 31):
                await agent.write({"Agent.Heartbeat": beats + step})
                assert await agent.read("Time") == start + 60 * step

        driving = asyncio.create_task(drive())
        while not driving.done():
            now, count = await watcher.read("Time", "Agent.Heartbeat")
            assert now - start == 60 * (count - beats)
        await driving


async def test_subscriptions_get_the_first_value_and_each_change(endpoint):
    seen = asyncio.Queue()

    class Handler:
        def datachange_notification(self, node, value, data):
            seen.put_nowait(value)

    async with connect(endpoint) as tags, asyncio.timeout(60):
        start = await tags.read("Time")
        subscription = await tags.client.create_subscription(20, Handler())
        await subscription.subscribe_data_change(tags.node("Time"))
        assert await seen.get() == start
        await tags.beat()
        assert await seen.get() == start + 60


async def test_there_is_no_admin(endpoint):
    client = Client(endpoint, timeout=60)
    client.set_user("admin")
    client.set_password("admin")
    with pytest.raises(ua.uaerrors.BadIdentityTokenRejected):
        await client.connect()
    async with connect(endpoint) as tags:
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            await tags.client.nodes.objects.add_folder(tags.namespace, "Mine")


async def test_the_operator_commands(endpoint):
    def operate(words):
        return selfopt_json(*words.split(), "--port", endpoint.port, **SIM)

    assert operate("disable") == {"enable": False}
    operate("set FeedB.Low -1")
    operate("set FeedB.Remote false")
    operate("disturb FeedA 2.0275 --over 2min")
    assert operate("fault bad FeedB.PV --for 1h") == {"faults": ["FeedB.PV:bad"]}
    operate("enable")
    async with connect(endpoint) as tags:
        await tags.beat()
        with pytest.raises(ua.uaerrors.BadSensorFailure):
            await tags.node("FeedB.PV").read_value()
    status = operate("status")
    assert status["enable"] and status["disturbances"]["FeedA"] == pytest.approx(1.9275)
    assert status["loops"]["FeedB"] == {
        "pv": None,
        "sp": 6.9,
        "remote": False,
        "low": -1,
        "high": 7,
    }
    assert operate("fault clear") == {"faults": []}
    assert "the limits are -1 to 7" in refusal("set", "FeedB", 9, "--endpoint", endpoint, **SIM)
    assert "did you mean 'FeedA'" in refusal("disturb", "FeedB", "--endpoint", endpoint, **SIM)


def test_the_operator_swaps_tags_and_lets_a_disturbance_wander(endpoint):
    def words(text):
        return (*text.split(), "--port", endpoint.port)

    selfopt_json(*words("fault swap XA --with XB"), **SIM)
    selfopt_json(*words("fault drift XA --size -0.01"), **SIM)
    faults = selfopt_json(*words("fault wander FeedA --every 5min --for 1h"), **SIM)["faults"]
    assert faults == ["XA:swap", "XA:drift", "XB:swap", "FeedA:wander"]
    assert "--with TAG" in refusal(*words("fault swap XA"), **SIM)
    assert "only with the fault wander" in refusal(*words("fault bias XA --every 1h"), **SIM)
    assert selfopt_json(*words("fault clear"), **SIM) == {"faults": []}


def test_no_server_and_a_busy_port():
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        port = taken.getsockname()[1]
        done = selfopt("status", "--port", port, **SIM)
        assert done.returncode == 1 and "no simulator answers" in done.stderr
        taken.listen()
        message = refusal("serve", "williams-otto", "--port", port, **SIM)
    assert message.startswith(f"error: port {port} on 127.0.0.1 is in use")
    assert message.count("\n") == 1


async def test_a_scheduled_lockstep_run_sheds_a_dead_agent_and_ends_with_stdin(tmp_path):
    (tmp_path / "run.toml").write_text(RUN)
    flags = ("--layer", "b", "--lockstep", "1min", "--enable", "--watchdog", "2s")
    with simulator("--schedule", tmp_path / "run.toml", *flags) as endpoint:
        async with connect(endpoint) as tags:
            start = await tags.read("Time", "Agent.Heartbeat", "Agent.Enable", "FeedB.Low")
            assert start == [0, 0, True, 4]
            await tags.beat()
            await tags.beat()
            feed, measured, cost = await tags.read("FeedA", "MeasuredCost", "Cost")
            assert (feed, measured) == (2, cost)
            await eventually(tags, "Agent.Enable", lambda enable: not enable)
            assert await tags.read("Time") == 120
        endpoint.process.stdin.close()
        assert endpoint.process.wait(60) == 0
        assert "FeedA set to 2" in endpoint.log()


@pytest.mark.parametrize(("speed", "stop"), [(600, signal.SIGINT), (1e9, signal.SIGTERM)])
async def test_plant_time_runs_by_itself_and_a_signal_ends_it_cleanly(speed, stop):
    began, port = time.monotonic(), free_port()
    with simulator("williams-otto", "--speed", speed, port=port) as endpoint:
        assert endpoint == f"opc.tcp://127.0.0.1:{port}"
        async with connect(endpoint) as tags:
            await eventually(tags, "Time", lambda now: now > 300)
            assert await tags.read("Time") <= speed * (time.monotonic() - began)
            endpoint.process.send_signal(stop)
            assert endpoint.process.wait(60) == 0
        assert "Traceback" not in endpoint.log()
        assert endpoint.process.stdout.read() == b""
