"""The shipped examples, through the agent's whole control step.

The seeds here were not used to choose the settings.
"""

import re
import shutil
import tomllib
from pathlib import Path

import pytest

from selfopt.control.laws.isope.settings import IsopeSettings
from selfopt.simulation.closed_loop import simulate
from selfopt_sim.plants import williams_otto

ROOT = Path(__file__).parents[2]
CONFIG = ROOT / "config"
BEST_PROFIT = {"a": 190.991, "b": 75.820}


def edited(tmp_path, case, edits):
    """A copy of a case's folder, with a replacement made in each of some files."""
    folder = shutil.copytree(CONFIG / case, tmp_path / case)
    for name, (pattern, replacement) in edits.items():
        text, found = re.subn(pattern, replacement, (folder / name).read_text(), count=1)
        assert found
        (folder / name).write_text(text)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7001, 7002])
def test_tennessee_eastman_without_a_model(seed):
    result = simulate(CONFIG / "tep/run-isope.toml", seed)
    assert result.hours <= 400
    assert not result.tripped and not result.limits_passed
    assert result.settled_cost <= 121


@pytest.mark.slow
def test_tennessee_eastman_with_wrong_kinetics():
    result = simulate(CONFIG / "tep/run-isope-ricker.toml", 7003)
    assert not result.tripped and not result.limits_passed
    assert result.settled_cost <= 115.5


@pytest.mark.parametrize("model", ["m1", "m2"])
@pytest.mark.parametrize("problem", ["a", "b"])
def test_williams_otto_comes_within_one_percent(problem, model):
    result = simulate(CONFIG / f"williams-otto/run-{problem}-{model}.toml", 7004)
    assert -result.settled_cost == pytest.approx(BEST_PROFIT[problem], rel=0.01)
    if problem == "b":
        settled = williams_otto.steady_state(result.setpoints)
        assert settled["XA"] <= 0.12 and settled["XG"] <= 0.08


def two_step(tmp_path, name):
    edits = {
        f"agent-{name}.toml": ('modifier = "slopes"', 'modifier = "none"'),
        f"run-{name}.toml": (r'duration = "\w+"', 'duration = "20h"'),
    }
    return -simulate(edited(tmp_path, "williams-otto", edits) / f"run-{name}.toml").settled_cost


@pytest.mark.parametrize(("name", "at_models_optimum"), [("a-m1", 170.970), ("a-m2", 150.397)])
def test_the_two_step_method_stops_at_the_models_optimum(tmp_path, name, at_models_optimum):
    assert two_step(tmp_path, name) == pytest.approx(at_models_optimum, abs=0.2)


@pytest.mark.parametrize("name", ["b-m1", "b-m2"])
def test_the_two_step_method_stops_short_with_constraints_too(tmp_path, name):
    assert two_step(tmp_path, name) < 0.98 * BEST_PROFIT["b"]


def test_the_documented_examples_load():
    page = (ROOT / "docs/isope.md").read_text()
    tables = [tomllib.loads(text)["isope"] for text in re.findall(r"```toml\n(.*?)```", page, re.S)]
    assert len(tables) >= 2
    for table in tables:
        IsopeSettings.model_validate(table)
    assert not [key for key in IsopeSettings.model_fields if not re.search(rf"[`.]{key}\b", page)]
