import numpy as np
import pytest

from selfopt.errors import BadInput
from tests.support.history_files import read


def table(*times, name="time"):
    return f"{name}\tx\n" + "".join(f"{time}\t{row}.5\n" for row, time in enumerate(times))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("13-Feb-20 19:05:43", "2020-02-13T19:05:43"),
        ("13-FEB-20 19:05:43.5", "2020-02-13T19:05:43.500000"),
        ("13. marraskuuta 2020 19:05", "2020-11-13T19:05:00"),
        ("13. Mär 2020 19:05", "2020-03-13T19:05:00"),
        ("Thursday, February 13, 2020 7:05 pm", "2020-02-13T19:05:00"),
        ("13FEB2020:19:05:43", "2020-02-13T19:05:43"),
        ("2020-02-13T19:05:43Z", "2020-02-13T19:05:43+00:00"),
        ("2020-02-13 19:05:43.1234567 -05:30", "2020-02-13T19:05:43.123457-05:30"),
        ("2020-02-13 19:05:43+0100", "2020-02-13T19:05:43+01:00"),
        ("2020-02-13 19:05:43 CET", "2020-02-13T19:05:43+01:00"),
        ("2020/2/13 19:05:43,25", "2020-02-13T19:05:43.250000"),
        ("2020-02-13 24:00", "2020-02-14T00:00:00"),
        ("20200213T190543", "2020-02-13T19:05:43"),
        ("20200213190543", "2020-02-13T19:05:43"),
        ("02/13/2020 19:05:43", "2020-02-13T19:05:43"),
        ("2/13/20 12:05:43\u202fAM", "2020-02-13T00:05:43"),
        ("2/13/2020 12:05:43 PM", "2020-02-13T12:05:43"),
        ("13/02/2020", "2020-02-13T00:00:00"),
        ("02/02/2020", "2020-02-02T00:00:00"),
        ("01.02.2020 19.05.43", "2020-02-01T19:05:43"),
        ("43874.795636574", "2020-02-13T19:05:43"),
        ("43874,79514", "2020-02-13T19:05:00"),
        ("1581620743", "2020-02-13T19:05:43"),
        ("1581620743250", "2020-02-13T19:05:43.250000"),
    ],
)
def test_spellings(tmp_path, written, meant):
    assert read(tmp_path, table(written)).start.isoformat() == meant


def test_day_and_month_order(tmp_path):
    times = ["01/02/2024 10:00", "02/02/2024 10:00"]
    with pytest.raises(BadInput, match=r"row 2: 01/02/2024.*--date-order dmy or --date-order mdy"):
        read(tmp_path, table(*times))
    assert read(tmp_path, table(*times), date_order="mdy").start.month == 1
    assert read(tmp_path, table(*times, "13/02/2024 10:00")).start.month == 2
    with pytest.raises(BadInput, match="is no date"):
        read(tmp_path, table("13/02/2024", "02/14/2024"))
    with pytest.raises(BadInput, match="--date-order ymd"):
        read(tmp_path, table("24-03-13 10:00"))


def test_a_pattern(tmp_path):
    history = read(tmp_path, table("2024-073 10h", "2024-074 10h"), time_format="%Y-%j %Hh")
    assert history.end.isoformat() == "2024-03-14T10:00:00"


def test_elapsed_time(tmp_path):
    assert read(tmp_path, table(0, 0.5, name="Time (h)")).seconds.tolist() == [0, 1800]
    assert read(tmp_path, table("0:00:00", "25:00:00")).seconds.tolist() == [0, 90000]
    with pytest.raises(BadInput, match="--time-format"):
        read(tmp_path, table(0, 60))
    assert read(tmp_path, table(0, 60), time_format="min").seconds.tolist() == [0, 3600]
    with pytest.raises(BadInput, match="no date"):
        read(tmp_path, table("23:59", "00:00"))


def test_mixed_offsets_sort_by_the_instant(tmp_path):
    history = read(tmp_path, table("2024-10-27T02:10+01:00", "2024-10-27T02:50+02:00"))
    assert history.column("x").tolist() == [1.5, 0.5]
    assert history.period == 1200
    assert history.start.isoformat() == "2024-10-27T02:50:00+02:00"
    assert history.end.isoformat() == "2024-10-27T02:10:00+01:00"
    with pytest.raises(BadInput, match="--timezone"):
        read(tmp_path, table("2024-10-27T02:10+01:00", "2024-10-27T05:50"))


