"""Ways of writing one table as text, and faults in them."""

import numpy as np
import pytest

from selfopt.errors import BadInput
from selfopt.history import limits, read_history
from selfopt.history.read.sources import text
from tests.support.history_files import CLEAN, assert_clean, read

HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS) + "\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "zeros after a crash": CLEAN + "\0" * 50,
    "decimal commas": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "thousands points": GERMAN.replace(";1", ";1."),
    "thousands spaces": GERMAN.replace(";1", ";1\u202f"),
    "thousands commas": CLEAN.replace(",", "\t").replace("\t1", "\t1,"),
    "quoted decimal commas": "".join(f'"{r}"\n' for r in GERMAN.splitlines()).replace(";", '","'),
    "pipes": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", " "),
    "aligned": CLEAN.replace(",", "    "),
    "spaces with decimal commas": GERMAN.replace(";", "  "),
    "minus sign": CLEAN.replace(",-", ",−"),
    "accounting negatives": CLEAN.replace("-22.25", "(22.25)"),
    "trailing minus": CLEAN.replace("-22.25", "22.25-"),
    "full-width digits": CLEAN.replace("21.5", "２１.５"),
    "Fortran exponent": CLEAN.replace("21.5", "0.215D+02"),
    "numpy's header": "# " + CLEAN.replace(",", " "),
    "trailing empty columns": CLEAN.replace("\n", ",,,\n"),
    "leading empty column": "".join(f",{row}\n" for row in CLEAN.splitlines()),
    "blank rows": "\n,,\n" + CLEAN.replace("\n", "\n\n"),
    "titles": "Unit 7, daily report\nExported,2024-03-14 08:00\nRows,3\n\n" + CLEAN,
    "a time as the title": "2024-03-14 08:00\n" + CLEAN,
    "a title as wide as the table": "Plant,North,Unit 7\n" + CLEAN,
    "a title over two lines": '"Report,\nMarch"\n' + CLEAN,
    "comments": f"# made by a, b, c\n{HEADER}\n{ROWS[0]}\n# a note, 1, 2, 3\n{ROWS[1]}\n{ROWS[2]}",
    "descriptions and units": f"{HEADER}\n,Reactor inlet,Feed flow\n,degC,kg/h\n\n{BODY}",
    "descriptions first": f",Reactor inlet,Feed flow\n{HEADER}\n{BODY}",
    "labelled rows": f"Tag,TI101,FI102\nDescription,Inlet,Feed\nSpan,100,2000\nTime,C,t/h\n{BODY}",
    "blank corner": f",TI101,FI102\n{BODY}",
    "two header rows": f",TI101,FI102\nTimestamp,Value,Value\n{BODY}",
    "footer": CLEAN + "Average,6.58,1300.5\n(3 rows affected)\n",
    "joined files": f"{HEADER}\n{ROWS[0]}\n\ufeff{HEADER}\n{ROWS[1]}\n{ROWS[2]}\n",
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "overlapping exports": CLEAN + ROWS[1] + "\n",
    "pandas index": f",{HEADER}\n" + "".join(f"{n},{row}\n" for n, row in enumerate(ROWS)),
    "time last": "".join("{1},{2},{0}\n".format(*r.split(",")) for r in CLEAN.splitlines()),
    "date and time apart": CLEAN.replace("time", "Date,Time").replace(" ", ","),
    "cut in a number": CLEAN + "2024-03-13 10:03:00,2",
    "cut in the time": CLEAN + "2024-03-13 10:0",
    "cut in the date": CLEAN + "2024-03-1\n",
    "cut in quotes": CLEAN + '2024-03-13 10:03:00,23.5,"15',
}


@pytest.mark.parametrize("form", SAME)
def test_reads_as_the_clean_file(tmp_path, form):
    assert_clean(read(tmp_path, SAME[form]))


