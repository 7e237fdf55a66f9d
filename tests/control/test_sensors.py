import math

import pytest

from selfopt.control.reading import Reading
from selfopt.control.sensors import Sensors
from selfopt.control.settings import MeasurementSettings
from tests.support.rig import Rig


def screen(series, **settings):
    """The value passed on for each reading, one a second; None where it is bad."""
    sensors, tracks, passed = Sensors({"y": MeasurementSettings(node="n", **settings)}), {}, []
    for time, item in enumerate(series):
        reading = item if isinstance(item, Reading) else Reading(item)
        values, faults, tracks = sensors.screen(tracks, {"n": reading}, float(time))
        assert ("y" in values) != ("y" in faults)
        passed.append(values.get("y"))
    return passed


def test_status_nan_and_range_are_always_checked():
    series = [Reading(1, "Uncertain"), math.nan, math.inf, 11, 10]
    assert screen(series, range=[0, 10]) == [None, None, None, None, 10]


def test_jumps_and_flat_lines_pass_unless_asked():
    assert None not in screen([0, 1e6] + [5] * 100)


def test_a_spike_is_dropped_and_a_step_is_believed():
    assert screen([1, 9, 1, 9, 9.1, 9.2, 9], spike=2) == [1, None, 1, None, None, 9.2, 9]
    assert screen([0, 10, 20, 30, 40], spike=2)[1:] == [None] * 4


def test_an_analyser_cannot_confirm_its_own_spike_by_holding_it():
    series = [1] * 5 + [9] * 5 + [1.1] * 5
    assert screen(series, spike=2, updates_every="5s") == [1] * 5 + [None] * 5 + [1.1] * 5


def test_an_analyser_that_misses_three_results_is_bad():
    assert screen([1] * 8, updates_every="2s") == [1] * 7 + [None]


def test_flat_line():
    assert screen([1, 1, 1, 1, 2], flat_after="3s") == [1, 1, 1, None, 2]


def test_age_is_how_long_the_timestamp_has_stood_whatever_its_year():
    stamps = [100, 101, 101, 101, 101, 102, None]
    passed = screen([Reading(1, "", stamp) for stamp in stamps], max_age="2s")
    assert passed == [None, 1, 1, 1, None, 1, None]


def test_the_filter_is_first_order_and_restarts_after_a_bad_value():
    passed = screen([0, 1, 1, math.nan, 5], filter="2s")
    assert passed == pytest.approx([0, 1 - math.exp(-0.5), 1 - math.exp(-1), None, 5])


def test_a_spike_read_again_at_the_same_plant_time_is_not_confirmed():
    rig = Rig(measurements={"y1": {"spike": 5}})
    rig.run(2)
    rig.forced["y1"] = 50.0
    assert all("y1" in step.faults for step in [rig.cycle(), *rig.run(3, gap=0), rig.cycle()])


def test_a_measurement_moved_to_another_node_by_a_reload_gives_no_kick():
    rig = Rig({"ti_seconds": [1e9, 1e9]}, measurements={"y1": {"filter": "3s"}})
    rig.run(3)
    rig.put(p=6.0)
    moved = Rig({"ti_seconds": [1e9, 1e9]}, measurements={"y1": {"filter": "3s", "node": "p"}})
    rig.controller, rig.state = moved.controller, moved.controller.adopt(rig.state)
    rig.run(10)
    assert abs(rig.tags["a"]) < 1e-6
