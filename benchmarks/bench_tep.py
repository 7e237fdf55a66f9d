"""Tennessee Eastman in closed loop with noise, beside tep-studio at the same 0.0005 h step."""

import sys
import time
from collections.abc import Callable
from functools import partial

from benchmarks.measuring import peak_megabytes, verdict
from selfopt_sim.plants.tep import create, steady_state

TARGET = 150
HOURS = 150
PEER_HOURS = 2
ROUNDS = 3


def seconds(work: Callable[[], object]) -> float:
    """The least processor time of a few rounds, which other programs disturb least."""
    times = []
    for _ in range(ROUNDS):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def run_ours(hours: int) -> None:
    """As an agent drives it: every 0.1 h, all tags are read and three setpoints are written."""
    plant = create("ricker", "base", 0, {})
    setpoints = {name: plant.get(name) for name in ("ReactorTemperature", "FeedA", "FeedC")}
    for _ in range(10 * hours):
        plant.advance(360)
        plant.values()
        for name, value in setpoints.items():
            plant.set(name, value)
    if plant.tripped:
        sys.exit("our plant tripped")


def run_peer(integrator: str) -> None:
    from tep_studio import ClosedLoopSimulation, TennesseeEastmanProcess

    process = TennesseeEastmanProcess(solver_method=integrator, fixed_step=0.0005)
    loop = ClosedLoopSimulation(simulator=process, control_interval=0.0005, horizon=PEER_HOURS)
    if not loop.run(seed=1, record_every=200).stabilized:
        sys.exit("tep-studio's plant tripped")


def solve_steady_states() -> None:
    for n in range(1000):
        steady_state({"ReactorTemperature": 123, "FeedA": 32, "FeedC": 18.7, "IDV2": n / 1000})


def main() -> None:
    run_ours(1)  # loads the kernels
    usual = seconds(partial(run_ours, HOURS))
    print(f"{HOURS:5} h: {usual:5.2f} s, peak memory {peak_megabytes():.1f} MB")
    longer = seconds(partial(run_ours, 10 * HOURS))
    print(f"{10 * HOURS:5} h: {longer:5.2f} s, peak memory {peak_megabytes():.1f} MB")
    print(f"steady state: {seconds(solve_steady_states):.2f} ms each")

    ours = HOURS / usual
    print(f"selfopt: {ours:.0f} plant hours a second")
    for integrator, remark in (("RK4", "its default"), ("Euler", "as ours")):
        peer = PEER_HOURS / seconds(partial(run_peer, integrator))
        print(
            f"tep-studio, {integrator} ({remark}): {peer:.1f} plant hours a second; "
            f"ratio {ours / peer:.0f}, target {TARGET}: {verdict(ours / peer >= TARGET)}"
        )


if __name__ == "__main__":
    main()
