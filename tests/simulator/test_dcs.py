import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from selfopt_sim.dcs import Change, Dcs
from selfopt_sim.errors import BadInput
from selfopt_sim.faults import Fault
from tests.support.fake_plant import FakePlant, beat, value


@pytest.fixture
def dcs():
    return Dcs(FakePlant(), watchdog=10)


@pytest.fixture
def following(dcs):
    dcs.write("Agent.Enable", True)
    beat(dcs)
    return dcs


def test_start(dcs):
    expected = {
        "Time": 0.0,
        "Agent.Heartbeat": 0,
        "Agent.Enable": False,
        "Flow.Remote": True,
        "Level.Remote": False,
        "Flow.SP": 5.0,
        "Flow.RemoteSP": 5.0,
        "Leak": False,
    }
    assert dcs.read(expected) == [(item, "") for item in expected.values()]
    types = {"Double": float, "Boolean": bool, "UInt32": int, "String": str}
    assert all(type(value(dcs, name)) is types[tag.data_type] for name, tag in dcs.tags.items())
    assert dcs.read(["Nothing"])[0][1] == "BadNodeIdUnknown"


@pytest.mark.parametrize("lacking", ["remote", "enable", "heartbeat"])
def test_a_loop_that_is_not_following_tracks_and_never_bumps_later(dcs, lacking):
    steps = {
        "remote": lambda: dcs.write("Level.Remote", True),
        "enable": lambda: dcs.write("Agent.Enable", True),
        "heartbeat": lambda: beat(dcs),
    }
    last = steps.pop(lacking)
    for step in steps.values():
        step()
    assert dcs.write("Level.RemoteSP", 60) == ""
    assert value(dcs, "Level.SP") == value(dcs, "Level.RemoteSP") == 50
    dcs.advance(2)
    last()
    beat(dcs)
    assert value(dcs, "Level.SP") == 50
    dcs.write("Level.RemoteSP", 61)
    assert value(dcs, "Level.SP") == 61


@pytest.mark.parametrize("has_active_tag", [True, False])
def test_the_first_cycle_lands_with_its_beat(dcs, has_active_tag):
    dcs.write("Agent.Enable", True)
    if has_active_tag:
        dcs.write("Agent.Active", True)
    dcs.write("Flow.RemoteSP", 6)
    assert value(dcs, "Flow.SP") == 5
    beat(dcs)
    assert value(dcs, "Flow.SP") == 6


@pytest.mark.parametrize("switch", ["Agent.Enable", "Flow.Remote"])
def test_the_operator_cancels_a_setpoint_that_awaits_its_beat(dcs, switch):
    dcs.write("Agent.Enable", True)
    dcs.write("Flow.RemoteSP", 6)
    dcs.write(switch, False)
    dcs.write(switch, True)
    beat(dcs)
    assert value(dcs, "Flow.SP") == 5


def test_the_watchdog_sheds_and_only_the_operator_enables_again(following):
    following.write("Agent.Active", True)
    following.write("Flow.RemoteSP", 6)
    following.advance(10)
    assert value(following, "Agent.Enable")
    following.write("Agent.Heartbeat", value(following, "Agent.Heartbeat"))  # no change, no beat
    following.advance(0.1)
    beat(following)
    following.write("Flow.RemoteSP", 7)
    assert following.read(["Agent.Enable", "Agent.Active", "Flow.SP"]) == [
        (False, ""),
        (False, ""),
        (6, ""),
    ]
    assert following.events[-1].text == "loops shed: the heartbeat stopped"


def test_active_sheds_when_it_falls_not_when_it_stays_false(following):
    following.write("Agent.Active", False)
    assert value(following, "Agent.Enable")
    following.write("Agent.Active", True)
    following.write("Agent.Active", False)
    assert not value(following, "Agent.Enable")


def test_enable_waits_a_while_for_a_first_beat(dcs):
    dcs.advance(1000)
    dcs.write("Agent.Enable", True)
    dcs.advance(29)
    assert value(dcs, "Agent.Enable")
    dcs.write("Agent.Enable", True)
    dcs.advance(2)
    assert not value(dcs, "Agent.Enable")