@pytest.mark.parametrize("form", ["titles", "footer", "cut in a number", "overlapping exports"])
def test_rows_left_out_are_told(tmp_path, form):
    assert any("row" in notice for notice in read(tmp_path, SAME[form]).notices)
    assert read(tmp_path, CLEAN).notices == ()


@pytest.mark.parametrize("form", ["decimal commas", "a title over two lines", "joined files"])
def test_block_edges_change_nothing(tmp_path, monkeypatch, form):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 1)
    monkeypatch.setattr(text, "SAMPLE_CHARACTERS", 1)
    assert_clean(read(tmp_path, SAME[form], separator=";" if "commas" in form else ","))


def test_names_with_spaces_between_spaces(tmp_path):
    content = CLEAN.replace("TI101", "Reactor inlet T")
    assert_clean(read(tmp_path, content.replace(",", "   ")), ("Reactor inlet T", "FI102"))
    with pytest.raises(BadInput, match="more names than columns"):
        read(tmp_path, content.replace(",", " "))


@pytest.mark.parametrize(
    "tags",
    [
        ("NA", "null"),
        ("0101", "1.50"),
        ("[Plant]Unit 7/TI;101", "FIC1601/PID1/PV.CV"),
        ('say ""hi"", twice', "two\nlines"),
        ("T", "F"),
        ("K", "kg/h"),
        ("=1+1", "温度"),
    ],
)
def test_names_stay_as_written(tmp_path, tags):
    history = read(tmp_path, 'time,"{}","{}"\n'.format(*tags) + BODY)
    assert_clean(history, tuple(tag.replace('""', '"') for tag in tags))


def test_units(tmp_path):
    assert read(tmp_path, SAME["descriptions and units"]).units == {
        "TI101": "degC",
        "FI102": "kg/h",
    }
    history = read(tmp_path, CLEAN.replace("TI101", "TI101 [°C]").encode("cp1252"))
    assert history.units == {"TI101 [°C]": "°C"}
    assert "Windows-1252" in history.notices[0]


def test_another_code_page(tmp_path):
    content = CLEAN.replace("TI101", "Расход").encode("cp1251")
    assert_clean(read(tmp_path, content, encoding="cp1251"), ("Расход", "FI102"))


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize(
    "word", ["I/O Timeout", "[-11059] No Good Data For Calculation", "#VALUE!", "inf", "NaN", "Off"]
)
def test_status_words_are_missing_and_never_zero(tmp_path, word, separator):
    history = read(tmp_path, CLEAN.replace("21.5", word).replace(",", separator))
    np.testing.assert_array_equal(history.column("TI101"), [20.5, np.nan, -22.25])
    assert history.status_words == {"TI101": {word: 1}, "FI102": {}}


def test_digital_states_and_stand_ins(tmp_path):
    content = "time,pump,mode,x\n2024-03-13,Active,Auto,-9999\n2024-03-14,Inactive,Man,2\n"
    history = read(tmp_path, content, states={"auto": 2}, missing=[-9999])
    np.testing.assert_array_equal(history.values, [[1, 2, np.nan], [0, np.nan, 2]])
    assert history.status_words == {"pump": {}, "mode": {"Man": 1}, "x": {"-9999": 1}}


def test_a_short_row_is_missing_at_its_end(tmp_path):
    history = read(tmp_path, CLEAN.replace(",1300.5", ""))
    assert history.status_words["FI102"] == {"(blank)": 1}
    assert "row 3 has 2 cells" in history.notices[0]


def test_one_comma_three_digits(tmp_path):
    content = "time;flow\n2024-03-13;1,234\n2024-03-14;5,678\n"
    with pytest.raises(BadInput, match=r"row 2.*1,234.*--decimal"):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal="comma").values[0, 0] == 1.234
    assert read(tmp_path, content, decimal="point").values[0, 0] == 1234
    assert read(tmp_path, content + "2024-03-15;0,5\n").values[0, 0] == 1.234
    assert read(tmp_path, content + "2024-03-15;1,000.5\n").values[0, 0] == 1234


