"""Offline mathematics: a model and a study in, an assessment or a design out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from selfopt.design.assessment import Assessment, assess
    from selfopt.design.procedure import design
    from selfopt.design.regions.mapping import Axis, RegionMap, map_regions
    from selfopt.design.result import DesignResult
    from selfopt.design.simc import FirstOrder, fit_first_order, simc_gains
    from selfopt.design.solver import Resources
    from selfopt.design.study import Scenario, Study, load_study

__all__ = [
    "Assessment",
    "Axis",
    "DesignResult",
    "FirstOrder",
    "RegionMap",
    "Resources",
    "Scenario",
    "Study",
    "assess",
    "design",
    "fit_first_order",
    "load_study",
    "map_regions",
    "simc_gains",
]
_MODULES = ("study", "simc", "solver", "assessment", "procedure", "regions.mapping")


def __getattr__(name: str) -> Any:
    """Imports on first use, so that a worker or the subset search loads only its own part."""
    if name in __all__:
        for module in _MODULES:
            if found := getattr(import_module(f"{__name__}.{module}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
