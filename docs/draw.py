"""Draws the manual's pictures from the product: `python docs/draw.py [NAME...]`."""

import base64
import itertools
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from selfopt.control.modes import Conditions, ModeState, disconnected, next_mode
from selfopt.core.notices import NO_NOTICE, Notice
from selfopt.design import Axis, design, load_study, map_regions
from selfopt.models.function import load_function
from selfopt.reports.design_charts import loss_by_size
from selfopt.reports.page import chart, embed
from selfopt.reports.regions import map_picture
from selfopt.simulation.closed_loop import simulate

DOCS = Path(__file__).resolve().parent
CONFIG = DOCS.parent / "config"
BLUE, ORANGE, GREY, INK = "#1f66ad", "#c8551b", "#8a949e", "#1d2329"


def _sheet(figure) -> Axes:
    figure.set_layout_engine("none")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 1), ylim=(0, 1))
    axes.axis("off")
    return axes


def _box(axes: Axes, at: tuple[float, float], text: str, colour: str = GREY):
    style = {"boxstyle": "round,pad=0.7", "fc": "white", "ec": colour, "lw": 1.6}
    return axes.text(*at, text, ha="center", va="center", size=10, bbox=style, zorder=3)


def _arrow(axes: Axes, start, end, label: str, bend: float = 0.0) -> None:
    """From one box to another. A positive `bend` curves it to the right of its direction."""
    a, b = (axes.transData.transform(box.get_position()) for box in (start, end))
    patches = {"patchA": start.get_bbox_patch(), "patchB": end.get_bbox_patch()}
    shape = {"connectionstyle": f"arc3,rad={bend}", "arrowstyle": "-|>", "mutation_scale": 13}
    ends = start.get_position(), end.get_position()
    axes.add_patch(FancyArrowPatch(*ends, color=INK, zorder=4, **patches, **shape))
    middle = (a + b) / 2 + bend / 2 * np.array([b[1] - a[1], a[0] - b[0]])
    backing = {"fc": "white", "ec": "none", "pad": 1.5}
    at = axes.transData.inverted().transform(middle)
    axes.text(*at, label, ha="center", va="center", size=8.5, bbox=backing, zorder=5)


def placement() -> str:
    with chart(height=3.8, width=8) as figure:
        axes = _sheet(figure)
        study = _box(axes, (0.13, 0.86), "Your model\nselfopt design, offline", BLUE)
        agent = _box(axes, (0.68, 0.86), "The selfopt agent\nmoves a few setpoints, slowly", BLUE)
        people = _box(axes, (0.13, 0.48), "Operators")
        dcs = _box(axes, (0.68, 0.48), "The DCS\nyour loops and interlocks")
        plant = _box(axes, (0.68, 0.1), "The plant\nvalves and sensors")
        upsets = _box(axes, (0.13, 0.1), "Feed, throughput,\nweather")
        _arrow(axes, study, agent, "design.json")
        _arrow(axes, agent, dcs, "setpoints u,\nheartbeat", 0.9)
        _arrow(axes, dcs, agent, "measurements y,\nover OPC UA", 0.9)
        _arrow(axes, people, dcs, "Enable")
        _arrow(axes, dcs, plant, "valve positions", 0.9)
        _arrow(axes, plant, dcs, "readings", 0.9)
        _arrow(axes, upsets, plant, "disturbances")
        return embed(figure)


def holding() -> str:
    """The starter plant with a cooler first hot stream: where each policy ends up."""
    study = load_study(CONFIG / "starter/study.toml")
    found, model = design(study).design, load_function(study.model, CONFIG / "starter")
    nominal = {name: entry.nominal for name, entry in study.disturbances.items()}
    splits = np.linspace(0.25, 0.72, 4701)
    with chart(height=3.6) as figure:
        left, right = figure.subplots(1, 2)
        today = None
        for label, change, colour in (
            ("usual day", {}, GREY),
            ("exchanger 1 fouled and cooler", {"Clean1": 0.55, "Hot1": 175}, BLUE),
        ):
            points = [model(nominal | change | {"Split": split}) for split in splits]
            cost = np.array([point["Fuel"] for point in points])
            y = np.array([[point[name] for name in found.measurements] for point in points])
            c, loss = y @ found.H[0] - found.setpoint[0], cost - cost.min()
            left.plot(splits, loss, color=colour, label=label)
            right.plot(c, loss, color=colour)
            today = cost.argmin() if today is None else today
        for axes, x, held, text in (
            (left, splits, today, "Holding the setpoint u"),
            (right, c, np.abs(c).argmin(), "Holding c at zero"),
        ):
            axes.axvline(x[held], color=ORANGE, ls="--", lw=1)
            axes.plot(x[held], loss[held], "o", color=ORANGE)
            axes.set(title=f"{text} loses {loss[held]:.2g} $/h", ylim=(-0.2, 2.2 * loss[today]))
        left.set(xlabel="u: the share of the feed to exchanger 1", ylabel="loss, $/h")
        right.set(xlabel=f"c: a weighted sum of {', '.join(found.measurements)}")
        figure.legend(loc="outside lower center", ncols=2)
        return embed(figure)


