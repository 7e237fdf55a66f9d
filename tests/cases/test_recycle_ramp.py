"""The feed ramp from region I through II into III and back."""

import asyncio
import shutil

import numpy as np
import pytest
from asyncua import Client

from selfopt.demo.server import PATIENCE, operator, simulator
from selfopt.host.setup import load_setup
from selfopt.journal.reader import read_journal
from selfopt.replay.journal import replay_journal
from selfopt.runtime.agent import Agent
from selfopt_sim.plants.recycle import Specification
from tests.support.recycle import BACKED_OFF, HOURS, RECYCLE, least_mean_cost, loss, ramp

SEED = 7
THERE_AND_BACK = ["region I → II", "region II → III", "region III → II", "region II → I"]


def switches(texts):
    return [text.partition(":")[0] for text in texts if text.startswith("region ")]


@pytest.fixture(scope="module")
def regional():
    return ramp("run-regions.toml", SEED)


def test_the_true_constraints_are_kept_throughout(regional):
    result, true = regional
    assert result.limits_passed == ()
    assert true["xB_B"].min() >= 0.9
    assert 28 < true["V"].max() <= 30
    assert true["R"].min() >= 0
    assert true["R"][-1] == pytest.approx(0, abs=1e-12)


def test_four_switches_and_none_with_a_bump(regional):
    result, true = regional
    assert switches(text for _, text in result.events) == THERE_AND_BACK
    for hour in [hour for hour, text in result.events if text.startswith("region ")]:
        around = slice(round(12 * hour) - 2, round(12 * hour) + 6)
        # Away from the switches, L moves by up to 2.4 % a cycle, and R by 0.022 mol/s.
        assert np.abs(np.diff(np.log(true["L"][around]))).max() < 0.03
        assert np.abs(np.diff(true["R"][around])).max() < 0.03


def test_it_loses_five_times_less_than_region_one_alone(regional):
    alone, _ = ramp("run-one-region.toml", SEED)
    assert alone.limits_passed == ()
    # Against the optimum without back-off, which the design is not even allowed to reach.
    ours, theirs = (loss(run.total_cost, Specification()) for run in (regional[0], alone))
    assert 0 < 5 * ours < theirs
    # Nor could any better handling of L do it, while the recycle stays shut.
    shut = least_mean_cost(BACKED_OFF._replace(recycle=0.0)) - least_mean_cost(BACKED_OFF)
    assert 5 * abs(loss(regional[0].total_cost)) < shut


def test_a_failed_flow_meter_changes_little(tmp_path):
    folder = shutil.copytree(RECYCLE, tmp_path / "case")
    with (folder / "run-regions.toml").open("a") as file:
        file.write('[[schedule]]\nat = "10h"\nfault = "bad"\ntag = "P"\nfor = "90h"\n')
    result, _ = ramp(folder / "run-regions.toml", SEED)
    assert any("fallback without P" in text for _, text in result.events)
    assert switches(text for _, text in result.events) == THERE_AND_BACK
    assert result.limits_passed == ()
    assert loss(result.total_cost) < 0.01


@pytest.mark.slow
def test_over_opc_ua_with_a_restart_and_an_exact_replay(regional, tmp_path):
    async def run(setup, endpoint):
        async with operator(endpoint) as desk:
            for hour in (60, HOURS):  # the first agent stops in region III
                agent = Agent(setup, give_up_after=10.0)

                def stop_in_time(_seconds, agent=agent, hour=hour):
                    if agent.status.cycle_time + 300 >= 3600 * hour:
                        agent.stop()

                agent.status.on_cycle.append(stop_in_time)
                await desk.write({"Agent.Enable": True})
                await agent.run()
            async with Client(endpoint) as client:
                space = await client.get_namespace_index("urn:selfopt:sim")
                passed = await client.get_node(f"ns={space};s=LimitsPassed").read_value()
            return await desk.look(), passed

    with simulator(RECYCLE / "run-regions.toml", SEED, "--lockstep", "5min") as server:
        endpoint, journal = server.wait_for_endpoint(), tmp_path / "journal.db"
        plant = {"endpoint": endpoint, "timeout": PATIENCE}
        setup = load_setup(
            RECYCLE / "agent.toml", {"plant": plant, "journal": {"path": str(journal)}}
        )
        seen, limits_passed = asyncio.run(run(setup, endpoint))
    assert (seen["Time"], limits_passed) == (HOURS * 3600, "")
    assert loss(seen["TotalCost"]) == pytest.approx(loss(regional[0].total_cost), abs=1e-5)
    with read_journal(journal) as recorded:
        texts = [event.text for event in recorded.events()]
        assert {cycle.detail.get("region") for cycle in recorded.cycles()} >= {"I", "II", "III"}
    assert switches(texts) == THERE_AND_BACK
    assert "found in region III" in texts
    assert replay_journal(setup, journal).differing == 0
