"""Notices carry a code, and replay chooses by it."""

from selfopt.history import ReadOptions, RecordedScenario, Scenario
from selfopt.host.setup import load_setup
from selfopt.replay.data_file import replay_data_file
from tests.support.mock_dcs import write_agent_file


def test_a_dead_sensor_in_an_exported_journal_is_named_and_the_columns_of_text_are_not(tmp_path):
    (path := tmp_path / "out.csv").write_text(
        "utc,cycle,time,mode,reason,y,u setpoint\n"
        + "".join(f"2026-01-01T00:00:{n:02}Z,{n},{60 * n},held,well,,5\n" for n in range(40))
    )
    cycle = {"period": "1min", "clock": "s=Time"}
    setup = load_setup(write_agent_file(tmp_path, "opc.tcp://127.0.0.1:1", cycle=cycle))
    (notice,) = replay_data_file(setup, path, ReadOptions()).notices
    assert (notice, notice.code, notice.about) == ("no good value in 'y'", "no_good_value", ("y",))


def test_the_released_name_of_a_recorded_scenario_still_works():
    assert Scenario is RecordedScenario
