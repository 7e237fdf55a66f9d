"""What the operators see on the DCS, and their switches."""

import asyncio

import pytest

from selfopt.errors import BadInput
from selfopt.host import console
from selfopt.host.setup import load_setup
from selfopt.replay.journal import replay_journal
from selfopt.runtime.check import check
from tests.support.commands import ROOT
from tests.support.mock_dcs import MockDcs, running_agent, write_agent_file
from tests.support.mock_server import Tag

SHOWN = {"mode": "Int16", "reason": "String", "reason_code": "Float", "alarm": "Boolean"}
OF_THE_LOOP = {"state": "String", "advice": "Float", "heading": "Double"}
CONSOLE = {key: f"s={key}" for key in SHOWN} | {
    "setpoints": {"u": {key: f"s={key}" for key in OF_THE_LOOP}}
}
SWITCH = {"advisory": "s=switch"}


@pytest.fixture
async def dcs():
    async with MockDcs() as mock:
        for key, kind in (SHOWN | OF_THE_LOOP).items():
            mock.tags[key] = Tag("" if kind == "String" else 0, kind, writable=True)
        mock.tags["switch"] = Tag(False, "Boolean")
        yield mock


def shown(dcs, *keys):
    return tuple(dcs.tags[key].value for key in keys or (*SHOWN, "state"))


async def test_holding_does_not_look_like_active(dcs, tmp_path):
    async with running_agent(tmp_path, dcs.endpoint, console=CONSOLE) as run:
        await run.until(
            lambda: shown(dcs) == (4, "enabled, and all is well", 0, False, "optimising")
        )
        await run.cycles(3)
        assert dcs.written("mode") == [4]  # on change only
        dcs.tags["y"].status = "BadSensorFailure"
        await run.until(
            lambda: shown(dcs, "mode", "reason_code", "alarm", "state") == (5, 20, True, "holding")
        )
        assert "BadSensorFailure" in dcs.tags["reason"].value
    assert shown(dcs) == (0, "the agent was stopped", 1, False, "off")


async def test_an_advisory_agent_writes_the_console_and_nothing_else(dcs, tmp_path):
    dcs.scanning, dcs.tags["y"].value = False, 6.0
    tables = {"console": CONSOLE | {"text_length": 6}, "control": {"mode": "advisory"}}
    async with running_agent(tmp_path, dcs.endpoint, **tables) as run:
        await run.until(lambda: 4.7 < dcs.tags["advice"].value < 5)
        assert shown(dcs, "mode", "reason", "state", "heading") == (3, "set to", "advise", 4.0)
    assert {write.name for write in dcs.writes} == {*SHOWN, *OF_THE_LOOP}


@pytest.mark.parametrize("mishap", ["absent", "read-only", "refused", "fault", "unanswered"])
async def test_a_failed_console_write_never_stops_control(dcs, tmp_path, mishap, monkeypatch):
    write = dcs.write

    async def failing(params, user=None):
        if any(item.NodeId.Identifier == "mode" for item in params.NodesToWrite):
            raise RuntimeError("a fault of the whole request")
        return await write(params)

    if mishap == "absent":
        del dcs.tags["mode"]
    elif mishap == "fault":
        dcs.write = failing
    elif mishap == "unanswered":
        monkeypatch.setattr("selfopt.runtime.console.LAST_WORDS", 0.01)
        monkeypatch.setattr(
            "selfopt.runtime.opcua.link.OpcUaLink.show", lambda *_: asyncio.Event().wait()
        )
    else:
        dcs.tags["mode"].writable, dcs.tags["mode"].write_status = mishap == "refused", "BadTimeout"
    async with running_agent(tmp_path, dcs.endpoint, console={"mode": "s=mode"}) as run:
        await run.moves(4)
        assert run.status.decision.mode == "active" and not run.status.reconnects
        assert sum("console tag s=mode" in text for text in run.events()) == (
            mishap != "unanswered"
        )
    report = await check(run.status.setup)
    assert not report.faults
    assert any("console.mode" in x for x in report.warnings) == (mishap in ("absent", "read-only"))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"mode": "s=u"}, "name the same node"),
        ({"mode": "s=y"}, "name the same node"),
        ({"mode": "s=a", "reason": "s=a"}, "name the same node"),
        ({"setpoints": {"v": {"state": "s=a"}}}, "console.setpoints.v: there is no such"),
    ],
)
def test_a_console_tag_is_nothing_else(tmp_path, keys, words):
    with pytest.raises(BadInput, match=words):
        load_setup(write_agent_file(tmp_path, "opc.tcp://127.0.0.1:1", console=keys))


async def test_the_advisory_switch_and_the_way_back(dcs, tmp_path):
    async with running_agent(tmp_path, dcs.endpoint, handshake=SWITCH) as run:
        await run.moves(1)
        dcs.tags["switch"].value = True
        await run.reaches("advisory", "switched")
        await run.until(lambda: not dcs.tags["active"].value)
        writes = len(dcs.writes)
        # An enable that is given while the switch is on must not count later.
        for enable in (False, True):
            dcs.tags["enable"].value = enable
            await run.cycles(2)
        assert len(dcs.writes) == writes and run.status.decision.advice
        moves, dcs.tags["switch"].value = len(dcs.written("u")), False
        await run.reaches("shed", "switched to advisory")
        dcs.tags["enable"].value = False
        await run.cycles(2)
        assert len(dcs.written("u")) == moves
        dcs.tags["enable"].value = True
        await run.moves(1)
    assert replay_journal(run.status.setup, tmp_path / "journal.db").differing == 0


async def test_a_write_by_someone_else_is_logged_once(dcs, tmp_path):
    def meddle(items):
        dcs.tags["u"].value, dcs.before_read = 9.25, lambda items: None

    async with running_agent(tmp_path, dcs.endpoint) as run:
        await run.moves(3)
        dcs.before_read = meddle
        await run.moves(3)
    (text,) = [text for text in run.events() if "someone else" in text]
    assert "9.25 to s=u" in text


def test_the_numbers_that_displays_are_built_on_never_change():
    modes = ["stopped", "disconnected", "tracking", "advisory", "active", "holding", "shed"]
    states = [
        "off",
        "optimising",
        "holding",
        "local",
        "at limit",
        "restrained",
        "blocked",
        "advised",
    ]
    assert [console.MODE_NUMBERS[mode] for mode in modes] == list(range(7))
    assert [console.LOOP_STATE_NUMBERS[state] for state in states] == list(range(8))
    numbers = list(console.REASON_NUMBERS.values())
    assert len({*numbers, console.OTHER_REASON}) == len(numbers) + 1
    page = (ROOT / "docs/console.md").read_text()
    for code, number in console.REASON_NUMBERS.items():
        assert f"| {number} | `{code}` |" in page
