"""Long tables, pairs, quality columns, workbooks, Parquet and tables without times."""

import zipfile
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from selfopt.errors import BadInput
from selfopt.history import ReadOptions, read_history, read_table, summarise
from tests.support.history_files import CLEAN_VALUES, assert_clean, read, save_workbook

TIMES = [datetime(2024, 3, 13, 10, minute) for minute in range(3)]
WIDE = [["time", "TI101", "FI102"]] + [[t, *v] for t, v in zip(TIMES, CLEAN_VALUES, strict=True)]


def long_table(header, row):
    lines = [row.format(t=r[0], tag=WIDE[0][i], v=r[i]) for r in WIDE[1:] for i in (1, 2)]
    return "\n".join([header, *lines]) + "\n"


def wide_table(header, row):
    return "\n".join([header, *(row.format(*cells) for cells in WIDE[1:])]) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        long_table("TagName,DateTime,Value,vValue,Quality,OPCQuality", "{tag},{t},{v},{v},133,192"),
        long_table("NAME,IP_TREND_TIME,IP_TREND_VALUE,IP_TREND_QSTATUS", "{tag},{t},{v},4"),
        long_table("NAME,TS,VALUE,STATUS", "{tag},{t},{v},0"),
        long_table("tagpath,intvalue,floatvalue,dataintegrity,t_stamp", "{tag},NULL,{v},192,{t}"),
        long_table("Zeit,Was,Messung", "{t},{tag},{v}"),
        long_table("time,tag,description,value", "{t},{tag},a sensor,{v}"),
        wide_table("Time,TI101,Status,FI102,Status", "{0},{1},Good,{2},Good"),
        wide_table("Time,TI101,FI102,TI101.Quality,FI102_status", "{0},{1},{2},192,OK"),
        wide_table("Time,TI101,Time,FI102", "{0},{1},{0},{2}"),
        wide_table("TI101,,,FI102,", "{0},{1},,{0},{2}"),
        wide_table("TI101,,FI102,\nTimestamp,Value,Timestamp,Value", "{0},{1},{0},{2}"),
        wide_table(",TI101,,FI102,\nTime,Value,Quality,Value,Quality", "{0},{1},192,{2},192"),
        wide_table("time,TI101,Batch start,FI102", "{0},{1},2024-03-13 09:00,{2}"),
        wide_table("Local time,UTC time,TI101,FI102", "{0},{0}Z,{1},{2}"),
        wide_table("time,TI101,FI102,TI101", "{0},{1},{2},{1}"),
    ],
)
def test_layouts(tmp_path, content):
    assert_clean(read(tmp_path, content))


def test_a_long_table_by_its_options(tmp_path):
    content = long_table("when,id,n,reading,unit", "{t},{tag},7,{v},kg")
    with pytest.raises(BadInput, match="--tag-column"):
        read(tmp_path, content)
    history = read(tmp_path, content, tag_column="id", value_column="reading")
    assert_clean(history)
    assert history.units == {"TI101": "kg", "FI102": "kg"}
    assert "not read as tags: 'n'" in history.notices


def test_choosing_tags(tmp_path):
    for content in (
        long_table("t,tag,value", "{t},{tag},{v}"),
        wide_table("t,TI101,FI102", "{},{},{}"),
    ):
        assert read(tmp_path, content, tags=["FI102"]).values[:, 0].tolist() == [
            1200.25,
            1300.5,
            1400.75,
        ]
        with pytest.raises(BadInput, match="did you mean 'FI102'"):
            read(tmp_path, content, tags=["FI103"])


def test_pairs_of_unequal_length_have_nothing_missing(tmp_path):
    history = read(
        tmp_path,
        "Time,a,Time,b\n2024-03-13 10:00,1,2024-03-13 10:01,5\n,,2024-03-13 10:02,Bad\n"
        ",,2024-03-13 10:03,7\n",
    )
    np.testing.assert_array_equal(history.column("b"), [np.nan, 5, np.nan, 7])
    assert [(s.count, s.missing) for s in summarise(history).values()] == [(1, 0), (2, 1)]


def with_quality(name, labels):
    rows = (
        f"{time},{n + 1},{label}" for n, (time, label) in enumerate(zip(TIMES, labels, strict=True))
    )
    return "\n".join([f"time,x,{name}", *rows])


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("Quality", [192, 0, 216]),
        ("Quality", ["Good", "Uncertain", "good"]),
        ("Status", [0, 0x80000000, 0]),
        ("x status", ["OK", "I/O Timeout", ""]),
    ],
)
def test_bad_quality_is_missing(tmp_path, name, labels):
    history = read(tmp_path, with_quality(name, labels))
    np.testing.assert_array_equal(history.values, [[1], [np.nan], [3]])
    assert history.status_words["x"] == {f"quality {labels[1]}": 1}


