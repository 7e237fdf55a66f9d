"""The running agent when it stalls, fails, or meets a server that answers oddly."""

import time
from itertools import pairwise

import pytest

from selfopt.journal.reader import read_journal
from selfopt.runtime.agent import TIMEOUTS_PER_ATTEMPT
from tests.support.mock_dcs import MockDcs, RunningAgent, running_agent, write_agent_file


class StallingDcs(MockDcs):
    """Once, the plant changes while the answer to a read waits for an agent that has stalled."""

    meanwhile = None
    writes_before = None

    def read(self, params):
        answer = super().read(params)
        if change := self.meanwhile:
            time.sleep(0.3)
            self.meanwhile, self.writes_before = None, len(self.writes)
            change(self.tags)
        return answer

    def written_since(self):
        return [write.name for write in self.writes[self.writes_before :]]


@pytest.fixture
async def dcs():
    async with StallingDcs() as server:
        yield server


def events(folder):
    with read_journal(folder / "journal.db") as journal:
        return [event.text for event in journal.events()]


async def test_a_stalled_agent_does_not_write_over_the_standby_that_took_over(dcs, tmp_path):
    def rival_beats(tags):
        tags["heartbeat"].value += 1  # the very beat that the stalled agent had in mind

    async with running_agent(tmp_path, dcs.endpoint, handshake={"watch": "1s"}) as run:
        await run.moves()
        dcs.meanwhile = rival_beats
        await run.until(lambda: dcs.meanwhile is None)
        await run.until(lambda: dcs.written_since() or run.status.decision.mode == "tracking")
        assert dcs.written_since() == [] and "standby" in run.status.decision.reason
        assert run.journalled_moves()[-1].result == "unsent"


async def test_a_stalled_agent_does_not_move_after_the_operator_disabled_it(dcs, tmp_path):
    async with running_agent(tmp_path, dcs.endpoint) as run:
        await run.moves()
        dcs.meanwhile = lambda tags: setattr(tags["enable"], "value", False)
        await run.reaches("tracking")
    assert "u" not in dcs.written_since()


async def test_a_stalled_agent_does_not_move_on_a_sensor_that_has_failed_since(dcs, tmp_path):
    async with running_agent(tmp_path, dcs.endpoint) as run:
        await run.moves()
        dcs.meanwhile = lambda tags: setattr(tags["y"], "status", "BadSensorFailure")
        await run.reaches("holding")
    assert "u" not in dcs.written_since()


async def test_a_stall_in_which_nothing_changed_costs_no_move(dcs, tmp_path):
    async with running_agent(tmp_path, dcs.endpoint) as run:
        await run.moves()
        dcs.meanwhile = lambda tags: None
        await run.moves()
    assert not run.status.writes["u", "unsent"]


async def test_late_cycles_raise_one_alarm_that_names_the_key(dcs, tmp_path):
    async with running_agent(tmp_path, dcs.endpoint, cycle={"deadline": "0.001ms"}) as run:
        await run.cycles()
    (alarm,) = [text for text in events(tmp_path) if "deadline" in text]
    assert "cycle.deadline" in alarm


async def test_a_setpoint_answered_as_uncertain_does_not_cost_the_beat(dcs, tmp_path):
    dcs.tags["u"].write_status = "BadCommunicationError"
    async with running_agent(tmp_path, dcs.endpoint) as run:
        await run.until(lambda: run.status.writes["u", "unknown"] >= 2)
    assert len(dcs.written("heartbeat")) == run.status.cycles


async def test_an_internal_error_is_recorded_and_hands_the_loops_back(dcs, tmp_path):
    run = RunningAgent(write_agent_file(tmp_path, dcs.endpoint))
    await run.moves()
    run.status.setup.controller.law.propose = lambda *_: 1 / 0
    with pytest.raises(ZeroDivisionError):
        await run.task
    assert dcs.written("active") == [True, False]
    assert any("ZeroDivisionError" in text for text in events(tmp_path))


async def test_no_error_in_loading_new_files_stops_the_agent(dcs, tmp_path):
    async with running_agent(tmp_path, dcs.endpoint) as run:
        await run.moves()
        run.agent.reload(lambda: 1 / 0)
        await run.until(lambda: run.status.reloads["refused"])
        await run.moves()


async def test_it_says_that_it_watches_and_that_the_heartbeat_went_bad(dcs, tmp_path):
    async with running_agent(tmp_path, dcs.endpoint, handshake={"watch": "1h"}) as run:
        await run.until(lambda: dcs.tags["scan"].value > 12)
        assert any("watching the heartbeat for 1h" in text for text in events(tmp_path))
        dcs.tags["heartbeat"].status = "BadNoCommunication"
        await run.reaches("tracking", "BadNoCommunication")
    assert dcs.writes == []


async def test_a_long_connect_shows_signs_of_life(dcs, tmp_path):
    dcs.stated_limit, requests = 2, [0]
    async with running_agent(tmp_path, dcs.endpoint, control={"mode": "advisory"}) as run:
        run.status.on_alive.append(lambda: requests.append(len(dcs.read_sizes)))
        await run.cycles(1)
    assert max(b - a for a, b in pairwise(requests)) <= TIMEOUTS_PER_ATTEMPT


async def test_a_namespace_that_comes_late_after_a_restart_is_found(dcs, tmp_path):
    dcs.namespaces = [*dcs.namespaces[:3], "urn:late"]
    own_tag = dcs._tag
    dcs._tag = lambda node: dcs.tags["y"] if node.Identifier == "z" else own_tag(node)
    async with running_agent(tmp_path, dcs.endpoint, y={"node": "nsu=urn:late;s=z"}) as run:
        await run.moves()
        dcs.namespaces.pop()
        await run.reaches("holding", "BadNodeIdUnknown")
        dcs.namespaces.append("urn:late")
        await run.moves()
