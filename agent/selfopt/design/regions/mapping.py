"""The map of active constraints over two disturbances."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count, product
from string import ascii_lowercase
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from selfopt.core.kernel import Array
from selfopt.cores import available_cores
from selfopt.design.regions.survey import Label, Survey, label
from selfopt.design.solve.optimum import Optimise
from selfopt.design.solve.problem import Limit
from selfopt.design.solve.solver import Progress, Resources, Solver
from selfopt.design.study.scenarios import nominal_values, ranges
from selfopt.design.study.schema import Study
from selfopt.errors import BadInput
from selfopt.files.schema import suggestion

DEFAULT_POINTS, MAX_POINTS = 200, 2000
_COARSE_INTERVALS = 14
# With fewer points along an axis, a map is done before worker processes have started.
_WORTH_WORKERS = 30
_WITHOUT_OPTIMUM = {"infeasible": "infeasible", "failed": "unsolved"}


@dataclass(frozen=True)
class Axis:
    """A disturbance for `map_regions` to map over.

    Parameters
    ----------
    name : str
        The disturbance.
    span : (low, high), optional
        By default, its range in the study.
    log : bool
        Spaces the points evenly on a logarithmic scale.

    Examples
    --------
    >>> from selfopt.design import Axis
    >>> Axis("Feed", (10, 100), log=True)
    Axis(name='Feed', span=(10, 100), log=True)
    """

    name: str
    span: tuple[float, float] | None = None
    log: bool = False


@dataclass(frozen=True)
class MappedRegion:
    name: str
    # None where there is no optimum; `reason` then says why.
    active: list[Limit] | None
    free_inputs: int | None
    reason: str
    share: float
    # The disturbances at its innermost point, and that point's indices.
    at: dict[str, float]
    cell: tuple[int, int]

    @property
    def description(self) -> str:
        return self.reason if self.active is None else ", ".join(map(str, self.active)) or "none"

    def as_dict(self) -> dict[str, Any]:
        active = None if self.active is None else {x.name: x.side for x in self.active}
        return {"name": self.name, "active": active} | {
            key: getattr(self, key) for key in ("free_inputs", "reason", "share", "at")
        }


@dataclass(frozen=True)
class RegionMap:
    """Which limits are active at the optimum, over a grid of two disturbances.

    `map_regions` returns it. `as_dict()` gives the content of regions.json.

    Attributes
    ----------
    axes : two of Axis
        The disturbances that were varied.
    regions : list
        Each has a `name`, a `description` of its active limits, and `at`, the disturbances at
        its innermost point.
    grid : (points, points) array
        Each point's place in `regions`. The rows follow the first axis.
    points_solved : int
        How many points were optimised. The rest take their region from their neighbours.
    warnings : list of str
        Reasons to doubt the map.

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`:

    >>> from selfopt.design import Axis, load_study, map_regions
    >>> found = map_regions(load_study("study.toml"), [Axis("Hot1"), Axis("Hot2")], points=3)
    >>> found.grid.shape, found.regions[0].description  # no limit is active in these ranges
    ((3, 3), 'none')
    """

    study: Study
    axes: tuple[Axis, ...]
    values: tuple[Array, ...]
    regions: list[MappedRegion]
    # First axis × second axis: each point's place in `regions`.
    grid: NDArray[np.int_]
    points_solved: int
    warnings: list[str]
    solves_reused: int

    def as_dict(self) -> dict[str, Any]:
        """The content of regions.json."""
        return {
            "format": 1,
            "axes": [
                {"name": axis.name, "values": values.tolist()}
                for axis, values in zip(self.axes, self.values, strict=True)
            ],
            "regions": [region.as_dict() for region in self.regions],
            "grid": self.grid.tolist(),
            "points_solved": self.points_solved,
            "warnings": self.warnings,
        }


def map_regions(
    study: Study,
    axes: Sequence[Axis] = (),
    *,
    points: int = DEFAULT_POINTS,
    spacing: int | None = None,
    resources: Resources | None = None,
    progress: Progress | None = None,
) -> RegionMap:
    """Find which limits are active at the optimum, over a grid of two disturbances.

    Parameters
    ----------
    study : Study
        From `load_study`.
    axes : two of Axis, optional
        By default, the study's two disturbances that vary. The others stay nominal.
    points : int
        The grid has `points` × `points`.
    spacing : int, optional
        Every `spacing`-th point is solved, and then both sides of each boundary. 1 solves
        every point.
    resources : Resources, optional
        The processes and the cache that the solves may use.
    progress : function, optional
        Called with the name of a stage, the work done and the work in all.

    Returns
    -------
    RegionMap

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`:

    >>> from selfopt.design import Axis, load_study, map_regions
    >>> axes = [Axis("Clean1", (0.01, 1)), Axis("Feed")]
    >>> found = map_regions(load_study("study.toml"), axes, points=4)
    >>> sorted(region.description for region in found.regions)
    ['Split ≥ 0.1', 'none']
    """
    if not 2 <= points <= MAX_POINTS or (spacing is not None and spacing < 1):
        raise BadInput(f"points must be 2 to {MAX_POINTS}, and spacing at least 1")
    axes = choose_axes(study, axes)
    values = tuple(_axis_values(study, axis, points) for axis in axes)
    d = np.tile(nominal_values(study), (points, points, 1))
    for axis, along in zip(axes, np.meshgrid(*values, indexing="ij"), strict=True):
        d[:, :, list(study.disturbances).index(axis.name)] = along
    spacing = spacing or math.ceil((points - 1) / _COARSE_INTERVALS)
    resources = resources or Resources()
    if resources.workers is None and points >= _WORTH_WORKERS:
        resources = replace(
            resources, workers=available_cores()
        )  # no single batch would look slow enough
    with Solver(study, resources) as solver:
        survey = Survey(solver, d, spacing)
        survey.run(progress or (lambda stage, done, total: None))
        labels, grid = survey.labels()
        names, warnings = _names(solver, labels)
        regions = []
        for index, name in enumerate(names):
            i, j = _innermost(grid == index)
            sample = next(p for p in survey.points.values() if label(p) == labels[index])
            solved = sample.values is not None
            regions.append(
                MappedRegion(
                    name=name,
                    active=[solver.problem.limits[k] for k in sample.active] if solved else None,
                    free_inputs=max(len(study.inputs) - len(sample.active), 0) if solved else None,
                    reason=sample.reason,
                    share=float((grid == index).mean()),
                    at={axes[0].name: float(values[0][i]), axes[1].name: float(values[1][j])},
                    cell=(i, j),
                )
            )
            if sample.status == "failed":
                warnings.append(
                    f"At {(grid == index).sum()} points it is not known whether there is an "
                    f"optimum, and they are marked unsolved. At one of them, {sample.reason}."
                )
        warnings += solver.warnings
        return RegionMap(
            study, axes, values, regions, grid, len(survey.points), warnings, solver.reused
        )


def _innermost(inside: NDArray[np.bool_]) -> tuple[int, int]:
    """The middle one of the points that are furthest from the region's edge."""
    depth = distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1]
    deepest = np.argwhere(depth == depth.max())
    i, j = deepest[np.argmin(np.abs(deepest - deepest.mean(axis=0)).sum(axis=1))].tolist()
    return i, j


