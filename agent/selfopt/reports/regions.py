"""The page that shows a map of active constraints, and the call that writes it."""

import json
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np

from selfopt.design.regions.mapping import DEFAULT_POINTS, Axis, RegionMap, map_regions
from selfopt.design.solve.solver import Progress, Resources
from selfopt.design.study.schema import Study
from selfopt.files.text import write_atomically
from selfopt.reports.design import writable_folder

MAP_FILE, MAP_PAGE = "regions.json", "regions.html"
# Light enough to write on, and told apart by most colour-blind readers (Paul Tol's light scheme).
COLOURS = ("#77aadd", "#eedd88", "#44bb99", "#ee8866", "#99ddff", "#ffaabb", "#bbcc33", "#aaaa00")
_NO_OPTIMUM = {"infeasible": "#c4c4c4", "unsolved": "#ffffff"}


def write_map(
    study: Study,
    folder: str | Path,
    axes: Sequence[Axis] = (),
    *,
    points: int = DEFAULT_POINTS,
    spacing: int | None = None,
    resources: Resources | None = None,
    progress: Progress | None = None,
) -> RegionMap:
    """Map the regions, then write regions.html and regions.json into `folder`."""
    folder = writable_folder(folder)
    found = map_regions(
        study, axes, points=points, spacing=spacing, resources=resources, progress=progress
    )
    write_atomically(folder / MAP_PAGE, map_page(found))
    write_atomically(folder / MAP_FILE, json.dumps(found.as_dict(), allow_nan=False) + "\n")
    return found


def map_page(found: RegionMap) -> str:
    from selfopt.reports.page import render

    return render(
        "regions.html",
        found=found,
        study=found.study,
        colours=_colours(found),
        picture=map_picture(found),
    )


def _colours(found: RegionMap) -> list[str]:
    shades = cycle(COLOURS)
    return [_NO_OPTIMUM[r.name] if r.active is None else next(shades) for r in found.regions]


def map_picture(found: RegionMap) -> str:
    from matplotlib.colors import ListedColormap
    from matplotlib.ticker import StrMethodFormatter

    from selfopt.reports.page import chart, embed

    (x, y), colours = found.values, _colours(found)
    with chart(height=6.0) as figure:
        plot = figure.add_subplot()
        plot.grid(False)
        plot.pcolormesh(
            x,
            y,
            found.grid.T,
            cmap=ListedColormap(colours),
            vmin=-0.5,
            vmax=len(colours) - 0.5,
            rasterized=True,
        )
        for index, region in enumerate(found.regions):
            inside = (found.grid == index).T.astype(float)
            if not inside.all():
                plot.contour(x, y, inside, [0.5], colors="#1d2329", linewidths=0.6)
            narrow = inside[region.cell[1]].mean() < 0.012 * len(region.name)
            plot.annotate(
                region.name,
                (x[region.cell[0]], y[region.cell[1]]),
                ha="center",
                va="center",
                size=12,
                weight="bold",
                rotation=90 if narrow and len(region.name) > 3 else 0,
            )
        entries = [found.study.disturbances[axis.name] for axis in found.axes]
        nominal = entries[0].nominal, entries[1].nominal
        plot.plot(*nominal, "o", color="#1d2329")
        plot.annotate("nominal", nominal, xytext=(5, 5), textcoords="offset points")
        for name, axis, entry, values in zip("xy", found.axes, entries, (x, y), strict=True):
            title = ", ".join(filter(None, (axis.name, entry.description, entry.unit)))
            scale = "log" if axis.log else "linear"
            plot.set(**{f"{name}label": title, f"{name}scale": scale})
            plot.set(**{f"{name}lim": (np.min(values), np.max(values))})
            getattr(plot, f"{name}axis").set_major_formatter(StrMethodFormatter("{x:g}"))
        return embed(figure)
