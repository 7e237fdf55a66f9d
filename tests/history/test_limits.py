"""Small files that would take gigabytes get a quick, clear refusal."""

import json
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from selfopt.errors import BadInput
from selfopt.files.quantities import parse_duration
from selfopt.files.schema import parse_toml
from selfopt.history import read_history, summarise
from tests.support.commands import refusal
from tests.support.history_files import save_workbook

FILES = Path(__file__).parent / "files"
ROWS = [["time", "T"], *([datetime(2024, 3, 14, 10, n), n + 0.5] for n in range(60))]
# Runs each command in turn, and prints their statuses and the most memory that was ever in use.
CHILD = """
import json, re, sys
from selfopt.cli.main import main
statuses = []
for arguments in json.loads(sys.argv[1]):
    sys.argv = ["selfopt", *arguments]
    try:
        main()
    except SystemExit as stop:
        statuses.append(stop.code)
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(json.dumps([statuses, int(peak)]))
"""


def repeated_text(path, **options):
    """A million rows of 10 kB each."""
    text = pa.DictionaryArray.from_arrays(np.zeros(1_000_000, np.int32), ["x" * 10_000])
    pq.write_table(pa.table({"time": text}), path, store_schema=False, **options)
    return path


def stray_cell(path):
    book = openpyxl.load_workbook(save_workbook(path, Data=ROWS))
    book.active["NTP1000000"] = "oops"
    book.save(path)
    return path


def run_file(path, text):
    path.write_text(f'format = 1\n{text}\n[plant]\nname = "tep"\n')
    return path


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of memory from /proc")
def test_each_is_refused_within_a_gigabyte(tmp_path):
    deep = run_file(tmp_path / "deep.toml", "a." * 20_000 + "a = 1")
    commands = [
        ["assess", FILES / "study.toml", "--history", FILES / "stray_date.csv", "--no-cache"],
        ["assess", deep],
        ["simulate", deep],
        ["simulate", run_file(tmp_path / "long.toml", 'duration = "1000000000h"')],
        ["history", repeated_text(tmp_path / "a.parquet")],
        ["history", stray_cell(tmp_path / "a.xlsx")],
    ]
    child = [sys.executable, "-c", CHILD, json.dumps(commands, default=str)]
    statuses, kilobytes = json.loads(subprocess.check_output(child).splitlines()[-1])
    assert statuses == [2] * len(commands)
    assert kilobytes < 1e6


def test_a_parquet_file_of_repeated_text(tmp_path):
    with pytest.raises(BadInput, match=r"too large: .* unpack to 10,000 MB"):
        read_history(repeated_text(tmp_path / "a.parquet"))


def test_parquet_text_in_either_encoding_is_read(tmp_path):
    table = pa.table({"time": [row[0].isoformat() for row in ROWS[1:]], "T": np.arange(60.0)})
    delta = {"use_dictionary": False, "column_encoding": {"time": "DELTA_BYTE_ARRAY"}}
    for options in ({}, delta):
        pq.write_table(table, tmp_path / "a.parquet", **options)
        assert read_history(tmp_path / "a.parquet").column("T").tolist() == list(range(60))


def test_a_stray_cell_in_a_workbook(tmp_path):
    with pytest.raises(BadInput, match=r"row 1,000,000 and column NTP, and is mostly empty"):
        read_history(stray_cell(tmp_path / "a.xlsx"))


def test_a_workbook_s_errors_styles_and_margins(tmp_path):
    rows = [[None, None, *row] for row in ROWS] + [
        [None, None, datetime(2024, 3, 14, 11, n), {7: "#DIV/0!", 8: "Bad"}.get(n, 1.125)]
        for n in range(60)
    ]
    book = openpyxl.load_workbook(save_workbook(tmp_path / "a.xlsx", Data=[[], *rows]))
    book.active["NTP1000000"].number_format = "0.0"  # a style alone is no cell
    book.save(tmp_path / "a.xlsx")
    found = summarise(read_history(tmp_path / "a.xlsx"))["T"]
    assert (found.status_words, found.count, found.maximum) == ({"#DIV/0!": 1, "Bad": 1}, 118, 59.5)


@pytest.mark.parametrize("part", ["a.", '"a,=".', "'#' . "])
def test_a_deeply_dotted_key(tmp_path, part):
    for text in (f"{part * 20_000}a = 1", f"[{part * 20_000}a]", f"x = {{ {part * 20_000}a = 1 }}"):
        with pytest.raises(BadInput, match="line 2: a key has over 32 dotted parts"):
            parse_toml(f"\n{text}", tmp_path)
        assert "dotted parts" in refusal("simulate", run_file(tmp_path / "run.toml", text))


def test_dots_in_numbers_text_and_comments_are_no_key(tmp_path):
    dots = "a." * 100
    text = f'x = [{"1.5, " * 100}]  # {dots}\ny = """\n{dots}""\\""""\nz = \'{dots}\''
    assert set(parse_toml(text, tmp_path)) == set("xyz")


def test_an_absurd_duration(tmp_path):
    path = run_file(tmp_path / "run.toml", 'duration = "1000000000h"')
    assert "duration: '1000000000h' is over a hundred years" in refusal("simulate", path)
    with pytest.raises(ValueError, match="over a thousand years"):
        parse_duration("1000000000h")
    with pytest.raises(ValueError, match="not a duration"):
        parse_duration("1" * 200_000)
