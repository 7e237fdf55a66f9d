"""A program or a file made for release 0.1.0 keeps working. Additions pass; losses do not.

facts/ and files/ came from that release's own code. Never edit or regenerate them.
"""

import json
import shutil
import sqlite3
from contextlib import chdir, closing
from pathlib import Path

import numpy as np
import pytest

from tests.release import surface

FACTS = Path(__file__).with_name("facts")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(surface.FILES, tmp_path / "files")


@pytest.mark.parametrize(
    "observe",
    [
        pytest.param(x, marks=[pytest.mark.slow] if x is surface.demo_keys else [])
        for x in surface.OBSERVERS
    ],
)
def test_all_that_the_release_offered_is_still_there(observe, folder):
    promised = (FACTS / f"{observe.__name__}.txt").read_text(encoding="utf-8").splitlines()
    assert promised
    lost = sorted(set(promised) - set(observe(folder)))
    assert not lost, "no longer true:\n" + "\n".join(lost)


@pytest.mark.parametrize("run", surface.RUNS)
def test_released_files_make_the_moves_that_they_made(run):
    before, now = json.loads((FACTS / "moves.json").read_bytes())[run], surface.moves(run)
    np.testing.assert_allclose(now["setpoints"], before["setpoints"], rtol=1e-6)
    assert now["total_cost"] == pytest.approx(before["total_cost"], rel=1e-6)
    assert now["writes"] == before["writes"]


@pytest.mark.parametrize(
    ("home", "agent", "journal", "cycles"),
    [
        (surface.FORMAT_1, "agent.toml", "journal", 15),  # self-optimizing, with a fallback
        (surface.FILES / "williams-otto", "agent-laguerre.toml", "laguerre", 70),
        (surface.FILES / "williams-otto", "agent-steady.toml", "steady", 70),
    ],
    ids=["soc", "isope-laguerre", "isope-steady"],
)
def test_a_released_journal_replays_exactly(tmp_path, home, agent, journal, cycles):
    with chdir(shutil.copytree(home, tmp_path / "copy")):
        with closing(sqlite3.connect("old.db")) as database:
            database.executescript(Path(f"{journal}.sql").read_text(encoding="utf-8"))
        replay = surface.command(f"replay {agent} old.db")
    assert (replay["cycles"], replay["differing"]) == (cycles, 0)
    assert replay["moves"] > 5
