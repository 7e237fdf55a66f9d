"""The online law, on a plant whose optimum is known."""

from copy import deepcopy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from selfopt.control.modes import Mode
from selfopt.core.design import Design
from selfopt.errors import BadInput
from tests.support.regions import P_LIMIT, THREE_REGIONS, RegionRig, best


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([-1, 0.5, 0.9, 1.1, 1.5, 1.9, 2.1, 4]), min_size=1, max_size=4))
def test_it_finds_the_optimum_after_any_jumps(feeds):
    rig = RegionRig()
    for feed in feeds:
        rig.feed = feed
        decisions = rig.run(150)
        assert rig.u == pytest.approx(best(feed), abs=1e-4)
        assert decisions[-1].proposal.region == ("low", "mid", "high")[(feed > 1) + (feed > 2)]
        # The agent file lets b go down to −10: only the design keeps it at zero.
        assert min(decision.moves.get("b", 0) for decision in decisions) >= 0


def test_a_ramp_there_and_back_has_four_switches_and_no_bump():
    rig, path = RegionRig(), []
    for rig.feed in np.r_[np.linspace(0, 3, 600), np.linspace(3, 0, 600)].tolist():
        rig.cycle()
        path.append(rig.u)
    assert rig.switches == [
        "region low → mid",
        "region mid → high",
        "region high → mid",
        "region mid → low",
    ]
    # The feed moves 0.005 a cycle; catching up with the hysteresis takes a few times that.
    assert np.abs(np.diff(path, axis=0)).max() < 0.025
    assert np.sum(path, axis=1).max() < 3.02
    assert np.min(path, axis=0)[1] == 0


def test_a_combination_that_disagrees_is_eased_in():
    rig = RegionRig()
    rig.settle_at(0.5)
    rig.faults["y1"] = "BadSensorFailure"
    path = []
    for _ in range(80):
        rig.forced["y3"] = rig.u[0] - 0.9  # the twin reads 0.4 low
        rig.cycle()
        path.append(rig.u[0])
    assert path[0] == pytest.approx(0.5)
    assert np.diff(path).max() < 0.03  # the PI law alone would begin with 0.08
    assert path[-1] == pytest.approx(0.9, abs=1e-3)


@pytest.mark.parametrize("wild", ["y1", "y3"])
def test_one_wild_reading_at_a_change_of_combination_does_not_hold_up_the_recovery(wild):
    """The failing sensor's last reading, or its twin's first, asks for an enormous move."""
    rig = RegionRig()
    rig.settle_at(0.5)
    rig.forced[wild] = {"y1": 1e9, "y3": -1e9}[wild]
    rig.cycle()
    rig.faults["y1"], rig.feed = "BadSensorFailure", 0.9
    rig.cycle()
    rig.forced.clear()
    rig.run(50)
    assert rig.u[0] == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("boundary", [1.0, 2.0])
def test_noise_on_a_boundary_gives_no_chatter(boundary):
    def switches(design):
        rig = RegionRig(design, noise=0.03)
        rig.feed = boundary
        rig.run(600)
        return len(rig.switches)

    hasty = deepcopy(THREE_REGIONS)
    hasty["switching"]["dwell_seconds"] = 0.5
    for limit in hasty["switching"]["limits"]:
        limit["hysteresis"] = 0.005
    assert switches(THREE_REGIONS) <= 2
    assert switches(hasty) > 10


def test_the_selector_keeps_a_limit_without_waiting_for_the_switch():
    patient = deepcopy(THREE_REGIONS)
    patient["switching"]["dwell_seconds"] = 1e6
    rig = RegionRig(patient)
    decision = rig.settle_at(5.0)
    assert decision.proposal.region == "low"
    assert rig.u == pytest.approx((3.0, 0.0), abs=1e-4)
    assert "held back by p ≤ 3" in decision.proposal.cause


@pytest.mark.parametrize(("feed", "region"), [(0.5, "low"), (1.5, "mid"), (3.0, "high")])
def test_a_restart_finds_the_region_from_the_plant_and_moves_nothing(feed, region):
    rig = RegionRig()
    rig.settle_at(feed)
    rig.restart()
    assert {decision.proposal.region for decision in rig.run(20)} == {region}
    assert rig.u == pytest.approx(best(feed), abs=1e-4)


