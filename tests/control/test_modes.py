import pytest

from selfopt.control import ownership
from selfopt.control.ownership import Owner, Ownership
from tests.support.rig import Rig, controller


def writes(decision):
    return dict(decision.moves), decision.active, decision.beat


def test_advisory_computes_and_writes_nothing():
    rig = Rig(control={"mode": None})
    steps = rig.run(3)
    assert {step.mode for step in steps} == {"advisory"}
    assert all(writes(step) == ({}, None, None) for step in steps)
    assert steps[-1].advice == pytest.approx({"a": 0.5, "b": -0.75})


def test_a_disabled_agent_beats_and_starts_from_the_operators_setpoint():
    rig = Rig()
    rig.put(enable=0)
    assert [writes(step) for step in rig.run(2)] == [({}, None, 1), ({}, None, 2)]
    rig.put(a=3.0, enable=1)
    assert writes(rig.cycle()) == ({}, True, 3)
    assert rig.cycle().moves["a"] == pytest.approx(3.0 - 0.5 * 1 / 2)
    rig.put(enable=0)
    assert writes(rig.cycle()) == ({}, False, 5)


def test_an_ordinary_cycle_has_no_event():
    rig = Rig()
    rig.cycle()
    assert not any(step.events for step in rig.run(20))


def test_hold_then_shed_then_a_new_enable():
    rig = Rig()
    rig.run(2)
    rig.faults["y1"] = "UncertainLastUsableValue"
    steps = rig.run(11)
    assert [step.mode for step in steps] == ["holding"] * 10 + ["shed"]
    assert not any(step.moves for step in steps)
    assert all(step.beat for step in steps)
    assert rig.tags["active"] is False
    rig.faults.clear()
    assert {step.mode for step in rig.run(5)} == {"shed"}
    rig.disconnect()
    assert rig.cycle().mode == "shed"
    rig.put(enable=0)
    assert rig.cycle().mode == "shed"
    rig.put(enable=1)
    assert rig.cycle().mode == "active"


def test_without_an_active_tag_a_shed_is_silence_until_enable_falls():
    rig = Rig(handshake={"active": None})
    rig.faults["y1"] = "Bad"
    assert rig.run(11)[-1].mode == "shed"
    assert [step.beat for step in rig.run(3)] == [None] * 3
    rig.put(enable=0)
    assert rig.cycle().beat == 11


def test_reconnecting_does_not_put_off_a_shed():
    rig = Rig()
    rig.faults["y1"] = "Bad"
    for _ in range(11):
        rig.disconnect()
        last = rig.cycle()
    assert last.mode == "shed"


def test_the_first_cycle_after_a_reconnect_moves_nothing():
    rig = Rig()
    rig.run(3)
    assert rig.disconnect().mode == "disconnected"
    rig.put(a=-5.0)
    assert not rig.cycle().moves
    assert rig.cycle().moves["a"] == pytest.approx(-4.0)


def test_it_waits_while_the_working_setpoint_differs():
    rig = Rig()
    rig.forced["a.working"] = 0.5
    waiting = rig.run(20)[-1]
    assert (waiting.mode, rig.tags["active"], rig.tags["b"]) == ("tracking", 0, 0)
    assert "differ" in waiting.reason
    rig.forced.clear()
    assert rig.cycle().mode == "active"


def test_all_loops_in_local_is_no_reason_to_shed():
    rig = Rig()
    rig.run(2)
    rig.put(a__remote=0, b__remote=0)
    assert {(step.mode, bool(step.moves)) for step in rig.run(30)} == {("holding", False)}
    rig.put(b__remote=1)
    assert list(rig.cycle().moves) == ["b"]


@pytest.mark.parametrize("node", ["enable", "beat", "active", "a.working"])
def test_a_bad_handshake_or_setpoint_tag_holds(node):
    rig = Rig()
    rig.run(2)
    rig.faults[node] = "BadCommunicationError"
    step = rig.cycle()
    assert (step.mode, step.moves) == ("holding", {})


def test_a_heartbeat_that_does_not_arrive_holds():
    rig = Rig()
    rig.deaf.add("beat")
    assert rig.run(4)[-1].reason == "writes to the heartbeat tag have no effect"


def test_a_stopped_scan_counter_holds():
    rig = Rig(handshake={"scan_counter": "scan"})
    for count in range(6):
        rig.put(scan=count)
        assert rig.cycle().mode == "active"
    assert [step.mode for step in rig.run(3)] == ["active", "active", "holding"]


def test_a_standby_writes_nothing_and_a_runtime_fault_holds():
    rig = Rig()
    assert writes(rig.cycle(standby="another agent")) == ({}, None, None)
    rig.run(2)
    step = rig.cycle(fault="the disk is full")
    assert (step.mode, step.reason, step.moves) == ("holding", "the disk is full", {})


