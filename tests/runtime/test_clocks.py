"""The wall clock steps, by a time server or by hand."""

import time
from contextlib import closing
from datetime import datetime, timedelta

import pytest

from selfopt.control.law import Event
from selfopt.control.reading import Reading
from selfopt.control.sample import Sample
from selfopt.host.setup import load_setup
from selfopt.journal.reader import read_journal
from selfopt.journal.writer import Journal
from tests.support.mock_dcs import MockDcs, running_agent, write_agent_file

DAY = 86400


@pytest.mark.parametrize("days", [90, 36500, -90])
async def test_the_cycle_goes_on(tmp_path, monkeypatch, days):
    step, real_time = [0], time.time

    class Stepped(datetime):
        @classmethod
        def now(cls, tz=None):
            return super().now(tz) + timedelta(days=step[0])

    for module in ("apscheduler.schedulers.base", "selfopt.runtime.pacing"):
        monkeypatch.setattr(f"{module}.datetime", Stepped)
    monkeypatch.setattr(time, "time", lambda: real_time() + DAY * step[0])
    async with MockDcs() as dcs, running_agent(tmp_path, dcs.endpoint) as run:
        await run.moves(2)
        step[0] = days
        await run.moves(5)
        assert run.status.decision.mode == "active" and not run.status.reconnects
    with read_journal(tmp_path / "journal.db") as journal:
        first, *_, last = journal.cycles()
    assert round((last.wall - first.wall) / DAY) == days and last.time - first.time < DAY


def record(folder, walls, **journal_keys):
    setup = load_setup(write_agent_file(folder, "opc.tcp://127.0.0.1:1", journal=journal_keys))
    sample = Sample(0.0, dict.fromkeys(setup.reads, Reading(1)))
    state, decision = setup.controller.step(setup.controller.start(), sample)
    with closing(Journal(setup.file.journal)) as journal:
        journal.configure(setup, "start", "")
        for wall in walls:
            journal.record(
                wall, sample, decision._replace(events=(Event("x", "y"),)), state.modes, None
            )
    with read_journal(folder / "journal.db") as journal:
        return len(list(journal.cycles())), len(list(journal.events()))


@pytest.mark.parametrize("days", [91, 36500, -91])
def test_retention_does_not_erase_the_journal(tmp_path, days):
    before = [1e9 + n for n in range(120)]
    after = [1e9 + days * DAY + n for n in range(120, 240)]
    assert record(tmp_path, before + after[:60]) == (180, 180)
    assert record(tmp_path, after[60:]) == (240, 240)  # nor after a restart


def test_after_a_step_old_cycles_still_go_in_their_time(tmp_path):
    walls = [1e9 + n + 91 * DAY * (n > 100) for n in range(451)]
    cycles, _ = record(tmp_path, walls, keep="200s")
    assert 200 <= cycles <= 230
