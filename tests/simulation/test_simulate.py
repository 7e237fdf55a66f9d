import csv

import numpy as np
import pytest

from selfopt.core.design import load_design
from selfopt.demo.cases import copy_case
from selfopt.errors import BadInput
from selfopt.history import ReadOptions
from selfopt.host.setup import load_setup
from selfopt.replay.data_file import replay_data_file
from selfopt.replay.journal import replay_journal
from selfopt.simulation.closed_loop import simulate
from tests.support.commands import CONFIG, refusal, selfopt_json


@pytest.fixture
def case(tmp_path):
    copy_case("tep", tmp_path)
    return tmp_path


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_the_papers_run_with_fixed_setpoints():
    result = selfopt_json("simulate", CONFIG / "tep/run-baseline.toml", "--seed", 3)
    assert result["total_cost"] == pytest.approx(21088, abs=50)
    assert (result["hours"], result["settled_cost"], result["tripped"]) == (150, None, False)


def test_the_agent_earns_money_and_a_seed_repeats():
    first, again, other = (simulate(CONFIG / "tep/run-soc.toml", seed) for seed in (1, 1, 2))
    assert first.total_cost == again.total_cost != other.total_cost
    assert max(first.total_cost, other.total_cost) <= 20660
    assert not first.tripped and not first.limits_passed


def test_a_failed_sensor_costs_little_with_a_fallback(case):
    sensor = load_design(case / "design.json").measurements[0]
    with (case / "run-soc.toml").open("a") as run:
        run.write(f'[[schedule]]\nat = "5h"\nfault = "bad"\ntag = "{sensor}"\nfor = "100h"\n')
    result = simulate(case / "run-soc.toml")
    texts = [text for _, text in result.events]
    assert f"using the fallback without {sensor}" in texts and "back on the main design" in texts
    assert result.total_cost < 20700


def test_alarms_are_listed_and_the_journal_replays_exactly(case):
    edit(case / "run-soc.toml", 'duration = "150h"', 'duration = "12h"')
    assert simulate(case / "run-soc.toml").alarms == []
    sensor = load_design(case / "design.json").measurements[0]
    with (case / "run-soc.toml").open("a") as run:
        run.write(f'[[schedule]]\nat = "5h"\nfault = "bad"\ntag = "{sensor}"\nfor = "1h"\n')
    arguments = ("simulate", case / "run-soc.toml", "--journal", case / "run.db")
    text = f"{sensor} is bad: BadSensorFailure"
    assert selfopt_json(*arguments)["alarms"][0] == {"hours": 5, "code": "bad_value", "text": text}
    replay = replay_journal(load_setup(case / "agent.toml"), case / "run.db")
    assert (replay.differing, len(replay.trace.modes)) == (0, 120)
    assert "exists already" in refusal(*arguments)


def test_an_advisory_agent_leaves_the_plant_alone(case):
    edit(case / "agent.toml", 'mode = "active"', 'mode = "advisory"')
    advised, untouched = simulate(case / "run-soc.toml"), simulate(case / "run-baseline.toml")
    assert advised.writes == 0 and advised.total_cost == pytest.approx(untouched.total_cost)


def test_a_tag_that_the_plant_lacks_is_named(case):
    edit(case / "agent.toml", '"s=XMEAS4"', '"s=XMEAS44"')
    with pytest.raises(BadInput, match=r"measurements\.XMEAS4\.node: s=XMEAS44"):
        simulate(case / "run-soc.toml")


def test_init_never_overwrites(case):
    (case / "agent.toml").write_text("mine")
    assert "already holds" in refusal("init", case)
    assert (case / "agent.toml").read_text() == "mine"
    assert "did you mean 'tep'" in refusal("init", case / "new", "--case", "tepp")


def test_a_recorded_run_replays_to_the_moves_that_were_made(case):
    record, cycles = case / "record.csv", case / "cycles.csv"
    selfopt_json("simulate", case / "run-soc.toml", "--record", record)
    edit(record, "Cost", "<script>")
    replay = selfopt_json("replay", case / "agent.toml", record, "--csv", cycles, cwd=case)
    assert replay["modes"] == {"active": 1501}
    assert "data:image/svg" in (case / replay["report"]).read_text()
    with cycles.open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    setpoint, move = (
        np.array([float(r[f"FeedA {k}"]) for r in rows]) for k in ("setpoint", "move")
    )
    assert move[:-1] == pytest.approx(np.diff(setpoint), abs=1e-6)


def test_a_replay_holds_on_status_words_sheds_and_resumes(case):
    # The made-up readings would not be believed, and a retreat would come before the shed.
    text = (case / "agent.toml").read_text().replace("\nretreat =", "\n# retreat =")
    (case / "agent.toml").write_text(f"{text}\n[supervision]\ntrust = false\n")
    setup = load_setup(case / "agent.toml")
    names = setup.design.measurements
    lines = ["Time," + ",".join(names)]
    for n in range(30):
        cell = "I/O Timeout" if 5 <= n < 20 else "1.5"
        lines.append(f"2024-01-20 {n // 10:02}:{6 * (n % 10):02}:00" + f",{cell}" * len(names))
    (case / "data.csv").write_text("\n".join(lines) + "\n")
    replay = replay_data_file(setup, case / "data.csv", ReadOptions())
    assert replay.trace.modes == ["active"] * 5 + ["holding"] * 10 + ["shed"] * 6 + ["active"] * 9
    assert "middle of its limits" in replay.notices[-1]
    edit(case / "data.csv", names[0], "other")
    with pytest.raises(BadInput, match=f"no column for {names[0]}"):
        replay_data_file(setup, case / "data.csv", ReadOptions())


def test_many_seeds_give_what_each_gives_alone(tmp_path):
    run = tmp_path / "run.toml"
    run.write_text('format = 1\nduration = "1h"\nplant.name = "tep"')
    runs = selfopt_json("simulate", run, "--seeds", "3-5")["runs"]
    costs = {one["seed"]: one["total_cost"] for one in runs}
    assert costs == {seed: simulate(run, seed).total_cost for seed in (3, 4, 5)}
    assert len(set(costs.values())) == 3
    assert "such as 0-9" in refusal("simulate", run, "--seeds", "5-3")
    assert "cannot be read" in refusal("simulate", tmp_path / "none.toml", "--seeds", "0-1")
