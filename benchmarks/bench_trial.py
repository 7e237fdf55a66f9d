"""Does a trial's 90 % interval hold the true saving? python -m benchmarks.bench_trial [CASE] [A-B]

The true saving is the mean cost with fixed setpoints, less that with the optimiser always on, over
the same hours and on the same seed.
"""

import json
import statistics
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from selfopt import load_study, write_design
from selfopt.benefit.summary import measure_benefit
from selfopt.demo.cases import copy_case
from selfopt.host.setup import load_setup
from selfopt.simulation.closed_loop import mean_rate, play
from selfopt.simulation.journals import new_journal
from selfopt.simulation.seeds import parse_seeds
from selfopt_sim.runfile import load_run

SEEDS = "500-519"


class Case(NamedTuple):
    example: str
    plant: str
    schedule: str
    trial: dict[str, object]
    # A tag that the example's agent file lacks, to be read as the load.
    load: str
    period: str = "6min"
    # Whether the design keeps its supervision, which would stop a faulty agent.
    supervised: bool = True


_BUSY = """
    { at = "0h", set = "Production", to = 26, over = "10h" },
    { at = "0h", fault = "wander", tag = "Production", size = 0.5, every = "24h" },
"""
_TEP_PLANT = '{ name = "tep" }'
_TEP = {"pairs": 5}
CASES = {
    "tep": Case("tep", _TEP_PLANT, _BUSY, _TEP, "XMEAS17"),
    "tep-loss": Case(
        "tep",
        _TEP_PLANT,
        """{ at = "0h", fault = "wander", tag = "Production", size = 0.5, every = "24h" },
        { at = "0h", fault = "bias", tag = "XMEAS31", size = 5 }""",
        _TEP | {"settling_time": "40h"},
        "XMEAS17",
        supervised=False,
    ),
    "starter": Case(
        "starter",
        '{ name = "study.toml", options.lag = 3600 }',
        """{ at = "0h", set = "Clean1", to = 0.6 },
        { at = "0h", fault = "wander", tag = "Feed", size = 1, every = "24h" }""",
        {"pairs": 6},
        "Feed",
        period="20min",
    ),
}


def prepare(case: Case, folder: Path) -> None:
    copy_case(case.example, folder)
    design = folder / "design.json"
    if not design.exists():
        write_design(load_study(folder / "study.toml"), folder)
    if not case.supervised:
        design.write_text(json.dumps(json.loads(design.read_text()) | {"supervision": None}))
    (folder / "run.toml").write_text(
        f'format = 1\nduration = "1h"\nplant = {case.plant}\nschedule = [{case.schedule}]'
    )


def one_seed(case: Case, folder: Path, seed: int) -> tuple[float, dict]:
    """The true saving, and what `selfopt benefit` says."""
    plan, agent = load_run(folder / "run.toml"), folder / "agent.toml"
    tables = {"control": {"mode": "active"}, "measurements": {"Load": {"node": f"s={case.load}"}}}
    tables["cycle"] = {"period": case.period}
    always_on, plant = load_setup(agent, tables), plan.build(seed).plant
    baseline = {name: plant.get(name) for name in always_on.controller.law.inputs}
    trial = case.trial | {"seed": seed, "baseline": baseline, "loads": ["Load"]}
    setup = load_setup(agent, tables | {"trial": trial})
    plan = plan.model_copy(update={"duration": setup.controller.trial.seconds})
    path = folder / f"{seed}.db"
    with new_journal(path) as journal:
        play(plan, setup, seed, journal=journal)
    found = measure_benefit(path).as_dict()
    path.unlink()
    saved = play(plan, None, seed).total_cost - play(plan, always_on, seed).total_cost
    return mean_rate(saved, plan.duration, plant.cost_unit), found


def main(names: list[str], seeds: range) -> None:
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            prepare(CASES[name], Path(folder))
            rows = []
            for seed in seeds:
                true, found = one_seed(CASES[name], Path(folder), seed)
                low, high = found["saving_low"], found["saving_high"]
                held = low is not None and low <= true <= high
                rows.append((held, found["verdict"], true, low, high))
                interval = "none" if low is None else f"{low:.3f} to {high:.3f}"
                notices = " ".join(notice["code"] for notice in found["notices"])
                print(f"{name} {seed}: true {true:.3f}, interval {interval} {notices}", flush=True)
        held, verdicts, true, lows, highs = zip(*rows, strict=True)
        widths = [(b - a) / 2 for a, b in zip(lows, highs, strict=True) if a is not None]
        counts = {verdict: verdicts.count(verdict) for verdict in dict.fromkeys(verdicts)}
        print(
            f"{name}: held in {sum(held)} of {len(seeds)}; "
            f"true saving {statistics.fmean(true):.3g}; "
            f"half-width {statistics.median(widths or [0]):.2g}; verdicts {counts}"
        )


if __name__ == "__main__":
    main(sys.argv[1:2] or list(CASES), parse_seeds(sys.argv[2] if sys.argv[2:] else SEEDS))