def test_quality_codes_that_differ_by_vendor(tmp_path):
    content = with_quality("Status", [0, 1, 0])
    with pytest.raises(BadInput, match="--good-quality"):
        read(tmp_path, content)
    assert summarise(read(tmp_path, content, good_quality=[0]))["x"].mean == 2
    assert summarise(read(tmp_path, content, good_quality=[1]))["x"].count == 1
    assert summarise(read(tmp_path, with_quality("dataintegrity", [0, 0, 0])))["x"].count == 0


def test_tags_that_only_sound_like_quality(tmp_path):
    assert read(tmp_path, with_quality("Quality", [99.1, 99.2, 99])).tags == ("x", "Quality")
    assert read(tmp_path, with_quality("P1.Status", [0, 1, 0])).tags == ("x", "P1.Status")
    assert read(tmp_path, with_quality("Status", ["On", "Off", "On"])).values[1, 1] == 0


def test_workbook(tmp_path):
    rows = [["March report"], [], *WIDE]
    path = save_workbook(tmp_path / "a.dat", Notes=[["by", "me"]], Data=rows, Empty=[])
    before = path.read_bytes()
    assert_clean(read_history(path))
    assert path.read_bytes() == before


def test_workbook_with_dates_and_clocks_apart(tmp_path):
    rows = [["Date", "Time", 101, 1.5]] + [[t.date(), t.time(), *v] for t, *v in WIDE[1:]]
    assert_clean(read_history(save_workbook(tmp_path / "a.xlsx", Data=rows)), ("101", "1.5"))


def test_a_workbook_s_own_numbers_are_never_thousands(tmp_path):
    rows = [WIDE[0], [TIMES[0], 1.234, "0,5"], [TIMES[1], "#N/A", "1,234"]]
    history = read_history(save_workbook(tmp_path / "a.xlsx", Data=rows))
    np.testing.assert_array_equal(history.values, [[1.234, 0.5], [np.nan, 1.234]])


def test_several_sheets(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", February=WIDE[:3], March=WIDE)
    with pytest.raises(BadInput, match=r"'February', 'March'.*--sheet"):
        read_history(path)
    assert_clean(read_history(path, ReadOptions(sheet="March")))


def rewritten(path, old, new):
    copy = path.with_name("copy.xlsx")
    with (
        zipfile.ZipFile(path) as source,
        zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED) as target,
    ):
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return copy


def test_formulas(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", Data=[*WIDE[:3], [TIMES[2], "=-89/4", 1400.75]])
    with pytest.raises(BadInput, match="B4 holds a formula"):
        read_history(path)
    empty = (
        b"<v />"
        if b"<v />" in zipfile.ZipFile(path).read("xl/worksheets/sheet1.xml")
        else b"<v></v>"
    )
    assert_clean(read_history(rewritten(path, empty, b"<v>-22.25</v>")))


def test_a_wrong_stated_size_loses_no_rows(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", Data=WIDE)
    assert_clean(read_history(rewritten(path, b'ref="A1:C4"', b'ref="A1:B2"')))


def test_a_workbook_that_unpacks_too_far(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", Data=WIDE)
    with pytest.raises(BadInput, match="too large: the workbook unpacks to 40 MB"):
        read_history(rewritten(path, b"<sheetData>", b"<sheetData>" + b" " * 40_000_000))


def test_parquet(tmp_path):
    times = pa.array([t.replace(tzinfo=UTC) for t in TIMES], pa.timestamp("ns", "Europe/Oslo"))
    columns = {"a": [1.234, None, np.inf], "b": [1, 2, 3], "on": [True, False, True]}
    pq.write_table(pa.table(columns | {"__index_level_0__": times}), tmp_path / "a.parquet")
    history = read_history(tmp_path / "a.parquet")
    np.testing.assert_array_equal(history.values, [[1.234, 1, 1], [np.nan, 2, 0], [np.nan, 3, 1]])
    assert history.start.isoformat() == "2024-03-13T11:00:00+01:00"


def test_a_table_of_runs(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text(
        "Case study;2024-03-13\nrun;u;J;y1;y2\n;kg/h;$/h;%;%\n1;0,5;not converged;;\n\n"
        "2;1,5;7,25;1;2\n3;2,5\n",
        encoding="utf-16",
    )
    table = read_table(path)
    assert table.tags == ("run", "u", "J", "y1", "y2")
    assert table.rows.tolist() == [4, 6, 7]
    assert table.units["u"] == "kg/h"
    np.testing.assert_array_equal(table.column("J"), [np.nan, 7.25, np.nan])
    assert table.status_words["J"] == {"not converged": 1, "(blank)": 1}


def test_a_plan_that_is_not_filled_in(tmp_path):
    path = save_workbook(tmp_path / "runs.xlsx", Plan=[["u", "J", "101"], [0.5], [1.5]])
    table = read_table(path)
    assert table.tags == ("u", "J", "101")
    np.testing.assert_array_equal(table.values, [[0.5, np.nan, np.nan], [1.5, np.nan, np.nan]])