def test_the_region_is_found_again_if_the_operator_moved_the_plant_meanwhile():
    rig = RegionRig()
    rig.settle_at(0.0)
    rig.put(enable=0)
    rig.run(2)
    rig.feed = 3.0
    rig.put(a=2.0, b=1.0, enable=1)
    assert rig.run(3)[-1].proposal.region == "high"
    assert rig.u == pytest.approx((2.0, 1.0))


def test_fallbacks_carry_it_across_regions():
    rig = RegionRig()
    rig.faults["y1"] = "BadSensorFailure"
    for feed in (0.5, 3.0, 0.0):
        assert rig.settle_at(feed).proposal.fallback == "without y1"
        assert rig.u == pytest.approx(best(feed), abs=1e-4)


def test_it_stays_in_its_region_while_it_cannot_judge_the_next():
    rig = RegionRig()
    rig.faults["y2"] = "BadSensorFailure"
    decision = rig.settle_at(1.5)
    assert (decision.mode, decision.proposal.region) == (Mode.ACTIVE, "low")
    assert rig.u == pytest.approx((1.5, 0.0), abs=1e-4)


@pytest.mark.parametrize("sensor", ["p", "y2"])
def test_it_holds_and_then_sheds_without_a_limit_s_sensor_or_any_combination(sensor):
    rig = RegionRig()
    rig.settle_at(3.0)
    rig.faults[sensor], rig.feed = "BadSensorFailure", 0.0
    first, *_, last = rig.run(15)
    assert f"no good value for {sensor}" in first.reason
    assert first.proposal.region == "high"
    assert last.mode is Mode.SHED
    assert rig.u == pytest.approx((2.0, 1.0), abs=1e-4)


def test_another_input_keeps_a_limit_whose_own_is_in_local():
    rig = RegionRig()
    rig.settle_at(1.5)
    rig.put(a__remote=0)
    rig.settle_at(6.0)
    assert rig.u == pytest.approx((1.5, 1.5), abs=1e-6)
    rig.put(a__remote=1)
    rig.settle_at(6.0)
    assert rig.u == pytest.approx(best(6.0), abs=1e-4)


def test_the_limit_is_still_kept_with_the_other_input_in_local():
    rig = RegionRig()
    rig.put(b=2.0, b__remote=0)
    rig.settle_at(3.0)
    assert rig.u == pytest.approx((1.0, 2.0), abs=1e-4)


def test_an_operator_s_limit_stands_in_for_the_design_s():
    rig = RegionRig()
    rig.put(b__low=0.3)
    assert rig.settle_at(1.1).proposal.region == "low"
    assert rig.u == pytest.approx((1.1, 0.3), abs=1e-4)


def test_advice_follows_the_regions_and_writes_nothing():
    rig = RegionRig(control={"mode": "advisory"})
    decision = rig.settle_at(1.5)
    assert decision.proposal.region == "mid"
    assert decision.advice["b"] > 0
    assert rig.u == (0.0, 0.0)


@pytest.mark.parametrize(("table", "name"), [("setpoints", "b"), ("measurements", "p")])
def test_the_agent_file_must_serve_every_region(table, name):
    with pytest.raises(BadInput, match=f"{table}: .* needs {name}"):
        RegionRig(**{table: {name: None}})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.pop("switching"), "give switching and two regions"),
        (lambda d: d["regions"][1].update(name="low"), "same name"),
        (lambda d: d["regions"][2].update(holds={"q": "max"}), "not among switching.limits"),
        (lambda d: d["regions"][1].pop("design"), "must be free or hold one limit"),
        (lambda d: d["regions"][1]["gains"].update(p=[1.0]), "gains.p: expected one number"),
        (lambda d: d["switching"]["limits"][1].pop("loop"), "add loop"),
        (lambda d: d["switching"]["limits"][1]["loop"].update(gain=0), "must not be zero"),
        (lambda d: d["switching"]["limits"].append(P_LIMIT | {"input": "p"}), "listed twice"),
    ],
)
def test_an_inconsistent_design_is_refused(spoil, message):
    design = deepcopy(THREE_REGIONS)
    spoil(design)
    with pytest.raises(ValidationError, match=message):
        Design.model_validate(design)
