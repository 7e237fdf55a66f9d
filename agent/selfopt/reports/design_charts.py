"""The design report's charts, each as the address of an image."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from selfopt.design.result import DesignResult
from selfopt.design.tuning.gains import Tuning
from selfopt.files.quantities import SECONDS_PER
from selfopt.reports.page import chart, embed

_DESIGN, _TODAY = "#1f6fb2", "#c8551b"
_MOST_LOOPS_DRAWN = 6


def _loss_axis(axes: Axes, label: str, unit: str) -> None:
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    if high < 300 * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set_ylabel(f"{label}, {unit}" if unit else label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def loss_by_size(result: DesignResult) -> str | None:
    if len(result.curve) < 2:
        return None
    chosen = result.ranking[0].choice
    with chart() as figure:
        axes = figure.subplots()
        losses = [choice.loss for choice in result.curve.values()]
        axes.plot(list(result.curve), losses, "o-", color=_DESIGN, ms=4, label="best of each size")
        if open_sizes := [size for size, choice in result.curve.items() if not choice.proven]:
            losses = [result.curve[size].loss for size in open_sizes]
            label = "best found in the time allowed"
            axes.plot(open_sizes, losses, "o", color=_DESIGN, mfc="white", ms=5, label=label)
        size = len(chosen.policy.names)
        axes.plot(size, chosen.loss, "*", color=_TODAY, ms=13, label="this design")
        axes.set_xlabel("number of measurements")
        _loss_axis(axes, f"predicted {result.model.criterion} loss", result.study.cost_unit)
        axes.legend()
        return embed(figure)


def loss_by_scenario(result: DesignResult) -> str:
    today, ours = result.today.biased.losses, result.scored.biased.losses
    order = np.argsort(-today)
    floor = 1e-6 * np.nanmax([today, ours]) or 1e-12  # a log axis has no zero
    with chart() as figure:
        axes = figure.subplots()
        places = np.arange(1, len(order) + 1)
        for losses, colour, label in ((today, _TODAY, "today"), (ours, _DESIGN, "this design")):
            shown = np.maximum(losses[order], floor)
            axes.plot(places, shown, "o", color=colour, ms=3.5, label=label)
        axes.set_xlabel("unseen scenarios, in order of today's loss")
        _loss_axis(axes, "loss with biased sensors", result.study.cost_unit)
        axes.legend()
        return embed(figure)


def tuning(result: DesignResult) -> str | None:
    return step_responses(result.tuning, result.design.tuned_inputs)


def step_responses(tuned: Tuning, inputs: list[str]) -> str | None:
    responses, check = tuned.responses, tuned.check
    if responses is None or check is None:
        return None
    unit = next(
        (u for u in ("h", "min") if check.period * len(responses) > 3 * SECONDS_PER[u]), "s"
    )
    seconds = check.period * np.arange(max(len(responses), len(check.c)) + 1)
    times, count = seconds / SECONDS_PER[unit], len(responses) + 1
    shown = min(3 * (check.settling_seconds or np.inf) / check.period, len(check.c))
    with chart() as figure:
        left, right = figure.subplots(1, 2)
        lines = []
        for loop, fit in enumerate(tuned.fits[:_MOST_LOOPS_DRAWN]):
            colour = f"C{loop}"
            left.plot(times[:count], np.append(0, responses[:, loop, loop]), color=colour)
            left.plot(times[:count], fit.step_response(seconds[:count]), "--", color=colour, lw=1)
            c = np.append(0, check.c[: int(shown), loop])
            lines += right.plot(times[: len(c)], c, color=colour)
        left.set(title="c after a unit step in its input (dashed: the fit)", xlabel=unit)
        right.set(title="c after a step in its setpoint, loops closed", xlabel=unit)
        right.legend(lines, [f" {name}" for name in inputs[: len(lines)]])
        return embed(figure)
