"""The page of a stress test."""

from pathlib import Path

import numpy as np

from selfopt.files.text import write_atomically
from selfopt.reports.page import chart, embed, render
from selfopt.reports.trace import AGENT_COLOUR, HOUR, MODE_COLOURS, OTHER_COLOUR
from selfopt.simulation.stress.campaign import Outcome, Verdict
from selfopt.simulation.stress.cases import as_toml

HARM_COLOUR = MODE_COLOURS["shed"]
CASES_DRAWN, CASES_EXPLAINED = 30, 5


def write_report(verdict: Verdict, path: Path) -> None:
    harmed = verdict.harmed
    harmless = [one for one in verdict.outcomes if not verdict.harm(one)]
    ranked = harmed + sorted(harmless, key=lambda one: -one.excess_cost)
    explained = [
        (one, _course(verdict, one), [as_toml(entry) for entry in one.case.schedule])
        for one in harmed[:CASES_EXPLAINED]
    ]
    page = render(
        "stress.html",
        verdict=verdict,
        harmed=harmed,
        ranked=ranked,
        drawn=min(len(ranked), CASES_DRAWN),
        overview=_overview(verdict, ranked[:CASES_DRAWN]),
        explained=explained,
    )
    write_atomically(path, page)


def _overview(verdict: Verdict, outcomes: list[Outcome]) -> str:
    with chart(height=0.9 + 0.22 * len(outcomes)) as figure:
        panel = figure.subplots()
        for row, one in enumerate(outcomes):
            colour = HARM_COLOUR if verdict.harm(one) else AGENT_COLOUR
            panel.barh(row, one.excess_cost, height=0.6, color=colour, alpha=0.45)
            for tripped, marker in ((False, "."), (True, "x")):
                excesses = [pair.excess_cost for pair in one.pairs if pair.added_trip == tripped]
                panel.plot(excesses, [row] * len(excesses), marker, color=colour)
        panel.axvline(0.0, color=OTHER_COLOUR, linewidth=0.8)
        panel.axvline(verdict.max_excess, color=HARM_COLOUR, linewidth=0.8, linestyle="--")
        panel.set_yticks(range(len(outcomes)), [_short(one.case.name) for one in outcomes])
        panel.set_ylim(len(outcomes) - 0.4, -0.6)
        panel.set_xlabel(f"cost above fixed setpoints, {verdict.cost_unit}")
        return embed(figure)


def _course(verdict: Verdict, outcome: Outcome) -> str:
    with chart(height=2.2) as figure:
        panel = figure.subplots()
        for pair in outcome.pairs:
            excess = pair.excess_so_far
            hours = np.array(pair.agent.times[: len(excess)]) / HOUR
            style, colour = ("x-", HARM_COLOUR) if pair.added_trip else ("-", AGENT_COLOUR)
            panel.plot(hours, excess, style, color=colour, linewidth=1.0, markevery=[-1])
        panel.axhline(0.0, color=OTHER_COLOUR, linewidth=0.8)
        panel.set_xlabel("hours")
        panel.set_ylabel(f"excess so far, {verdict.cost_unit.rpartition('/')[0]}")
        return embed(figure)


def _short(name: str) -> str:
    return name if len(name) <= 40 else name[:39] + "…"