@pytest.mark.parametrize(
    "clock",
    [
        ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"],
        ["03:00", "02:30", "02:00", "02:30", "02:00", "01:30"],
        ["01:30", "02:00", "02:00", "02:30", "02:30", "03:00"],
        ["01:45", "02:15", "02:45", "02:15", "02:45"],
        ["01:00", "01:30", "02:00", "02:30", "02:00"],
    ],
)
def test_the_repeated_hour(tmp_path, clock):
    content = table(*(f"2024-10-27 {time}" for time in clock))
    with pytest.raises(BadInput, match=r"daylight saving.*--timezone"):
        read(tmp_path, content)
    history = read(tmp_path, content, timezone="Europe/Oslo")
    assert np.diff(history.seconds).tolist() == [1800] * (len(clock) - 1)


def test_the_repeated_hour_with_uneven_times(tmp_path):
    content = table(*(f"2024-11-03 {time}" for time in ["00:50", "01:41", "01:07", "02:20"]))
    with pytest.raises(BadInput, match=r"row 4.*--timezone"):
        read(tmp_path, content)
    history = read(tmp_path, content, timezone="America/Chicago")
    assert history.column("x").tolist() == [0.5, 1.5, 2.5, 3.5]


def test_one_pass_of_the_repeated_hour(tmp_path):
    content = table("2024-10-27 01:30", "2024-10-27 02:30", "2024-10-27 03:30")
    with pytest.raises(BadInput, match="--repeated-hour"):
        read(tmp_path, content, timezone="Europe/Oslo")
    history = read(tmp_path, content, timezone="Europe/Oslo", repeated_hour="second")
    assert np.diff(history.seconds).tolist() == [7200, 3600]


def test_the_skipped_hour(tmp_path):
    history = read(tmp_path, table("2024-03-31 01:59", "2024-03-31 03:00"), timezone="Europe/Oslo")
    assert history.period == 60
    with pytest.raises(BadInput, match="never showed"):
        read(tmp_path, table("2024-03-31 02:30"), timezone="Europe/Oslo")


def test_seconds_of_one_digit_and_minutes_without_hours(tmp_path):
    day = "2024-03-13 10:00:"
    history = read(tmp_path, table(f"{day}0", f"{day}5", f"{day}10"))
    assert np.diff(history.seconds).tolist() == [5, 5]
    assert read(tmp_path, table("05:43.5", "06:43.5")).seconds.tolist() == [343.5, 403.5]
    with pytest.raises(BadInput, match=r"row 2: '2024-03-13 05:43\.0' is not a time"):
        read(tmp_path, table("2024-03-13 05:43.0", "2024-03-13 06:43.0"))


def test_a_blank_clock_is_midnight_only_where_a_day_begins(tmp_path):
    rows = "Date,Time,x\n2024-03-13,23:58,1\n2024-03-13,{},2\n2024-03-13,23:59:30,3\n"
    history = read(tmp_path, rows.format("23:59") + "2024-03-14,,4\n2024-03-14,00:01,5\n")
    assert np.diff(history.seconds).tolist() == [60, 30, 30, 60]
    with pytest.raises(BadInput, match="row 3: has values but no time"):
        read(tmp_path, rows.format(""))


@pytest.mark.parametrize("start", ["2024-03-31T00:00", "2024-10-27T00:00"])
def test_elapsed_time_runs_on_evenly_when_the_clocks_change(tmp_path, start):
    local = {"start": start, "timezone": "Europe/Oslo"}
    spaced = read(tmp_path, "x\n1\n2\n3\n", period="2h", **local)
    counted = read(tmp_path, table(0, 2, 4, name="Time (h)"), **local)
    for history in (spaced, counted):
        assert np.diff(history.seconds).tolist() == [7200, 7200]
        assert history.start.isoformat().startswith(start)


def test_a_blank_among_evenly_spaced_rows_is_pointed_out(tmp_path):
    (notice,) = read(tmp_path, "x,y\n1,1\n2,2\n,\n4,4\n", period="1min").notices
    assert notice.startswith("row 4 is blank")
    assert not read(tmp_path, "x\n\n1\n\n2\n\n3\n", period="1min").notices
