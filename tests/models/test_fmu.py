"""FMUs as the model, beside the analytic answers of the plant inside them."""

import math

import pytest

from selfopt.design import assess, design, load_study
from selfopt.errors import BadInput
from selfopt_sim.plants import create_plant
from tests.support.fmus import LAG, build_fmu
from tests.support.studies import write_study


def study_file(folder, changes=None, extra=""):
    quick = {"plant.py:steady_state": "plant.fmu", "= 32": '= 8\nfallbacks = "none"'}
    return write_study(folder, changes=quick | (changes or {}), extra=extra)


@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_gives_the_design_its_units_and_its_tuning(tmp_path, version):
    build_fmu(tmp_path, version)
    study = load_study(study_file(tmp_path, {"error = 0.1": "error = 1e-4"}))
    assert (study.cost_unit, study.inputs["u"].unit) == ("EUR/h", "kg/s")
    assert study.measurements["y1"].description == "the outlet"
    result = design(study)
    assert result.design.H[0] == pytest.approx([-1, 4], abs=1e-4)
    (fit,) = result.tuning.fits
    assert (fit.gain, fit.lag) == pytest.approx((1, LAG), rel=0.03)
    assert result.warnings == []


def test_an_fmu_is_the_plant_in_a_rehearsal(tmp_path):
    build_fmu(tmp_path)
    plant = create_plant(str(study_file(tmp_path)), options={"noise": 0})
    plant.set("u", 2)
    plant.advance(LAG)
    assert plant.values()["y2"] == pytest.approx(2 * (1 - 1 / math.e), rel=0.01)


def test_a_dead_time_is_not_taken_for_a_steady_state(tmp_path):
    waiting = "if (u != t->seen) t->seen = u, t->waited = 0; if ((t->waited += h) < 3000) return 0;"
    build_fmu(tmp_path, extra=waiting)
    found = assess(load_study(study_file(tmp_path)))
    assert [best.values[0] for best in found.optima] == pytest.approx(
        found.scenarios.d[:, 0], abs=1e-5
    )


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("*(volatile int *)0 = 0;", "ended the process"),
        ('{ t->log(0, "tank", 3, "", "it runs dry"); return 3; }', "it runs dry"),
    ],
)
def test_a_fault_in_native_code_loses_only_its_scenarios(tmp_path, fault, reason):
    build_fmu(tmp_path, extra=f"if (d > 0.75) {fault}")
    found = assess(load_study(study_file(tmp_path)))
    failed = [best.status == "failed" for best in found.optima]
    assert any(failed) and failed == (found.scenarios.d[:, 0] > 0.75).tolist()
    assert reason in found.warnings[0]


@pytest.mark.parametrize(
    ("build", "changes", "message"),
    [
        (
            {"platform": "win32", "library": "x"},
            {},
            "has binaries for win32, and this platform needs",
        ),
        ({"library": "no library"}, {}, "cannot be started: Failed to load"),
        ({"edits": {"CoSimulation": "ModelExchange"}, "library": "x"}, {}, "model exchange only"),
        ({"edits": {"</ModelV": "<"}, "library": "x"}, {}, "modelDescription.xml cannot be read"),
        ({"library": "x"}, {"measurements.y1": "measurements.y11"}, "'y11': did you mean 'y1'"),
        ({"library": "x"}, {"inputs.u": "inputs.y2"}, "y2 is worked out by plant.fmu"),
        ({"extra": "abort();"}, {}, "at the inputs' start, the model ended the process"),
        (
            {"extra": "t->x += h; return 0;"},
            {},
            "J had not settled after",
        ),
    ],
)
def test_a_bad_fmu_is_named_with_its_cause(tmp_path, monkeypatch, build, changes, message):
    monkeypatch.setattr("selfopt.models.fmu.source._MOST_STEPS", 5000)
    build_fmu(tmp_path, **build)
    with pytest.raises(BadInput, match=f"study.toml: model: .*{message}"):
        load_study(study_file(tmp_path, changes))


def test_a_file_that_is_cut_short(tmp_path):
    path = build_fmu(tmp_path, library="x")
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(BadInput, match="is no zip archive, or is cut short"):
        load_study(study_file(tmp_path))
