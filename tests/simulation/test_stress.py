import json
import tomllib

import pytest

from selfopt.simulation.closed_loop import simulate
from tests.support.commands import ROOT, refusal, selfopt, selfopt_json
from tests.support.line_run import write_line_run
from tests.support.studies import LINE, line_with

RELEASED = ROOT / "tests/release/files/tep/run.toml"
STEP = '{ at = "1h", set = "d", to = 1 }'


def stress(run, *cases, flags=(), folder=None):
    named = [word for case in cases for word in ("--case", case)]
    flags = ("--seeds", 0, "--workers", 1, *flags)
    done = selfopt("stress", run, *named, *flags, "--json", cwd=folder or run.parent)
    found = json.loads(done.stdout)
    assert done.returncode == (not found["passed"])
    return found | {"cases": {case["name"]: case for case in found["cases"]}}


def listed(run, *flags):
    cases = selfopt_json("stress", run, "--list", *flags)["cases"]
    return {
        case["name"]: [tomllib.loads(f"x = {entry}")["x"] for entry in case["schedule"]]
        for case in cases
    }


def test_the_excess_is_the_analytic_one(tmp_path):
    found = stress(write_line_run(tmp_path, STEP, hours=40), "schedule", "d:up@20h", "y1:scale+d=1")
    excess = {name: case["excess_cost"] for name, case in found["cases"].items()}
    # With y1 read 3.6 times too high, c = 4 u − 3.6 (3 u + 1) runs away to the limit u = 5.
    assert excess == {
        "schedule": pytest.approx(-39 / 40, abs=0.005),  # the agent takes minutes to follow
        "d:up@20h": pytest.approx(-0.25 / 2, abs=0.002),
        "y1:scale+d=1": pytest.approx((4**2 - 1) * 38 / 40, rel=0.02),
    }
    assert [case["passed"] for case in found["cases"].values()] == [True, True, False]
    assert found["max_excess"] == pytest.approx(0.2 * 12 / 24)
    assert "y1:scale+d=1: excess cost" in (tmp_path / "stress.html").read_text()


def test_the_limit_decides_and_an_advisory_agent_is_made_active(tmp_path):
    run = write_line_run(tmp_path)
    agent = tmp_path / "agent.toml"
    agent.write_text(agent.read_text().replace('"active"', '"advisory"'))
    # The tag's range is 2, so a bias of 125 errors of 0.2 % is 0.5, and costs 0.25.
    for flags, passed in (((), False), (("--share", 0.5), True), (("--max-excess", 0.23), False)):
        found = stress(run, "y1:bias=125", flags=flags)
        assert found["cases"]["y1:bias=125"]["excess_cost"] == pytest.approx(0.235, abs=0.003)
        assert found["passed"] == passed


def test_without_a_prediction_the_measured_saving_sets_the_limit(tmp_path):
    found = stress(write_line_run(tmp_path, STEP, design={"predicted": {}}), "quiet")
    assert found["max_excess"] == pytest.approx(0.2 * 19 / 20, abs=0.002)
    assert list(found["cases"]) == ["quiet"]


def test_only_a_trip_that_the_plant_alone_avoids_is_harm(tmp_path):
    model = line_with("100 + 1e-3 * (u - d) ** 2", before="assert u < 4.9 and d > -0.99")
    run = write_line_run(tmp_path, model=model)
    run.write_text(run.read_text().replace("name =", 'start = "base", name ='))
    cases = stress(run, "u:reversed-gain+d=-0.5", "y2:bias=-400", "d=-1", "y1:bad")["cases"]
    assert [(x["tripped"], x["tripped_without"], x["passed"]) for x in cases.values()] == [
        (True, False, False),
        (True, False, False),
        (True, True, True),
        (False, False, True),
    ]
    assert all(abs(case["excess_cost"]) < 0.03 for case in cases.values())
    assert {"hours": 1, "code": "bad_value", "text": "y1 is bad: BadSensorFailure"} in (
        cases["y1:bad"]["alarms"]
    )


