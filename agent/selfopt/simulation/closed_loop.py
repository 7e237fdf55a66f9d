"""The agent's own control step against a simulated DCS, in one process and on plant time."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from selfopt.control.reading import Reading
from selfopt.control.sample import Sample
from selfopt.control.sensors import usable
from selfopt.control.tags import Tag, parse_tag
from selfopt.errors import BadInput, SelfoptError
from selfopt.files.quantities import SECONDS_PER
from selfopt.files.schema import suggestion
from selfopt.host import jobs
from selfopt.host.fitness import describe_faults, node_faults, type_misfit
from selfopt.host.link import NodeInfo, Result
from selfopt.host.setup import Setup, load_setup
from selfopt.journal.writer import Journal
from selfopt.simulation.journals import START, new_journal
from selfopt.simulation.resting import at_rest
from selfopt_sim import errors as simulator_errors
from selfopt_sim.dcs import INSTANT, Dcs
from selfopt_sim.plants import names_a_study
from selfopt_sim.runfile import RunFile, load_run

HOUR = 3600.0
WATCHDOG_PERIODS = 3
# Called with the DCS before each stretch of plant time, and once at the end.
Observer = Callable[[Dcs], None]


@dataclass(frozen=True)
class Alarm:
    """An event in the agent that calls for a person."""

    hours: float
    code: str
    text: str


@dataclass(frozen=True)
class RunResult:
    hours: float
    # Wall time of those hours alone, with the plant's code already loaded.
    seconds: float
    total_cost: float
    # The mean cost rate once the final setpoints have settled, if the run file asks for it.
    settled_cost: float | None
    cost_unit: str
    tripped: bool
    limits_passed: tuple[str, ...]
    writes: int
    setpoints: dict[str, float]
    # Plant hours, and the text of each event in the DCS and the agent.
    events: list[tuple[float, str]]
    alarms: list[Alarm] = field(default_factory=list)
    # Under ISOPE, with no schedule: what the run cost above its settled cost.
    search_cost: float | None = None


@contextmanager
def simulator_errors_as_ours() -> Iterator[None]:
    try:
        yield
    except simulator_errors.BadInput as error:
        raise BadInput(str(error)) from error
    except simulator_errors.SimulatorError as error:
        raise SelfoptError(str(error)) from error


class InProcessAgent:
    """A job's answer comes in the next cycle, so that a run is repeatable."""

    def __init__(self, setup: Setup, dcs: Dcs, journal: Journal | None = None) -> None:
        self.setup, self._dcs, self._journal = setup, dcs, journal
        self._tags = {node: tag_name(node) for node in setup.reads}
        specs = {node: parse_tag(node) for node in setup.reads}
        self._decoded = {node: spec for node, spec in specs.items() if node != spec.node}
        nodes = {node: _describe(dcs, tag, specs[node]) for node, tag in self._tags.items()}
        if faults := describe_faults(setup.file, node_faults(setup.file, nodes)):
            raise BadInput("\n".join(f"{setup.path}: {fault}" for fault in faults))
        self._data_types = {node: info.data_type for node, info in nodes.items()}
        self._state = setup.controller.start()
        self._solved: dict[str, Any] | None = None
        self.writes = 0
        self.events = [(0.0, warning) for warning in setup.warnings]
        self.alarms: list[Alarm] = []
        if journal:
            journal.configure(setup, "start", "")

    def cycle(self) -> None:
        dcs, file, now = self._dcs, self.setup.file, self._dcs.plant.time
        readings = {
            node: Reading(
                float(value) if node not in self._decoded else _decode(self._decoded[node], value),
                status,
                now,
            )
            for node, (value, status) in zip(self._tags, dcs.read(self._tags.values()), strict=True)
        }
        sample = Sample(now, readings, self._data_types, solved=self._solved)
        self._state, decision = self.setup.controller.step(self._state, sample)
        job = decision.proposal.job
        self._solved = None if job is None else jobs.answer(job)
        for event in decision.events:
            self.events.append((now / HOUR, event.text))
            if event.alarm:
                self.alarms.append(Alarm(now / HOUR, event.code or event.kind, str(event.text)))
        statuses = {}
        for name, value in decision.moves.items():
            node = file.setpoints[name].node
            statuses[node] = dcs.write(self._tags[node], parse_tag(node).raw(value))
            self.writes += not statuses[node]
        if (flag := file.handshake.active) and decision.active is not None:
            statuses[flag] = dcs.write(self._tags[flag], decision.active)
        if decision.beat is not None:
            dcs.write(self._tags[file.handshake.heartbeat], decision.beat)
        if journal := self._journal:
            cost = usable(readings[file.cycle.cost]) if file.cycle.cost else None
            wall = START.timestamp() + now
            number = journal.record(wall, sample, decision, self._state.modes, cost)
            journal.confirm(
                number,
                {n: (Result.REFUSED if why else Result.GOOD, why) for n, why in statuses.items()},
            )

    def rest(self) -> None:
        self._journal = None  # no agent file gives what follows, so it could not be replayed
        self.setup = at_rest(self.setup, self._state)
        self._state, self._solved = self.setup.controller.adopt(self._state), None


