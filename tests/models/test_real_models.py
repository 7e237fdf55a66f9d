"""Models that are noisy, remember, crash, hang or cost much, beside their clean forms."""

import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from selfopt.design import Resources, assess, design, load_study
from selfopt.design.study.table_plan import write_plan
from selfopt.errors import BadInput, SelfoptError
from selfopt.models.probing import probe
from tests.support.commands import selfopt, selfopt_json
from tests.support.studies import line_with, make_study, write_study
from tests.support.true_loss import COUNTING, flawed, true_losses, with_settings

CONFIG, STUDIES = Path(__file__).parents[2] / "config", Path(__file__).parent / "studies"
FEW = {"= 32": '= 8\nfallbacks = "none"'}


def lines(path):
    return path.read_text().split()


@pytest.mark.parametrize(
    ("noise", "memory"), [(0, 0), (1e-7, 0), (1e-3, 0), (0, 0.01), (1e-7, 0.3)]
)
def test_a_probe_finds_noise_and_memory_in_a_few_calls(noise, memory):
    luck, last = np.random.default_rng(1), np.array([np.e, 1.0])

    def model(x):
        last[:] += (1 - memory) * (np.array([np.exp(x[0]), x[0] * x[1]]) - last)
        return last + noise * luck.standard_normal(2)

    found = probe(model, np.ones(2), np.full(2, 0.2), np.array([0.2, 0]))
    assert found.calls <= 21
    assert found.memory == pytest.approx(memory, rel=0.1)
    assert memory**found.repeats < 1e-3
    if not memory:
        assert (noise / 3 <= found.noise).all() and (found.noise <= 3 * noise).all()


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("study-bisection", "1e-6"),
        ("study-noise", "1e-6"),
        ("study-steps", "1e-6"),
        ("study-noise", "1e-4"),
    ],
)
@pytest.mark.slow
def test_a_noisy_evaporator_has_the_clean_one_s_optimum(tmp_path, name, tolerance):
    shutil.copytree(STUDIES / "evaporator", tmp_path, dirs_exist_ok=True)
    path = tmp_path / f"{name}.toml"
    path.write_text(path.read_text().replace("1e-6", tolerance))
    found = assess(load_study(path)).as_dict()
    nominal, close = found["nominal"], 1 if tolerance == "1e-6" else 10
    assert nominal["active"] == {"P100": "max", "X2": "min"}
    assert nominal["optimal_cost"] == pytest.approx(-582.23, abs=0.05 * close)
    right = {"F1": 9.469, "F3": 24.72, "P100": 400, "F200": 217.7}
    assert nominal["optimal_inputs"] == pytest.approx(right, rel=2e-3 * close)
    assert any("model is noisy" in warning for warning in found["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize(("flaw", "size"), [("noise", 1e-4), ("memory", 0.01), ("rounding", 0)])
def test_a_flawed_model_gives_nearly_the_clean_one_s_design(tmp_path, flaw, size):
    clean = load_study(CONFIG / "starter/study.toml")
    result = design(flawed(tmp_path, CONFIG / "starter", flaw, size))
    ours, best = true_losses(clean, result, design(clean))
    assert ours < 1.5 * best
    assert ("call before" if flaw == "memory" else "is noisy") in " ".join(result.warnings)


def test_noise_that_hides_the_saving_is_told_with_the_figures(tmp_path):
    model = line_with(
        "(u - d) ** 2 + luck.gauss(0, 30)", top="import random\nluck = random.Random(1)"
    )
    with pytest.raises(SelfoptError, match=r"noise hides the saving: J scatters by \d\d"):
        design(make_study(tmp_path, model, changes=FEW))


def test_the_starter_in_300_calls_which_are_kept(tmp_path):
    study = flawed(tmp_path, CONFIG / "starter", max_model_calls=300, fallbacks="none")
    cached = Resources(cache=tmp_path / "cache")
    result = design(study, resources=cached)
    assert result.model_calls == len(lines(tmp_path / "calls")) <= 300
    (loss,) = true_losses(load_study(CONFIG / "starter/study.toml"), result)
    assert loss <= 0.03
    confirmed = result.design.predicted["confirmed"]
    assert confirmed["loss"] == pytest.approx(confirmed["surrogate_loss"], rel=0.3)
    again = design(study, resources=cached)
    assert again.model_calls == 1 and again.design == result.design


def test_confirming_finds_what_the_surrogate_has_missed(tmp_path):
    # A ripple moves each optimum by 0.1 sin(40 d), which no fit to so few points can follow.
    model = line_with("(u - d - 0.1 * math.sin(40 * d)) ** 2")
    changes = {"= 32": "= 32\nmax_model_calls = 80", "error = 0.1": "error = 1e-6"}
    result = design(make_study(tmp_path, model, changes=changes))
    confirmed, biased = result.headline.confirmed, result.scored.biased
    pairs = zip(biased.scenarios.d[:, 0], biased.outcomes, strict=True)
    true = [(end.values[0] - d - 0.1 * np.sin(40 * d)) ** 2 for d, end in pairs]
    assert confirmed.loss == pytest.approx(np.mean(true[: confirmed.scenarios]), rel=0.25)
    assert confirmed.loss > 3 * confirmed.surrogate_loss and result.model_calls <= 80


def test_crashes_do_not_break_the_budget(tmp_path):
    model = line_with(before="log('calls'); d > 0.9 and os.abort()", top=COUNTING)
    result = design(make_study(tmp_path, model, changes={"= 32": "= 8\nmax_model_calls = 70"}))
    assert result.model_calls == len(lines(tmp_path / "calls")) <= 70
    assert result.scored.perfect.mean < result.today.perfect.mean / 5


def test_too_small_a_budget_is_refused_before_any_call(tmp_path):
    with pytest.raises(BadInput, match=r"max_model_calls: 5 inputs .* at least \d+ calls, not 20"):
        design(flawed(tmp_path, CONFIG / "starter", max_model_calls=20))
    assert not (tmp_path / "calls").exists()


def test_the_default_starter_takes_few_calls_and_says_so_early(tmp_path):
    flawed(tmp_path, CONFIG / "starter")
    said = []
    result = design(
        load_study(tmp_path / "study.toml"), progress=lambda stage, *_: said.append(stage)
    )
    assert result.model_calls == len(lines(tmp_path / "calls")) <= 3000
    assert result.scored.biased.mean == pytest.approx(0.0203, abs=1e-4)
    assert len(lines(tmp_path / "loads")) == 1
    place = next(k for k, stage in enumerate(said) if stage.startswith("Expect about"))
    assert int(said[place].split()[2].replace(",", "")) == pytest.approx(
        result.model_calls, rel=0.3
    )
    assert place < said.index("Optimising the scenarios")


@pytest.mark.parametrize(
    ("fault", "reason"),
    [("ctypes.string_at(0)", "ended the process"), ("time.sleep(1e4)", "no answer in 1s")],
)
def test_a_crash_or_a_hang_is_a_failed_point_with_one_worker(tmp_path, fault, reason):
    model = line_with(before=f"d > 0.75 and {fault}", top="import ctypes, time")
    changes = FEW | {"format = 1": 'format = 1\nmodel_timeout = "1s"'}
    found = selfopt_json("assess", write_study(tmp_path, model, changes=changes), "--workers", 1)
    for scenario in found["scenarios"]:
        assert (reason in scenario["reason"]) == (scenario["disturbances"]["d"] > 0.75)
    assert found["model_calls"] > 0 and reason in found["warnings"][0]


def test_a_search_backs_away_from_a_crash(tmp_path):
    model = line_with(
        "math.cosh(u - d - 1)", before="1.3 < u - d < 5 and os.abort()", top="import os"
    )
    found = assess(make_study(tmp_path, model, changes=FEW))
    assert found.nominal.values[0] == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    script = "from selfopt.design import *\n"
    script += "print(assess(load_study('study.toml'), resources=Resources(2)).mean_loss)"
    write_study(tmp_path)
    (tmp_path / "run.py").write_text(script)
    done = subprocess.run([sys.executable, "run.py"], cwd=tmp_path, capture_output=True, check=True)
    assert float(done.stdout) == pytest.approx(1 / 3, abs=0.01)


def test_a_minus_sign_maximises(tmp_path):
    model = line_with("5 - (u - d) ** 2").replace("'J'", "'Profit'")
    changes = FEW | {'"J"': '"-Profit"'}
    study = make_study(tmp_path, model, changes=changes)
    found = assess(study)
    assert found.as_dict()["nominal"]["optimal_cost"] == pytest.approx(-5)
    assert found.mean_loss == pytest.approx(np.mean(found.scenarios.d**2))

    assert write_plan(study, tmp_path / "runs.csv", 12) == ["Profit", "y1", "y2"]
    u, d = np.loadtxt(tmp_path / "runs.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T
    runs = np.column_stack([u, d, 5 - (u - d) ** 2, 3 * u + d, u])
    np.savetxt(tmp_path / "runs.csv", runs, delimiter=",", header="u,d,Profit,y1,y2", comments="")
    table = make_study(tmp_path, changes=changes | {"plant.py:steady_state": "runs.csv"})
    assert assess(table).mean_loss == pytest.approx(found.mean_loss)

    rows = [f"2025-01-01 {k // 60:02}:{k % 60:02},{k // 100 * 0.5},4.5" for k in range(200)]
    (tmp_path / "record.csv").write_text("\n".join(["time,d,Profit", *rows]))
    recorded = load_study(write_study(tmp_path, model, changes=changes), tmp_path / "record.csv")
    assert assess(recorded).mean_loss == pytest.approx(0.5)


@pytest.mark.slow
def test_tennessee_eastman_s_six_in_1000_calls():
    study = with_settings(load_study(CONFIG / "tep/study.toml"), fallbacks="none", curve_up_to=6)
    study = study.model_copy(update={"tuning": type(study.tuning)()})
    result = design(with_settings(study, max_model_calls=1000))
    assert result.model_calls <= 1000
    assert true_losses(study, result)[0] <= 0.04


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_neqsim_s_separation_plant_in_300_calls(tmp_path):
    if not (importlib.util.find_spec("neqsim") and shutil.which("java")):
        pytest.skip("NeqSim needs Java and pip install 'selfopt[neqsim]'")
    selfopt("init", tmp_path, "--case", "neqsim")
    result = design(load_study(tmp_path / "study.toml"))
    confirmed = result.design.predicted["confirmed"]
    assert result.model_calls <= 300 and confirmed["scenarios"] >= 5
    assert confirmed["loss"] <= confirmed["today_loss"] / 4
    assert "depends on the call before" in " ".join(result.warnings)