def test_a_limit_that_only_the_agent_keeps_is_named(tmp_path):
    model = LINE.replace('"y2":', '"gap": v["d"] - v["u"], "y2":')
    run = write_line_run(tmp_path, '{ at = "1h", set = "d", to = 1, over = "10h" }', model=model)
    with (tmp_path / "study.toml").open("a") as study:
        study.write("\n[constraints.gap]\nmax = 0.5\n")
    cases = stress(run, "schedule", "quiet")["cases"]
    assert [case["kept_limits"] for case in cases.values()] == [["gap"], []]


def test_the_usual_cases_cover_each_disturbance_sensor_and_loop(tmp_path):
    faults = ("bad", "frozen", "reversed", "bias", "drift", "scale", "swap")
    assert list(listed(write_line_run(tmp_path, STEP))) == [
        *("quiet", "schedule", "d:up", "d:down", "d:wander"),
        *(f"{sensor}:{fault}" for sensor in ("y1", "y2") for fault in faults),
        "u:reversed-gain",
    ]


def test_cases_combine_and_keep_what_sets_the_plant_up(tmp_path):
    run = write_line_run(tmp_path, '{ at = "0h", set = "d", to = 0.5 }')
    cases = listed(run, "--case", "y?:swap@3h", "--case", "quiet", "--with", "d:down")
    assert list(cases) == ["y1:swap@3h+d:down", "y2:swap@3h+d:down", "d:down"]
    assert cases["y1:swap@3h+d:down"] == [
        {"at": "0h", "set": "d", "to": 0.5},
        {"at": "3h", "fault": "swap", "tag": "y1", "with": "y2"},
        {"at": "1h", "set": "d", "to": -0.25},
    ]


@pytest.mark.slow
def test_a_listed_schedule_gives_the_same_run_in_simulate(tmp_path):
    name, run = "d:wander+y2:drift", write_line_run(tmp_path, noise=1)
    found = stress(run, name, flags=("--seeds", "4-5", "--workers", 2))["cases"][name]["runs"]
    (case,) = selfopt_json("stress", run, "--list", "--case", name)["cases"]
    write_line_run(tmp_path, ", ".join(case["schedule"]), noise=1)
    with_agent = simulate(run, 5).total_cost
    run.write_text(run.read_text().replace('agent = "agent.toml"', ""))
    fixed = simulate(run, 5, lambda dcs: None).total_cost
    assert found[1]["excess_cost"] == pytest.approx((with_agent - fixed) / 20)
    assert found[0]["excess_cost"] != found[1]["excess_cost"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--case y1:froze", "did you mean 'y1:frozen'"),
        ("--case d", "add :up, :down, :wander or =VALUE"),
        ("--case d=high", "'high' is not a number"),
        ("--case d=nan", "'nan' is not a number"),
        ("--case d=7", "the limits are -1 to 1"),
        ("--case d=7@0h", "the limits are -1 to 1"),
        ("--case d:up@30h", "the run is over by 30h"),
        ("--case d:up@soon", "is not a duration"),
        ("--case d:up+", "is not a case"),
        ("--case y1:bad=3", "takes no value"),
        ("--case y1:swap=y3", "no measurement 'y3'"),
        ("--case *+*+*", "more than 5000 cases"),
        ("--hours 0", "at least ten"),
        ("--hours nan", "at least ten"),
        ("--share -1", "from 0 up"),
        ("--share 1 --max-excess 1", "not both"),
        ("--report run.toml", "an .html file"),
    ],
)
def test_bad_input_is_refused_before_any_run(tmp_path, flags, message):
    assert message in refusal("stress", write_line_run(tmp_path), *flags.split(), cwd=tmp_path)


@pytest.mark.slow
def test_it_finds_the_harm_that_an_unsupervised_agent_does(tmp_path):
    flags = ("--seeds", 4, "--hours", 240)
    cases = stress(RELEASED, "quiet", "IDV8", "IDV13", flags=flags, folder=tmp_path)["cases"]
    assert [case["passed"] for case in cases.values()] == [True, False, False]
    assert cases["IDV8"]["excess_cost"] > 4 and cases["IDV13"]["added_trips"] == 1