def test_lockstep_steps_on_each_change_and_its_watchdog_keeps_wall_time():
    plant, wall = FakePlant(), [0.0]
    step = plant.advance
    plant.advance = lambda seconds: (step(seconds), wall.append(wall[-1] + 100))  # a slow plant
    schedule = [(400, Change("Feed", 1))]
    dcs = Dcs(plant, schedule, watchdog=10, clock=lambda: wall[-1], lockstep=360)
    for count in (2**32 - 1, 2**32 - 1):
        dcs.write("Agent.Heartbeat", count)
    assert value(dcs, "Time") == 360
    dcs.write("Agent.Enable", True)
    beat(dcs)
    assert (value(dcs, "Time"), value(dcs, "Agent.Enable")) == (720, True)
    wall.append(wall[-1] + 11)
    assert not value(dcs, "Agent.Enable")


def test_the_operator_has_the_setpoint_only_while_the_loop_is_not_following(following):
    assert following.write("Flow.SP", 4) == "BadInvalidState"
    following.write("Flow.Remote", False)
    assert following.write("Flow.SP", 4) == ""
    assert value(following, "Flow.RemoteSP") == 4


@pytest.mark.parametrize(
    ("name", "written", "status"),
    [
        ("Flow.RemoteSP", 10.001, "BadOutOfRange"),
        ("Flow.RemoteSP", math.nan, "BadOutOfRange"),
        ("Flow.RemoteSP", True, "BadTypeMismatch"),
        ("Flow.RemoteSP", "6", "BadTypeMismatch"),
        ("Flow.RemoteSP", None, "BadTypeMismatch"),
        ("Flow.High", math.inf, "BadOutOfRange"),
        ("Flow.Low", 11, "BadOutOfRange"),
        ("Level.SP", 19, "BadOutOfRange"),
        ("Feed", 6, "BadOutOfRange"),
        ("Leak", 0.5, "BadTypeMismatch"),
        ("Agent.Heartbeat", 2**32, "BadOutOfRange"),
        ("Agent.Heartbeat", 2.5, "BadOutOfRange"),
        ("Flow.PV", 1, "BadNotWritable"),
        ("Flow", 1, "BadNodeIdUnknown"),
    ],
)
def test_a_refused_write_changes_nothing(following, name, written, status):
    before = following.read(following.tags)
    assert following.write(name, written) == status
    assert following.read(following.tags) == before


def test_numpy_scalars_are_numbers(following):
    assert following.write("Flow.RemoteSP", np.float32(6)) == ""
    assert following.write("Agent.Heartbeat", np.int64(7)) == ""


def test_a_setpoint_walks_back_to_narrowed_limits(following):
    following.write("Flow.High", 3)
    assert value(following, "Flow.SP") == 5
    statuses = [following.write("Flow.RemoteSP", to) for to in (5.1, 5, 4, 4.5, 2, 3.1)]
    assert statuses == ["BadOutOfRange", "", "", "BadOutOfRange", "", "BadOutOfRange"]


def test_windup_flags(following):
    following.write("Flow.RemoteSP", 9.5)
    assert (value(following, "Flow.WindupLow"), value(following, "Flow.WindupHigh")) == (
        False,
        True,
    )


def test_a_schedule_costs_one_plant_call_per_stretch():
    schedule = [
        (70, Change("Leak", True)),
        (10, Change("Level", 60, over=20)),
        (10, Change("Feed", 2)),
        (0, Change("Level.Remote", True)),
        (100, Change("Leak", False)),
    ]
    dcs = Dcs(FakePlant(), schedule)
    assert value(dcs, "Level.Remote")
    dcs.advance(100)
    assert dcs.plant.steps == [10, 60, 30]
    assert dcs.plant.sets == [(10, "Level", 60), (10, "Feed", 2), (70, "Leak", 1), (100, "Leak", 0)]


def test_rounding_does_not_delay_a_scheduled_action():
    dcs = Dcs(FakePlant(), [(1.0, Change("Leak", True))])
    for _ in range(10):
        dcs.advance(0.1)
    assert dcs.read(["Time", "Leak"]) == [(1.0, ""), (True, "")]


