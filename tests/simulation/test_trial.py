"""The on-off trial and `selfopt benefit`, on a plant whose saving is known exactly."""

import csv
import sqlite3
from contextlib import closing
from itertools import groupby, pairwise

import numpy as np
import pytest
from scipy import stats

from selfopt.benefit.saving import at_equal_loads
from selfopt.benefit.student import t_factor
from selfopt.errors import BadInput
from selfopt.host.setup import load_setup
from selfopt.journal.reader import read_journal
from selfopt.replay.journal import replay_journal
from selfopt.simulation.closed_loop import simulate
from tests.support.commands import ROOT, refusal, selfopt, selfopt_json
from tests.support.line_run import write_line_run
from tests.support.mock_dcs import MockDcs, write_agent_file
from tests.support.monitored import monitored
from tests.support.studies import line_with

# At u = 0 the cost is 1, and at the agent's u = 1 it is 0.
D_IS_1 = '{ at = "0h", set = "d", to = 1 },'
TRIAL = '[trial]\npairs = 4\nsettling_time = "90min"\nblock = "2h"\nbaseline.u = 0\n'


def played(folder, schedule=D_IS_1, hours=17, agent=TRIAL, **more):
    run = write_line_run(folder, schedule, hours, agent, **more)
    result = simulate(run, journal=folder / "run.db")
    return result, selfopt_json("benefit", folder / "run.db")


def cycles(folder, name="run.db"):
    with read_journal(folder / name) as journal:
        return list(journal.cycles())


def codes(found):
    return [notice["code"] for notice in found["notices"]]


def test_it_measures_the_known_saving_and_then_leaves_the_optimiser_on(tmp_path):
    result, found = played(tmp_path, noise=0.1)
    assert 0.99 < found["saving_low"] < found["saving_high"] < 1.01
    assert (found["verdict"], found["service_factor"], found["notices"]) == ("saving", 1, [])
    assert result.alarms == [] and result.setpoints["u"] == pytest.approx(1, abs=0.1)
    assert "the trial is over" in result.events[-1][1]
    assert "The agent saves money" in selfopt("benefit", tmp_path / "run.db").stdout

    blocks = [(n, list(one)) for n, one in groupby(cycles(tmp_path), lambda x: x.trial.number)]
    assert [(n, len(one)) for n, one in blocks] == [*((n, 20) for n in range(8)), (8, 10)]
    on = [one[-1].detail["setpoints"]["u"] > 0.5 for _, one in blocks[:8]]
    assert on[::2] == [not second for second in on[1::2]] and len(set(on[::2])) == 2
    assert replay_journal(load_setup(tmp_path / "agent.toml"), tmp_path / "run.db").differing == 0
    selfopt_json("export", "run.db", "--out", "cycles.csv", cwd=tmp_path)
    with (tmp_path / "cycles.csv").open(encoding="utf-8-sig") as file:
        exported = [row["trial_optimiser"] for row in csv.DictReader(file)][::20]
    assert exported == [*("on" if state else "off" for state in on), ""]


def test_it_shows_a_loss_where_the_agent_believes_that_all_is_well(tmp_path):
    _, found = played(tmp_path, '{ at = "0h", fault = "bias", tag = "y1", size = 0.5 }', noise=0.1)
    assert found["verdict"] == "loss" and found["saving"] == pytest.approx(-0.25, abs=0.02)
    assert "LOSES" in selfopt("benefit", tmp_path / "run.db").stdout


@pytest.mark.slow
def test_a_load_is_allowed_for_and_without_it_the_trial_is_too_short(tmp_path):
    # The optimum stays at u = 1, and the load d adds 50 d to the cost.
    model = line_with("(u - 1) ** 2 + 50 * d", y1="3 * u + 1")
    wander = '{ at = "0h", fault = "wander", tag = "d", size = 1, every = "2h" }'
    load = 'measurements.d.node = "s=d"\n' + TRIAL.replace("= 4", "= 8")
    _, plain = played(tmp_path / "plain", wander, 32, load, model=model)
    _, adjusted = played(tmp_path / "load", wander, 32, load + 'loads = ["d"]', model=model)
    assert plain["verdict"] == "too_short" and plain["pairs_needed"] > 8
    assert "too short to tell" in selfopt("benefit", tmp_path / "plain/run.db").stdout
    assert adjusted["saving"] == pytest.approx(1, abs=0.1)
    assert adjusted["saving_high"] - adjusted["saving_low"] < 0.05 * (
        plain["saving_high"] - plain["saving_low"]
    )


