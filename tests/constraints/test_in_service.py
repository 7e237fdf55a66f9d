"""What the agent does when a sensor, a loop or the constraints themselves fail it."""

from copy import deepcopy

import numpy as np
import pytest
from pydantic import ValidationError

from selfopt.control.law import Situation
from selfopt.control.laws.constrained import Constrained
from selfopt.control.modes import Mode
from selfopt.core.design import Design
from selfopt.errors import BadInput
from selfopt.host.stability import period_trouble
from tests.support.regions import RegionRig, best, combination

GAINS = {"gains": [1.0, 1.0], "kc": 0.4, "ti_seconds": 1.0}
# The plant of tests.support.regions, with no region named.
DESIGN = combination(["a", "b"], ["y1", "y2"], np.eye(2).tolist()) | {
    "Juu": (2 * np.eye(2)).tolist(),
    "constraints": [{"name": "p", "side": "max", "value": 3.0, **GAINS}],
    "bounds": {"b": [0, 10]},
}


def test_it_follows_a_ramp_across_the_limits_and_shows_slack_and_price():
    rig, path = RegionRig(DESIGN), []
    for rig.feed in np.linspace(0, 3, 300).tolist():
        rig.cycle()
        path.append(rig.u)
    assert np.sum(path, axis=1).max() < 3.001 and np.min(path, axis=0)[1] == 0
    proposal = rig.settle_at(3.0).proposal
    assert rig.u == pytest.approx(best(3.0))
    (state,) = proposal.constraints
    assert (state.binds, state.slack, state.price) == pytest.approx((True, 0, 2), abs=1e-6)
    assert "held back by p ≤ 3" in proposal.cause
    (state,) = rig.settle_at(1.5).proposal.constraints
    assert (state.binds, state.slack, state.price) == pytest.approx((False, 1, 0), abs=1e-6)


def test_without_a_constraint_s_sensor_nothing_moves_and_the_agent_sheds():
    rig = RegionRig(DESIGN)
    rig.settle_at(1.5)
    rig.faults["p"], rig.feed = "BadSensorFailure", 5.0
    decisions = rig.run(15)
    assert decisions[0].reason.about[0] == "p" and decisions[-1].mode is Mode.SHED
    assert not any(decision.moves for decision in decisions)


def test_a_reading_beyond_its_range_on_the_dangerous_side_counts_as_past_the_limit():
    rig = RegionRig(DESIGN, measurements={"p": {"range": [-5, 3.5]}})
    rig.settle_at(3.0)
    rig.forced["p"] = 4.0
    rig.run(2)
    assert sum(rig.u) < 2.5


def test_the_constraint_is_kept_while_the_agent_holds_for_want_of_c():
    rig = RegionRig(DESIGN)
    rig.settle_at(3.0)
    rig.faults["y1"], rig.forced["p"] = "BadSensorFailure", 3.2
    assert rig.run(3)[-1].mode is Mode.HOLDING
    assert sum(rig.u) < 2.85


def test_a_passed_constraint_is_urgent_while_the_optimiser_is_told_to_stand_still():
    law, here = Constrained(Design.model_validate(DESIGN), 1.0), {"a": 2.0, "b": 1.0}
    room, rate = dict.fromkeys("ab", (-10, 10)), dict.fromkeys("ab", 1.0)
    for p, urgent in ((2.9, {}), (3.5, {"a": 1.9, "b": 0.9})):
        values = {"y1": -5.0, "y2": 0.0, "p": p}
        now = Situation(0.0, 1.0, values, here, room, room, rate, False, False, goal=here)
        assert law.propose(law.start(()), now)[1].urgent == pytest.approx(urgent)


def test_a_retreat_stops_at_a_constraint():
    far = {"retreat": 4.0}
    rig = RegionRig(DESIGN, setpoints={"a": far, "b": far})
    rig.settle_at(0.5)
    rig.faults["y1"] = "BadSensorFailure"
    totals = [sum(rig.u) for _ in range(60) if rig.cycle()]
    assert 2.9 < max(totals) < 3.001


