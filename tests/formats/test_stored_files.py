"""What users stored with a release opens, whole, in every later one.

Each folder holds files as one released format had them. Add folders; never edit or regenerate one.
"""

import csv
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import selfopt
from selfopt.core.design import save_design
from selfopt.host.setup import load_setup
from selfopt.journal.reader import read_journal
from selfopt.replay.journal import replay_journal
from tests.support.commands import selfopt_json
from tests.support.mock_dcs import MockDcs, running_agent


@pytest.fixture
def stored(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("1"), tmp_path / "1")
    with closing(sqlite3.connect(folder / "journal.db")) as journal:
        journal.executescript((folder / "journal.sql").read_text(encoding="utf-8"))
    return folder


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", ["design.json", "design-regions.json"])
def test_a_design_loses_nothing(stored, name):
    save_design(selfopt.load_design(stored / name), stored / "again.json")
    before, after = (json.loads((stored / x).read_bytes()) for x in (name, "again.json"))
    assert after == before


def test_a_study_means_what_it_did(stored):
    assert selfopt.assess(selfopt.load_study(stored / "study.toml")).mean_loss == pytest.approx(
        4.498, rel=0.02
    )


def test_a_run_with_its_agent_and_design_gives_what_it_did(stored):
    result = selfopt.simulate(stored / "run.toml")
    assert result.writes == 14 and result.setpoints["Split"] == pytest.approx(0.592737, abs=1e-6)
    assert (result.total_cost, result.settled_cost) == pytest.approx((302.736, 619.916), abs=1e-3)


def test_an_isope_agent_file_loads(stored):
    assert list(load_setup(stored / "agent-isope.toml").file.isope.constraints) == ["XA", "XG"]


def test_a_journal_exports_and_replays(stored):
    selfopt_json("export", "journal.db", "--table", "writes", "--out", "now.csv", cwd=stored)
    for before, after in zip(rows(stored / "writes.csv"), rows(stored / "now.csv"), strict=True):
        assert before.items() <= after.items()
    replay = replay_journal(load_setup(stored / "agent.toml"), stored / "journal.db")
    # No notice: the agent file is recognised as the one that it ran under.
    assert (replay.notices, replay.moves, len(replay.trace.times)) == ([], 14, 15)


async def test_an_agent_goes_on_in_an_old_journal(stored):
    async with MockDcs() as dcs, running_agent(stored, dcs.endpoint) as agent:
        await agent.moves()
    with read_journal(stored / "journal.db") as journal:
        names = [write.setpoint for write in journal.writes() if write.setpoint]
    assert names[:15] == ["Split"] * 14 + ["u"]
