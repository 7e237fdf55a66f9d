"""Whole commands, by the wall clock: the help, a small design, the demo and many seeds."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.measuring import verdict
from selfopt.simulation.seeds import simulate_seeds
from tests.support.commands import CONFIG

HELP_SECONDS, WARM_SECONDS, COLD_SECONDS, SPEED_UP = 0.4, 30, 120, 1.7
COLD_BESIDE_WARM = 1.4
SEEDS = range(60)
LIBRARIES = "import typer, pydantic.main, jinja2, scipy.stats, matplotlib.figure"


def seconds(*arguments: str, folder: str = ".", **variables: str) -> float:
    environment = os.environ | variables
    # As in a user's shell: an installed package has its bytecode, and NumPy has all its threads.
    for name in ("PYTHONDONTWRITEBYTECODE", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        environment.pop(name, None)
    began = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def time_help() -> None:
    rounds = [(seconds("-m", "selfopt", "--help"), seconds("-c", "import typer")) for _ in range(9)]
    ours, peer = map(median, zip(*rounds, strict=True))
    print(
        f"selfopt --help: {ours:.2f} s, {ours / peer:.1f} times Python importing Typer alone "
        f"(target under {HELP_SECONDS} s: {verdict(ours < HELP_SECONDS)})"
    )


def time_design() -> None:
    """For the ratio to another version, run this there too: the peer is the same in both."""
    with tempfile.TemporaryDirectory() as folder:
        seconds("-m", "selfopt", "init", folder, "--case", "starter")
        design = ("-m", "selfopt", "design", "study.toml", "--out", ".", "--no-cache")
        rounds = [(seconds(*design, folder=folder), seconds("-c", LIBRARIES)) for _ in range(7)]
    ours, peer = map(median, zip(*rounds, strict=True))
    print(
        f"selfopt design on the starter: {ours:.2f} s, {ours / peer:.1f} times Python only "
        "importing the libraries that it uses"
    )


def time_demo() -> None:
    with tempfile.TemporaryDirectory() as folder:
        caches = {name: str(Path(folder, name)) for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
        cold, warm = (seconds("-m", "selfopt", "demo", folder=folder, **caches) for _ in range(2))
    for state, took, target in (("cold", cold, COLD_SECONDS), ("warm", warm, WARM_SECONDS)):
        print(
            f"selfopt demo, {state} caches: {took:.1f} s "
            f"(target under {target} s: {verdict(took < target)})"
        )
    met = verdict(cold / warm <= COLD_BESIDE_WARM)
    print(f"  cold beside warm: {cold / warm:.2f} (target {COLD_BESIDE_WARM}: {met})", flush=True)


def time_seeds() -> None:
    took, costs = {1: float("inf"), 2: float("inf")}, {}
    simulate_seeds(CONFIG / "tep/run-soc.toml", SEEDS[:1])  # compiles the plant
    for workers in (1, 2, 1, 2):  # the better of two rounds, which other programs disturb less
        began = time.perf_counter()
        results = simulate_seeds(CONFIG / "tep/run-soc.toml", SEEDS, workers)
        took[workers] = min(took[workers], time.perf_counter() - began)
        costs[workers] = [result.total_cost for result in results.values()]
    ratio = took[1] / took[2]
    print(
        f"{len(SEEDS)} seeds of the demo's run, costing {min(costs[1]):.0f} to {max(costs[1]):.0f} "
        f"$: {took[1]:.1f} s on one core and {took[2]:.1f} s on two, {ratio:.2f} times as fast "
        f"(target {SPEED_UP}, same costs: {verdict(ratio >= SPEED_UP and costs[1] == costs[2])})"
    )


if __name__ == "__main__":
    time_help()
    time_design()
    time_demo()
    time_seeds()
