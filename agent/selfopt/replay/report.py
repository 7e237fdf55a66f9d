"""The replay's page."""

from pathlib import Path

from selfopt.files.text import write_atomically
from selfopt.replay.outcome import Replay
from selfopt.reports.page import render
from selfopt.reports.trace import mode_chart, series_chart


def write_report(replay: Replay, agent: Path, source: Path, path: Path) -> None:
    trace, hours = replay.trace, replay.trace.hours
    page = render(
        "replay.html",
        replay=replay,
        agent=agent.name,
        source=source.name,
        hours=hours[-1],
        events=[(hours[place], text) for place, text in replay.events],
        modes=mode_chart(trace),
        c=series_chart(trace, "c", zero_line=True),
        moves=series_chart(trace, "move", zero_line=True),
        setpoints=series_chart(trace, "setpoint"),
    )
    write_atomically(path, page)
