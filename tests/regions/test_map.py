"""The map of active constraints, against plants whose regions are known."""

import json
from dataclasses import replace

import numpy as np
import pytest

from selfopt.design import Resources, load_study
from selfopt.design.regions.mapping import Axis, choose_axes, map_regions
from selfopt.design.solve.optimum import Optimise
from selfopt.errors import BadInput
from tests.support.commands import refusal, selfopt_json

# b rests at zero below e = sin d. p is active above d = 2, and cannot be met above d = 5.
MODEL = """
from math import sin

def steady_state(v):
    return {"J": (v["a"] - v["d"])**2 + (v["b"] - v["e"] + sin(v["d"]))**2, "p": v["a"] + v["d"]}

def two_valleys(v):
    # Each end of b's range is a local optimum, and the sign of e says which is cheaper.
    return {"J": v["a"]**2 - (v["b"] - 5)**2 - v["e"] * v["b"], "p": 0}

def fragile(v):
    if v["e"] > 1:
        raise RuntimeError("no convergence")
    return steady_state(v)
"""
STUDY = """
format = 1
model = "plant.py:{model}"
cost = "J"
inputs = {{ a = {{ start = 0, limits = [-1, 10] }}, b = {{ start = 1, limits = [0, 10] }} }}
constraints = {{ p = {{ max = 4 }} }}
regions = {{ "<usual>" = {{}} }}
[disturbances]
d = {{ nominal = 0.5, range = [0.01, 6.02] }}
e = {{ nominal = 0.9, range = [-1.5, 1.5] }}
fixed = {{ nominal = 1 }}
"""


def study_file(folder, model="steady_state"):
    (folder / "plant.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY.format(model=model))
    return folder / "study.toml"


def described(found):
    return np.array([region.description for region in found.regions])[found.grid]


def test_following_the_boundaries_gives_the_exact_map(tmp_path):
    found = map_regions(load_study(study_file(tmp_path)), points=40, spacing=10)
    d, e = np.meshgrid(*found.values, indexing="ij")
    expected = np.array(["none", "b ≥ 0", "p ≤ 4", "b ≥ 0, p ≤ 4"])[(e < np.sin(d)) + 2 * (d > 2)]
    assert (described(found) == expected)[d < 5].all()
    assert {found.regions[index].name for index in found.grid[d > 5]} == {"infeasible"}
    assert found.points_solved < found.grid.size / 3
    by_name = {region.name: region for region in found.regions}
    assert (by_name["<usual>"].active, by_name["<usual>"].free_inputs) == ([], 2)
    assert by_name["infeasible"].at["d"] > 5
    assert by_name["infeasible"].share == pytest.approx(1 / 6, abs=0.02)


def test_the_cheaper_of_two_local_optima_is_drawn(tmp_path):
    found = map_regions(load_study(study_file(tmp_path, "two_valleys")), points=10, spacing=5)
    assert described(found).tolist() == [["b ≥ 0"] * 5 + ["b ≤ 10"] * 5] * 10


def test_a_search_that_overshoots_into_the_dearer_valley_leaves_no_speck(tmp_path, monkeypatch):
    run, overshot = Optimise.run, []

    def overshooting_once(task, plant):
        if np.allclose(task.d[:2], [3, 1]) and task.start[1] > 5 and not overshot:
            overshot.append(task)
            task = replace(task, start=np.zeros(2))
        return run(task, plant)

    monkeypatch.setattr(Optimise, "run", overshooting_once)
    axes = [Axis("d", (0, 6)), Axis("e", (-3, 5))]
    study = load_study(study_file(tmp_path, "two_valleys"))
    found = map_regions(study, axes, points=5, spacing=1, resources=Resources(workers=0))
    assert overshot
    assert described(found).tolist() == [["b ≥ 0"] * 2 + ["b ≤ 10"] * 3] * 5


def test_a_model_that_fails_is_not_called_infeasible(tmp_path):
    axes = [Axis("e"), Axis("d", (0.1, 1.0), log=True)]
    found = map_regions(load_study(study_file(tmp_path, "fragile")), axes, points=6, spacing=1)
    names = np.array([region.name for region in found.regions])[found.grid]
    assert ((names == "unsolved") == (found.values[0] > 1)[:, None]).all()
    assert "no convergence" in found.warnings[0]
    assert found.values[1] == pytest.approx(np.geomspace(0.1, 1, 6))
    assert found.points_solved == 36


@pytest.mark.parametrize(
    ("axes", "log", "message"),
    [
        ([Axis("d")], [], "give it twice"),
        ([Axis("d"), Axis("d")], [], "two different"),
        ([Axis("d"), Axis("fixd")], [], "did you mean 'fixed'"),
        ([Axis("d"), Axis("fixed")], [], "fixed needs a range"),
        ([Axis("d", (2, 1)), Axis("e")], [], "low to high"),
        ([Axis("d", (0, np.inf)), Axis("e")], [], "low to high"),
        ([], ["e"], "must stay above zero"),
        ([], ["fixed"], "is no axis"),
    ],
)
def test_bad_axes_are_refused(tmp_path, axes, log, message):
    study = load_study(study_file(tmp_path))
    with pytest.raises(BadInput, match=message):
        map_regions(study, choose_axes(study, axes, log), points=2)


def test_the_command_writes_the_page_and_the_grid(tmp_path):
    arguments = ["regions", study_file(tmp_path), "--out", tmp_path / "map", "--no-cache"]
    printed = selfopt_json(*arguments, "--over", "d=0.1:6", "--over", "e", "--points", 8)
    stored = json.loads((tmp_path / "map/regions.json").read_text())
    assert stored["grid"] == printed["grid"]
    assert [axis["name"] for axis in stored["axes"]] == ["d", "e"]
    assert stored["regions"][stored["grid"][0][0]]["active"] == {"b": "min"}
    page = (tmp_path / "map/regions.html").read_text()
    assert "&lt;usual&gt;" in page
    assert "infeasible" in page
    assert "should look like" in refusal(*arguments, "--over", "d=1-2", "--over", "e")
