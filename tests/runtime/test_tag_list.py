"""Measurements and setpoints from a CSV or xlsx list."""

import csv
import json
import re

import openpyxl
import pytest

from selfopt.errors import BadInput
from selfopt.host.agent_file import Strategy
from selfopt.host.setup import load_setup
from tests.support.mock_dcs import write_agent_file

HEADER = "kind,name,node,limits_low,limits_high,max_rate\n"
SOUND = HEADER + "measurement,y,s=y\nsetpoint,u,s=u,0,10,2/s\n"
ROWS = [
    ["Tags of unit 1"],
    ["Kind", "Name", "Node", "Range low", "Range high", "limits", "max_rate", "scale", "remote",
     "Comment"],
    ["measurement", "y", 's="DB1"."y"', -1.5, 200, None, None, None, None, "a; b, c"],
    [],
    ["setpoint", "u", "s=u", None, None, "[0, 10]", "2/s", 0.01, '{node="s=m", is=["RCAS"]}'],
    *(["measurement", f"T{n}", f"i={n}"] for n in range(300)),
]  # fmt: skip


def load(folder, name="tags.csv", more=""):
    path = write_agent_file(folder, "opc.tcp://127.0.0.1:1")
    text = re.sub(r"\[measurements.y].*(?=\[journal])", "", path.read_text(), flags=re.S)
    path.write_text(f'tag_list = "{name}"\n{text}{more}')
    return load_setup(path)


@pytest.mark.parametrize("form", ["csv", "european", "utf-16", "xlsx"])
def test_a_list_gives_what_the_tables_would(tmp_path, form):
    path = tmp_path / ("tags.xlsx" if form == "xlsx" else "tags.csv")
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in ROWS:
            book.active.append(row)
        book.save(path)
    else:
        separator = {"csv": ",", "european": ";", "utf-16": "\t"}[form]
        point = "," if form == "european" else "."
        with path.open("w", newline="", encoding=form if form == "utf-16" else "utf-8-sig") as file:
            csv.writer(file, delimiter=separator).writerows(
                [str(c).replace(".", point) if isinstance(c, float) else c for c in row]
                for row in ROWS
            )
    setup = load(tmp_path, path.name, '[measurements.y]\nfilter = "5s"\n')
    tables = write_agent_file(
        tmp_path,
        "opc.tcp://127.0.0.1:1",
        y={"node": 's="DB1"."y"', "range": [-1.5, 200], "filter": "5s"},
        u={"scale": 0.01, "remote": {"node": "s=m", "is": ["RCAS"]}},
    )
    expected = load_setup(tables).file
    assert setup.file.measurements["y"] == expected.measurements["y"]
    assert setup.file.setpoints == expected.setpoints
    assert setup.file.measurements["T299"].node == "i=299"
    # The journal's copy is whole without the list.
    assert (
        Strategy.model_validate(json.loads(setup.strategy_json)).measurements
        == setup.file.measurements
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        (HEADER, "has no tags"),
        ("kind,name,nod\n", "row 1: unknown column 'nod': did you mean 'node'"),
        ("kind,name\n", "no column 'node'"),
        ("kind,name,node,node\n", "appears twice"),
        (SOUND + "measurment,z,s=z\n", "row 4: kind: .*did you mean 'measurement'"),
        (SOUND + "measurement,y,s=z\n", "row 4: .* is in row 2 too"),
        (SOUND + "measurement,,s=z\n", "row 4: name: is empty"),
        (SOUND + "measurement,z\n", "row 4: node: is missing"),
        (SOUND + "measurement,z,TI101\n", "row 4: node: .*not a node id"),
        (SOUND + "measurement,z,s=z,0,1\n", "row 4: unknown key 'limits'"),
        (SOUND + "setpoint,v,s=v,0,,2/s\n", "row 4: give both limits_low and limits_high"),
        (SOUND + "setpoint,v,s=v,0,1,5,2/s\n", "row 4: column 7 has a value and no name"),
        (SOUND + 'setpoint,v,s=v,0,"1,500",2/s\n', "row 4: .*thousands"),
        (SOUND + 'setpoint,v,s=v,"0,5",1.500,2/s\n', "row 4: .*thousands"),
        (SOUND + "setpoint,v,s=v,0,#REF!,2/s\n", "row 4: limits_high: '#REF!' is not a plain"),
        (SOUND + 'measurement,z,"s=z\n', "Check its quotes"),
    ],
)
def test_a_fault_is_named_with_its_row(tmp_path, text, words):
    (tmp_path / "tags.csv").write_text(text)
    with pytest.raises(BadInput, match=f"tags.csv: .*{words}"):
        load(tmp_path)


def test_a_key_in_both_places_an_absent_list_and_a_formula_without_a_result(tmp_path):
    with pytest.raises(BadInput, match=r"tags\.csv: cannot be read"):
        load(tmp_path)
    (tmp_path / "tags.csv").write_text(SOUND)
    with pytest.raises(BadInput, match="row 3: limits: the agent file gives it too"):
        load(tmp_path, more="[setpoints.u]\nlimits = [0, 99]\n")
    book = openpyxl.Workbook()
    for row in (["kind", "name", "node", "spike"], ["measurement", "y", "s=y", "=1+1"]):
        book.active.append(row)
    book.save(tmp_path / "tags.xlsx")
    with pytest.raises(BadInput, match="row 2: a formula has no result"):
        load(tmp_path, "tags.xlsx")
