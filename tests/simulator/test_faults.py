"""Sensors that drift, scale, swap or reverse, and the faults that act on the plant."""

import numpy as np
import pytest

from selfopt_sim.dcs import Change, Dcs
from selfopt_sim.errors import BadInput
from selfopt_sim.faults import Fault
from selfopt_sim.runfile import load_run
from tests.support.fake_plant import FakePlant, beat, value

HOUR = 3600


@pytest.mark.parametrize(
    ("fault", "shown"),
    [
        (Fault("drift", "Y", 720), 30 + 720 * 20 / HOUR),
        (Fault("drift", "Y"), 30 + 0.1 * 20 / HOUR),
        (Fault("scale", "Y", 1.8), 54),
        (Fault("reversed", "Y"), -10),
        (Fault("swap", "Y", other="Level.PV"), 50),
        (Fault("swap", "Level.PV", other="Y"), 50),
    ],
)
def test_a_sensor_lies_with_good_status_until_cleared(fault, shown):
    dcs = Dcs(FakePlant(), [(10, fault)])
    dcs.advance(30)
    assert dcs.read(["Y"]) == [(pytest.approx(shown), "")]
    dcs.clear_faults("Y")
    assert dcs.read(["Y", "Level.PV", "Faults"]) == [(30, ""), (50, ""), ("", "")]


def test_a_second_swap_frees_the_first_partner():
    dcs = Dcs(FakePlant(), [(0, Fault("swap", "Y", other="Level.PV"))])
    dcs.apply(Fault("swap", "Flow.PV", other="Y"))
    assert [value(dcs, tag) for tag in ("Y", "Flow.PV", "Level.PV")] == [5, 0, 50]


def test_a_reversed_loop_shows_its_setpoint_and_goes_the_other_way():
    dcs = Dcs(FakePlant(), [(0, Change("Flow", 4)), (0, Fault("reversed", "Flow", lasts=60))])
    dcs.write("Agent.Enable", True)
    beat(dcs)
    tags = ["Flow.SP", "Flow.RemoteSP", "Flow.PV", "Flow.WindupHigh", "Flow.WindupLow"]
    for asked, felt in ((6, 2), (9.5, 0)):
        assert dcs.write("Flow.RemoteSP", asked) == ""
        dcs.advance(10)
        assert [value(dcs, tag) for tag in tags] == [asked, asked, felt, felt == 0, False]
    dcs.advance(50)
    assert (value(dcs, "Flow.PV"), value(dcs, "Faults")) == (9.5, "")


def course(schedule, seed=0, step=600, hours=200, tag="Feed"):
    dcs, seen = Dcs(FakePlant(), schedule, seed=seed), []
    for _ in range(round(hours * HOUR / step)):
        dcs.advance(step)
        seen.append(value(dcs, tag))
    return np.array(seen)


def test_a_wander_is_seeded_continuous_and_the_same_at_any_step():
    schedule = [(0, Change("Feed", 2)), (0, Fault("wander", "Feed", 1))]
    feed = course(schedule)
    turns = feed[5::6]
    assert 1 <= feed.min() < 1.1 and 2.9 < feed.max() <= 3
    assert turns.std() == pytest.approx(1 / np.sqrt(3), rel=0.1)
    assert np.abs(np.diff(feed)).max() <= 2 / 6
    assert course(schedule, step=5 * HOUR) == pytest.approx(turns[4::5])
    assert not np.allclose(course(schedule, seed=1), feed)


def test_a_wander_keeps_to_the_range_without_resting_on_its_end():
    feed = course([(0, Fault("wander", "Feed", 1))])
    assert feed.min() > 0 and feed.mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("ramp_starts", [0, 2.5 * HOUR])
def test_a_wander_rides_on_the_operators_ramp_and_ends_on_time(ramp_starts):
    wander = (HOUR, Fault("wander", "Level", 3, lasts=8.5 * HOUR, every=2 * HOUR))
    ramp = (ramp_starts, Change("Level", 70, 12 * HOUR))
    both, wandering, ramping = (
        course(schedule, hours=16, tag="Level.SP")
        for schedule in ([wander, ramp], [wander], [ramp])
    )
    assert both - ramping == pytest.approx(wandering - 50)
    assert np.flatnonzero(wandering != 50).tolist() == list(range(6, 56))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (Fault("scale", "Y"), "give the scale on Y a finite size"),
        (Fault("swap", "Y"), "needs a second tag"),
        (Fault("swap", "Y", other="Y"), "needs a second tag"),
        (Fault("swap", "Y", other="Leak"), "Leak is a Boolean"),
        (Fault("swap", "Y", other="Fed"), "did you mean 'Feed'"),
        (Fault("bias", "Y", other="Feed"), "only 'swap' has a second tag"),
        (Fault("bias", "Y", every=5), "only 'wander' has 'every'"),
        (Fault("wander", "Y"), "only a disturbance or a loop can wander"),
        (Fault("wander", "Leak"), "Leak is a Boolean"),
        (Fault("wander", "Flow"), "Flow is in remote"),
        (Fault("wander", "Feed", every=1e-9), "no more often than every second"),
    ],
)
def test_a_fault_that_makes_no_sense_is_refused_and_changes_nothing(fault, message):
    dcs = Dcs(FakePlant())
    with pytest.raises(BadInput, match=message):
        dcs.apply(fault)
    assert (value(dcs, "Faults"), dcs.plant.sets) == ("", [])


def test_a_run_file_names_them(tmp_path):
    (tmp_path / "run.toml").write_text(
        'format = 1\nduration = "2h"\nplant.name = "williams-otto"\nschedule = [\n'
        '{ at = "0h", fault = "wander", tag = "FeedA", size = 0.2, every = "10min" },\n'
        '{ at = "0h", fault = "swap", tag = "FeedB.PV", with = "FeedA" }]'
    )
    runs = [load_run(tmp_path / "run.toml").build(seed) for seed in (1, 1, 2)]
    for dcs in runs:
        dcs.advance(900)
        assert value(dcs, "FeedB.PV") == dcs.plant.get("FeedA")
    first, again, other = (dcs.plant.get("FeedA") for dcs in runs)
    assert first == again != other