def choose_axes(study: Study, axes: Sequence[Axis], log: Sequence[str] = ()) -> tuple[Axis, ...]:
    """The two axes, checked, with those named in `log` made logarithmic."""
    known = list(study.disturbances)
    if not axes:
        low, high = ranges(study)
        axes = [Axis(known[k]) for k in np.flatnonzero(high > low)]
        if len(axes) != 2:
            raise study.fault(
                "disturbances",
                f"a map is over two disturbances, and {len(axes)} have a range. "
                "Name two with --over NAME=LOW:HIGH",
            )
    if len(axes) != 2 or axes[0].name == axes[1].name:
        raise BadInput("--over: a map is over two different disturbances; give it twice")
    for axis in axes:
        if axis.name not in known:
            raise BadInput(
                f"--over: {study.path} has no disturbance {axis.name!r}: "
                f"{suggestion(axis.name, known)}"
            )
    if stray := [name for name in log if name not in (axes[0].name, axes[1].name)]:
        raise BadInput(f"--log: {stray[0]!r} is no axis; name {axes[0].name} or {axes[1].name}")
    return tuple(replace(axis, log=True) if axis.name in log else axis for axis in axes)


def _axis_values(study: Study, axis: Axis, points: int) -> Array:
    column = list(study.disturbances).index(axis.name)
    low, high = axis.span or (float(ends[column]) for ends in ranges(study))
    if not (low < high and math.isfinite(high - low)):
        raise BadInput(
            f"--over: {axis.name} needs a range, low to high; write {axis.name}=LOW:HIGH"
        )
    if axis.log and low <= 0:
        raise BadInput(f"--log: {axis.name} starts at {low:g}; it must stay above zero")
    return np.asarray((np.geomspace if axis.log else np.linspace)(low, high, points))


def _names(solver: Solver, labels: list[Label]) -> tuple[list[str], list[str]]:
    """The study's names where it has them, and letters for the rest. Also warnings."""
    study, warnings = solver.study, []
    names: dict[Label, str] = dict(_WITHOUT_OPTIMUM.items())
    tasks = [Optimise(nominal_values(study, r.at), solver.start) for r in study.regions.values()]
    for name, point in zip(study.regions, solver.solve("", tasks), strict=True):
        if point.values is None:
            warnings.append(f"regions.{name}.at has no optimum: {point.reason}.")
        elif names.setdefault(point.active, name) != name:
            warnings.append(f"regions.{name}.at lies in region {names[point.active]}.")
    words = ("".join(word) for size in count(1) for word in product(ascii_lowercase, repeat=size))
    letters = (word for word in words if word not in study.regions)
    return [names.get(found) or next(letters) for found in labels], warnings
