"""Self-optimizing control and ISOPE, from a plant model to a running DCS.

These names, and those that the manual shows, are the Python interface. Each loads on first use, so
that the command line starts quickly and the agent stays small.
"""

from typing import TYPE_CHECKING

from selfopt.errors import BadInput, SelfoptError
from selfopt.lazy import exports

if TYPE_CHECKING:
    from selfopt.core.design import load_design
    from selfopt.design import Scenario, assess, load_study
    from selfopt.design.search import best_subsets, select_measurements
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
__getattr__ = exports(
    __name__,
    {
        "core.design": "load_design",
        "design": "Scenario assess load_study",
        "design.search": "best_subsets select_measurements",
        "history": "ReadOptions read_history",
        "reports.design": "write_design",
        "simulation.closed_loop": "simulate",
    },
)
