"""The shipped Tennessee Eastman agent under upsets and faults, beside fixed setpoints."""

import json
import shutil

import pytest

from selfopt.host.setup import load_setup
from selfopt.replay.journal import replay_journal
from selfopt.simulation.closed_loop import simulate
from selfopt.simulation.stress.campaign import Campaign
from tests.support.commands import ROOT

TEP = ROOT / "config/tep"


def paired(case, hours, seeds, run=TEP / "run-soc.toml"):
    campaign = Campaign(run, hours)
    return campaign.judge(campaign.cases([case]), seeds, workers=1).outcomes[0]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["IDV8", "IDV13"])
def test_a_wandering_plant_costs_little_more_than_with_fixed_setpoints(case):
    outcome = paired(case, 200, range(4, 8))
    assert outcome.excess_cost < 0.8 and not outcome.added_trips


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "code"),
    [
        ("XMEAS38:scale=0.01", "out_of_envelope"),
        ("XMEAS31:swap", "drift"),
        ("XMEAS29:frozen", "frozen"),
        ("XMEAS31:bias", "drift"),
        ("XMEAS31:drift", "drift"),
        ("FeedC:reversed-gain", "not_following"),
    ],
)
def test_each_fault_raises_its_alarm_and_costs_little(case, code):
    outcome = paired(case, 150, [7])
    assert outcome.pairs[0].agent.alarms[0].code == code and outcome.excess_cost < 0.5


def test_a_design_with_a_wrong_sign_moves_nothing(tmp_path):
    folder = shutil.copytree(TEP, tmp_path / "tep")
    design = json.loads((folder / "design.json").read_text())
    design["H"][1], design["setpoint"][1] = [-h for h in design["H"][1]], -design["setpoint"][1]
    (folder / "design.json").write_text(json.dumps(design))
    pair = paired("quiet", 2, [0], folder / "run-soc.toml").pairs[0]
    assert "FeedA has the wrong sign" in pair.agent.alarms[0].text
    assert abs(pair.excess_cost) < 0.1


def test_a_supervised_run_replays_exactly_with_its_alarms(tmp_path):
    folder = shutil.copytree(TEP, tmp_path / "tep")
    run = (folder / "run-soc.toml").read_text().replace('"150h"', '"30h"')
    fault = '[[schedule]]\nat = "3h"\nfault = "bias"\ntag = "XMEAS31"\nsize = 6\n'
    (folder / "run.toml").write_text(run.partition("[[schedule]]")[0] + fault)
    result = simulate(folder / "run.toml", journal=tmp_path / "j.db")
    replay = replay_journal(load_setup(folder / "agent.toml"), tmp_path / "j.db")
    assert replay.differing == 0
    assert (
        [code for _, code, _ in replay.alarms]
        == [x.code for x in result.alarms]
        == ["drift", "fallback"]
    )
