"""Noise and scenarios from records whose schedule is known."""

import numpy as np
import pytest

from selfopt.core.design import load_design
from selfopt.design import assess, design, load_study
from selfopt.errors import BadInput
from selfopt.history import read_history
from tests.support.commands import CONFIG, refusal, selfopt, selfopt_json
from tests.support.records import tennessee_eastman_record, write_record
from tests.support.studies import make_study, write_study

# The value of d and its minutes. The operators keep u at 0.1, and so lose (0.1 − d)².
SCHEDULE = [(0.0, 300), (0.8, 300), (0.0, 200), (-0.5, 200)]
LEVELS, SHARES = [0.0, 0.8, -0.5], [0.5, 0.3, 0.2]
LOSSES = [0.01, 0.49, 0.36]


def operation():
    rng = np.random.default_rng(1)
    d = np.repeat(*zip(*SCHEDULE, strict=True))
    u = np.full(len(d), 0.1)
    true = {"d": d, "u": u, "J": (u - d) ** 2, "y1": 3 * u + d, "y2": u}
    noise = {"d": 0.01, "u": 0.0, "J": 0.02, "y1": 0.2, "y2": 0.03}
    return {name: true[name] + noise[name] * rng.standard_normal(len(d)) for name in true}


def record(folder, *names, **changed):
    columns = {name: v for name, v in operation().items() if name in names or not names}
    return write_record(folder / "plant.csv", 60, columns | changed)


def assessed(folder, *names, **changed):
    return assess(load_study(write_study(folder), record(folder, *names, **changed))).as_dict()


def assert_schedule(found, losses=LOSSES):
    scenarios = found["scenarios"]
    assert [s["disturbances"]["d"] for s in scenarios] == pytest.approx(LEVELS, abs=0.005)
    assert [s["probability"] for s in scenarios] == pytest.approx(SHARES, abs=0.02)
    assert [len(s["periods"]) for s in scenarios] == [2, 1, 1]
    assert [s["loss"] for s in scenarios] == pytest.approx(losses, abs=0.007)
    assert found["mean_loss"] == pytest.approx(np.dot(SHARES, losses), rel=0.04)


@pytest.mark.parametrize(("names", "origin"), [((), "column"), (("d", "u"), "model")])
def test_the_schedule_and_the_loss_are_recovered(tmp_path, names, origin):
    found = assessed(tmp_path, *names)
    assert_schedule(found)
    assert found["history"]["cost_from"] == origin
    assert found["scenarios"][1]["periods"][0]["start"].startswith("2024-03-13T11:0")
    assert found["warnings"] == []


def test_without_cost_or_inputs_the_loss_is_that_of_todays_variables(tmp_path):
    found = assessed(tmp_path, "d")
    assert_schedule(found, np.square(LEVELS))
    assert "neither J nor every input" in found["warnings"][0]


def test_a_disturbance_stored_on_change(tmp_path):
    lines = ["Tag,Time (min),Value", "d,0,0", "d,300,0.8", "d,600,0", "d,800,-0.5"]
    lines += [f"J,{minute},{cost}" for minute, cost in enumerate(operation()["J"])]
    (tmp_path / "long.csv").write_text("\n".join(lines))
    found = assess(load_study(write_study(tmp_path), tmp_path / "long.csv")).as_dict()
    assert_schedule(found)
    assert "each value holds until the next" in found["warnings"][-1]


def test_a_record_that_disagrees_with_the_study_is_pointed_out(tmp_path):
    assert "differs from the model's" in assessed(tmp_path, J=operation()["J"] + 5)["warnings"][0]
    scaled = assessed(tmp_path, "d", d=3 * operation()["d"])
    assert "leaves the study's ranges: d = 2.4" in scaled["warnings"][-1]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"d": np.sin(np.arange(900) / 9)}, r"no period of 30min .* d stays within .* 0%"),
        ({"d": np.zeros(10)}, "lasts 9min, which is too short"),
        ({"d": np.zeros(1)}, "too short"),
        ({"d": np.r_[0.0, 0.0, np.full(98, np.nan)]}, "no period"),
        ({"feed": np.zeros(100)}, "no column has values of a disturbance .*--column"),
        ({"d": np.full(100, np.nan), "u": np.zeros(100)}, "no column has values"),
    ],
)
def test_an_empty_result_is_explained(tmp_path, columns, message):
    with pytest.raises(BadInput, match=f"plant.csv: .*{message}"):
        load_study(write_study(tmp_path), write_record(tmp_path / "plant.csv", 60, columns))