def test_one_point_three_digits(tmp_path):
    content = "time;flow\n2024-03-13;1.001\n2024-03-14;998\n"
    with pytest.raises(BadInput, match="--decimal"):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal=",").values[0, 0] == 1001
    assert read(tmp_path, content.replace(";", ",")).values[0, 0] == 1.001


def test_no_header_and_no_times(tmp_path):
    content = " 1.5e0  2\n 2.5e0  3\n"
    with pytest.raises(BadInput, match=r"--names.*--period"):
        read(tmp_path, content)
    with pytest.raises(BadInput, match="--period"):
        read(tmp_path, content, names=["a", "b"])
    history = read(tmp_path, content, names=["a", "b"], period="3min", start="2024-01-01T06:00")
    assert history.values.tolist() == [[1.5, 2], [2.5, 3]]
    assert history.end.isoformat() == "2024-01-01T06:03:00"


def test_names_for_a_file_with_times(tmp_path):
    assert_clean(read(tmp_path, BODY, names=["TI101", "FI102"]))
    assert_clean(read(tmp_path, CLEAN.replace("FI102", "TI101"), names=["t", "a", "b"]), ("a", "b"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n,,\n", "is empty"),
        (HEADER, "no rows of data"),
        (bytes(range(256)) * 9, "not"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "xls"),
        ("<html><table>", "HTML"),
        (b"PK\x03\x04broken", "not a readable xlsx"),
        (b"PAR1\x15broken", "not a readable Parquet"),
        (BODY, "--names"),
        (CLEAN.replace("TI101", "Débit").encode() + b"\xff\n", "not valid UTF-8.*--encoding"),
        (CLEAN.replace("FI102", "TI101"), "two columns are named 'TI101'.*--names"),
        (CLEAN.replace("21.5", "21,5"), "row 3.*column 4.*--separator"),
        (CLEAN.replace(".", ","), "column 4"),
        (CLEAN.replace("21.5", '"21.5'), "row 3 opens a quotation"),
        (CLEAN.replace(",21.5", "").replace(",", " "), "row 3 has 2 cells"),
        (CLEAN.replace("2024-03-13 10:01:00", ""), "row 3: has values but no time"),
        (CLEAN.replace("2024-03-13 10:00:00", ""), "row 2: has values but no time"),
        (CLEAN.replace("2024-03-13 10:00:00", "#######"), "row 2.*--skip-bad-times"),
        (CLEAN.replace("10:00:00", "10:61:00"), "row 2.*--skip-bad-times"),
        (CLEAN.replace("2024-03-13 10:01", "2024-02-30 10:01"), "row 3: 2024-02-30 is no date"),
        (CLEAN + "time,FI102,TI101\n2024-03-14,1,2\n", "row 5 starts another table"),
        (CLEAN + "2024-03-13 10:01:00,9,1300.5\n", "rows 3 and 5.*--duplicates"),
    ],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(BadInput, match=rf"export\.csv: .*{message}"):
        read(tmp_path, content)


def test_skipping_bad_times(tmp_path):
    history = read(tmp_path, CLEAN + "soon,1,2\n", skip_bad_times=True)
    assert_clean(history)
    assert "row 5 ('soon')" in history.notices[0]


@pytest.mark.parametrize(("rule", "kept"), [("first", 21.5), ("last", 9.5), ("mean", 15.5)])
def test_rules_for_repeated_times(tmp_path, rule, kept):
    history = read(tmp_path, CLEAN + "2024-03-13 10:01:00,9.5,Bad\n", duplicates=rule)
    assert history.values[1].tolist() == [kept, 1300.5]


def test_what_is_not_a_file(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(BadInput, match="path"):
            read_history(path)


def test_too_many_cells_are_refused_from_the_first_block(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 50_000)
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 30_000)
    with pytest.raises(BadInput, match=r"too large: about \d{3},\d{3} cells"):
        read(tmp_path, CLEAN + BODY * 30_000)
