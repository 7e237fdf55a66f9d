"""ISOPE: the time of an update, the size of its memory, and where the fully keyed examples settle.

The peer is what a conventional real-time optimiser does in one update: SLSQP on the Tennessee
Eastman model, from the base case. Times are processor time.

    python -m benchmarks.bench_isope [SEEDS [FIRST_SEED]]    # 0 seeds leaves the tables out
"""

import pickle
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np
from scipy.optimize import minimize

from benchmarks.measuring import verdict
from selfopt.control.law import Situation
from selfopt.control.laws.isope.law import Isope
from selfopt.host.jobs import answer
from selfopt.host.setup import load_setup
from selfopt.simulation.closed_loop import simulate
from selfopt_sim.plants import create_plant, tep, williams_otto

CONFIG = Path(__file__).parents[1] / "config"
TARGET_MILLISECONDS, TARGET_GROWTH = 50, 1.05
# The settings of the examples were chosen on seeds below 100.
SEEDS, FIRST_SEED = 10, 1000


def timed(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return 1e3 * (time.process_time() - began)


def conventional_update() -> None:
    start = create_plant("tep", "ricker", "base", 0, {})
    loops = [loop for loop in start.loops if loop.remote]
    low, high = np.array([(loop.low, loop.high) for loop in loops]).T
    names = [loop.name for loop in loops]

    def cost(x: np.ndarray) -> float:
        return tep.steady_state(dict(zip(names, low + (high - low) * x, strict=True)))["Cost"] / 200

    x = (np.array([start.get(name) for name in names]) - low) / (high - low)
    minimize(cost, x, method="SLSQP", bounds=[(0, 1)] * len(x))


def drive(agent: str, layer: str, windows: int) -> tuple[list[float], list[int]]:
    """Milliseconds of each full update, and the bytes held after each window."""
    setup = load_setup(CONFIG / "tep" / agent)
    law, period, tags = setup.controller.law, setup.file.cycle.period, setup.file.setpoints
    assert isinstance(law, Isope)
    plant = create_plant("tep", layer, "base", FIRST_SEED, {})
    limits = {name: tag.limits for name, tag in tags.items()}
    max_move = {name: tag.max_rate * period for name, tag in tags.items()}
    memory, solved, times, sizes = law.start(()), None, [], []
    for _ in range(windows):
        for _ in range(round(law.recall_seconds / period)):
            setpoints = {name: plant.get(name) for name in tags}
            now = Situation(
                *(plant.time, period, plant.values(), setpoints, limits, limits, max_move),
                acting=True,
                continuous=True,
                solved=solved,
            )
            memory, proposal = law.propose(memory, now)
            began = time.process_time()
            solved = answer(proposal.job) if proposal.job else None
            if solved and solved["search"]["informed"]:
                times.append(1e3 * (time.process_time() - began))
            for name, target in proposal.targets.items():
                plant.set(name, target)
            plant.advance(period)
        sizes.append(len(pickle.dumps(memory)))
    return times, sizes


def speed_and_memory() -> None:
    peer = median(timed(conventional_update) for _ in range(5))
    print(f"peer, SLSQP on the model: {peer:.1f} ms")
    for title, agent, layer, windows in (
        ("no model, 5 setpoints", "agent-isope.toml", "luyben", 3),
        ("wrong model, 7 setpoints", "agent-isope-ricker.toml", "ricker", 2),
    ):
        times, sizes = drive(agent, layer, windows)
        typical, slow, growth = median(times), np.percentile(times, 95), sizes[-1] / sizes[0]
        print(
            f"{title}: update {typical:.1f} ms ({typical / peer:.2f} × peer), 95th percentile "
            f"{slow:.1f} ms; target {TARGET_MILLISECONDS} ms: {verdict(slow < TARGET_MILLISECONDS)}"
        )
        print(
            f"  memory {sizes[0] / 1e3:.0f} kB after one window and {sizes[-1] / 1e3:.0f} kB after "
            f"{windows}; target {TARGET_GROWTH} ×: {verdict(growth < TARGET_GROWTH)}",
            flush=True,
        )


def settle(run: str, seeds: range, target: float) -> None:
    results = [simulate(CONFIG / run, seed) for seed in seeds]
    costs = [np.inf if result.settled_cost is None else result.settled_cost for result in results]
    good = sum(cost <= target for cost in costs)
    trips = sum(result.tripped for result in results)
    passed = sum(bool(result.limits_passed) for result in results)
    safe = not (trips or passed)
    print(f"{run}: " + " ".join(f"{cost:.2f}" for cost in costs))
    print(
        f"  {good} of {len(costs)} at {target:.5g} or less, {trips} tripped, {passed} passed a "
        f"limit at some time: {verdict(safe and good == len(costs))}",
        flush=True,
    )


def main(seeds: int = SEEDS, first: int = FIRST_SEED) -> None:
    speed_and_memory()
    if not seeds:
        return
    chosen = range(first, first + seeds)
    print(f"settled cost on seeds {chosen[0]} to {chosen[-1]}")
    settle("tep/run-isope-ricker.toml", chosen, 115.5)
    FB, TR = williams_otto.optimum("a")
    best = williams_otto.steady_state({"FeedB": FB, "ReactorTemperature": TR})["CostA"]
    for model in ("m1", "m2"):
        settle(f"williams-otto/run-a-{model}.toml", chosen, 0.99 * best)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
