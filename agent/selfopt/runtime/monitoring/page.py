"""The status page, drawn whole for each refresh. The template escapes every text."""

import math
import time
from datetime import UTC, datetime
from importlib.resources import files
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from selfopt.control.loops import Loop
from selfopt.control.modes import Mode
from selfopt.host.laws import LAWS
from selfopt.runtime.monitoring.charts import HEIGHT, WIDTH, Chart, TimeAxis
from selfopt.runtime.monitoring.observer import Observer
from selfopt.runtime.monitoring.recent import WINDOWS, Recent, RecentReader, windows_for
from selfopt.runtime.monitoring.verdict import Note, attention, judge, loop_note
from selfopt.runtime.status import Status

# A page for a large unit stays readable, and quick to draw.
MOST_TRENDS, MOST_SENSORS, MOST_NOTES = 12, 120, 8
ASSETS = {"page.css": "text/css", "page.js": "text/javascript"}


class Slope(NamedTuple):
    value: float
    error: float


class LoopRow(NamedTuple):
    name: str
    unit: str
    # The agent file's; those of `loop` are narrowed by the operator's.
    limits: tuple[float, float]
    loop: Loop | None
    note: Note | None
    advice: float | None
    heading: float | None
    c: float | None
    slope: Slope | None
    setpoint_chart: Chart | None
    c_chart: Chart | None


class SensorRow(NamedTuple):
    name: str
    unit: str
    value: float | None
    fault: str
    in_design: bool


def asset(name: str) -> bytes:
    return (files(__package__) / "assets" / name).read_bytes()


class Page:
    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._readers: dict[str, RecentReader] = {}
        environment = Environment(
            loader=PackageLoader(__package__, "assets"),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
        )
        environment.filters |= {"figure": figure, "span": span, "utc": _utc, "along": _along}
        environment.globals |= {"WIDTH": WIDTH, "HEIGHT": HEIGHT}
        self._template = environment.get_template("page.html")

    def render(self, window: str = "") -> bytes:
        """`window` is one of WINDOWS; without it, the one that suits the period."""
        seen = self._observer.snapshot()
        status, file = seen.status, seen.status.setup.file
        windows, usual = windows_for(file.cycle.period)
        window = window or usual
        reader = self._readers.setdefault(window, RecentReader(file.journal.path, WINDOWS[window]))
        recent = reader.read(file.cycle.period) if seen.journal_open else Recent()
        axis, notes = TimeAxis(recent, WINDOWS[window]), attention(seen, recent)
        figures = status.decision.proposal.figures
        path = status.setup.path.absolute()
        return self._template.render(
            now=time.time(),
            name=path.parent.name if path.stem == "agent" else path.stem,
            status=status,
            file=file,
            method=LAWS[file.control.method].title,
            stale=bool(seen.stale),
            verdict=judge(seen),
            notes=notes[:MOST_NOTES],
            more_notes=len(notes[MOST_NOTES:]),
            cost_unit=_unit(status, file.cycle.cost),
            cost_chart=axis.chart(lambda point: point.cost),
            search={figure: values[""] for figure, values in figures.items() if "" in values},
            moves_made=sum(n for (_, result), n in status.writes.items() if result == "good"),
            moves_failed=sum(n for (_, result), n in status.writes.items() if result != "good"),
            loops=[
                _loop_row(status, name, axis if index < MOST_TRENDS else None)
                for index, name in enumerate(file.setpoints)
            ],
            sensors=_sensor_rows(status),
            recent=recent,
            axis=axis,
            idle="" if file.control.mode == "advisory" else axis.idle(),
            window=window,
            windows=windows,
        ).encode(errors="replace")


def _unit(status: Status, *nodes: str | None) -> str:
    units = (status.nodes[node].unit for node in nodes if node and node in status.nodes)
    return next(filter(None, units), "")


def _loop_row(status: Status, name: str, axis: TimeAxis | None) -> LoopRow:
    decision, tag = status.decision, status.setup.file.setpoints[name]
    loop, figures = decision.loops.get(name), decision.proposal.figures
    slope = None
    if name in figures.get("gradient", {}):
        slope = Slope(figures["gradient"][name], figures.get("gradient_error", {}).get(name, 0.0))
    setpoint_chart = c_chart = None
    if axis:
        # H Gy = I gives c the setpoint's unit, and so its scale.
        least = (tag.limits[1] - tag.limits[0]) / 10
        limits = loop.limits if loop else tag.limits
        setpoint_chart = axis.chart(lambda point: point.setpoints.get(name), least, limits)
        c_chart = axis.chart(lambda point: point.errors.get(name), least, [0.0], around_zero=True)
    return LoopRow(
        name=name,
        unit=_unit(status, tag.working, tag.node),
        limits=tag.limits,
        loop=loop,
        note=loop_note(tag, loop) if loop else None,
        advice=decision.advice.get(name) if decision.mode is Mode.ADVISORY else None,
        heading=decision.heading(name),
        c=decision.proposal.errors.get(name),
        slope=slope if slope and all(map(math.isfinite, slope)) else None,
        setpoint_chart=setpoint_chart,
        c_chart=c_chart,
    )


def _sensor_rows(status: Status) -> list[SensorRow]:
    """The bad ones first, then those of the main design."""
    decision, design = status.decision, status.setup.design
    used = set(design.measurements if design else ())
    tags = status.setup.file.measurements
    names = sorted(tags, key=lambda name: (name not in decision.faults, name not in used))
    return [
        SensorRow(
            name,
            _unit(status, tags[name].node),
            decision.values.get(name),
            decision.faults.get(name, ""),
            name in used,
        )
        for name in names[:MOST_SENSORS]
    ]


def figure(value: float | None, digits: int = 5, signed: bool = False, pad: bool = True) -> str:
    """Padded with zeros, so that a changing number keeps its width."""
    if value is None or not math.isfinite(value):
        return "–"
    if 10**digits <= abs(value) < 1e9:
        digits = 9
        value, pad = round(value), False
    text = f"{value + 0.0:{'+' if signed else ''}{'#' if pad else ''}.{digits}g}"
    return text.removesuffix(".").replace("-", "−")


def span(seconds: float) -> str:
    for unit, size, least in (("d", 86400, 2), ("h", 3600, 1), ("min", 60, 1), ("s", 1, 1)):
        if seconds >= least * size:
            return f"{round(seconds / size, 1 if seconds < 10 * size else None):g} {unit}"
    return f"{max(1000 * seconds, 0):.0f} ms"


def _utc(wall: float) -> str:
    return datetime.fromtimestamp(wall, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _along(value: float, ends: tuple[float, float]) -> float:
    """Per cent of the way from one end to the other."""
    return round(min(max(100 * (value - ends[0]) / (ends[1] - ends[0]), 0), 100), 1)