def test_noise_raises_an_error_or_stands_in_for_it_with_a_warning(tmp_path):
    record(tmp_path)
    extra = '[history]\nfile = "plant.csv"\nnoise = true\n'
    study = make_study(tmp_path, extra=extra)
    errors = [entry.error for entry in study.measurements.values()]
    assert errors == [pytest.approx(0.2, rel=0.1), 0.1]
    result = design(make_study(tmp_path, changes={"error = 0.1": ""}, extra=extra))
    assert result.scored.policy.errors == pytest.approx([0.2, 0.03], rel=0.1)
    assert any("cannot reveal a sensor's bias" in text for text in result.warnings)
    record(tmp_path, "y1")
    with pytest.raises(BadInput, match=r"measurements.y2: .* has no column for it; add error"):
        make_study(tmp_path, changes={"error = 0.1": ""}, extra=extra)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('file = "plant.csv"', "say what the file is for"),
        ("noise = true", "history.file: is missing"),
        ('file = "absent.csv"\nnoise = true', "absent.csv"),
        ('file = "plant.csv"\nnoise = true\ncolumns.y3 = "y1"', "unknown name 'y3'"),
        ('file = "plant.csv"\nnoise = true\ncolumns.y1 = "Y1"', "no column 'Y1' for y1"),
        ('file = "plant.csv"\nscenarios = true\nwindow = "2min"', "at least 6 samples"),
    ],
)
def test_bad_keys(tmp_path, keys, message):
    record(tmp_path)
    with pytest.raises(BadInput, match=message):
        make_study(tmp_path, extra=f"[history]\n{keys}")


def test_the_commands_take_a_history_and_the_same_flags(tmp_path):
    study, path = write_study(tmp_path), record(tmp_path, "J", **{"FI 7.PV": operation()["d"]})
    flags = ("--history", path, "--column", "d=FI 7.PV", "--window", "1h", "--tolerance", "d=0.1")
    assert "loses 0.22" in selfopt("assess", study, *flags).stdout
    assert "add --history" in refusal("assess", study, "--window", "1h")
    assert "above zero" in refusal("assess", study, "--history", path, "--tolerance", "d=nan")
    printed = selfopt_json("design", study, "--out", tmp_path / "out", *flags)
    # Today u is held at the nominal optimum, 0.
    today = np.dot(SHARES, np.square(LEVELS))
    assert printed["predicted"]["today"]["listed"]["mean"] == pytest.approx(today, rel=0.04)
    spread = np.cov(LEVELS, aweights=SHARES, ddof=0)
    H = np.linalg.solve(spread * np.outer([4, 1], [4, 1]) + 0.01 * np.eye(2), [3, 1])
    assert load_design(printed["design"]).H[0] == pytest.approx(H / (H @ [3, 1]), rel=0.02)
    assert "own scenarios, with perfect sensors, it saves 0.2" in printed["warnings"][0]


def test_a_design_says_what_its_history_has_not_seen(tmp_path):
    path = write_record(tmp_path / "plant.csv", 60, {"d": np.full(100, 0.5)})
    with pytest.raises(BadInput, match="only one steady operating point"):
        design(load_study(write_study(tmp_path), path))
    study = write_study(tmp_path, extra="[disturbances.e]\nnominal = 0\nrange = [0, 1]")
    result = design(load_study(study, record(tmp_path, e=np.zeros(1000))))
    assert any("never vary e," in text for text in result.warnings)


def test_tennessee_eastman_with_noise_and_ramps(tmp_path):
    spells = [
        (100, {}),
        (110, {"Production": 26.3235}),
        (110, {"Production": 22.89}),
        (90, {"ReactorPressure": 2645}),
    ]
    path = tennessee_eastman_record(tmp_path / "plant.csv", spells, seed=7)
    scenarios = assess(load_study(CONFIG / "tep/study.toml", path)).as_dict()["scenarios"]
    hours = np.array([200, 100, 80])  # less the ramps
    assert [s["probability"] for s in scenarios] == pytest.approx(hours / hours.sum(), abs=0.01)
    # Table I of Ye et al. (2017), and the steady losses of Ricker's setpoints.
    assert [s["optimal_cost"] for s in scenarios] == pytest.approx([114, 140.5, 134.9], abs=0.1)
    # The noisy plant's own cost wanders by some tenths from one period to another.
    assert [s["loss"] for s in scenarios] == pytest.approx([0, 6.216, 0.280], abs=0.5)
    paid = read_history(path).column("Cost")[1600:2100].mean()  # the later half of hours 110 to 210
    assert scenarios[1]["recorded_cost"] == pytest.approx(paid, abs=0.03)
