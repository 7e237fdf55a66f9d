"""What still moves while the optimiser cannot be trusted, and how a shed comes about."""

from itertools import pairwise

import pytest

from tests.support.rig import Rig

GUARD = {"measurement": "p", "above": 5, "decrease": ["a"]}
RETREAT = {"a": {"retreat": -4.0}, "b": {"retreat": 1.0}}


def started(**changes):
    rig = Rig(**changes)
    rig.run(60)
    return rig


def test_a_guard_acts_while_another_sensor_is_bad():
    rig = started(guards={"g": GUARD})
    rig.faults["y2"] = "Bad"
    rig.put(p=6)
    step = rig.cycle()
    assert step.mode == "holding" and step.moves == pytest.approx({"a": 1.0}, abs=1e-3)
    assert step.causes == {"a": "guard g: p is high"}


@pytest.mark.parametrize("doubt", ["journal", "handshake", "enable"])
def test_nothing_moves_while_the_dcs_or_the_journal_is_in_doubt(doubt):
    rig = started(guards={"g": GUARD}, setpoints=RETREAT)
    rig.faults["y2"] = "Bad"
    rig.put(p=6)
    rig.faults |= {"handshake": {"beat": "Bad"}, "enable": {"enable": "Bad"}}.get(doubt, {})
    steps = [rig.cycle(fault="disk full" if doubt == "journal" else "") for _ in range(12)]
    assert not any(step.moves for step in steps) and steps[-1].mode == "shed"
    assert {step.loops["a"].restraint.code for step in steps} == {"guard_unable"}


def test_a_guard_at_the_setpoints_limit_says_that_it_cannot_act():
    rig = started(guards={"g": GUARD})
    rig.put(p=6)
    steps = rig.run(15)
    assert steps[0].loops["a"].restraint.code == "guard"
    assert "cannot act: the setpoint can go no lower" in steps[-1].loops["a"].restraint


def test_a_guard_with_its_own_rate_passes_the_setpoints():
    rig = started(guards={"g": GUARD | {"max_rate": "3/s"}})
    rig.put(p=6)
    moves = [step.moves.get("a") for step in rig.run(6)]
    assert moves[:4] == pytest.approx([-1, -4, -7, -10], abs=1e-3) and moves[5] is None
    rig.put(p=0)
    assert rig.cycle().moves["a"] == -9


@pytest.mark.parametrize(
    ("checks", "value", "status", "backs_off"),
    [
        ({"range": [-20, 20]}, 99, "", True),
        ({"range": [-20, 20]}, -99, "", False),
        ({"range": [-20, 5]}, 5, "", True),  # pinned at the top of its scale
        ({"spike": 1}, 9, "", True),
        ({}, 9, "UncertainEngineeringUnitsExceeded", True),
        ({}, 9, "BadSensorFailure", False),
    ],
)
def test_an_implausible_reading_on_the_dangerous_side_is_past_the_limit(
    checks, value, status, backs_off
):
    rig = started(guards={"g": GUARD}, measurements={"p": checks})
    rig.put(p=value)
    rig.faults["p"] = status
    assert rig.cycle().moves.get("a") == (pytest.approx(1, abs=1e-3) if backs_off else None)


def test_it_retreats_within_the_rate_limit_and_then_sheds():
    rig = started(setpoints=RETREAT)
    rig.faults["y2"] = "Bad"
    steps = rig.run(20)
    assert not any(step.moves for step in steps[:11])
    path = [step.moves["a"] for step in steps if "a" in step.moves]
    assert path == pytest.approx([1, 0, -1, -2, -3, -4], abs=1e-3)
    assert steps[12].reason.code == "retreat" and steps[12].causes["a"] == "retreating"
    assert steps[-1].mode == "shed" and rig.tags["b"] == 1 and not rig.tags["active"]


def test_a_retreat_does_not_move_against_a_blind_guard_nor_wait_for_ever():
    rig = started(setpoints=RETREAT, guards={"g": GUARD})
    rig.faults |= {"y2": "Bad", "p": "Bad"}
    assert rig.run(55)[-1].mode == "shed"
    assert (rig.tags["a"], rig.tags["b"]) == pytest.approx((2, 1), abs=1e-3)


@pytest.mark.parametrize(("bad", "good", "sheds"), [(9, 1, True), (1, 1, True), (2, 20, False)])
def test_a_flapping_sensor_does_not_put_off_the_shed(bad, good, sheds):
    rig = started()
    for cycle in range(200):
        rig.faults["y2"] = "Bad" if cycle % (bad + good) < bad else ""
        step = rig.cycle()
    assert (step.mode == "shed") == sheds


def test_small_moves_add_up_to_the_least_move():
    rig = Rig({"ti_seconds": [20.0, 20.0]}, setpoints={"a": {"least_move": 0.1}})
    path = [0.0, *(step.moves["a"] for step in rig.run(400) if "a" in step.moves)]
    assert min(abs(b - a) for a, b in pairwise(path)) >= 0.1
    assert path[-1] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("tag", "words"), [({"least_move": 2}, "never move"), ({"retreat": 11}, "within limits")]
)
def test_senseless_keys_are_refused(tag, words):
    with pytest.raises(ValueError, match=words):
        Rig(setpoints={"a": tag})
