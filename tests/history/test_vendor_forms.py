"""Exports as each vendor writes them: quality, units in cells, InfluxDB, LabVIEW, local times."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from selfopt.errors import BadInput
from selfopt.history import ReadOptions, read_history, read_table, summarise
from tests.support.commands import selfopt, selfopt_json
from tests.support.history_files import read

FILES = Path(__file__).parent / "files"


def means(history):
    return {tag: (round(s.mean, 3), s.count, s.missing) for tag, s in summarise(history).items()}


def codes(history):
    return [notice.code for notice in history.notices]


def table(header, *rows):
    return "\n".join([header, *(f"2024-03-14 10:{n:02},{row}" for n, row in enumerate(rows)), ""])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("wincc_log.csv", {"TI101": (120.5, 4, 1), "PI102": (8.25, 4, 1)}),
        ("confidence.csv", {"TI101.PV": (120.76, 5, 1), "PI102.PV": (8.23, 5, 1)}),
        ("influx_two_fields.csv", {"temperature": (120.7, 6, 0), "pressure": (8.317, 6, 0)}),
        ("influx_start_stop.csv", {"temperature": (120.7, 6, 0)}),
        ("two_commas.csv", {"FI101": (2503.167, 3, 1)}),
        ("values_with_units.csv", {"TI101": (120.7, 6, 0), "FI102": (8.317, 6, 0)}),
        ("logger.lvm", {"TI101": (120.15, 4, 0), "PI102": (8.15, 4, 0)}),
        ("java_dates.csv", {"Area/TI101": (120.7, 6, 0)}),
        ("korean_ampm.csv", {"TI101": (120.2, 5, 0)}),
    ],
)
def test_files_as_vendors_write_them(name, expected):
    assert means(read_history(FILES / name)) == expected


@pytest.mark.parametrize("layout", ["long", "after", "named"])
@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("IsGood", "True", "False"),
        ("Good", "TRUE", "FALSE"),
        ("Questionable", "False", "True"),
        ("Status", "0", "-246"),
        ("PercentGood", "100", "37.5"),
        ("Validity", "1", "0"),
        ("Quality", "128", "24"),
        ("Confidence", "100", "-1"),
        ("CONF", "100", "0"),
        ("IP_TREND_QLEVEL", "Good", "Bad"),
        ("IP_INPUT_QUALITY", "Good", "Suspect"),
        ("Quality", "133", "1"),
        ("QualityDetail", "192", "24"),
        ("quality_code", "192", "500"),
    ],
)
def test_quality_by_each_vendor_s_name(tmp_path, layout, column, good, bad):
    header, row = {
        "long": (f"Time,Tag,Value,{column}", "T,{},{}"),
        "after": (f"Time,T,{column}", "{},{}"),
        "named": (f"Time,T,F,T.{column}", "{},7,{}"),
    }[layout]
    rows = [row.format(*pair) for pair in ((1.5, good), (0, bad), (2.5, good))]
    history = read(tmp_path, table(header, *rows))
    assert means(history)["T"] == (2, 2, 1)
    assert set(history.tags) <= {"T", "F"}


def test_any_other_quality_column_is_pointed_out_and_can_be_named(tmp_path):
    for header, row in (("Time,Tag,Value,Qual_X", "T,{},{}"), ("Time,T,Qual_X", "{},{}")):
        content = table(header, row.format(1.5, 7), row.format(0, 3), row.format(2.5, 7))
        assert "quality_unused" in codes(read(tmp_path, content))
        with pytest.raises(BadInput, match="--good-quality"):
            read(tmp_path, content, quality_columns=["Qual_X"])
        flags = ("--quality-column", "Qual_X", "--good-quality", 7)
        assert selfopt_json("history", tmp_path / "export.csv", *flags)["tags"]["T"]["mean"] == 2


@pytest.mark.parametrize(
    "flags",
    [
        "--good-quality 100",
        "--missing -9999",
        "--state Auto=1",
        "--sheet March",
        "--date-order dmy",
        "--start 2024-01-01T00:00",
        "--duplicates last",
        "--skip-bad-times",
        "--max-gap 1h",
        "--repeated-hour first",
    ],
)
def test_an_option_that_applies_to_nothing_is_named(flags):
    printed = selfopt("history", FILES / "values_with_units.csv", *flags.split())
    assert f"{flags.split()[0]} applies to nothing" in printed.stderr


def test_options_that_apply_are_not(tmp_path):
    content = "Time,T,Status\n01/02/2024 10:00,-9999,7\n01/02/2024 10:01,Auto,7\n0x,3,7\n"
    content += "01/02/2024 10:02,4,7\n01/02/2024 10:02,5,7\n"
    options = {"missing": [-9999], "states": {"Auto": 1}, "good_quality": [7], "separator": ","}
    options |= {"date_order": "dmy", "duplicates": "last", "skip_bad_times": True}
    assert "idle_option" not in codes(read(tmp_path, content, **options))


def test_units_in_cells(tmp_path):
    rows = ("61.5%,1.2 kW,5 bar,3", "62.5 %,950 W,5.5 bar,4", "-1e1%,1.3 kW,80 psi,5 min")
    history = read(tmp_path, table("Time,x,P,p,n", *rows))
    expected = [[61.5, 1.2, 5, 3], [62.5, 0.95, 5.5, 4], [-10, 1.3, np.nan, np.nan]]
    np.testing.assert_allclose(history.values, expected)
    assert history.units == {"x": "%", "P": "kW", "p": "bar"}
    assert codes(history) == ["unit_converted", "several_units", "several_units"]
    long = read(tmp_path, table("Time,Tag,Value", 'a,"1,5 °C"', 'b,"7,25 m³/h"', 'a,"2,5 °C"'))
    assert (means(long)["a"][0], long.units) == (2, {"a": "°C", "b": "m³/h"})


def test_percentages_in_a_table_of_runs(tmp_path):
    (tmp_path / "runs.csv").write_text("u,purity\n1,61.5%\n2,70%\n")
    assert read_table(tmp_path / "runs.csv").column("purity").tolist() == [61.5, 70]


def test_a_number_in_another_style_is_missing_and_groups_alone_still_read(tmp_path):
    assert means(read(tmp_path, table("Time,F", "1.5", "1.234.567", "2.5")))["F"] == (2, 2, 1)
    grouped = read(tmp_path, table("Time,F", '"2,505,125"', '"505,125"'))
    assert grouped.column("F").tolist() == [2505125, 505125]


def influx(columns, *tables):
    lines = [f",result,table,_start,_stop,_time,{columns}"]
    for number, rows in enumerate(tables):
        window = "2024-03-14T00:00:00Z,2024-03-15T00:00:00Z"
        lines += [
            f",_result,{number},{window},2024-03-14T1{number}:0{n}:00Z,{row}"
            for n, row in enumerate(rows)
        ]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("content", "tags"),
    [
        (influx("_value,_field,_measurement,n", ["1,T,a,1"] * 3, ["3,T,a,2"] * 3), ("1/T", "2/T")),
        (influx("_value,_field,_measurement", ["1,T,a"] * 3, ["3,T,b"] * 3), ("a/T", "b/T")),
        (influx("_measurement,rack,T", ["m,a,1"] * 3, ["m,b,3"] * 3), ("a/T", "b/T")),
        (table("Time,Site,Tag,Value", *["a,T,1", "b,T,3"] * 3), ("a/T", "b/T")),
        (table("Time,Site,T,F", *["a,1,1", "b,3,3"] * 3), ("a/T", "b/T", "a/F", "b/F")),
        (table("Time,Unit,Tag,Value", *["R1,T,1", "R2,T,3"] * 3), ("R1/T", "R2/T")),
    ],
)
def test_different_signals_of_one_name_are_kept_apart(tmp_path, content, tags):
    history = read(tmp_path, content)
    assert history.tags == tags
    assert [means(history)[tag][0] for tag in tags[:2]] == [1, 3]
    assert read(tmp_path, content, tags=tags[1:2]).tags == tags[1:2]


def test_an_unknown_column_that_may_part_signals_is_pointed_out(tmp_path):
    content = table("Time,Ofen,Tag,Value", *["a,T,1", "b,T,3"] * 3)
    assert "--tag-column 'Ofen,Tag'" in read(tmp_path, content).notices[-1]
    assert read(tmp_path, content, tag_column="Ofen,Tag").tags == ("a/T", "b/T")
    batches = table("Time,Batch,Tag,Value", *["a,T,1"] * 3, *["b,T,3"] * 3)
    assert codes(read(tmp_path, batches)) == ["columns_left_out"]


def test_labview_segments_with_decimal_commas_and_no_x_column(tmp_path):
    def segment(clock, *rows):
        return [
            *("Channels\t2", "Date\t2024/03/14\t2024/03/14", f"Time\t{clock}\t{clock}"),
            *("Y_Unit_Label\tdegC\tbar", "X_Dimension\tTime\tTime", "X0\t0\t0"),
            *("Delta_X\t0,5\t0,5", "***End_of_Header***", "X_Value\tT\tP\tComment", *rows, ""),
        ]

    lines = ["LabVIEW Measurement\t", "Decimal_Separator\t,", "***End_of_Header***", ""]
    lines += segment("10:00:00,25", "\t1,125\t8", "\t2,125\t9\tchecked")
    history = read(tmp_path, "\r\n".join(lines + segment("10:00:01,25", "\t3,125\t10")))
    assert history.values.tolist() == [[1.125, 8], [2.125, 9], [3.125, 10]]
    assert (history.end.isoformat(), history.period) == ("2024-03-14T10:00:01.250000", 0.5)
    assert history.units == {"T": "degC", "P": "bar"}


@pytest.mark.parametrize(
    ("stamp", "shown"),
    [
        ("Thu Mar 14 13:05:00 CET 2024", "T13:05:00+01:00"),
        ("Thu Mar 14 13:05:00 2024", "T13:05:00"),
        ("Thu Mar 14 2024 13:05:00 GMT+0100 (Central European Standard Time)", "T13:05:00+01:00"),
        ("2024-03-14T13:05:00+01:00[Europe/Paris]", "T13:05:00+01:00"),
        ("2024-03-14 13:05:00 +0100 CET", "T13:05:00+01:00"),
        ("2024-03-14 13:05:00 America/Chicago", "T13:05:00-05:00"),
        ("14.03.2024 13:05:00 MEZ", "T13:05:00+01:00"),
        ("2024. 3. 14. 오후 1:05:00", "T13:05:00"),
        ("2024/3/14 上午 12:05:00", "T00:05:00"),
        ("2024年3月14日 午後1:05", "T13:05:00"),
        ("14/03/2024 1:05:00 p. m.", "T13:05:00"),
        ("14/03/2024 1:05:00 μμ", "T13:05:00"),
    ],
)
def test_zone_names_and_local_halves_of_the_day(tmp_path, stamp, shown):
    assert read(tmp_path, f"Time;T\n{stamp};1\n").start.isoformat() == f"2024-03-14{shown}"


def test_a_zone_that_means_several_is_named_with_the_option_that_works(tmp_path):
    content = "Time,T\nSun Jan 14 13:05:00 CST 2024,1\n"
    with pytest.raises(BadInput, match=r"row 2: the zone CST .* --timezone"):
        read(tmp_path, content)
    history = read(tmp_path, content, timezone="America/Chicago")
    assert history.start.isoformat() == "2024-01-14T13:05:00-06:00"


@pytest.mark.parametrize(
    ("name", "pattern", "end"),
    [
        ("java_dates.csv", "%a %b %d %H:%M:%S %Z %Y", "2024-03-14T10:05:00+01:00"),
        ("korean_ampm.csv", "%Y-%m-%d %p %I:%M", "2024-03-14T14:00:00"),
        ("korean_ampm.csv", "%Y-%m-%d %p %H:%M", "2024-03-14T14:00:00"),
    ],
)
def test_patterns_know_those_names_too(name, pattern, end):
    assert read_history(FILES / name, ReadOptions(time_format=pattern)).end.isoformat() == end
    with pytest.raises(BadInput, match="is not a time of the form '%d %Z'"):
        read_history(FILES / name, ReadOptions(time_format="%d %Z"))


def test_a_state_in_a_wide_table_parts_nothing(tmp_path):
    content = table("Time,Reactor,T", *["Heating,1"] * 5, *["Cooling,3"] * 5)
    assert means(read(tmp_path, content)) == {"T": (2, 10, 0)}
    assert read(tmp_path, content, states={"Heating": 1, "Cooling": 0}).tags == ("Reactor", "T")


@pytest.mark.parametrize("cell", ["2 800,125", "2\xa0800,125", "2'800,125", "2 800.125"])
def test_three_decimals_after_spaced_thousands_are_no_more_thousands(tmp_path, cell):
    assert read(tmp_path, table("time,A", f'"{cell}"')).values.tolist() == [[2800.125]]


@pytest.mark.parametrize(
    ("name", "good", "bad"), [("Validity", "1E+00", "0E+00"), ("Quality", "1.92e+02", "2.4e+01")]
)
def test_quality_codes_may_have_exponents(tmp_path, name, good, bad):
    history = read(tmp_path, table(f"time,A,{name}", f"1,{good}", f"9,{bad}", f"3,{good}"))
    assert means(history) == {"A": (2, 2, 1)}


def test_a_stand_in_is_found_in_another_unit_and_in_single_precision(tmp_path):
    history = read(tmp_path, table("time,A", "1 kW", "-9999 W", "3 kW"), missing=[-9999])
    assert means(history) == {"A": (2, 2, 1)}
    pq.write_table(pa.table({"A": pa.array([1, -999.9, 3], pa.float32())}), tmp_path / "a.parquet")
    history = read_history(tmp_path / "a.parquet", ReadOptions(period="1s", missing=[-999.9]))
    assert means(history) == {"A": (2, 2, 1)}


def test_a_first_row_that_starts_with_a_numbered_label_or_an_error_is_data(tmp_path):
    rows = "".join(f"#1 boiler,2024-03-13 10:0{n},{n}\n" for n in range(3))
    assert means(read(tmp_path, f"Tag,Time,Value\n{rows}")) == {"#1 boiler": (1, 3, 0)}
    history = read(tmp_path, "A,B\n#DIV/0!,1\n2,2\n3,3\n", period="1min")
    assert history.column("B").tolist() == [1, 2, 3]


def test_a_raised_digit_is_no_further_digit(tmp_path):
    assert means(read(tmp_path, table("time,A", "1", "10²", "３"))) == {"A": (2, 2, 1)}