def test_with_a_loop_in_local_the_other_keeps_the_limit_or_the_alarm_says_that_it_cannot():
    rig = RegionRig(DESIGN)
    rig.put(a=2.5, a__remote=0)
    rig.settle_at(6.0)
    assert rig.u == pytest.approx((2.5, 0.5))
    rig.put(a=4.0)
    proposal = rig.settle_at(6.0).proposal
    assert rig.u == (4.0, 0.0)
    assert proposal.alarm and not proposal.constraints[0].met
    rig.put(a__remote=1)
    assert not rig.settle_at(6.0).proposal.alarm
    assert rig.u == pytest.approx(best(6.0))
    codes = [text.code for text in rig.events if text.startswith("p ≤ 3")]
    assert codes == ["constraint_unmet", "constraint_met"]


@pytest.mark.parametrize(("priorities", "total"), [((1, 2), 3.0), ((2, 1), 4.0)])
def test_of_constraints_that_conflict_the_first_priority_is_met(priorities, total):
    design = deepcopy(DESIGN)
    design["constraints"].append({"name": "y3", "side": "min", "value": 4.0, **GAINS})
    for row, priority in zip(design["constraints"], priorities, strict=True):
        row["priority"] = priority
    rig = RegionRig(design)
    for _ in range(100):
        rig.forced["y3"] = sum(rig.u)
        proposal = rig.cycle().proposal
    assert sum(rig.u) == pytest.approx(total, abs=1e-4)
    assert [state.met for state in proposal.constraints] == [rank == 1 for rank in priorities]


def test_an_agent_file_without_the_measurement_is_warned_or_refused():
    rig = RegionRig(DESIGN, measurements={"p": None})
    assert [warning.code for warning in rig.warnings] == ["constraint_unseen"]
    design = deepcopy(DESIGN)
    design["constraints"][0]["required"] = True
    with pytest.raises(BadInput, match="needs p"):
        RegionRig(design, measurements={"p": None})


def test_a_period_too_long_for_a_constraint_s_loop_is_refused():
    design = deepcopy(DESIGN)
    design["constraints"][0] |= {"kc": 2, "ti_seconds": 600}
    design["constraints"][0]["response"] = {"gain": 1, "lag_seconds": 600, "delay_seconds": 0}
    design["provenance"] = {"tuning": {"period_seconds": 60, "fits": []}}
    assert period_trouble(Design.model_validate(design), 120) == ("", False)
    text, unstable = period_trouble(Design.model_validate(design), 900)
    assert unstable and "keeps p ≤ 3" in text


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.pop("Juu"), "Juu: is missing"),
        (lambda d: d["constraints"][0].update(gains=[1]), "one number for each of a, b"),
        (lambda d: d["constraints"].append(d["constraints"][0]), "listed twice"),
        (
            lambda d: d["constraints"].append(d["constraints"][0] | {"side": "min", "value": 4}),
            "above",
        ),
        (lambda d: d["bounds"].update(x=[0, 1]), "'x' is not one of the inputs"),
        (lambda d: d.update(resting=[{"input": "a", "at": 0, "gains": [1]}]), "2 gains"),
    ],
)
def test_an_inconsistent_design_is_refused(spoil, message):
    design = deepcopy(DESIGN)
    spoil(design)
    with pytest.raises(ValidationError, match=message):
        Design.model_validate(design)


def slow_rig():
    return RegionRig(DESIGN, setpoints={name: {"max_rate": "0.1/s"} for name in "ab"})


def move_as_the_limit_is_passed(**sample):
    """Of p, after some cycles in which the rate limit has cut the moves towards its limit."""
    rig = slow_rig()
    rig.feed = 1.0
    rig.run(5)
    before, rig.forced["p"] = sum(rig.u), 3.05
    rig.cycle(**sample)
    return sum(rig.u) - before


def test_what_a_rate_limit_cut_off_is_not_made_up_against_a_limit():
    assert move_as_the_limit_is_passed() <= -0.4 * 0.05 + 1e-9
    assert move_as_the_limit_is_passed(revision=1) > 0  # as an earlier journal has it
