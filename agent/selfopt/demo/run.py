"""The demo: Tennessee Eastman over OPC UA, with and without the agent."""

import asyncio
import itertools
from collections.abc import Callable
from contextlib import AsyncExitStack, ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

from selfopt.demo.cases import copy_case
from selfopt.demo.compiling import compile_plant
from selfopt.demo.server import PATIENCE, Operator, Server, operator, simulator
from selfopt.errors import BadInput
from selfopt.host.link import Result
from selfopt.host.setup import Setup, load_setup
from selfopt.reports.trace import HOUR, Trace
from selfopt.runtime.agent import Agent
from selfopt.simulation.closed_loop import mean_rate
from selfopt.simulation.resting import at_rest
from selfopt_sim.runfile import RunFile, load_run

Progress = Callable[[str, float, float], None]
RUN_FILES = {"soc": "run-soc.toml", "isope": "run-isope.toml"}
# With nobody moving its setpoints, the plant needs looking at only for the chart.
BASELINE_STEP = "30min"
LIVE_SECONDS = 300.0
COMPILING = "Loading the compiled code (the first run compiles it)"


@dataclass
class Run:
    trace: Trace = field(default_factory=Trace)
    cost: float = 0.0  # $, over the run file's duration
    tripped: bool = False
    writes: int = 0
    settled_cost: float | None = None  # $/h


@dataclass(frozen=True)
class Demo:
    method: str
    seed: int
    folder: Path
    hours: float
    baseline: Run
    agent: Run


def run_demo(
    method: str,
    seed: int,
    out: Path,
    progress: Progress,
    show_page: Callable[[str], None] | None = None,
    search_compiled: Callable[[], object] = lambda: None,
) -> Demo:
    """With `show_page`, the plant runs slowly enough to watch, and it is given the page's URL.

    `search_compiled` comes from `compiling_search`.
    """
    folder = _fresh_folder(out)
    copy_case("tep", folder)
    run_file = folder / RUN_FILES[method]
    plan = load_run(run_file)
    assert plan.agent is not None
    progress(COMPILING, 0, 1)
    compile_plant()
    progress(COMPILING, 1, 1)
    with ExitStack() as running:

        def serve(*pace: str) -> Server:
            return running.enter_context(simulator(run_file, seed, *pace))

        # Plants in lockstep stand still until they are asked, so they can start during the design.
        untouched = serve("--lockstep", BASELINE_STEP)
        if not show_page:
            served = serve("--lockstep", f"{load_setup(plan.agent).file.cycle.period}s")
        if method == "soc":
            _design(folder, progress, search_compiled)
        progress("Starting the simulated DCS", 0, 1)
        baseline_endpoint = untouched.wait_for_endpoint()
        if show_page:
            served = serve("--speed", str(plan.duration / LIVE_SECONDS))
        endpoint = served.wait_for_endpoint()
        progress("Starting the simulated DCS", 1, 1)

        async def both() -> tuple[Run, Run]:
            return await asyncio.gather(
                _without_agent(baseline_endpoint, plan.duration, progress),
                _with_agent(endpoint, plan, progress, show_page),
            )

        baseline, agent = asyncio.run(both())
    return Demo(method, seed, folder, plan.duration / HOUR, baseline, agent)


def _fresh_folder(wanted: Path) -> Path:
    """`wanted` if it is new or empty. Otherwise a numbered neighbour: nothing is overwritten."""
    if wanted.exists() and not wanted.is_dir():
        raise BadInput(f"--out: {wanted} is a file. Name a folder.")
    wanted = wanted.resolve()
    numbered = (wanted.with_name(f"{wanted.name}-{n}") for n in itertools.count(2))
    return next(
        folder
        for folder in itertools.chain([wanted], numbered)
        if not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))
    )


def _design(folder: Path, progress: Progress, search_compiled: Callable[[], object]) -> None:
    from selfopt.design import load_study
    from selfopt.design.structure.selection import SEARCHING
    from selfopt.reports.design import write_design

    def report(stage: str, done: float, total: float) -> None:
        progress(stage, done, total)
        if stage == SEARCHING and not done:
            search_compiled()

    write_design(load_study(folder / "study.toml"), folder, progress=report)


async def _without_agent(endpoint: str, duration: float, progress: Progress) -> Run:
    run = Run()
    async with operator(endpoint) as desk:
        while True:
            seen = await desk.look()
            run.trace.add(seen["Time"], "tracking", cost={"Cost": seen["Cost"]})
            progress("Running with fixed setpoints", seen["Time"], duration)
            if seen["Time"] >= duration:
                return replace(run, cost=seen["TotalCost"], tripped=bool(seen["Tripped"]))
            await desk.write({"Agent.Heartbeat": seen["Agent.Heartbeat"] + 1})


async def _with_agent(
    endpoint: str, plan: RunFile, progress: Progress, show_page: Callable[[str], None] | None
) -> Run:
    def setup_with(journal: str) -> Setup:
        assert plan.agent is not None
        plant = {"endpoint": endpoint, "timeout": PATIENCE}
        return load_setup(plan.agent, {"plant": plant, "journal": {"path": journal}})

    run, setup = Run(), setup_with("journal.db")
    async with operator(endpoint) as desk, AsyncExitStack() as page:
        agent = Agent(setup, give_up_after=10.0)
        if show_page:
            from selfopt.runtime.monitoring import monitor

            show_page(await page.enter_async_context(monitor(agent.status, "127.0.0.1:0")))
        seen = await _drive(agent, desk, plan.duration, run, "Running with the agent", progress)
        await page.aclose()
        # A plant that runs freely is a little past the end by now.
        run.cost = seen["TotalCost"] - seen["Cost"] * (seen["Time"] - plan.duration) / HOUR
        run.writes = sum(n for (_, how), n in agent.status.writes.items() if how == Result.GOOD)
        if plan.settle:
            # In a journal of its own, which leaves the first one fit for an exact replay.
            resting = at_rest(setup_with("settling.db"), agent.state)
            end = plan.duration + plan.settle.hold
            held = await _drive(Agent(resting, 10.0), desk, end, run, "Settling", progress)
            end += plan.settle.average
            seen = await _drive(Agent(resting, 10.0), desk, end, run, "Averaging", progress)
            run.settled_cost = mean_rate(
                seen["TotalCost"] - held["TotalCost"], seen["Time"] - held["Time"], "$/h"
            )
    run.tripped = bool(seen["Tripped"])
    return run


async def _drive(
    agent: Agent, desk: Operator, end: float, run: Run, stage: str, progress: Progress
) -> dict[str, float]:
    """Enable the agent and let it run until plant time `end`. Returns the plant's figures then."""
    status, start = agent.status, (await desk.look())["Time"]

    def after_cycle(_seconds: float) -> None:
        decision = status.decision
        run.trace.add(
            status.cycle_time,
            decision.mode,
            cost={"Cost": status.cost},
            c=decision.proposal.errors,
            setpoint={name: loop.setpoint for name, loop in decision.loops.items()},
        )
        reached = status.cycle_time + status.setup.file.cycle.period  # by this cycle's beat
        progress(stage, min(reached, end) - start, end - start)
        if reached >= end:
            agent.stop()

    status.on_cycle.append(after_cycle)
    await desk.write({"Agent.Enable": True})
    await agent.run()
    return await desk.look()