def tag_name(node: str) -> str:
    """The simulated DCS's name for a node of the agent file."""
    return node.rpartition(";")[2].removeprefix("s=")


def _decode(tag: Tag, raw: object) -> float:
    number = tag.number(raw)
    return math.nan if number is None else float(number)


def _describe(dcs: Dcs, name: str, spec: Tag) -> NodeInfo:
    if (tag := dcs.tags.get(name)) is None:
        return NodeInfo(
            problem=f"the simulated plant has no such tag: {suggestion(name, dcs.tags)}"
        )
    problem = type_misfit(spec, tag.data_type)
    if spec.is_part:
        problem = "the simulated plant has no arrays or structures; remove index and field"
    return NodeInfo(tag.data_type, tag.writable, problem, tag.unit)


def simulate(
    run: Path | str,
    seed: int | None = None,
    observe: Observer | None = None,
    observe_every: float = 360.0,
    *,
    journal: Path | str | None = None,
) -> RunResult:
    """Play a run file. The operator enables its agent, if that is active, at the start.

    Parameters
    ----------
    run : path
        The run file.
    seed : int, optional
        Seeds the noise, in place of the run file's seed.
    observe : function, optional
        Called with the simulated DCS in each of the agent's cycles, and once at the end.
    observe_every : float
        The plant seconds between calls of `observe`, if the run has no agent.
    journal : path, optional
        A new file for the agent's journal.

    Returns
    -------
    RunResult
        It has the keys of `selfopt simulate --json` as attributes, such as `total_cost`,
        `tripped`, `writes` and the final `setpoints`.

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`, after
    `selfopt design study.toml --out .` has been run there.

    >>> from selfopt import simulate
    >>> result = simulate("run.toml", seed=1)
    >>> round(result.hours), result.tripped, result.writes  # an advisory agent writes nothing
    (48, False, 0)
    """
    with simulator_errors_as_ours():
        plan = load_run(run)
        setup = load_setup(plan.agent) if plan.agent else None
        if not names_a_study(plan.plant.name):
            plan.build(seed).advance(10.0)  # loads the compiled plant before the timing starts
    if journal is None:
        return play(plan, setup, seed, observe, observe_every)
    if setup is None:
        raise BadInput(f"{run}: names no agent, so there is no journal to write")
    with new_journal(Path(journal)) as opened:
        return play(plan, setup, seed, observe, observe_every, opened)


def play(
    plan: RunFile,
    setup: Setup | None,
    seed: int | None = None,
    observe: Observer | None = None,
    observe_every: float = 360.0,
    journal: Journal | None = None,
) -> RunResult:
    """`simulate` for files that are loaded already. Without `setup`, the setpoints stay fixed."""
    period = setup.file.cycle.period if setup else observe_every if observe else None
    with simulator_errors_as_ours():
        dcs = plan.build(seed, WATCHDOG_PERIODS * period if period and setup else None)
    plant, agent = dcs.plant, InProcessAgent(setup, dcs, journal) if setup else None
    if agent and agent.setup.writes:
        dcs.write("Agent.Enable", True)

    def run_for(seconds: float) -> None:
        end = plant.time + seconds
        while (left := end - plant.time) > INSTANT and not plant.tripped:
            if observe:
                observe(dcs)
            if agent:
                agent.cycle()
            dcs.advance(min(left, period or left))

    with simulator_errors_as_ours():
        began = time.perf_counter()
        run_for(plan.duration)
        seconds = time.perf_counter() - began
        hours, total_cost = round(plant.time / HOUR, 9), plant.total_cost
        writes, settled_cost = agent.writes if agent else 0, None
        if plan.settle and not plant.tripped:
            if agent:
                agent.rest()
            run_for(plan.settle.hold)
            before = plant.total_cost
            run_for(plan.settle.average)
            if not plant.tripped:
                settled_cost = mean_rate(
                    plant.total_cost - before, plan.settle.average, plant.cost_unit
                )
        if observe:
            observe(dcs)
    search_cost = None
    if settled_cost is not None and setup and setup.file.isope and not _disturbs(plan):
        search_cost = total_cost - settled_cost / mean_rate(1.0, hours * HOUR, plant.cost_unit)
    return RunResult(
        hours=hours,
        seconds=seconds,
        total_cost=total_cost,
        settled_cost=settled_cost,
        search_cost=search_cost,
        cost_unit=plant.cost_unit,
        tripped=plant.tripped,
        limits_passed=plant.limits_passed,
        writes=writes,
        setpoints={loop.name: plant.get(loop.name) for loop in plant.loops},
        events=sorted(
            [(at / HOUR, f"DCS: {text}") for at, text in dcs.events]
            + (agent.events if agent else []),
            key=lambda event: event[0],
        ),
        alarms=agent.alarms if agent else [],
    )


def _disturbs(plan: RunFile) -> bool:
    """Whether the plant changes after the start, so that the settled cost is not the run's."""
    return any(entry.at > 0 for entry in plan.schedule)


def mean_rate(amount: float, seconds: float, unit: str) -> float:
    """In a unit such as "$/h"."""
    return amount / seconds * SECONDS_PER[unit.partition("/")[2]]
