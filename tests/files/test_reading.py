"""Settings files as people type and save them."""

from pathlib import Path

import pytest

from selfopt.errors import BadInput
from selfopt.files.quantities import Number
from selfopt.files.schema import Format, Section, parse_json, parse_toml, suggestion, validate
from selfopt.files.text import read_text


def test_a_stray_byte_does_not_garble_the_other_letters(tmp_path):
    (path := tmp_path / "a.toml").write_bytes("Kühler °C ".encode() + "Rücklauf".encode("cp1252"))
    assert read_text(path) == "Kühler °C Rücklauf"


@pytest.mark.parametrize(
    ("parse", "text", "remedy"),
    [
        (parse_toml, "```toml\na = 1\n```", "Remove the lines of ```"),
        (parse_toml, 'file = "C:\\Users\\me"', "use / in a path"),
        (parse_toml, 'file = "data\\march.csv"', "use / in a path"),
        (parse_json, '{"a": 1,\n}', "(?i)remove the comma before|trailing comma"),
        (parse_json, "// gains\n{}", "Remove the // comment"),
        (parse_json, "\n", "The file is empty"),
    ],
)
def test_a_refusal_names_the_remedy(parse, text, remedy):
    with pytest.raises(BadInput, match=remedy):
        parse(text, Path("file"))


def test_numbers_in_quotes_and_names_in_another_case_are_recognised():
    class Example(Section):
        format: Format
        gain: Number

    with pytest.raises(BadInput, match=r"format: .* without quotes\n.*gain: .* without quotes"):
        validate({"format": "1", "gain": "2.5"}, Example, Path("file"))
    assert suggestion("u", ["D", "U"]) == "did you mean 'U'?"
