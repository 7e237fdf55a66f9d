"""`selfopt plan`, and tables of runs from models whose answers are known."""

import json
import math

import numpy as np
import pytest

from selfopt.design import Resources, Scenario, assess, design, load_study
from selfopt.design.study.model import model_source
from selfopt.design.study.table_accuracy import table_accuracy
from selfopt.design.study.table_plan import write_plan
from selfopt.errors import BadInput
from selfopt.models.table.coverage import OutsideTable
from tests.support.commands import refusal, selfopt, selfopt_json
from tests.support.studies import make_study, write_study
from tests.support.tables import fill_plan, read_rows, write_rows

AS_TABLE = {"plant.py:steady_state": "runs.csv"}


def line(v):
    return {"J": (v["u"] - v["d"]) ** 2, "y1": 3 * v["u"] + v["d"], "y2": v["u"]}


def curved(v):
    """A profit that collapses at high u. The optimum is u = d."""
    gap = (v["u"] - v["d"]) / 2
    return line(v) | {"J": math.exp(gap) - gap - 1000, "y1": math.sin(v["u"] / 2) + v["d"]}


def filled(folder, model=line, runs=72, **options):
    study = make_study(folder, changes=AS_TABLE | options.pop("changes", {}), **options)
    write_plan(study, folder / "runs.csv", runs)
    return study, fill_plan(folder / "runs.csv", model)


def test_plan_fill_and_design_give_the_analytic_answer(tmp_path):
    study, table = write_study(tmp_path, changes=AS_TABLE), tmp_path / "runs.csv"
    assert selfopt_json("plan", study, "--out", table)["outputs"] == ["J", "y1", "y2"]
    assert "holds no number" in refusal("assess", study)
    rows = fill_plan(table, line)
    x = np.array([[float(row["u"]), float(row["d"])] for row in rows])
    assert [*x.min(axis=0), *x.max(axis=0)] == [-5, -1, 5, 1]
    assert np.histogram2d(*x.T, bins=4)[0].min() >= 3
    rows[3]["J"], rows[9]["y1"], rows[20]["y2"] = "", "Error", 1e35
    write_rows(table, rows)
    assert "may hold results" in refusal("plan", study, "--out", table)
    assert len(read_rows(table)) == len(rows)
    done = selfopt("design", study, "--out", tmp_path / "out")
    assert "69 runs; 3 more failed" in done.stdout
    found = json.loads((tmp_path / "out/design.json").read_text())
    F, G = np.array([4, 1]) / 3**0.5, np.array([3, 1])
    H = np.linalg.solve(np.outer(F, F) + 0.01 * np.eye(2), G)
    assert found["H"][0] == pytest.approx(H / (H @ G), abs=0.005)
    assert "Cross-validated error" in (tmp_path / "out/report.html").read_text()


def test_the_reported_error_is_that_of_new_runs(tmp_path):
    study, _ = filled(tmp_path, curved)
    surrogate, outputs = model_source(study).load(), table_accuracy(study)["outputs"]
    points = [
        {"u": u, "d": d} for u, d in np.random.default_rng(0).uniform(-1, 1, (400, 2)) * [5, 1]
    ]
    for name in ("J", "y1"):
        error = np.sqrt(np.mean([(surrogate(v)[name] - curved(v)[name]) ** 2 for v in points]))
        assert outputs[name]["rms_error"] / 4 < error < outputs[name]["rms_error"] * 2
    for scenario in assess(study).as_dict()["scenarios"]:
        best = scenario["optimal_inputs"]["u"]
        assert best == pytest.approx(scenario["disturbances"]["d"], abs=0.05)


def test_loosely_converged_runs_are_smoothed(tmp_path):
    rng = np.random.default_rng(0)
    study, _ = filled(tmp_path, lambda v: {k: y + rng.normal(0, 0.05) for k, y in line(v).items()})
    assert table_accuracy(study)["outputs"]["J"]["rms_error"] == pytest.approx(0.05, rel=0.35)
    assert design(study).design.Juu == [[pytest.approx(2, rel=0.1)]]