def test_a_load_that_the_agent_moves_is_pointed_out(tmp_path):
    _, found = played(tmp_path, agent=TRIAL + 'loads = ["y2"]', noise=1)
    assert "moved_load" in codes(found) and found["verdict"] == "too_short"


def test_a_cost_that_has_not_settled_is_pointed_out(tmp_path):
    trial = TRIAL.replace("= 4", "= 6").replace("90min", "1s")
    _, found = played(tmp_path, hours=24, agent=trial, lag=1800)
    assert codes(found) == ["unsettled"] and found["saving"] < 1


def test_spoilt_pairs_are_left_out_and_too_few_give_no_figure(tmp_path):
    trouble = (
        '{ at = "1h", set = "Agent.Enable", to = false }, '
        '{ at = "3h", set = "Agent.Enable", to = true }, '
        '{ at = "5h", fault = "bad", tag = "Cost", for = "1h" }'
    )
    _, found = played(tmp_path, D_IS_1 + trouble, hours=16)
    assert [pair["number"] for pair in found["pairs"]] == [3, 4]
    assert [notice["text"] for notice in found["notices"]] == [
        "pair 1 is left out: the agent was in control for 50 % of block 1",
        "pair 2 is left out: the cost was bad or missing for too much of block 3",
    ]
    assert found["hours_by_mode"] == {"active": pytest.approx(14), "tracking": pytest.approx(2)}
    assert found["service_factor"] == pytest.approx(14 / 16)
    assert (found["verdict"], found["saving"], found["saving_low"]) == ("too_short", None, None)


def test_the_way_to_the_baseline_obeys_rate_limits_and_guards(tmp_path):
    guard = '[guards.low]\nmeasurement = "y2"\nbelow = 0.5\nincrease = ["u"]\npace = 0.1\n'
    run = write_line_run(tmp_path, D_IS_1, 17, TRIAL.replace("u = 0", "u = -3") + guard)
    agent = tmp_path / "agent.toml"
    agent.write_text(agent.read_text().replace('"10/h"', '"1/h"'))
    simulate(run, journal=tmp_path / "run.db")
    u = [cycle.detail["setpoints"]["u"] for cycle in cycles(tmp_path)]
    assert max(abs(b - a) for a, b in pairwise(u)) == pytest.approx(0.1)
    # The guard sees the low value one move late.
    assert 0.4 - 1e-9 <= min(u[np.argmax(np.array(u) > 0.99) :]) < 0.5
    assert "off_baseline" in codes(selfopt_json("benefit", tmp_path / "run.db"))


def test_the_blocks_are_long_enough_for_the_slowest_loop_and_for_the_plant(tmp_path):
    def setup(trial="[trial]\nbaseline.u = 0", **design):
        write_line_run(tmp_path, agent=trial, design=design)
        return load_setup(tmp_path / "agent.toml")

    # An hour to cross the limits, and 2.3 time constants of (1 + kc) ti / kc = 10 h.
    slow_loop = {"kc": [0.25], "ti_seconds": [7200]}
    found = setup(**slow_loop)
    assert found.controller.trial.settling == pytest.approx(24 * 3600, abs=360)
    assert found.controller.trial.length == 2 * found.controller.trial.settling
    assert found.warnings == ()
    fits = [{"gain": 1, "lag_seconds": 7200, "delay_seconds": 3600}]
    assert setup(provenance={"tuning": {"fits": fits}}).controller.trial.settling == 21 * 3600
    assert [warning.code for warning in setup(TRIAL, **slow_loop).warnings] == ["short_settling"]


def test_an_advisory_agent_begins_no_trial(tmp_path):
    run, agent = write_line_run(tmp_path, D_IS_1, 2, TRIAL), tmp_path / "agent.toml"
    agent.write_text(agent.read_text().replace('"active"', '"advisory"'))
    assert simulate(run, journal=tmp_path / "run.db").writes == 0
    found = selfopt_json("benefit", tmp_path / "run.db")
    assert (found["verdict"], found["service_factor"]) == ("no_trial", 0)