def test_the_schedule_cannot_move_a_following_loop_and_its_ramp_stops_at_takeover():
    dcs = Dcs(FakePlant(), [(0, Change("Flow", 9, over=40)), (20, Change("Flow", 1))])
    dcs.advance(10)
    dcs.write("Agent.Enable", True)
    beat(dcs)
    dcs.advance(50)
    assert value(dcs, "Flow.SP") == 6
    assert "refused: Flow follows the agent" in dcs.events[-1].text


def test_a_scheduled_setpoint_is_checked_against_scheduled_limits():
    Dcs(FakePlant(), [(2, Change("Level", 90)), (1, Change("Level.High", 95))])
    with pytest.raises(BadInput, match=r"schedule\[0\]: Level cannot be 90: .* 20 to 80"):
        Dcs(FakePlant(), [(1, Change("Level", 90)), (2, Change("Level.High", 95))])


@pytest.mark.parametrize(
    ("fault", "shown", "status"),
    [
        (Fault("bad", "Y", lasts=5), 3, "BadSensorFailure"),
        (Fault("uncertain", "Y", lasts=5), 3, "UncertainSensorNotAccurate"),
        (Fault("nan", "Y", lasts=5), math.nan, ""),
        (Fault("frozen", "Y", lasts=5), 1, ""),
        (Fault("bias", "Y", -2, 5), 1, ""),
        (Fault("bias", "Y", lasts=5), 8, ""),
        (Fault("spike", "Y", 40, 5), 43, ""),
    ],
)
def test_a_fault_shows_for_its_time(fault, shown, status):
    dcs = Dcs(FakePlant(), [(1, fault)])
    dcs.advance(3)
    assert dcs.read(["Y"]) == [(pytest.approx(shown, nan_ok=True), status)]
    assert value(dcs, "Faults") == f"Y:{fault.kind}"
    dcs.advance(3)
    assert dcs.read(["Y", "Faults"]) == [(6, ""), ("", "")]


def test_a_spike_waits_to_be_seen_and_lasts_that_one_step():
    dcs = Dcs(FakePlant(), [(1, Fault("spike", "Y"))])
    dcs.advance(2)
    dcs.advance(2)
    assert value(dcs, "Y") == value(dcs, "Y") == 29
    dcs.advance(2)
    assert value(dcs, "Y") == 6


def test_faults_combine_and_clear_by_tag(following):
    following.apply(Fault("bias", "Y", 7))
    following.apply(Fault("frozen", "Y"))
    following.apply(Fault("ignore-writes", "Flow.RemoteSP"))
    following.advance(1)
    assert following.write("Flow.RemoteSP", 6) == ""
    assert (value(following, "Y"), value(following, "Flow.RemoteSP")) == (7, 5)
    following.clear_faults("Flow.RemoteSP")
    following.write("Flow.RemoteSP", 6)
    assert (value(following, "Y"), value(following, "Flow.SP")) == (7, 6)
    following.clear_faults()
    assert value(following, "Y") == 1


STEPS = st.one_of(
    st.tuples(st.sampled_from(["Agent.Enable", "Agent.Active", "Flow.Remote"]), st.booleans()),
    st.tuples(st.just("Flow.RemoteSP"), st.floats(-1, 11) | st.just(math.nan)),
    st.tuples(st.just("beat"), st.none()),
    st.tuples(st.just("wait"), st.sampled_from([0.5, 2, 11])),
)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.lists(STEPS, min_size=15, max_size=40))
def test_a_setpoint_moves_only_to_a_fresh_write_of_an_enabled_live_agent(steps):
    dcs = Dcs(FakePlant(), watchdog=10)
    dcs.write("Agent.Enable", True)
    last_beat, written = -math.inf, {}
    for name, argument in steps:
        before, now = value(dcs, "Flow.SP"), dcs.plant.time
        permitted = value(dcs, "Agent.Enable") and value(dcs, "Flow.Remote")
        if name == "beat":
            beat(dcs)
            last_beat = now
        elif name == "wait":
            dcs.advance(argument)
        else:
            dcs.write(name, argument)
            if name == "Flow.RemoteSP" and permitted:
                written[argument] = now
        if (after := value(dcs, "Flow.SP")) != before:
            assert permitted and now - last_beat <= 10
            assert now - written[after] < 1 and 0 <= after <= 10
