"""Prices, a quadratic c and uncertain parameters: each shipped study, scored apart from the design.

The optima come from SciPy, and the agent's rest from plain integral action on design.json's c, in
scenarios drawn here. Then two days of price steps are played on the dynamic plants, with noise.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from benchmarks.measuring import verdict
from selfopt import simulate
from selfopt.core.kernel import within_limits
from selfopt.design import load_study
from selfopt.reports.agent_file import agent_file_text
from selfopt.reports.design import write_design
from selfopt_sim.plants import tep, williams_otto

CONFIG = Path(__file__).resolve().parents[1] / "config"
SEED, SCENARIOS, RUN_SEEDS = 2025, 300, (101, 102, 103)
MODELS = {"tep": tep.steady_state, "williams-otto": williams_otto.steady_state}
# The study, its target, and what the true plant has where the study has a range.
CASES = (
    ("tep/study-prices", 0.04, {}),
    ("williams-otto/study-prices", 0.025, {}),
    ("williams-otto/study-wide", 0.015, {}),
    ("tep/study-kinetics", 0.12, {"Kinetics": 1.0}),
    ("tep/study-base-analysers", 0.07, {}),
)
# Hours of a run, and of each set of prices in it.
RUNS = {"tep": (192, 48), "williams-otto": (24, 4)}


def scenario_loss(study, design, model, d, draws):
    names = list(study.inputs)
    low, high = np.array([entry.limits for entry in study.inputs.values()]).T

    def outputs(u):
        given = d | dict(zip(names, u, strict=True))
        return given | model(given)

    u = np.array([design.origin.nominal[name] for name in names])
    best = minimize(
        lambda x: outputs(low + x * (high - low))[study.cost],
        (u - low) / (high - low),
        method="SLSQP",
        bounds=[(0, 1)] * len(u),
        options={"ftol": 1e-9, "eps": 1e-6},
    )
    nominal = design.origin.nominal
    bias = draws * [study.measurements[x].error_at(nominal[x]) for x in design.measurements]
    formula, Juu = design.formula, np.array(design.Juu)
    for _ in range(300):
        y = outputs(u)
        c = formula(np.array([y[name] for name in design.measurements]) + bias, formula.pick(d))
        step = np.clip(u - 0.5 * within_limits(Juu, c, c, u, low, high)[0], low, high) - u
        if np.abs(step / (high - low)).max() < 1e-5:
            return y[study.cost] - best.fun
        u = u + step
    raise RuntimeError(f"no rest at {d}")


def losses(study, design, model, truth):
    chance = np.random.default_rng(SEED)
    for _ in range(SCENARIOS):
        d = {name: chance.uniform(*entry.range) for name, entry in study.disturbances.items()}
        draws = chance.standard_normal(len(design.measurements))
        yield scenario_loss(study, design, model, d | truth, draws)


def play_prices(plant, study, design, folder):
    """The agent that `design --agent` writes, beside the same with its prices fixed."""
    text = agent_file_text(study, design, folder / "design.json", folder / "agent.toml")
    text = text.replace('"advisory" ', '"active" ')
    for name, tag in (("FeedB", "FB"), ("ReactorTemperature", "TR")):
        text = text.replace(f'"s={name}" }}', f'"s={tag}" }}')
    fixed = text
    for price in design.prices:
        fixed = fixed.replace(f'node = "s={price.name}"', f"value = {price.nominal}")
    hours, every = RUNS[plant]
    for seed in RUN_SEEDS:
        chance, runs = np.random.default_rng(seed), []
        schedule = ", ".join(
            f'{{ at = "{at}h", set = "{price.name}", to = {chance.uniform(*price.range)} }}'
            for at in range(0, hours, every)
            for price in design.prices
        )
        # The reactor's own limits are narrower than the study's.
        wider = (
            '{ at = "0h", set = "FeedB.Low", to = 1 }, { at = "0h", set = "FeedB.High", to = 10 }, '
        )
        (folder / "run.toml").write_text(
            f'format = 1\nagent = "agent.toml"\nduration = "{hours}h"\n'
            f'plant = {{ name = "{plant}", start = "optimum", seed = {seed} }}\n'
            f"schedule = [{wider * (plant != 'tep')}{schedule}]\n"
        )
        for agent in (text, fixed):
            (folder / "agent.toml").write_text(agent, encoding="utf-8")
            runs.append(simulate(folder / "run.toml"))
        gain = (runs[1].total_cost - runs[0].total_cost) / hours / (1 if plant == "tep" else 3600)
        alarms = [alarm.code for alarm in runs[0].alarms]
        print(
            f"  seed {seed}, new prices every {every} h: following them saves {gain:.2f} "
            f"{study.cost_unit}; alarms: {', '.join(alarms) or 'none'}"
        )


def main():
    for name, target, truth in CASES:
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        plant, study = name.partition("/")[0], load_study(CONFIG / f"{name}.toml")
        with tempfile.TemporaryDirectory() as folder:
            result = write_design(study, folder)
            found = np.array(list(losses(study, result.design, MODELS[plant], truth)))
            print(
                f"{name}: {found.mean():.4f} ± {found.std() / len(found) ** 0.5:.4f} "
                f"{study.cost_unit} (target at most {target}: {verdict(found.mean() <= target)}); "
                f"the design's own figure is {result.scored.biased.mean:.4f}, from "
                f"{result.model_calls} model calls",
                flush=True,
            )
            for trial in result.refined.trials if result.refined else ():
                print(f"  ranking scenarios, {trial.form}: {trial.loss:.4f}, gains {trial.gains}")
            if study.prices:
                play_prices(plant, study, result.design, Path(folder))


if __name__ == "__main__":
    main()