async def test_a_trial_shows_on_the_page_and_goes_on_after_a_restart(tmp_path):
    trial = '[trial]\nsettling_time = "1h"\nbaseline.u = 4\nseed = 0\n'
    async with MockDcs() as dcs:
        path = write_agent_file(tmp_path, dcs.endpoint, cycle={"cost": "s=y"})
        path.write_text(path.read_text() + trial)
        for found_at in (5.0, 4.5):
            dcs.tags["u"].value = found_at
            async with monitored(path) as agent:
                await agent.until(lambda: dcs.tags["u"].value == 4)
                found = await agent.metrics(lambda m: m.of("trial_block") == [1])
                await agent.answers("/", 200, "block 1 of 16")
    assert found.of("trial_state", state="off") == [1] and sum(found.of("trial_state")) == 1
    assert 31 * 3600 < found.of("trial_remaining_seconds")[0] < 32 * 3600
    recorded = cycles(tmp_path, "journal.db")
    assert len({cycle.trial.start for cycle in recorded if cycle.trial}) == 1
    assert len({cycle.span.id for cycle in recorded if cycle.trial}) >= 2
    assert replay_journal(load_setup(path), tmp_path / "journal.db").differing == 0


def test_a_released_journal_has_a_service_factor_and_no_saving(tmp_path):
    with closing(sqlite3.connect(tmp_path / "old.db")) as database:
        database.executescript((ROOT / "tests/formats/1/journal.sql").read_text(encoding="utf-8"))
        modes = [mode for (mode,) in database.execute("SELECT mode FROM cycles")]
    found = selfopt_json("benefit", tmp_path / "old.db")
    assert list(found["hours_by_mode"]) == [*set(modes)] == ["active"]
    assert found["service_factor"] == 1
    assert found["saving"] is found["saving_low"] is found["saving_high"] is None
    assert "not a journal" in refusal("benefit", ROOT / "README.md")


def test_time_with_no_agent_counts_against_the_service_factor(tmp_path):
    played(tmp_path, hours=4, agent="")
    with closing(sqlite3.connect(tmp_path / "run.db")) as database, database:
        database.execute("UPDATE cycles SET time = time + 12 * 3600 WHERE id > 20")
    found = selfopt_json("benefit", tmp_path / "run.db")
    assert found["hours_by_mode"] == pytest.approx({"active": 4, "stopped": 12})


@pytest.mark.parametrize("freedom", [1, 2, 3, 4, 7, 30, 999])
def test_students_t_agrees_with_scipy(freedom):
    found = [t_factor(confidence, freedom) for confidence in (0.9, 0.99)]
    assert found == pytest.approx(stats.t.ppf([0.95, 0.995], freedom), rel=1e-8)


def test_the_interval_is_that_of_least_squares_and_covers_nine_times_in_ten():
    draws, covered = np.random.default_rng(5), 0
    for _ in range(500):
        loads = draws.normal(size=(7, 2)) * [1, 1e6]
        d = 3 + loads @ [5, 2e-6] + draws.normal(size=7)
        found = at_equal_loads(d, np.column_stack([loads, np.zeros(7), 2 * loads[:, 0]]))
        low, high = found.interval()
        covered += low < 3 < high
    assert 435 <= covered <= 465
    X = np.column_stack([np.ones(7), loads / [1, 1e6]])
    beta, (squares,), *_ = np.linalg.lstsq(X, d)
    assert found == pytest.approx((beta[0], np.sqrt(squares / 4 * np.linalg.inv(X.T @ X)[0, 0]), 4))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (', cost = "s=Cost"', "", "name its tag in cycle.cost"),
        ("baseline.u = 0", "", "trial.baseline: lacks u"),
        ("baseline.u = 0", "baseline.u = 9", "outside its limits"),
        ("baseline.u = 0", "baseline.v = 0", "no such setpoint"),
        ("pairs = 4", "pairs = 2", "trial.pairs"),
        ("pairs = 4", 'pairs = 3\nloads = ["y1"]', "give at least 4"),
        ("pairs = 4", 'loads = ["feed"]', "no measurement 'feed'"),
        ("pairs = 4", "pairs = 999", "Raise journal.keep"),
        ('block = "2h"', 'block = "1h"', "give at least 2h"),
    ],
)
def test_a_trial_that_could_not_work_is_refused(tmp_path, old, new, message):
    write_line_run(tmp_path, agent=TRIAL)
    agent = tmp_path / "agent.toml"
    agent.write_text(agent.read_text().replace(old, new))
    with pytest.raises(BadInput, match=message):
        load_setup(agent)
