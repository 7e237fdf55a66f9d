import numpy as np
import pytest

from tests.support.rig import Rig

GUARD = {"measurement": "p", "above": 5, "clear": 3}


def test_a_move_is_limited_to_two_periods_at_the_rate():
    rig = Rig({"kc": [50.0, 50.0]})
    rig.d[:] = 9
    rig.cycle()
    assert [rig.cycle(gap).moves["a"] for gap in (0.5, 1, 60)] == [0.5, 1.5, 3.5]


def test_wind_up_blocks_one_direction_only():
    rig = Rig()
    rig.put(a__windup_high=1, b__windup_high=1)
    rig.run(5)
    assert rig.tags["a"] == 0 and rig.tags["b"] < -1


def test_a_setpoint_outside_the_files_limits_is_held_with_an_alarm():
    rig = Rig()
    rig.put(a=12.0)
    first, *_ = rig.run(30)
    assert rig.tags["a"] == 12 and rig.tags["b"] < -2
    assert any(event.alarm and "outside its limits" in event.text for event in first.events)


def test_it_walks_back_inside_the_operators_limits_at_the_rate_limit():
    rig = Rig()
    rig.run(100)
    rig.put(a__high=-0.5)
    assert [step.moves.get("a") for step in rig.run(4)] == pytest.approx(
        [1, 0, -0.5, None], abs=1e-6
    )


def test_operator_limits_beyond_the_files_are_not_followed():
    rig = Rig()
    rig.put(a__low=20, a__high=30)
    rig.run(30)
    assert rig.tags["a"] == 10


@pytest.mark.parametrize("tag", ["a.low", "a.remote", "a.windup_low"])
def test_a_loop_with_a_bad_tag_stays_put(tag):
    rig = Rig()
    rig.faults[tag] = "Bad"
    assert list(rig.run(3)[-1].moves) == ["b"]


def test_a_loop_that_ignores_writes_is_dropped_until_the_next_enable():
    rig = Rig()
    rig.deaf.add("a")
    assert sum("a" in step.moves for step in rig.run(20)) == 3
    rig.deaf.clear()
    rig.disconnect()
    assert not any("a" in step.moves for step in rig.run(5))
    rig.put(enable=0)
    rig.cycle()
    rig.put(enable=1)
    assert "a" in rig.run(2)[-1].moves


def test_a_working_setpoint_that_never_follows_drops_the_loop():
    rig = Rig()
    rig.forced["a.working"] = 0.0
    assert "dropped" in rig.run(8)[-1].loops["a"].blocked


def test_when_every_loop_ignores_writes_the_agent_sheds():
    rig = Rig()
    rig.deaf |= {"a", "b"}
    assert rig.run(20)[-1].mode == "shed"


def test_a_float_setpoint_never_rounds_past_its_limit():
    rig = Rig(types={"a": "Float"}, setpoints={"a": {"limits": [-1, 0.1]}})
    rig.run(10)
    assert float(np.float32(rig.tags["a"])) == rig.tags["a"]
    assert 0.1 - 1e-8 < rig.tags["a"] <= 0.1


def test_small_moves_add_up_in_an_integer_setpoint():
    rig = Rig({"ti_seconds": [20.0, 20.0]}, types={"a": "Int16"})
    rig.run(200)
    assert rig.tags["a"] == 2 and isinstance(rig.tags["a"], int)


def test_a_guard_holds_and_backs_off_until_it_clears():
    rig = Rig(guards={"high": GUARD | {"decrease": ["a"], "hold": ["b"], "pace": 0.25}})
    rig.cycle()
    rig.put(p=6)
    assert rig.cycle().moves == {"a": -0.25}
    rig.put(p=4)
    step = rig.cycle()
    assert (step.moves, step.causes) == ({"a": -0.5}, {"a": "guard high: p is high"})
    rig.put(p=2)
    assert rig.cycle().moves["a"] > -0.5


def test_blind_or_opposed_guards_hold():
    guards = {"up": GUARD | {"increase": ["a"]}, "down": GUARD | {"decrease": ["a"]}}
    for trouble in (lambda rig: rig.put(p=6), lambda rig: rig.faults.update(p="Bad")):
        rig = Rig(guards=guards)
        trouble(rig)
        rig.run(5)
        assert rig.tags["a"] == 0 and rig.tags["b"] < 0


@pytest.mark.parametrize("data_type", ["Int16", "Float"])
@pytest.mark.parametrize(("key", "start", "limit"), [("a__high", 2, 0.1), ("a__low", -2, -0.1)])
def test_rounding_does_not_end_a_walk_back_outside_the_operators_limit(
    data_type, key, start, limit
):
    rig = Rig(types={"a": data_type})
    rig.d[0] = start
    rig.put(a=start, **{key: limit})
    rig.run(6)
    assert 0 <= rig.tags["a"] / limit <= 1
