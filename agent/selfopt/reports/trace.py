"""A run of the agent against time, and its charts."""

import math
from array import array
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np

from selfopt.reports.page import chart, embed

HOUR = 3600.0
POINTS_DRAWN = 1500
AGENT_COLOUR, OTHER_COLOUR = "#1f66ad", "#8a949e"
MODE_COLOURS = {
    "active": AGENT_COLOUR,
    "advisory": "#7fb2de",
    "tracking": "#b8c0c8",
    "holding": "#e8a013",
    "shed": "#c9372c",
    "disconnected": "#444b52",
}


class Trace:
    """Columns by kind, such as "c" or "setpoint", and by name. A missing value is NaN."""

    def __init__(self) -> None:
        self.times = array("d")
        self.modes: list[str] = []
        self.series: dict[str, dict[str, array[float]]] = {}

    def add(self, time: float, mode: str, **kinds: Mapping[str, float | None]) -> None:
        for kind, values in kinds.items():
            columns = self.series.setdefault(kind, {})
            for name in values:
                if name not in columns:
                    columns[name] = array("d", [math.nan]) * len(self.times)
        for kind, columns in self.series.items():
            for name, column in columns.items():
                value = kinds.get(kind, {}).get(name)
                column.append(math.nan if value is None else value)
        self.times.append(time)
        self.modes.append(str(mode))

    @property
    def hours(self) -> np.ndarray:
        """Since the first cycle. Time that runs backwards, as after a restart, counts as none."""
        steps = np.diff(self.times, prepend=self.times[:1])
        return np.cumsum(np.maximum(steps, 0.0) / HOUR)

    def mode_counts(self) -> dict[str, int]:
        return dict(Counter(self.modes))


def thinned(hours: np.ndarray, values: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """At most about twice `POINTS_DRAWN` points, keeping each stretch's lowest and highest."""
    y = np.asarray(values)
    if len(y) <= 2 * POINTS_DRAWN:
        return hours, y
    starts = np.linspace(0, len(y), POINTS_DRAWN, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)])
    return np.repeat(hours[starts], 2), extremes.ravel()


def series_chart(trace: Trace, kind: str, zero_line: bool = False) -> str | None:
    """One panel for each name, over a shared time axis."""
    columns = dict(list(trace.series.get(kind, {}).items())[:12])
    if not columns:
        return None
    with chart(height=0.5 + 1.25 * len(columns)) as figure:
        panels = figure.subplots(len(columns), 1, sharex=True, squeeze=False)[:, 0]
        for panel, (name, values) in zip(panels, columns.items(), strict=True):
            if zero_line:
                panel.axhline(0.0, color=OTHER_COLOUR, linewidth=0.8)
            panel.plot(*thinned(trace.hours, values), color=AGENT_COLOUR, linewidth=1.0)
            panel.set_title(name, loc="left", fontsize=9)
        panels[-1].set_xlabel("hours")
        return embed(figure)


def mode_chart(trace: Trace) -> str:
    hours = trace.hours
    edges = np.append(hours, hours[-1] + (hours[-1] / max(len(hours) - 1, 1) or 1e-3))
    spells: dict[str, list[tuple[float, float]]] = {}
    start = 0
    for mode, cycles in groupby(trace.modes):
        end = start + sum(1 for _ in cycles)
        spells.setdefault(mode, []).append((edges[start], edges[end] - edges[start]))
        start = end
    with chart(height=0.8 + 0.3 * len(spells)) as figure:
        panel = figure.subplots()
        for row, (mode, bars) in enumerate(spells.items()):
            panel.broken_barh(bars, (row - 0.35, 0.7), color=MODE_COLOURS.get(mode, OTHER_COLOUR))
        panel.set_yticks(range(len(spells)), list(spells))
        panel.set_xlabel("hours")
        return embed(figure)
