"""From a study to a running search, by the commands alone."""

import shutil
import tomllib

import pytest

from tests.support.commands import CONFIG, refusal, selfopt, selfopt_json
from tests.support.simulator import simulator

PLANT = """
def steady_state(v):
    return {"J": 10 + (v["u"] - 3 - v["d"]) ** 2, "y": v["u"] + v["d"], "load": 2 * v["u"]}
"""
STUDY = """
format = 1
model = "plant.py:steady_state"
cost = "J"
cost_unit = "$/h"
inputs.u = { start = 1, limits = [0, 5] }
disturbances.d = { nominal = 0, range = [-0.2, 0.2] }
measurements = { y = { error = 0.05 }, load = { error = 0.05 } }
constraints.load = { max = 5, back_off = 0.02 }
design.scenarios = 8
tuning.responses.u = { lag = "5min" }
"""
RUN = """
format = 1
agent = "isope.toml"
duration = "10h"
plant = { name = "study.toml", start = "base" }
settle = { hold = "1h", average = "10min" }
"""
DESIGN = ("design", "study.toml", "--out", "out", "--workers", 1, "--agent-method", "isope")


@pytest.fixture
def folder(tmp_path):
    for name, text in (("plant.py", PLANT), ("study.toml", STUDY), ("run.toml", RUN)):
        (tmp_path / name).write_text(text)
    return tmp_path


def test_a_designed_isope_file_finds_the_constrained_optimum(folder):
    selfopt_json(*DESIGN, "--agent", "isope.toml", cwd=folder)
    agent = folder / "isope.toml"
    assert set(tomllib.loads(agent.read_text())["isope"]) == {
        "cost",
        "settling_time",
        "constraints",
    }
    agent.write_text(agent.read_text().replace('"advisory"', '"active"'))
    result = selfopt_json("simulate", "run.toml", cwd=folder)
    assert result["setpoints"]["u"] == pytest.approx(2.48, abs=0.02) and not result["limits_passed"]
    assert result["search_cost"] == pytest.approx(
        result["total_cost"] - 10 * result["settled_cost"]
    )
    assert result["search_cost"] > 1


def test_the_method_needs_a_file(folder):
    assert "--agent FILE" in refusal(*DESIGN, cwd=folder)


@pytest.mark.slow
def test_check_shows_what_was_chosen(tmp_path):
    agent = shutil.copy(CONFIG / "williams-otto/agent-b.toml", tmp_path / "agent.toml")
    with simulator("williams-otto", "--layer", "b") as endpoint:
        agent.write_text(agent.read_text().replace("opc.tcp://127.0.0.1:4840", endpoint))
        chosen = selfopt_json("check", agent)["chosen"]
        printed = selfopt("check", agent).stdout
    assert (chosen["estimator"], chosen["sample"], chosen["hold"]) == ("surface", "4min", "24min")
    assert 'hold = "24min"' in printed
