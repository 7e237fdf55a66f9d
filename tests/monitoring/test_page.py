"""The status page in a real browser."""

import json
from dataclasses import replace

import pytest

from selfopt.control.modes import Mode
from selfopt.control.sample import Decision
from selfopt.control.supervision.review import KINDS, Review
from selfopt.core.notices import Notice
from selfopt.host.setup import load_setup
from selfopt.runtime.monitoring.observer import Observer
from selfopt.runtime.monitoring.page import Page
from selfopt.runtime.monitoring.recent import Recent
from selfopt.runtime.monitoring.verdict import attention, judge
from selfopt.runtime.status import Status
from tests.support.browser import CHROMIUM, browser_tab
from tests.support.mock_dcs import MockDcs, write_agent_file
from tests.support.monitored import monitored

MARKUP = '<img src=x onerror="document.title=1"></title><b id="injected">&amp;'
# The visible elements with a colour that is not a shade of grey.
COLOURED = """[...document.querySelectorAll("body *")].filter((element) => {
  const style = getComputedStyle(element);
  return element.checkVisibility() && ["color", "backgroundColor", "fill", "stroke"].some((key) => {
    const rgb = (style[key].match(/[\\d.]+/g) ?? [0]).slice(0, 3).map(Number);
    return Math.max(...rgb) - Math.min(...rgb) > 35;
  });
}).length"""


def name_the_tags(path, name):
    quoted = json.dumps(name)
    text = path.read_text().replace("[measurements.y]", f"[measurements.{quoted}]")
    path.write_text(text.replace("[setpoints.u]", f"[setpoints.{quoted}]"))
    design = path.with_name("design.json")
    design.write_text(design.read_text().replace('"y"', quoted).replace('"u"', quoted))
    return path


@pytest.mark.slow
@pytest.mark.skipif(not CHROMIUM, reason="chromium is not installed")
async def test_an_open_page_follows_the_agent_from_calm_to_gone(tmp_path):
    async with MockDcs() as dcs, browser_tab() as tab:
        dcs.swing = 0.5
        path = write_agent_file(tmp_path, dcs.endpoint, control={"shed_after": "200ms"})
        async with monitored(name_the_tags(path, MARKUP)) as agent:
            await tab.open(agent.url)
            await tab.shows("In control")
            await tab.wait("document.querySelector('.trend .line')?.getTotalLength() > 500")
            await tab.wait("document.querySelector('#moves').innerText.includes('bringing c')")
            calm = await tab.text()
            assert MARKUP in calm and "1 of 1 good" in calm and "stale" not in calm
            assert await tab.value(COLOURED) == 0
            await tab.resize(380)
            assert await tab.value("document.documentElement.scrollWidth <= innerWidth")

            dcs.tags["y"].status = "BadSensorFailure"
            await tab.shows("Not in control: shed")
            assert f"{MARKUP} is bad: BadSensorFailure" in await tab.text()
            assert await tab.value(COLOURED) > 0
            assert await tab.value("document.querySelectorAll('img, #injected').length") == 0

            await dcs.go_down()
            await tab.shows("Not in control: disconnected")
            assert "Everything below is stale" in await tab.text()
            assert tab.events("Log.entryAdded") == []

            await dcs.come_up()
            dcs.tags["y"].status, dcs.tags["enable"].value = "Good", False
            await agent.until(lambda: agent.agent.state.modes.rearmed)
            dcs.tags["enable"].value = True
            await tab.shows("In control")
            assert "stale" not in await tab.text()
            # Without a word of farewell from the agent, the page alone must notice.
            await tab.call("Network.setBlockedURLs", urls=["*"])
            await tab.shows("No answer from the agent")
            assert "In control" not in await tab.text()
            assert (await tab.value("document.title")).startswith("No answer")
            overlay = "getComputedStyle(document.querySelector('#sensors'), '::after').content"
            assert await tab.value(overlay) == '"STALE"'
            await tab.call("Network.setBlockedURLs", urls=[])
            await tab.shows("In control")

        asked = {event["request"]["url"] for event in tab.events("Network.requestWillBeSent")}
        assert asked - {"data:,"} == {f"{agent.url}/{n}" for n in ("", "page.css", "page.js")}
        assert tab.events("Runtime.exceptionThrown") == []


def test_a_large_unit_gives_a_small_page_with_its_bad_sensor_on_it(tmp_path):
    path = write_agent_file(tmp_path, "opc.tcp://127.0.0.1:4840")
    names = [f"T{number}" for number in range(4999)]
    tables = (f'[measurements.{name}]\nnode = "s={name}"\n' for name in names)
    path.write_text(path.read_text() + "".join(tables))
    status = Status(load_setup(path))
    values, faults = dict.fromkeys(["y", *names[:-1]], 1.0), {names[-1]: "BadOutOfService"}
    status.decision = Decision(Mode.ACTIVE, "", values=values, faults=faults)

    page = Page(Observer(status)).render().decode()
    assert "4999 of 5000 good" in page and "BadOutOfService" in page and len(page) < 50_000


@pytest.mark.parametrize(
    ("mode", "reason", "finding", "headline"),
    [
        (Mode.ACTIVE, "active", "caution", "In control, cautiously"),
        (Mode.ACTIVE, "active", "mismatch", "In control, in doubt"),
        (Mode.HOLDING, "retreat", "unanswered", "Retreating"),
    ],
)
def test_supervision_has_its_headlines_and_says_what_to_do(
    tmp_path, mode, reason, finding, headline
):
    status = Status(load_setup(write_agent_file(tmp_path, "opc.tcp://127.0.0.1:4840")))
    review = Review(findings=(Notice(finding, "found"),), pace=0.2)
    status.decision = Decision(mode, Notice(reason, "why"), review=review)
    seen = replace(Observer(status).snapshot(), stale="", connected=True)
    assert judge(seen).headline == headline
    assert [note.text for note in attention(seen, Recent())] == [f"found. {KINDS[finding].remedy}"]
