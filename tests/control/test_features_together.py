"""Goals, least moves, constraints and pinned readings, where they meet in one step."""

import pytest

from selfopt.control.laws.constrained import Constrained
from selfopt.control.step import Controller
from selfopt.control.trial import Trial, TrialSettings
from selfopt.core.design import Design
from selfopt.host.laws import LawSettings
from tests.support.regions import RegionRig, best
from tests.support.rig import DESIGN, Rig

# p is a's own value, so the limit keeps a from its optimum at 2.
LIMIT = {"name": "p", "side": "max", "value": 1.0, "gains": [1, 0], "kc": 0.2, "ti_seconds": 4}


def constrained(**changes):
    rig = Rig(**changes)
    design = Design.model_validate(DESIGN | {"Juu": [[1, 0], [0, 1]], "constraints": [LIMIT]})
    rig.controller = Controller(rig.controller.settings, Constrained(design, 20.0))
    rig.state = rig.controller.start()
    return rig


@pytest.mark.parametrize("build", [Rig, constrained])
@pytest.mark.parametrize(
    ("tag", "data_type", "ends"),
    [({"least_move": 0.5}, "Double", -3.3), ({}, "Int16", -3), ({}, "Float", -3.3)],
)
def test_a_setpoint_rests_at_its_baseline(build, tag, data_type, ends):
    rig = build(setpoints={"b": tag}, types={"b": data_type})
    settings = rig.controller.settings
    rig.controller.trial = Trial(settings, TrialSettings(), {"a": 0.0, "b": -3.3}, 10.0, 60.0)
    rig.d[1] = 0.0
    off = [step for step in rig.run(120) if not step.trial.on]
    assert len(off) == 60 and not any("b" in step.moves for step in off[20:])
    assert off[-1].loops["b"].setpoint == pytest.approx(ends, abs=1e-6)


def test_isope_refuses_a_least_move():
    tables = Rig(setpoints={"a": {"least_move": 0.5}}).controller.settings.model_dump()
    given = {
        "cycle": {"period": "1s"},
        "control": {"method": "isope"},
        "handshake": tables["handshake"],
        "measurements": {"y1": {"node": "y1"}},
        "setpoints": {"a": {"node": "a", "limits": [0, 9], "max_rate": "1/s", "least_move": 0.5}},
        "isope": {"cost": "y1", "settling_time": "10s"},
    }
    with pytest.raises(ValueError, match=r"setpoints\.a\.least_move: .*ISOPE"):
        LawSettings.model_validate(given)


@pytest.mark.parametrize(("checks", "status"), [({"range": [-9, 9]}, ""), ({}, "GoodLimitHigh")])
def test_a_constraint_that_reaches_the_end_of_its_scale_is_no_relief(checks, status):
    rig = constrained(measurements={"p": checks})
    rig.run(3)
    rig.put(p=8.9)
    rig.run(3)
    rig.put(p=9)
    rig.faults["p"] = status
    step = rig.cycle()
    assert step.proposal.constraints[0].slack == -8
    assert step.moves["a"] < step.loops["a"].setpoint


def test_a_blind_constraint_leaves_the_optimum_unknown():
    rig = constrained()
    for _ in range(200):
        rig.put(p=rig.tags["a"])
        step = rig.cycle()
    assert step.heading("a") == pytest.approx(1, abs=0.01)
    rig.faults["p"] = "Bad"
    step = rig.cycle()
    assert step.mode == "holding" and step.heading("a") is None


@pytest.mark.parametrize(("bad", "retreats"), [("p", False), ("y2", True)])
def test_no_retreat_is_begun_against_a_blind_constraint(bad, retreats):
    rig = constrained(setpoints={"a": {"retreat": -4.0}})
    rig.run(20)
    rig.faults[bad] = "Bad"
    assert rig.run(12)[-1].reason.code == ("retreat" if retreats else "shed")


def test_a_retreat_leaves_the_limit_that_a_region_holds():
    rig = RegionRig(setpoints={"a": {"retreat": 0.5}, "b": {"retreat": 0.5}})
    assert rig.settle_at(3.0).proposal.region == "high"
    rig.faults["y2"] = "Bad"
    assert rig.run(25)[-1].mode == "shed" and rig.u == pytest.approx((0.5, 0.5))


def test_a_trial_goes_between_its_baseline_and_the_limit_that_a_region_holds():
    rig = RegionRig()
    rig.settle_at(3.0)
    settings = rig.controller.settings
    rig.controller.trial = Trial(settings, TrialSettings(), {"a": 0.5, "b": 0.5}, 50.0, 100.0)
    for _ in range(4):
        on = rig.run(100)[-1].trial.on
        assert rig.u == pytest.approx(best(3.0) if on else (0.5, 0.5), abs=0.01)


def test_a_guard_whose_loop_is_in_local_says_that_it_cannot_act():
    rig = Rig(guards={"g": {"measurement": "p", "above": 5, "decrease": ["a"]}})
    rig.put(a__remote=0)
    assert not rig.run(5)[-1].loops["a"].alarm
    rig.put(p=6)
    step = rig.cycle()
    assert [event.text for event in step.events if event.alarm] == [
        "a: in local, so guard g cannot act"
    ]
    assert step.loops["a"].restraint.code == "guard_unable" and step.loops["a"].in_local
    assert step.mode == "active" and "a" not in step.moves
