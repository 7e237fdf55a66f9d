"""Which rows of a table count as good runs."""

import pytest

from selfopt.history import ReadOptions
from selfopt.models.source import DataSettings, ModelSpec
from selfopt.models.table.runs import read_runs


def runs_of(folder, text, **options):
    (folder / "runs.csv").write_text(text)
    settings = DataSettings(read=ReadOptions(**options))
    return read_runs(ModelSpec("runs.csv", folder, (), (("u", None),), ("J",), settings))


def test_a_status_is_understood_however_its_words_are_joined(tmp_path):
    good = ["OK", "NoError", "NO_ERROR", "Solve_Succeeded", "Error-free"]
    bad = ["NotConverged", "NOT_SOLVED", "Nonconverged", "no_convergence", "Didn't converge"]
    bad += ["Unable to converge", "Incomplete", "Error12"]
    rows = "".join(f"{u},1,{word}\n" for u, word in enumerate(good + bad))
    runs = runs_of(tmp_path, f"u,J,Status\n{rows}")
    assert (runs.x.ravel().tolist(), runs.notices) == ([0, 1, 2, 3, 4], [])


@pytest.mark.parametrize(("column", "yes", "no"), [("Converged", 1, 0), ("Failed", 0, 1)])
def test_a_stated_code_does_not_turn_another_column_round(tmp_path, column, yes, no):
    text = f"u,J,Status,{column}\n1,1,{no},{yes}\n2,4,7,{yes}\n3,9,{no},{no}\n4,9,{no},{yes}\n"
    assert runs_of(tmp_path, text, good_quality=[no]).x.ravel().tolist() == [1, 4]


def test_an_unknown_word_among_blanks_is_pointed_out(tmp_path):
    (notice,) = runs_of(tmp_path, "u,J,Error\n1,1,\n2,4,Dry tray\n3,9,\n").notices
    assert "is dry tray count as good" in notice


def test_a_summary_below_the_runs_is_no_run_but_a_case_may_have_such_a_name(tmp_path):
    text = "Case,u,J,Converged\na,1,9,1\nb,2,4,1\nc,3,1,1\n"
    runs = runs_of(tmp_path, text + "Average,2,4.67,1\nMax,3,9,1\nTotal,6,14,3\n")
    assert (runs.y.ravel().tolist(), len(runs.failed)) == ([9, 4, 1], 0)
    assert runs.notices == ["runs.csv: row 5, 6, 7: a summary of the runs, and left out"]
    assert runs_of(tmp_path, text + "Max,4,0,1\n").y.ravel().tolist() == [9, 4, 1, 0]
