"""From a real journal to the lines on the page."""

import math
import re
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from selfopt.control.loops import Loop
from selfopt.control.modes import Mode, ModeState
from selfopt.control.reading import Reading
from selfopt.control.sample import Decision, Sample
from selfopt.host.setup import load_setup
from selfopt.journal.reader import JournalReader
from selfopt.journal.writer import Journal
from selfopt.runtime.monitoring.charts import HEIGHT, WIDTH, TimeAxis
from selfopt.runtime.monitoring.page import figure, span
from selfopt.runtime.monitoring.recent import POINTS, Point, Recent, RecentReader, windows_for
from tests.support.mock_dcs import LIMITS, write_agent_file


@pytest.fixture
def record(tmp_path):
    """Records a cycle at each time, with the time as its setpoint. None is a lost connection."""
    setup = load_setup(write_agent_file(tmp_path, "opc.tcp://127.0.0.1:4840"))
    readings = dict.fromkeys(setup.reads, Reading(0.0))

    def add(times, mode=Mode.ACTIVE):
        for time in times:
            if time is None:
                sample, decision = Sample(0.0, None), Decision(Mode.DISCONNECTED, "")
            else:
                loops = {"u": Loop(time, time, LIMITS, LIMITS)}
                sample, decision = Sample(time, readings), Decision(mode, "", loops=loops)
            journal.record(1e9, sample, decision, ModeState(), None)

    with closing(Journal(setup.file.journal)) as journal:
        journal.configure(setup, "start", "")
        yield add


def drawn(tmp_path, window):
    axis = TimeAxis(RecentReader(tmp_path / "journal.db", window).read(1.0), window)
    return axis, axis.chart(lambda point: point.setpoints.get("u"))


def vertices(chart):
    return [(float(x), float(y)) for x, y in re.findall(r"[ML](\S+) ([-\d.]+)", chart.path)]


def test_a_ramp_is_drawn_where_its_axes_say(tmp_path, record):
    record(range(1000))
    axis, chart = drawn(tmp_path, 600)

    assert axis.span == 600 and chart.path.count("M") == 1 and axis.idle() == ""
    assert len(vertices(chart)) > POINTS / 2
    for x, y in vertices(chart):
        time = 999 - 600 * (1 - x / WIDTH)
        assert chart.high - y / HEIGHT * (chart.high - chart.low) == pytest.approx(time, abs=1)


def test_a_long_journal_costs_a_bounded_read_and_a_refresh_only_the_new(
    tmp_path, record, monkeypatch
):
    record(range(5000))
    asked, cycle = [], JournalReader.cycle
    monkeypatch.setattr(JournalReader, "cycle", lambda self, n: asked.append(n) or cycle(self, n))
    reader = RecentReader(tmp_path / "journal.db", 3600)
    assert reader.read(1.0).points[-1].time == 4999 and len(asked) <= POINTS + 1
    asked.clear()
    record(range(5000, 5030))
    assert reader.read(1.0).points[-1].time == 5029 and len(asked) <= 4


def test_no_line_crosses_an_outage_and_time_out_of_control_is_shaded(tmp_path, record):
    record([*range(20), None, *range(20, 30), *range(60, 80)])
    record(range(80, 101), Mode.TRACKING)
    axis, chart = drawn(tmp_path, 600)

    assert chart.path.count("M") == 3
    assert re.findall(r"M(\d+) 0V\d+H(\d+)", axis.idle()) == [("290", "600"), ("800", "1000")]


def test_a_trend_begins_where_the_plants_clock_was_set_back(tmp_path, record):
    record([*range(50, 100), None, *range(70)])
    points = RecentReader(tmp_path / "journal.db", 600).read(1.0).points
    assert [point.time for point in points if point.time is not None] == list(range(70))


@pytest.mark.parametrize("times", [[], [None]])
def test_a_journal_without_values_draws_nothing(tmp_path, record, times):
    record(times)
    assert drawn(tmp_path, 600)[1] is None


def test_a_damaged_journal_is_a_message(tmp_path):
    (tmp_path / "journal.db").write_bytes(b"not a database" * 100)
    assert "damaged" in RecentReader(tmp_path / "journal.db", 600).read(1.0).fault


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.booleans())
def test_any_values_stay_inside_their_chart(values, around_zero):
    points = tuple(Point(time, "active", {}, {}, cost) for time, cost in enumerate(values))
    chart = TimeAxis(Recent(points, 1.0), 600).chart(lambda p: p.cost, around_zero=around_zero)
    if chart is None:
        assert not 1e-290 < max(map(abs, values)) < 1e290
    else:
        assert all(0 <= x <= WIDTH and 0 <= y <= HEIGHT for x, y in vertices(chart))
        assert len(vertices(chart)) == len(values)


@pytest.mark.parametrize(
    ("period", "usual"), [(0.001, "1min"), (1, "10min"), (360, "2d"), (30 * 86400, "90d")]
)
def test_the_first_window_suits_the_period(period, usual):
    offered, first = windows_for(period)
    assert first == usual and first in offered


def test_numbers_are_written_for_reading():
    values = (None, math.nan, -0.0, 1.5, -122.9, 12345.6, 2800123.4, 1e-7)
    assert list(map(figure, values)) == (
        ["–", "–", "0.0000", "1.5000", "−122.90", "12346", "2800123", "1.0000e−07"]
    )
    spans = ["50 ms", "1.5 min", "38 h", "7 d"]
    assert list(map(span, (0.05, 90, 38.2 * 3600, 7 * 86400))) == spans
