import csv
import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from selfopt.control.law import REVISION
from selfopt.control.reading import Reading
from selfopt.control.sample import Sample
from selfopt.control.supervision.review import Review
from selfopt.core.notices import Notice
from selfopt.errors import BadInput
from selfopt.history import ReadOptions
from selfopt.history.export import write_csv
from selfopt.host.setup import load_setup
from selfopt.journal.export import cycles_table
from selfopt.journal.reader import read_journal
from selfopt.journal.recall import standing_shed
from selfopt.journal.writer import Journal, JournalFault
from selfopt.replay.data_file import replay_data_file
from selfopt.replay.journal import replay_journal
from tests.support.commands import refusal, selfopt_json
from tests.support.mock_dcs import MockDcs, running_agent, write_agent_file


def fill(folder, cycles, seconds_apart=0.05, **tables):
    """Record so many cycles of a loop that never settles, in which the fifth value is bad."""
    setup = load_setup(write_agent_file(folder, "opc.tcp://127.0.0.1:1", **tables))
    state, tags = setup.controller.start(), {"u": 5.0, "enable": 1, "heartbeat": 0, "active": 1}
    with closing(Journal(setup.file.journal)) as journal:
        journal.configure(setup, "start", "")
        for n in range(cycles):
            readings = {f"s={name}": Reading(value) for name, value in tags.items()}
            readings["s=y"] = Reading(tags["u"] + (-1) ** n, "=Bad()" if n == 4 else "")
            sample = Sample(n * seconds_apart, readings)
            state, decision = setup.controller.step(state, sample)
            journal.record(1e9 + sample.time, sample, decision, state.modes, None)
            tags |= {**decision.moves, "heartbeat": decision.beat}
    return setup, folder / "journal.db"


def test_it_is_sqlite_in_wal_mode_with_a_version(tmp_path):
    setup, path = fill(tmp_path, 3)
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA journal_mode").fetchone() == ("wal",)
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
    with read_journal(path) as journal:
        assert journal.cycle(3).span.design_hash == setup.design_hash


def test_retention_bounds_the_size(tmp_path):
    setup, path = fill(tmp_path, 8000, journal={"max_megabytes": 1})
    assert path.stat().st_size < 1.1e6
    with read_journal(path) as journal:
        first, last = journal.extent()
        assert 1 < first < 7000 and last == 8000
        assert next(journal.writes()).cycle >= first
    replay = replay_journal(setup, path)
    assert "trimmed" in replay.notices[0] and replay.differing <= 2


def test_retention_bounds_the_age(tmp_path):
    _, path = fill(tmp_path, 501, seconds_apart=36, journal={"keep": "1h"})
    with read_journal(path) as journal:
        assert 100 <= len(list(journal.cycles())) <= 130


def test_a_replay_notices_a_decision_that_differs(tmp_path):
    setup, path = fill(tmp_path, 10)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE cycles SET mode = 'shed' WHERE id = 7")
    assert replay_journal(setup, path).differences == ["cycle 7: mode was shed, and is now active"]


def test_a_cycle_is_replayed_by_the_revision_of_the_law_that_made_it(tmp_path):
    _, path = fill(tmp_path, 2)
    run_sql("UPDATE cycles SET detail = json_remove(detail, '$.revision') WHERE id = 1")(path)
    with read_journal(path) as journal:
        assert [cycle.sample().revision for cycle in journal.cycles()] == [1, REVISION]


@pytest.mark.parametrize(
    ("doubt", "stands"),
    [
        (Review(hold=Notice("unanswered", "c does not answer", "u")), True),
        (Review(distrusted={"y": Notice("drift", "it disagrees")}), True),
        (Review(), False),  # the DCS's own bad status is seen again at once
    ],
)
def test_a_hold_for_what_supervision_found_is_a_shed_after_a_restart(tmp_path, doubt, stands):
    setup, path = fill(tmp_path, 5)
    with read_journal(path) as journal:
        sample = journal.cycle(5).sample()
    state, decision = setup.controller.step(setup.controller.start(), sample)
    assert decision.mode == "holding"
    with closing(Journal(setup.file.journal)) as journal:
        journal.configure(setup, "start", "")
        journal.record(2e9, sample, decision._replace(review=doubt), state.modes, None)
        state, decision = setup.controller.step(state, lost := Sample(9.0, None, fault="cut"))
        journal.record(2e9, lost, decision, state.modes, None)
        with journal.reading() as reader:
            assert bool(standing_shed(reader)) == stands


def spoil_pages(path):
    content = path.read_bytes()
    path.write_bytes(content[:8192] + b"\xff" * (len(content) - 8192))


def run_sql(statement):
    def change(path):
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(statement)

    return change


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (spoil_pages, "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (lambda path: path.write_text("my notes"), "not a journal"),
        (run_sql("PRAGMA application_id = 7"), "not a selfopt journal"),
        (run_sql("PRAGMA user_version = 2"), "format 2"),
    ],
)
def test_a_file_that_is_no_sound_journal_is_refused_and_left_alone(tmp_path, spoil, words):
    setup, path = fill(tmp_path, 50)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(BadInput, match=words):
        Journal(setup.file.journal)
    assert path.read_bytes() == before


def test_one_agent_at_a_time(tmp_path):
    setup, _ = fill(tmp_path, 1)
    with closing(Journal(setup.file.journal)), pytest.raises(JournalFault, match="another agent"):
        Journal(setup.file.journal)


