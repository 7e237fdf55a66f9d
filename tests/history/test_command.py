import csv
import subprocess
import sys

import pytest

from selfopt.cli.history_options import _FLAGS, read_options
from selfopt.errors import BadInput
from selfopt.history import ReadOptions, read_history
from selfopt.history.export import write_csv
from tests.support.commands import ROOT, SHARED, refusal, selfopt, selfopt_json
from tests.support.history_files import CLEAN, assert_clean


def test_json_and_a_clean_copy(tmp_path):
    path = tmp_path / "plant.csv"
    path.write_text(CLEAN.replace("21.5", "Bad").replace(",", ";").replace(".", ","))
    found = selfopt_json("history", path, "--out", tmp_path / "clean.csv")
    assert (found["start"], found["end"]) == ("2024-03-13T10:00:00", "2024-03-13T10:02:00")
    tag = found["tags"]["TI101"]
    assert (tag["count"], tag["missing"], tag["mean"], tag["noise"]) == (2, 1, -0.875, None)
    assert read_history(tmp_path / "clean.csv").column("FI102")[1] == 1300.5
    assert "is the file being read" in refusal("history", path, "--out", path)


def test_the_table_shows_names_as_text(tmp_path):
    path = tmp_path / "plant.csv"
    path.write_text(CLEAN.replace("TI101", "[red]T\x1b[2J"))
    shown = selfopt("history", path).stdout
    assert "[red]T\\x1b[2J" in shown
    assert "bias" in shown


def test_noise_of_the_braatz_record():
    path = SHARED / "data" / "braatz-d00_te.dat"
    if not path.exists():
        pytest.skip("the Braatz record is not distributed with the project")
    tags = selfopt_json("history", path, "--names", "XMEAS1..41,XMV1..11", "--period", "3min")[
        "tags"
    ]
    for number, sigma in {5: 0.2, 6: 0.21, 8: 0.5, 12: 1, 15: 1, 23: 0.25, 40: 0.5}.items():
        assert tags[f"XMEAS{number}"]["noise"] == pytest.approx(sigma, rel=0.1)
    assert (tags["XMV11"]["count"], tags["XMEAS40"]["hold_seconds"]) == (960, 900)


def test_every_option_is_a_flag_and_is_documented():
    assert set(_FLAGS) == set(ReadOptions.model_fields)
    page = (ROOT / "docs" / "plant-data.md").read_text(encoding="utf-8")
    assert [key for key in _FLAGS if f"`{key}`" not in page] == []


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("timezone", "Mars"),
        ("encoding", "hex"),
        ("period", "3"),
        ("date_order", "x"),
        ("names", "a,a"),
    ],
)
def test_a_bad_flag_is_named(key, value):
    with pytest.raises(BadInput, match="--" + key.replace("_", "-")):
        read_options(**{key: value})


def test_exported_text_stays_text_and_numbers_stay_numbers(tmp_path):
    path = tmp_path / "out.csv"
    row = ["=1+1", " @x", "-5", -5, -0.1, None, float("nan"), 'a,"b"\nc']
    assert write_csv(path, ["+name"], iter([row])) == 1
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'+name"],
            ["'=1+1", "' @x", "'-5", "-5", "-0.1", "", "", 'a,"b"\nc'],
        ]


def test_exported_names_read_back(tmp_path):
    rows = [line.split(",") for line in CLEAN.splitlines()[1:]]
    write_csv(tmp_path / "a.csv", ["time", "=T", "'-F"], ([t, *map(float, v)] for t, *v in rows))
    assert_clean(read_history(tmp_path / "a.csv"), ("=T", "'-F"))


def test_a_failed_export_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(ZeroDivisionError):
        write_csv(path, ["x"], ([1 / n] for n in (1, 0)))
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.csv", "old")]


def test_the_export_imports_nothing_heavy():
    code = "import sys, selfopt.history.export; print({'numpy', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
