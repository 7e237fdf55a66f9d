"""ISOPE beside a guard, and across a reload, through the agent's whole step where that matters."""

import asyncio
import shutil
from pathlib import Path

import numpy as np
import pytest

from selfopt.control.settings import GuardSettings
from selfopt.host.setup import load_setup
from selfopt.replay.journal import replay_journal
from selfopt.simulation.closed_loop import simulate
from tests.support.isope_loop import LAGUERRE, STEADY, ClosedLoop, LaggedPlant
from tests.support.mock_dcs import MockDcs, RunningAgent, write_agent_file

CONFIG = Path(__file__).parents[2] / "config"
TWO = {"settling_time": "8s"}
GUARD = {"hot": GuardSettings(measurement="heat", above=7.0, decrease=("u",))}


def guarded(keys):
    """The cost falls all the way to the limit of 10, but the guard is at 7."""

    def steady(v):
        return {"J": -v["u"], "heat": v["u"] + plant.extra}

    plant = LaggedPlant(steady, {"u": 3.0}, noise=0.02)
    plant.extra = 0.0
    return ClosedLoop(plant, {"cost": "J"} | keys, {"u": (0, 10)}, rates={"u": 0.3}, guards=GUARD)


def heat(loop, last=0):
    return np.array([cycle.values["heat"] for cycle in loop.past[-last:]])


@pytest.mark.slow
def test_with_a_settling_time_it_comes_to_rest_short_of_a_guard_that_never_fires():
    loop = guarded(TWO).converge(8 * 90)
    assert heat(loop).max() < 7 and loop.resting["u"] > 6.6


def test_with_the_older_keys_a_guard_fires_once_and_is_then_kept_clear_of():
    past = heat(guarded(LAGUERRE).run(900)) > 7
    assert np.sum(np.diff(past.astype(int)) == 1) == 1


@pytest.mark.slow
def test_the_margin_grows_with_the_swings_and_shrinks_when_they_stop():
    loop = guarded(TWO).converge(8 * 90)
    for k in range(200):
        loop.plant.extra = min(k / 100, 1) * np.sin(k / 3)
        loop.cycle()
    assert heat(loop, 100).max() < 7 and loop.setpoints["u"] < 6
    loop.plant.extra = 0.0
    assert loop.run(400).converge(8 * 60).resting["u"] > 6.6


def test_it_keeps_clear_even_while_it_holds_for_the_cost():
    loop = guarded(TWO).run(130)
    loop.plant.extra = 1.0
    proposal = loop.cycle(spoil=lambda values: {"heat": values["heat"]})
    assert proposal.hold and proposal.urgent["u"] < loop.past[-1].setpoints["u"]


@pytest.mark.parametrize("keys", [TWO, LAGUERRE, STEADY | {"estimator": "broyden"}])
def test_a_restart_resumes_a_rest_but_only_of_the_same_search(keys):
    def make(cost):
        plant = LaggedPlant(lambda v: {"y": v["u"]}, {"u": 3.0}, noise=0.005)
        return ClosedLoop(plant, {"cost": cost} | keys, {"u": (0, 10)})

    def restart(law):
        loop.law, loop.solved, loop.acted = law, None, False
        loop.memory = law.start(c for c in loop.past if c.time >= loop.time - law.recall_seconds)
        loop.run(1, acting=False).run(100)
        return np.ptp([cycle.setpoints["u"] for cycle in loop.past[-102:]])

    loop = make("10 + (y - 6)**2").converge(3000).run(200)
    assert restart(loop.law) == 0 and loop.converged
    assert restart(make("10 + (y - 5)**2").law) > 0.1


@pytest.mark.slow
async def test_a_reload_leaves_a_converged_agent_at_rest_and_replays_exactly(tmp_path):
    async with MockDcs() as dcs:
        dcs.swing = 0.0
        path = write_agent_file(
            tmp_path,
            dcs.endpoint,
            control={"method": "isope"},
            cycle={"period": "1s", "clock": "s=scan"},
            u={"max_rate": "1/s"},
        )
        text = path.read_text().replace('design = "design.json"\n', "")
        path.write_text(text + '[isope]\ncost = "(y - 6)**2"\nsettling_time = "4s"\n')
        run = RunningAgent(path)
        try:
            await run.until(lambda: run.status.decision.proposal.cause == "converged")
            moves = len(dcs.written("u"))
            path.write_text(path.read_text() + "caution = 3\n")
            run.agent.reload(lambda: load_setup(path))
            await run.until(lambda: run.status.reloads["loaded"])
            await run.cycles(12)
            assert run.status.decision.proposal.cause == "converged"
            assert len(dcs.written("u")) == moves
        finally:
            run.agent.stop()
            await asyncio.wait([run.task])
    assert replay_journal(load_setup(path), tmp_path / "journal.db").differing == 0


def upset(tmp_path, seed, schedule):
    folder = shutil.copytree(CONFIG / "tep", tmp_path / "tep")
    (folder / "upset.toml").write_text(
        'format = 1\nagent = "agent-isope.toml"\nduration = "220h"\n'
        f'plant = {{ name = "tep", layer = "luyben" }}\nschedule = [{schedule}]\n'
    )
    return simulate(folder / "upset.toml", seed)


IDV13 = '{ at = "150h", set = "IDV13", to = 1 }'


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "schedule"),
    [(2, IDV13), (5, IDV13 + ', { at = "152h", fault = "bad", tag = "XMEAS37" }')],
)
def test_tennessee_eastman_survives_drifting_kinetics(tmp_path, seed, schedule):
    result = upset(tmp_path, seed, schedule)
    assert not result.tripped and result.setpoints["PurgeB"] < 21


@pytest.mark.slow
def test_tennessee_eastman_is_turned_down_within_its_normal_limits(tmp_path):
    result = upset(tmp_path, 7001, '{ at = "150h", set = "Production", to = 19.5, over = "10h" }')
    assert not result.limits_passed
    assert not [text for _, text in result.events if "guard high_pressure:" in text]