async def test_a_full_disk_stops_the_moves_until_there_is_room(tmp_path, caplog):
    async with MockDcs() as dcs, running_agent(tmp_path, dcs.endpoint) as run:
        await run.moves()
        database = run.agent._cycle._journal._database
        database.execute("PRAGMA max_page_count = 1")  # SQLite now answers as on a full disk
        await run.reaches("holding", "disk is full")
        moves = run.status.writes["u", "good"]
        await run.cycles()
        assert run.status.writes["u", "good"] == moves
        database.execute("PRAGMA max_page_count = 1000000")
        await run.moves()
    seen = [write.value for write in dcs.writes if write.name == "u"]
    assert [move.value for move in run.journalled_moves()] == seen
    assert "No move is made until it can" in caplog.text


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.unlink(),
        lambda path: path.with_name("journal.db-wal").unlink(),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(b"\xff" * 8192),
    ],
    ids=["deleted", "log deleted", "emptied", "overwritten"],
)
async def test_a_journal_that_is_destroyed_in_use_stops_the_moves(tmp_path, spoil):
    async with MockDcs() as dcs, running_agent(tmp_path, dcs.endpoint) as run:
        await run.moves()
        spoil(tmp_path / "journal.db")
        await run.cycles(3)
        assert run.status.decision.mode == "holding"
        assert "restart the agent" in run.status.decision.reason


def test_the_log_of_an_emptied_journal_is_not_thrown_away(tmp_path):
    setup, path = fill(tmp_path, 1)
    path.write_bytes(b"")
    log = path.with_name("journal.db-wal")
    log.write_bytes(b"the last moves before a kill")
    with pytest.raises(BadInput, match="damaged"):
        Journal(setup.file.journal)
    assert log.exists()


def test_a_link_to_the_journal_does_not_get_round_its_lock(tmp_path):
    setup, path = fill(tmp_path, 1)
    (tmp_path / "link.db").symlink_to(path)
    linked = setup.file.journal.model_copy(update={"path": tmp_path / "link.db"})
    with closing(Journal(setup.file.journal)), pytest.raises(JournalFault, match="another agent"):
        Journal(linked)


def test_export_keeps_numbers_exact_and_text_as_text(tmp_path):
    _, path = fill(tmp_path, 10)
    out = tmp_path / "out.csv"

    def exported(*options):
        count = selfopt_json("export", path, "--out", out, *options)["rows"]
        with out.open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        assert len(rows) == count
        return rows

    cycles = exported()
    assert [row["y quality"] for row in cycles[3:6]] == ["good", "'=Bad()", "good"]
    assert (
        cycles[1]["u write"] == cycles[2]["u setpoint"] == exported("--table", "writes")[0]["value"]
    )
    assert float(cycles[1]["u c"]) == -1
    assert "is a journal" in refusal("export", path, "--out", path)


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM configurations",
        "UPDATE cycles SET detail = x'7bff7d'",
        """UPDATE configurations SET nodes = replace(nodes, 's=u', 's=v')""",
    ],
)
def test_damage_that_sqlite_cannot_see_gets_a_message_too(tmp_path, statement):
    setup, path = fill(tmp_path, 5)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(statement)
    with pytest.raises(BadInput, match="damaged"):
        replay_journal(setup, path)


@pytest.mark.skipif(not hasattr(os, "seteuid"), reason="needs POSIX permissions")
def test_a_reader_needs_no_right_to_write_and_is_told_of_the_right_it_lacks():
    with tempfile.TemporaryDirectory() as name:  # pytest's own folder is closed to other users
        _, path = fill(Path(name), 5)
        user = os.geteuid()

        def extent(mode):
            path.chmod(mode)
            os.seteuid(user or 65534)  # root may do anything
            try:
                with read_journal(path) as journal:
                    return journal.extent()
            finally:
                os.seteuid(user)

        path.parent.chmod(0o555)
        assert extent(0o444) == (1, 5)
        with pytest.raises(BadInput, match="permission"):
            extent(0o000)


@pytest.mark.parametrize("name", ["design.json", "journal.db-wal", "journal.db.lock", "out.csv"])
def test_a_replay_overwrites_nothing_that_the_agent_needs(tmp_path, name):
    _, path = fill(tmp_path, 3)
    options = ("--csv", tmp_path / "out.csv", "--report", tmp_path / name)
    assert "Name another file" in refusal("replay", tmp_path / "agent.toml", path, *options)


def test_an_exported_journal_replays_from_its_recorded_setpoints(tmp_path):
    setup, path = fill(tmp_path, 4, seconds_apart=1, cycle={"period": "1s"}, u={"limits": [0, 99]})
    with read_journal(path) as journal:
        write_csv(tmp_path / "out.csv", *cycles_table(journal))
        recorded = [cycle.detail["setpoints"]["u"] for cycle in journal.cycles()]
    replay = replay_data_file(setup, tmp_path / "out.csv", ReadOptions())
    assert list(replay.trace.series["setpoint"]["u"]) == recorded


def test_an_export_of_a_speeded_up_plant_replays_in_plant_time(tmp_path):
    (path := tmp_path / "out.csv").write_text(
        "utc,cycle,time,mode,reason,y,u setpoint\n"
        + "".join(f"2026-01-01T00:00:{n:02}Z,{n},{60 * n},active,well,6,5\n" for n in range(40))
    )
    cycle = {"period": "1min", "clock": "s=Time"}
    setup = load_setup(write_agent_file(tmp_path, "opc.tcp://127.0.0.1:1", cycle=cycle))
    replay = replay_data_file(setup, path, ReadOptions())
    assert (len(replay.trace.times), replay.notices) == (40, [])
    by_the_wall = replay_data_file(setup, path, ReadOptions(time_column="utc"))
    assert "40 rows span only 1 cycles" in by_the_wall.notices[-1]
