"""Prices over OPC UA, in the journal, on the page, and from a study to a rehearsal."""

import asyncio
import csv
import json

import pytest

from selfopt.errors import BadInput
from selfopt.host.setup import load_setup
from selfopt.runtime.check import check
from tests.support.commands import selfopt, selfopt_json
from tests.support.mock_dcs import MockDcs, write_agent_file
from tests.support.mock_server import Tag
from tests.support.monitored import monitored
from tests.support.simulator import connect, simulator
from tests.support.studies import line_with, write_study

# c = y − 5 − (steam − 20) / 2, and y = u.
PRICED = {
    "prices": [{"name": "steam", "nominal": 20, "range": [14, 26], "unit": "$/t"}],
    "terms": {
        "prices": ["steam"],
        "centre": [0, 20],
        "axes": [[0, 1]],
        "products": [[0, 1]],
        "W": [[-0.5]],
    },
}
ENDPOINT = "opc.tcp://127.0.0.1:4840"
FROM_TAG = '[prices.steam]\nnode = "s=Price.Steam"\n'


def priced_agent(folder, endpoint=ENDPOINT, table=FROM_TAG, design=PRICED):
    path, file = write_agent_file(folder, endpoint), folder / "design.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | design))
    path.write_text(path.read_text() + table)
    return path


@pytest.fixture
async def dcs():
    async with MockDcs() as server:
        server.swing, server.tags["Price.Steam"] = 0.0, Tag(20.0)
        yield server


async def test_a_price_is_followed_shown_journalled_and_kept_across_a_restart(dcs, tmp_path):
    path, price, u = priced_agent(tmp_path, dcs.endpoint), dcs.tags["Price.Steam"], dcs.tags["u"]
    async with monitored(path) as agent:
        await agent.reaches("active")
        price.value = 40.0
        await agent.answers("/", words="outside the design&#39;s range, 14 to 26, so 26 is used")
        seen = await agent.metrics(lambda m: m.of("price_clipped", price="steam") == [1])
        assert seen.of("price") == [26] and seen.of("price_good") == [1]
        price.value = 22.0
        await agent.until(
            lambda: abs(u.value - 6) < 0.01 and not agent.status.decision.prices["steam"].fault
        )
    price.value, price.status, u.value = 0.0, "BadCommunicationError", 5.5
    async with monitored(path) as agent:
        await agent.until(lambda: abs(u.value - 6) < 0.01)
        seen = await agent.metrics(lambda m: m.of("price_good") == [0])
        assert seen.of("price") == [22] and any("kept at 22" in text for text in agent.events())

    def afterwards():
        exact = selfopt_json(
            "replay", path, tmp_path / "journal.db", "--report", tmp_path / "r.html"
        )
        selfopt("export", tmp_path / "journal.db", "--out", tmp_path / "cycles.csv")
        return exact

    assert (await asyncio.to_thread(afterwards))["differing"] == 0
    with (tmp_path / "cycles.csv").open(encoding="utf-8-sig") as file:
        rows = {(x["steam quality"], x["steam used"]) for x in csv.DictReader(file)}
    assert rows >= {("good", "20.0"), ("good", "26.0"), ("good", "22.0"), ("bad", "22.0")}


async def test_check_works_out_c_at_the_price_and_finds_a_wrong_unit(dcs, tmp_path):
    setup = load_setup(priced_agent(tmp_path, dcs.endpoint))
    dcs.tags["Price.Steam"].value = 24.0
    report = await check(setup)
    assert (report.prices, report.c, report.faults) == ({"steam": 24}, {"u": -2}, [])
    dcs.tags["Price.Steam"].value = 0.02
    (fault,) = (await check(setup)).faults
    assert "prices.steam.node" in fault and "outside the design's range" in fault


