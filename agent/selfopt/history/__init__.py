"""Reading plant data files, and finding noise, steady periods and scenarios in them.

The names load on first use, so that importing `selfopt.history.export` costs nothing.
"""

from typing import TYPE_CHECKING

from selfopt.lazy import exports

if TYPE_CHECKING:
    from selfopt.history.analyse.resampling import resample
    from selfopt.history.analyse.steady import (
        RecordedScenario,
        Scenario,
        SteadyPeriod,
        group_scenarios,
        steady_periods,
    )
    from selfopt.history.analyse.summary import TagSummary, summarise
    from selfopt.history.options import ReadOptions
    from selfopt.history.read.reader import read_history, read_table
    from selfopt.history.record import History, Table

__all__ = [
    "History",
    "ReadOptions",
    "RecordedScenario",
    "Scenario",
    "SteadyPeriod",
    "Table",
    "TagSummary",
    "group_scenarios",
    "read_history",
    "read_table",
    "resample",
    "steady_periods",
    "summarise",
]
__getattr__ = exports(
    __name__,
    {
        "analyse.resampling": "resample",
        "analyse.steady": "RecordedScenario Scenario SteadyPeriod group_scenarios steady_periods",
        "analyse.summary": "TagSummary summarise",
        "options": "ReadOptions",
        "read.reader": "read_history read_table",
        "record": "History Table",
    },
)
