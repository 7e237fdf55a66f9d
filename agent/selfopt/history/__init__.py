"""Reading plant data files, and finding noise, steady periods and scenarios in them.

The names load on first use, so that importing `selfopt.history.export` costs nothing.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from selfopt.history.options import ReadOptions
    from selfopt.history.reader import read_history, read_table
    from selfopt.history.record import History, Table
    from selfopt.history.resampling import resample
    from selfopt.history.steady import Scenario, SteadyPeriod, group_scenarios, steady_periods
    from selfopt.history.summary import TagSummary, summarise

__all__ = [
    "History",
    "ReadOptions",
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


def __getattr__(name: str) -> object:
    if name in __all__:
        # Lightest first: a study file's schema needs only the options.
        for part in ("options", "record", "summary", "resampling", "steady", "reader"):
            module = importlib.import_module(f"{__name__}.{part}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
