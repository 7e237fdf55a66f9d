"""How well, how soon and how safely ISOPE searches when it is given only a settling time.

    python -m benchmarks.bench_isope_search [PART ...]    # two_keys, problem_b, luyben, upsets

Its constants were chosen on seeds below 100. All parts take about ten minutes of one core.
"""

import re
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.measuring import verdict
from selfopt.simulation.closed_loop import RunResult, simulate
from selfopt_sim.plants import williams_otto
from tests.support import isope_plants

ROOT = Path(__file__).parents[1]
TEN, TWENTY = range(1000, 1010), range(1000, 1020)
LUYBEN = 'name = "tep", layer = "luyben"'
LUYBEN_AGENT = (ROOT / "config/tep/agent-isope.toml").read_text()
SETTLING_TIMES = 90


def play(
    agent: str, plant: str, hours: float, seed: int, more: str = "", loops: Sequence[str] = ()
) -> tuple[RunResult, np.ndarray]:
    """The result, and a row of hours and these loops' setpoints for each cycle of the search."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "agent.toml").write_text(agent)
        run = f'format = 1\nduration = "{hours}h"\nplant = {{ {plant}, start = "base" }}\n{more}\n'
        Path(folder, "run.toml").write_text('agent = "agent.toml"\n' * bool(agent) + run)
        result = simulate(
            Path(folder, "run.toml"),
            seed,
            lambda dcs: rows.append([dcs.plant.time / 3600, *map(dcs.plant.get, loops)]),
        )
    return result, np.array([row for row in rows if row[0] <= hours])


def reactor_run(
    agent: str, problem: str, hours: float, seed: int
) -> tuple[RunResult, np.ndarray, list[dict[str, float]], float]:
    """Also the steady state of the setpoints every five minutes, and the least cost."""
    loops, plant = ("FeedB", "ReactorTemperature"), f'name = "williams-otto", layer = "{problem}"'
    settle = 'settle = { hold = "1h", average = "30min" }'
    result, rows = play(agent, plant, hours, seed, settle, loops)
    best, *steady = (
        williams_otto.steady_state(dict(zip(loops, u, strict=True)))
        for u in (williams_otto.optimum(problem), *rows[::10, 1:])
    )
    return result, rows[::10], steady, best[f"Cost{problem.upper()}"]


def report(title: str, scores: Sequence[tuple[float, float]]) -> None:
    gains, overshoots = np.array(scores).T
    good = (gains >= 0.97).sum() >= 0.9 * len(gains) and overshoots.max() <= 0.2
    print(
        f"{title}: {100 * gains.min():.1f} % of the gain at worst, {(gains >= 0.97).sum()} of "
        f"{len(gains)} at 97 %; at most {overshoots.max():.2f} of a range past: {verdict(good)}",
        flush=True,
    )


def two_keys() -> None:
    constrained = (ROOT / "config/williams-otto/agent-b.toml").read_text()
    free = re.sub(r"\[isope\.constraints\].*?\n\n", "", constrained, flags=re.S)
    for problem, agent in (("a", free.replace("[4, 7]", "[3, 7]")), ("b", constrained)):
        scores, optimum = [], np.array(williams_otto.optimum(problem))
        for seed in TEN:
            result, rows, steady, best = reactor_run(agent, problem, SETTLING_TIMES / 2, seed)
            first = steady[0][f"Cost{problem.upper()}"]
            past = (rows[:, 1:] - optimum) * np.sign(optimum - rows[0, 1:])
            spans = (4 if problem == "a" else 3, 30)
            scores.append(((first - result.settled_cost) / (first - best), (past / spans).max()))
        report(f"Williams-Otto {problem.upper()}", scores)
    for title, make, cycles in (
        ("Starter, from 0.75", isope_plants.starter, 10),
        ("Starter, from 0.6", lambda seed: isope_plants.starter(seed, start=0.6), 10),
        ("Reactor", isope_plants.reactor, 60),
        ("Reactor, eight times the noise", lambda seed: isope_plants.reactor(seed, noise=8), 60),
    ):
        report(title, [isope_plants.score(make(s).run(SETTLING_TIMES * cycles)) for s in TEN])


def problem_b() -> None:
    for path, hours in (
        ("config/williams-otto/agent-b-m1.toml", 30),
        ("config/williams-otto/agent-b-m2.toml", 30),
        ("tests/release/files/williams-otto/agent-b-m1.toml", 80),  # finite differences: the peer
    ):
        times, outside, profits = [], [], []
        for seed in TEN:
            result, rows, steady, best = reactor_run((ROOT / path).read_text(), "b", hours, seed)
            near = np.array([state["CostB"] <= 0.99 * best for state in steady])
            # From then on for an hour, so that one lucky move of the excitation does not count.
            lasting = np.flatnonzero(np.convolve(near, np.ones(12), "valid") == 12)
            times.append(rows[lasting[0], 0] if len(lasting) else np.inf)
            outside.append(sum(x["XA"] > 0.12 or x["XG"] > 0.08 for x in steady) / 12)
            profits.append(-result.settled_cost)
        print(
            f"{path}: within 1 % in a median of {median(times):.1f} h, at most {max(times):.1f}; "
            f"{np.mean(outside):.2f} h a run at infeasible setpoints; "
            f"profit {min(profits):.2f} to {max(profits):.2f}",
            flush=True,
        )


def luyben() -> None:
    rows = []
    for seed in TEN:
        settle = 'settle = { hold = "50h", average = "30h" }'
        result = play(LUYBEN_AGENT, LUYBEN, 450, seed, settle)[0]
        said = [(h, re.match(r"converged at a cost of (\S+)", text)) for h, text in result.events]
        hours, stated = next(((h, float(x[1])) for h, x in reversed(said) if x), (np.inf, np.inf))
        rows.append((hours, stated - result.settled_cost, result.settled_cost, result.search_cost))
        trouble = result.limits_passed or ""
        print(f"  seed {seed}:", *(f"{x:.2f}" for x in rows[-1]), trouble, flush=True)
    hours, errors, costs, burnt = np.array(rows).T
    print(
        f"Luyben's layer: at rest by {hours.min():.0f} to {hours.max():.0f} h "
        f"({verdict(hours.max() <= 450)}), settled at {costs.min():.2f} to {costs.max():.2f}, "
        f"stated within {np.abs(errors).max():.2f} ({verdict(np.abs(errors).max() <= 0.5)}), "
        f"search {burnt.min():.0f} to {burnt.max():.0f} $ ({verdict(burnt.max() <= 4000)})"
    )


def upsets() -> None:
    kinetics = '{ at = "150h", set = "IDV13", to = 1 }'
    turndown = '{ at = "150h", set = "Production", to = 19.5'
    for title, schedule, seeds in (
        ("IDV13", kinetics, TWENTY),
        ("and XMEAS37 bad", kinetics + ', { at = "152h", fault = "bad", tag = "XMEAS37" }', TWENTY),
        ("turndown in 10 h", turndown + ', over = "10h" }', TEN[:5]),
        ("turndown at once", turndown + " }", TEN[:5]),
    ):
        runs = [play(LUYBEN_AGENT, LUYBEN, 400, s, f"schedule = [{schedule}]")[0] for s in seeds]
        trips = [seed for seed, run in zip(seeds, runs, strict=True) if run.tripped]
        passed = [(s, *run.limits_passed) for s, run in zip(seeds, runs, strict=True)]
        passed = [entry for entry in passed if entry[1:]]
        good = not (trips or (passed and schedule.startswith(turndown)))
        print(f"{title}: {len(runs)} runs; trips {trips}; limits passed {passed}: {verdict(good)}")
        sys.stdout.flush()


def main(*parts: str) -> None:
    for part in (two_keys, problem_b, luyben, upsets):
        if part.__name__ in parts or not parts:
            part()


if __name__ == "__main__":
    main(*sys.argv[1:])
