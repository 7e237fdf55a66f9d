"""The column in which a simulator says whether each run converged."""

import shutil
from pathlib import Path

import pytest

from selfopt.design import assess, load_study
from selfopt.errors import BadInput

FILES = Path(__file__).parents[1] / "history" / "files"


def assessed(folder, column="Status", good="TRUE", bad="FALSE", keys=""):
    runs = (FILES / "runs_status_false.csv").read_text()
    runs = runs.replace("Status", column).replace("TRUE", "@").replace("FALSE", bad)
    (folder / "runs_status_false.csv").write_text(runs.replace("@", good))
    study = Path(shutil.copy(FILES / "study_table.toml", folder))
    study.write_text(f"{study.read_text()}\n[table.read]\n{keys}")
    return assess(load_study(study)).as_dict()


def assert_left_out(found):
    assert found["table"]["failed_runs"] == 1
    assert found["scenarios"][0]["optimal_cost"] == pytest.approx(10)
    assert found["warnings"] == []


@pytest.mark.parametrize(
    "marks",
    [
        ("Status", "TRUE", "FALSE"),
        ("Run status", "yes", "no"),
        ("Success", "1", "0"),
        ("is_converged", "Y", "N"),
        ("Failed", "False", "True"),
        ("Errors", "0", "2"),
        ("Result", "No errors", "Max iterations reached"),
    ],
)
def test_a_failed_run_is_not_fitted(tmp_path, marks):
    assert_left_out(assessed(tmp_path, *marks))


@pytest.mark.parametrize(("column", "good", "bad"), [("Status", "0", "1"), ("exitflag", "1", "0")])
def test_bare_codes_are_asked_about(tmp_path, column, good, bad):
    with pytest.raises(BadInput, match=r"holds 0, 1, and simulators disagree.*good_quality"):
        assessed(tmp_path, column, good, bad)
    assert_left_out(assessed(tmp_path, column, good, bad, f"good_quality = [{good}]"))


def test_any_column_can_be_named_and_an_unknown_word_is_pointed_out(tmp_path):
    keys = 'quality_columns = ["X7"]\ngood_quality = ["fine"]'
    assert_left_out(assessed(tmp_path, "X7", "fine", "hmm", keys))
    assert "is hmm count as good" in assessed(tmp_path, "Status", "OK", "hmm")["warnings"][0]


@pytest.mark.parametrize("marks", [("Status", "0", "0"), ("Error", "1e-9", "2.5e-7")])
def test_one_code_throughout_and_a_residual_mark_nothing(tmp_path, marks):
    assert assessed(tmp_path, *marks)["table"]["failed_runs"] == 0
