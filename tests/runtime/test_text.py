"""Users' text in another encoding or another kind of file than the command expects."""

import os
import sqlite3
from contextlib import closing

from selfopt.files.text import read_text
from tests.support.commands import CONFIG, refusal, selfopt


def test_a_guessed_code_page_is_announced(tmp_path, caplog):
    for encoding, announced in (("utf-8", False), ("utf-16", False), ("cp1252", True)):
        (path := tmp_path / "study.toml").write_text('unit = "°C"', encoding=encoding)
        assert read_text(path) == 'unit = "°C"'
        assert ("read as Windows-1252" in caplog.text) == announced


def test_a_name_that_the_terminal_lacks_does_not_end_a_command(tmp_path):
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = selfopt("init", "réacteur", "--case", "starter", cwd=tmp_path, env=ascii_only)
    assert done.returncode == 0 and "r\\xe9acteur" in done.stdout


def test_a_file_of_another_kind_is_named(tmp_path):
    assert "is a study, where an agent file" in refusal("check", CONFIG / "starter/study.toml")
    assert "is a run file, where a study" in refusal("assess", CONFIG / "starter/run.toml")
    assert "is an agent file" in refusal("simulate", CONFIG / "starter/agent.toml")
    with closing(sqlite3.connect(tmp_path / "journal.db")) as database:
        database.execute("CREATE TABLE cycles (id)")
    assert "arguments' order" in refusal("replay", "journal.db", "agent.toml", cwd=tmp_path)
