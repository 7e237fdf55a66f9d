"""A user's own model as the simulated plant, beside its analytic answers."""

import math
import statistics
from pathlib import Path

import pytest

from selfopt_sim.dcs import Dcs
from selfopt_sim.errors import BadInput
from selfopt_sim.plants import create_plant
from selfopt_sim.runfile import load_run
from tests.support.commands import refusal, selfopt_json

MODELS = Path(__file__).parents[1] / "models" / "studies"
MODEL = """
def steady(v):
    print("a chatty model")
    if v["u"] > 4:
        raise ValueError("flooded")
    return {"J": (v["u"] - v["d"]) ** 2, "y": 3 * v["u"] + v["d"]}

def dynamics(v):
    y = steady(v)["y"]

    def advance(inputs, seconds):
        nonlocal y
        assert seconds <= 10
        y += inputs["u"] * seconds - seconds
        return {"J": 1.0, "y": y}

    return advance
"""
STUDY = """
format = 1
model = "plant.py:steady"
cost = "J"
cost_unit = "$/h"
inputs.u = { start = 1, limits = [-5, 5] }
disturbances.d = { nominal = 2, range = [0, 3] }
measurements = { y = { error = 0.5 }, d = { error = 1 }, u = { error = 1 }, "y/d" = { error = 1 } }
constraints.y = { max = 9 }
"""


@pytest.fixture
def plant(tmp_path):
    def make(study=STUDY, seed=0, start="base", **options):
        (tmp_path / "plant.py").write_text(MODEL)
        (tmp_path / "study.toml").write_text(study)
        return create_plant(str(tmp_path / "study.toml"), None, start, seed, options)

    return make


def test_a_steady_model_follows_through_its_lag(plant):
    dcs = Dcs(plant(noise=0, lag=100))
    assert dcs.write("u.SP", 3.0) == ""
    dcs.advance(100)
    u = 3 - 2 / math.e
    seen = [value for value, _ in dcs.read(["u.PV", "u", "y", "y/d", "d", "Cost"])]
    assert seen == pytest.approx([u, u, 3 * u + 2, (3 * u + 2) / 2, 2, (u - 2) ** 2])
    assert not dcs.plant.limits_passed
    dcs.advance(1000)
    assert dcs.plant.limits_passed == ("y",)


def test_it_starts_at_the_nominal_optimum(plant):
    assert plant(start=None).get("u") == pytest.approx(2, abs=1e-5)
    tight = STUDY.replace("max = 9", "max = 7.5, back_off = 0.5")
    assert plant(tight, start=None).get("u") == pytest.approx(5 / 3, abs=1e-5)
    with pytest.raises(BadInput, match="y is on its limit at the optimum"):
        plant(
            tight + 'design.hold_active = true\ntuning.dynamics = "plant.py:dynamics"', start=None
        )
    with pytest.raises(BadInput, match=r"there is no optimum .* y ≤ -99"):
        plant(STUDY.replace("max = 9", "max = -99"), start=None)


def test_a_steady_model_s_own_loop_holds_its_constraint_until_its_input_runs_out(plant):
    text = STUDY.replace("max = 9", 'max = 7, held_by = "plant"').replace("[-5, 5]", "[1.5, 5]")
    running = plant(text.replace("start = 1,", "start = 2,"), noise=0)
    assert [loop.remote for loop in running.loops] == [False]
    for d, u in ((1.0, 2.0), (3.0, 1.5)):
        running.set("d", d)
        running.advance(7200)
        assert running.pv("u") == pytest.approx(u, abs=1e-6)
    assert running.limits_passed == ("y",)


def test_bias_is_fixed_for_a_seed(plant):
    first, other = (plant(seed=seed, noise=0, bias=1) for seed in (1, 2))
    before = first.values()["y"]
    first.advance(600)
    assert first.values()["y"] == before != other.values()["y"] != plant(noise=0).values()["y"]


def test_an_entered_response_gives_the_lag(plant):
    running = plant(STUDY + 'tuning.responses.u = { lag = "1h" }')
    running.set("u", 0)
    running.advance(3600)
    assert running.pv("u") == pytest.approx(1 / math.e)


@pytest.mark.parametrize(
    ("unit", "total"), [("$/h", 2), ("$/min", 120), ("$/yr", 2 / 8000), ("", 2)]
)
def test_the_cost_adds_up_in_its_own_unit(plant, unit, total):
    running = plant(STUDY.replace("$/h", unit))
    running.advance(7200)
    assert running.total_cost == pytest.approx(total)


def test_a_dynamic_model_is_stepped_at_its_own_period(plant):
    running = plant(STUDY + 'tuning = { dynamics = "plant.py:dynamics", period = "10s" }', noise=0)
    running.set("u", 2, over=100)
    running.advance(200)
    assert running.values()["y"] == pytest.approx(5 + 50 + 100)


def test_noise_is_a_share_of_the_error_and_is_seeded(plant):
    def record(seed):
        running = plant(seed=seed, noise=0.2)
        return [running.advance(1) or running.values()["y"] for _ in range(400)]

    assert statistics.stdev(record(1)) == pytest.approx(0.1, rel=0.15)
    assert record(1) == record(1) != record(2)


def test_a_model_that_fails_trips_the_plant_and_says_why(plant):
    running = plant()
    running.set("u", 5)
    running.advance(3600)
    assert running.tripped and "ValueError: flooded" in running.limits_passed[-1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("plant.py:steady", "runs.csv", "model: .*runs.csv cannot be read"),
        ("plant.py:steady", "none.py:steady", "there is no file .*none.py"),
        ("plant.py:steady", "plant.py:stedy", "has no function 'stedy'"),
        ("start = 1", "start = 4.5", "model: at the start, it raised ValueError: flooded"),
        ("start = 1", "start = 6", "inputs.u: start = 6 must lie within"),
        ('cost = "J"', 'cost = "K"', "has no output 'K'"),
        ("nominal = 2", "nominal = 0", "y/d is infinite"),
        ("format = 1", "format = 1\ndisturbances.Time.nominal = 0", "the DCS's own tags"),
    ],
)
def test_bad_studies_name_the_cause(plant, old, new, message):
    with pytest.raises(BadInput, match=f"study.toml: .*{message}"):
        plant(STUDY.replace(old, new))


def test_a_run_file_names_a_study_beside_it(plant, tmp_path):
    plant()
    run = tmp_path / "run.toml"
    run.write_text('format = 1\nduration = "3h"\nplant = { name = "study.toml", start = "base" }')
    assert load_run(run).build().read(["u.SP"]) == [(1, "")]
    assert selfopt_json("simulate", run)["total_cost"] == pytest.approx(3)
    assert "no layer" in refusal(
        "serve", tmp_path / "study.toml", "--layer", "a", package="selfopt_sim"
    )


def test_it_starts_where_assess_finds_the_optimum():
    path = MODELS / "evaporator" / "study-dynamic.toml"
    running = create_plant(str(path))
    found = {name: running.get(name) for name in ("F1", "F3", "P100", "F200")}
    assert found == pytest.approx({"F1": 9.469, "F3": 24.72, "P100": 400, "F200": 217.7}, rel=3e-4)
    assert running.cost == pytest.approx(-582.23, abs=0.01)