def demo() -> str:
    def totals(run: str) -> np.ndarray:
        rows = []

        def note(dcs) -> None:
            rows.append((dcs.plant.time / 3600, dcs.plant.total_cost))

        simulate(CONFIG / "tep" / run, seed=0, observe=note)
        return np.interp(hours, *np.transpose(rows))

    hours = np.linspace(0, 150, 76)
    fixed, agent = totals("run-baseline.toml"), totals("run-soc.toml")
    with chart(height=2.9) as figure:
        left, right = figure.subplots(1, 2, width_ratios=(3, 2))
        for total, colour, label in ((fixed, ORANGE, "fixed setpoints"), (agent, BLUE, "agent")):
            left.plot(hours[1:] - 1, np.diff(total) / np.diff(hours), color=colour, label=label)
        left.set(
            title="Operating cost, as feed and production change", ylabel="$/h", xlabel="hours"
        )
        left.legend()
        right.plot(hours, fixed - agent, color=BLUE)
        right.set(title="Saved so far", ylabel="$", xlabel="hours")
        return embed(figure)


def sizes() -> str:
    return loss_by_size(design(load_study(CONFIG / "tep/study.toml")))


def regions() -> str:
    study = load_study(CONFIG / "recycle/study-map.toml")
    return map_picture(map_regions(study, [Axis("F0", (0.3, 7)), Axis("pV")], points=60))


def mode_changes() -> dict[tuple[str, str], list[str]]:
    """What moves the agent between modes, found by playing events through `next_mode`."""
    doubt = Notice("doubt", "a doubt")
    events = {
        "Enable on": {"enabled": True},
        "Enable off": {"enabled": False},
        "a doubt": {"trouble": doubt, "may_move": True},
        "doubt ends": {"trouble": NO_NOTICE},
        "doubt lasts": {"time": 2.0},
        "arrived": {"away": False},
    }

    def name(state: ModeState) -> str:
        return "retreat" if state.retreat else str(state.mode)

    changes = defaultdict(list)
    start = Conditions(0.0, False, "", False, NO_NOTICE, "", "")
    for away, story in itertools.product((True, False), itertools.product(events, repeat=5)):
        now = start._replace(away=away)
        state = next_mode(disconnected(ModeState(), ""), now, 1.0, 9.0)
        for event in ("Enable on", *story):
            now = now._replace(**events[event])
            last, state = state, next_mode(state, now, 1.0, 9.0)
            if name(last) != name(state) and event not in changes[name(last), name(state)]:
                changes[name(last), name(state)].append(event)
            if next_mode(state, now, 1.0, 9.0).mode != state.mode:
                break  # it would change again by itself, whatever the next event
    return changes


def modes() -> str:
    places = {
        "tracking": ((0.12, 0.55), "tracking\nready, moves nothing"),
        "active": ((0.5, 0.9), "active\noptimises"),
        "holding": ((0.88, 0.55), "holding\nonly guards and\nconstraints act"),
        "retreat": ((0.72, 0.1), "holding: a retreat\nto the safe setpoints"),
        "shed": ((0.28, 0.1), "shed\nthe DCS has the loops"),
    }
    with chart(height=5.5) as figure:
        axes = _sheet(figure)
        boxes = {mode: _box(axes, *place, BLUE) for mode, place in places.items()}
        changes = mode_changes()
        for (last, new), events in changes.items():
            if last == "shed":  # it takes an Enable that has been off
                events = ["Enable off,\nthen on"]
            bend = 0.13 if (new, last) in changes else 0.0
            _arrow(axes, boxes[last], boxes[new], ",\n".join(events), bend)
        return embed(figure)


PICTURES = {draw.__name__: draw for draw in (placement, holding, demo, sizes, regions, modes)}

if __name__ == "__main__":
    for picture in sys.argv[1:] or PICTURES:
        svg = base64.b64decode(PICTURES[picture]().partition(",")[2])
        (DOCS / f"images/{picture}.svg").write_bytes(svg)