@pytest.mark.parametrize(
    ("data_type", "read", "beat"),
    [
        ("Int16", 32767, -32768),
        ("Int16", -1, 0),
        ("UInt16", 65535, 0),
        ("Byte", 254, 255),
        ("UInt64", 2**64 - 2, 2**64 - 1),
        ("Boolean", 1, 0),
        ("Float", 2.0**24, 0),
        ("Float", -1e30, 0),
    ],
)
def test_the_beat_wraps_in_its_type(data_type, read, beat):
    rig = Rig(types={"beat": data_type})
    rig.put(beat=read)
    assert rig.cycle().beat == beat


def watch(looks, held=None, **changes):
    settings, held, owners = controller(**changes).settings, held or Ownership(), []
    for beat, wall, plant in looks:
        held = ownership.observe(held, beat, wall, plant, settings)
        owners.append(held.owner)
    return owners


def test_a_still_heartbeat_is_free_after_three_periods():
    assert watch([(7, t, t) for t in (0, 2.9, 3)]) == [Owner.UNKNOWN] * 2 + [Owner.SELF]


def test_a_moving_heartbeat_is_anothers_until_it_stops():
    looks = [(7, 0, 0), (8, 1, 1), (8, 3.9, 3.9), (8, 4, 4)]
    assert watch(looks)[1:] == [Owner.OTHER, Owner.OTHER, Owner.SELF]


def test_a_beat_that_is_not_ours_ends_ownership():
    held = Ownership(Owner.SELF, seen=7, sent=8)
    assert watch([(7, 1, 1), (8, 2, 2), (9, 3, 3)], held)[1:] == [Owner.SELF, Owner.OTHER]
    assert ownership.after_reconnect(held, 8) == held
    assert ownership.after_reconnect(held, 9).owner is Owner.UNKNOWN


def test_a_rival_on_a_slow_plant_clock_gets_three_plant_periods():
    looks = [(7, 0, 0), (8, 0.5, 0.5)] + [(8, t, t) for t in (5, 170, 181)]
    owners = watch(looks, cycle={"period": "1min", "clock": "time"})
    assert owners[2:] == [Owner.OTHER, Owner.OTHER, Owner.SELF]


@pytest.mark.parametrize(
    "other_trouble",
    [
        lambda rig: rig.forced.update({"a.working": 12.0}),
        lambda rig: rig.faults.update({"a.low": "Bad"}),
    ],
)
def test_another_fault_of_a_loop_does_not_hide_that_its_setpoints_differ(other_trouble):
    rig = Rig()
    rig.forced["a.working"] = 5.0
    other_trouble(rig)
    assert {step.mode for step in rig.run(3)} == {"tracking"}
    assert not rig.tags["active"]


def test_it_also_waits_for_a_loop_that_only_a_guard_moves():
    rig = Rig(
        setpoints={"v": {"node": "v", "working": "v.sp", "limits": [0, 9], "max_rate": "1/s"}},
        guards={"g": {"measurement": "p", "above": 5, "decrease": ["v"]}},
    )
    rig.put(v=0.0, v__sp=5.0)
    assert rig.run(3)[-1].mode == "tracking" and not rig.tags["active"]


def test_if_active_cannot_be_cleared_the_shed_falls_back_on_silence():
    rig = Rig()
    rig.run(2)
    rig.deaf.add("active")
    rig.faults["y1"] = "Bad"
    assert rig.run(11)[-1].mode == "shed"
    assert [step.beat is None for step in rig.run(6)] == [False] * 2 + [True] * 4
    rig.put(enable=0)  # the watchdog has expired
    assert rig.cycle().beat is not None


def test_no_move_goes_ahead_of_a_handshake_that_was_never_sent():
    rig = Rig()
    rig.deaf |= {"active", "beat"}
    rig.cycle()
    rig.deaf.clear()
    assert writes(rig.cycle(unsent=True)) == ({}, True, 1)
    assert rig.cycle().moves


def test_with_every_loop_in_local_it_still_advises():
    rig = Rig(control={"mode": None})
    rig.put(a__remote=0)
    assert list(rig.run(2)[-1].advice) == ["b"]
    rig.put(b__remote=0)
    step = rig.cycle()
    assert step.advice == pytest.approx({"a": 0.5, "b": -0.75})
    assert step.loops["a"].restraint == "in local" and writes(step) == ({}, None, None)


def test_after_an_outage_of_both_the_standby_lets_the_other_agent_go_first():
    looks = [(0, t, t) for t in (10, 13, 15.9, 16)]  # the server has restarted, with a new count

    def after_outage(owner):
        held = ownership.after_reconnect(Ownership(owner, seen=7), 0)
        return watch(looks, ownership.after_reconnect(held, 0)).index(Owner.SELF)

    assert (after_outage(Owner.SELF), after_outage(Owner.OTHER)) == (1, 3)
