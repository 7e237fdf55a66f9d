"""Users' text in and out, where the machine does not speak UTF-8."""

import os

from selfopt.files.text import read_text
from tests.support.commands import selfopt


def test_a_guessed_code_page_is_announced(tmp_path, caplog):
    for encoding, announced in (("utf-8", False), ("utf-16", False), ("cp1252", True)):
        (path := tmp_path / "study.toml").write_text('unit = "°C"', encoding=encoding)
        assert read_text(path) == 'unit = "°C"'
        assert ("read as Windows-1252" in caplog.text) == announced


def test_a_name_that_the_terminal_lacks_does_not_end_a_command(tmp_path):
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = selfopt("init", "réacteur", "--case", "starter", cwd=tmp_path, env=ascii_only)
    assert done.returncode == 0 and "r\\xe9acteur" in done.stdout
