"""Self-optimizing control and ISOPE, from a plant model to a running DCS.

These names, and those that the manual shows, are the Python interface. Each loads on first use, so
that the command line starts quickly and the agent stays small.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from selfopt.errors import BadInput, SelfoptError

if TYPE_CHECKING:
    from selfopt.design import Scenario, assess, load_study
    from selfopt.design.search import best_subsets, select_measurements
    from selfopt.files.design import load_design
    from selfopt.history import ReadOptions, read_history
    from selfopt.reports.design import write_design
    from selfopt.simulation.closed_loop import simulate

__all__ = [
    "BadInput",
    "ReadOptions",
    "Scenario",
    "SelfoptError",
    "assess",
    "best_subsets",
    "load_design",
    "load_study",
    "read_history",
    "select_measurements",
    "simulate",
    "write_design",
]
_HOMES = {
    "ReadOptions": "history",
    "Scenario": "design",
    "assess": "design",
    "best_subsets": "design.search",
    "load_design": "files.design",
    "load_study": "design",
    "read_history": "history",
    "select_measurements": "design.search",
    "simulate": "simulation.closed_loop",
    "write_design": "reports.design",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
