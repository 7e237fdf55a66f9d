"""Offline mathematics: a model and a study in, an assessment or a design out."""

from typing import TYPE_CHECKING

from selfopt.lazy import exports

if TYPE_CHECKING:
    from selfopt.design.assessment import Assessment, assess
    from selfopt.design.procedure import design
    from selfopt.design.regions.mapping import Axis, RegionMap, map_regions
    from selfopt.design.result import DesignResult
    from selfopt.design.solve.solver import Resources
    from selfopt.design.study.loading import load_study
    from selfopt.design.study.schema import Scenario, Study
    from selfopt.design.tuning.simc import FirstOrder, fit_first_order, simc_gains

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
__getattr__ = exports(
    __name__,
    {
        "assessment": "Assessment assess",
        "procedure": "design",
        "regions.mapping": "Axis RegionMap map_regions",
        "result": "DesignResult",
        "solve.solver": "Resources",
        "study.loading": "load_study",
        "study.schema": "Scenario Study",
        "tuning.simc": "FirstOrder fit_first_order simc_gains",
    },
)
