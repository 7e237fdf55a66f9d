from pathlib import Path

import pytest

from selfopt.errors import BadInput
from selfopt.journal.reader import read_journal
from tests.support.agent_process import start_agent
from tests.support.simulator import connect, simulator
from tests.support.waiting import until

EXAMPLE = Path(__file__).parents[2] / "config/williams-otto/agent-a-m2.toml"


def updates(journal, after=0):
    """The answers in the journal: cycle number, and whether it had a gradient of its own."""
    try:
        with read_journal(journal) as reader:
            solved = [(cycle.id, cycle.detail.get("solved")) for cycle in reader.cycles()]
    except BadInput:  # not created yet
        return []
    return [(n, answer["search"]["informed"]) for n, answer in solved if answer and n > after]


@pytest.mark.slow
async def test_a_killed_agent_gets_its_steady_states_back_from_the_journal(tmp_path):
    path, journal = tmp_path / "agent.toml", tmp_path / "journal-a-m2.db"
    with simulator("williams-otto", "--lockstep", "2min") as endpoint:
        text = EXAMPLE.read_text().replace("opc.tcp://127.0.0.1:4840", endpoint)
        text = text.replace('"30s"', '"2min"').replace(
            '[monitoring]\nlisten = "127.0.0.1:9464"', ""
        )
        path.write_text(text)

        async def run_until(condition):
            agent = start_agent(path)
            try:
                return await until(condition, 200, path.with_suffix(".log").read_text)
            finally:
                agent.kill()
                agent.join()

        async with connect(endpoint) as tags:
            first_cost = await tags.read("Cost")
            await tags.write({"Agent.Enable": True})
        await run_until(lambda: any(informed for _, informed in updates(journal)))
        assert not updates(journal)[0][1]  # with an empty journal it must probe first
        with read_journal(journal) as reader:
            killed_at = reader.extent()[1]

        await run_until(lambda: len(updates(journal, killed_at)) >= 3)
        assert all(informed for _, informed in updates(journal, killed_at))
        async with connect(endpoint) as tags:
            assert await tags.read("Cost") < first_cost - 20