@pytest.mark.parametrize(("column", "c"), [("Price.Steam", -1), ("steam", -1), ("other", 0)])
def test_a_replay_takes_the_price_from_its_column(tmp_path, column, c):
    rows = "".join(f"2025-01-01 00:00:{second:02},5,5,22\n" for second in range(30))
    (tmp_path / "data.csv").write_text(f"time,y,u,{column}\n{rows}")
    done = selfopt("replay", priced_agent(tmp_path), "data.csv", "--csv", "c.csv", cwd=tmp_path)
    with (tmp_path / "c.csv").open(encoding="utf-8-sig") as file:
        assert float(list(csv.DictReader(file))[-1]["u c"]) == c
    assert ("no column for the price steam" in done.stderr) == (column == "other")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", r"follows steam. Add a \[prices.NAME\] table"),
        ("[prices.steam]\n", "prices.steam: give either node or value"),
        (FROM_TAG + "value = 3\n", "prices.steam: give either node or value"),
        ("[prices.steam]\nvalue = nan\n", "prices.steam.value: .*finite"),
        ("[prices.steam]\nvalue = 20\nrange = [1, 50]\n", "remove them beside value"),
        ('[prices.steam]\nnode = "s=u"\n', "name the same node"),
        (FROM_TAG + '[measurements.steam]\nnode = "s=F"\n', "measurements.steam: is also a price"),
    ],
)
def test_an_agent_file_that_does_not_supply_the_price(tmp_path, table, message):
    with pytest.raises(BadInput, match=message):
        load_setup(priced_agent(tmp_path, table=table))


def test_a_value_outside_the_range_and_a_price_that_is_not_followed_are_warned_of(tmp_path):
    table = "[prices.steam]\nvalue = 30\n[prices.power]\nvalue = 1\n"
    codes = {warning.code for warning in load_setup(priced_agent(tmp_path, table=table)).warnings}
    assert codes >= {"price_clipped", "price_unused"}


def designed_for_rehearsal(folder):
    """The optimum is u = d + 2 (p − 1), and the agent keeps y2 = u at or below 0.6."""
    extra = """
        test_scenarios = 8
        [prices.p]
        nominal = 1
        range = [0.5, 1.5]
        [constraints.y2]
        max = 0.6
        [tuning]
        period = "1min"
        responses.u.lag = "5min"
    """
    model = line_with(cost="(u - d - 2 * (v['p'] - 1)) ** 2")
    write_study(folder, model, changes={"error = 0.1": "error = 0.01"}, extra=extra)
    selfopt_json("design", "study.toml", "--out", ".", "--agent", "agent.toml", cwd=folder)
    agent = folder / "agent.toml"
    agent.write_text(agent.read_text().replace('mode = "advisory"', 'mode = "active"'))
    return agent


@pytest.mark.slow
def test_scheduled_prices_are_rehearsed_onto_a_limit_and_off_it_without_a_false_alarm(tmp_path):
    designed_for_rehearsal(tmp_path)
    steps = [("1h", 1.5, "0s", 0.6), ("4h", 0.8, "2h", -0.4), ("9h", 0.1, "0s", -1.0)]
    for count, hours in enumerate((4, 9, 12), start=1):
        schedule = ", ".join(
            f'{{ at = "{at}", set = "p", to = {to}, over = "{over}" }}'
            for at, to, over, _ in steps[:count]
        )
        (tmp_path / "run.toml").write_text(
            f'format = 1\nagent = "agent.toml"\nduration = "{hours}h"\nplant.name = "study.toml"\n'
            f"schedule = [{schedule}]"
        )
        found = selfopt_json("simulate", "run.toml", cwd=tmp_path)
        assert found["setpoints"]["u"] == pytest.approx(steps[count - 1][3], abs=0.02)
    assert [(alarm["hours"], alarm["code"]) for alarm in found["alarms"]] == [
        (pytest.approx(9, abs=0.01), "price_clipped")
    ]


@pytest.mark.slow
async def test_a_price_step_is_followed_over_opc_ua_on_the_simulated_dcs(tmp_path):
    path = await asyncio.to_thread(designed_for_rehearsal, tmp_path)
    period = f"{load_setup(path).file.cycle.period}s"
    with simulator(str(tmp_path / "study.toml"), "--lockstep", period) as endpoint:
        path.write_text(path.read_text().replace(ENDPOINT, endpoint))
        async with connect(endpoint) as tags, monitored(path) as agent:
            await tags.write({"Agent.Enable": True})
            await agent.reaches("active")
            await tags.write({"p": 0.7})
            await agent.until(lambda: abs(agent.status.decision.loops["u"].setpoint + 0.6) < 0.01)
            assert await tags.read("Cost") < 0.01