def test_a_wrong_run_is_named_unless_its_status_says_that_it_failed(tmp_path):
    study, rows = filled(tmp_path)
    rows[30]["J"] = 500
    write_rows(tmp_path / "runs.csv", rows)
    assert table_accuracy(study)["outputs"]["J"]["largest_in_row"] == 32
    for column, good, bad in (("Status", "OK", "Errors"), ("Converged", 1, 0)):
        marked = [row | {column: bad if row is rows[30] else good} for row in rows]
        write_rows(tmp_path / "runs.csv", marked)
        found = table_accuracy(study)
        assert found["failed_runs"] == 1
        assert found["outputs"]["J"]["rms_error"] < 1e-6


def test_a_poor_fit_gives_a_warning(tmp_path):
    study, _ = filled(tmp_path, lambda v: line(v) | {"y1": math.sin(40 * v["u"])})
    assert "poorly for 1 of 3 outputs: y1" in assess(study).warnings[-1]


def test_nothing_is_extrapolated(tmp_path):
    study, rows = filled(tmp_path, runs=200)
    outside = assess(study, scenarios=[Scenario(name="far", values={"d": 1.5})])
    assert "d = 1.5 is outside the table's runs" in outside.as_dict()["scenarios"][0]["reason"]
    with pytest.raises(BadInput, match=r"disturbances.d.range: .* cover -1 to 1"):
        assess(make_study(tmp_path, changes=AS_TABLE | {"[-1, 1]": "[-1, 2]"}))
    # Each variable keeps its range, but the runs lie along the diagonal.
    band = [row for row in rows if abs(float(row["u"]) / 5 - float(row["d"])) < 0.3]
    write_rows(tmp_path / "runs.csv", band)
    with pytest.raises(OutsideTable, match="no runs around"):
        model_source(study).load()({"u": 3, "d": -0.6})


def test_a_region_of_failures_is_not_bridged_but_a_lone_failure_is(tmp_path):
    study, rows = filled(tmp_path, runs=200)
    lone = next(row for row in rows if float(row["u"]) < -3 and abs(float(row["d"])) < 0.5)
    for row in rows:
        if row is lone or math.hypot(float(row["u"]) / 5 - 0.4, float(row["d"])) < 0.4:
            row["J"] = ""
    write_rows(tmp_path / "runs.csv", rows)
    surrogate, v = model_source(study).load(), {name: float(lone[name]) for name in "ud"}
    assert surrogate(v)["J"] == pytest.approx(line(v)["J"])
    with pytest.raises(OutsideTable, match="runs failed around"):
        surrogate({"u": 2, "d": 0})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[:8], "need at least 12"),
        (lambda rows: rows[:3] * 20, "3 different runs"),
        (lambda rows: [row | {"u": 1, "d": 0} for row in rows], "Add runs"),
        (lambda rows: [row | {"d": row["u"]} for row in rows], "how u and d act apart"),
        (lambda rows: [row | {"d": k % 2} for k, row in enumerate(rows)], "only two values"),
        (lambda rows: [row | {"u": 0} for row in rows], "no run in runs.csv moves it"),
        (lambda rows: [{k.upper(): v for k, v in r.items()} for r in rows], "no column for 'u'"),
        (lambda rows: [{k: v for k, v in r.items() if k != "y2"} for r in rows], "column for 'y2'"),
    ],
)
def test_a_table_that_cannot_serve_is_refused(tmp_path, change, message):
    study, rows = filled(tmp_path)
    write_rows(tmp_path / "runs.csv", change(rows))
    with pytest.raises(BadInput, match=message):
        assess(study)


def test_a_missing_table_or_too_few_runs(tmp_path):
    study = make_study(tmp_path, changes=AS_TABLE)
    with pytest.raises(BadInput, match=r"runs.csv cannot be read.*selfopt plan"):
        assess(study)
    with pytest.raises(BadInput, match="2 variables need 12 to 2000 runs"):
        write_plan(study, tmp_path / "runs.csv", 5)


def test_the_simulators_names_a_constraint_and_workers(tmp_path):
    extra = '[constraints.y1]\nmax = 2\n[table.columns]\nJ = "=Cost [$/h]"\n'
    filled(tmp_path, lambda v: line(v) | {"'=Cost [$/h]": line(v)["J"]}, extra=extra)
    high = [Scenario(name=str(d), values={"d": d}) for d in (0.8, 1.0)]
    found = assess(load_study(tmp_path / "study.toml"), scenarios=high, resources=Resources(2))
    inputs = [s["optimal_inputs"]["u"] for s in found.as_dict()["scenarios"]]
    assert inputs == pytest.approx([0.4, 1 / 3], abs=1e-4)  # 3 u + d = 2
