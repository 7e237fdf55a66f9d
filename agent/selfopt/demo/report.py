"""The demo's page."""

from pathlib import Path

import numpy as np

from selfopt.demo.run import Demo, Run
from selfopt.files.text import write_atomically
from selfopt.reports.page import chart, embed, render
from selfopt.reports.trace import AGENT_COLOUR, OTHER_COLOUR, series_chart


def write_report(demo: Demo) -> Path:
    path = demo.folder / "demo.html"
    page = render(
        "demo.html",
        demo=demo,
        saving=demo.baseline.cost - demo.agent.cost,
        cost=_cost_chart(demo),
        setpoints=series_chart(demo.agent.trace, "setpoint"),
        c=series_chart(demo.agent.trace, "c", zero_line=True),
    )
    write_atomically(path, page)
    return path


def _cost_chart(demo: Demo) -> str:
    with chart(height=4.6) as figure:
        rate, saved = figure.subplots(2, 1, sharex=True, height_ratios=[3, 2])
        rate.plot(*_cost(demo.baseline), color=OTHER_COLOUR, label="fixed setpoints")
        rate.plot(*_cost(demo.agent), color=AGENT_COLOUR, linewidth=0.8, label="with the agent")
        rate.set_ylabel("operating cost, $/h")
        rate.legend()
        hours = np.linspace(0, demo.hours, 1501)
        gain = np.interp(hours, *_cost(demo.baseline)) - np.interp(hours, *_cost(demo.agent))
        saved.plot(hours, np.cumsum(gain) * hours[1], color=AGENT_COLOUR)
        saved.set(xlabel="hours", ylabel="saved so far, $")
        return embed(figure)


def _cost(run: Run) -> tuple[np.ndarray, np.ndarray]:
    return run.trace.hours, np.array(run.trace.series["cost"]["Cost"])
