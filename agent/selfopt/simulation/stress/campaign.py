"""Running each case with and without the agent, on the same seeds, and judging the difference."""

import math
import statistics
from array import array
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from selfopt.errors import BadInput
from selfopt.files.quantities import SECONDS_PER
from selfopt.host.setup import Setup, build_controller, load_setup
from selfopt.simulation.closed_loop import (
    Alarm,
    InProcessAgent,
    mean_rate,
    play,
    simulator_errors_as_ours,
)
from selfopt.simulation.seeds import Progress, spread
from selfopt.simulation.stress.cases import SCHEDULE, Case, Catalogue
from selfopt_sim.dcs import Dcs
from selfopt_sim.runfile import Entry, RunFile, load_run

# The mean excess that counts as harm, as a share of the saving.
HARM_SHARE = 0.2
USUAL_SEEDS = 3
POINTS_KEPT = 200


class _Task(NamedTuple):
    plan: RunFile
    seed: int
    period: float


class _Played(NamedTuple):
    # The cost so far at these plant seconds. They end before a trip.
    times: Sequence[float]
    costs: Sequence[float]
    tripped_at: float | None  # h
    limits_passed: tuple[str, ...]
    # The first of each code.
    alarms: tuple[Alarm, ...]


@dataclass(frozen=True)
class Pair:
    """One case on one seed. Costs are compared for as long as both plants run."""

    seed: int
    agent: _Played
    fixed: _Played
    cost_unit: str

    @cached_property
    def excess_so_far(self) -> list[float]:
        return [a - b for a, b in zip(self.agent.costs, self.fixed.costs, strict=False)]

    @property
    def excess_cost(self) -> float:
        seconds = self.agent.times[len(self.excess_so_far) - 1]
        return mean_rate(self.excess_so_far[-1], seconds, self.cost_unit) if seconds else 0.0

    @property
    def added_trip(self) -> bool:
        return self.agent.tripped_at is not None and self.fixed.tripped_at is None

    @property
    def added_limits(self) -> list[str]:
        return [name for name in self.agent.limits_passed if name not in self.fixed.limits_passed]

    @property
    def kept_limits(self) -> list[str]:
        return [name for name in self.fixed.limits_passed if name not in self.agent.limits_passed]


@dataclass(frozen=True)
class Outcome:
    case: Case
    pairs: tuple[Pair, ...]

    @property
    def excess_cost(self) -> float:
        return statistics.fmean(pair.excess_cost for pair in self.pairs)

    @property
    def standard_error(self) -> float | None:
        excesses = [pair.excess_cost for pair in self.pairs]
        return statistics.stdev(excesses) / math.sqrt(len(excesses)) if excesses[1:] else None

    @property
    def worst_excess(self) -> float:
        return max(pair.excess_cost for pair in self.pairs)

    @property
    def trips(self) -> int:
        return sum(pair.agent.tripped_at is not None for pair in self.pairs)

    @property
    def trips_without(self) -> int:
        return sum(pair.fixed.tripped_at is not None for pair in self.pairs)

    @property
    def added_trips(self) -> int:
        return sum(pair.added_trip for pair in self.pairs)

    @property
    def added_limits(self) -> list[str]:
        return list(dict.fromkeys(name for pair in self.pairs for name in pair.added_limits))

    @property
    def kept_limits(self) -> list[str]:
        """Those passed only without the agent. Passing one may be why that run was cheaper."""
        return list(dict.fromkeys(name for pair in self.pairs for name in pair.kept_limits))

    @property
    def alarmed_runs(self) -> int:
        return sum(bool(pair.agent.alarms) for pair in self.pairs)

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        return _first_of_each([alarm for pair in self.pairs for alarm in pair.agent.alarms])


@dataclass(frozen=True)
class Verdict:
    run: Path
    hours: float
    seeds: Sequence[int]
    cost_unit: str
    outcomes: tuple[Outcome, ...]
    # The largest mean excess that is no harm, and where that figure comes from.
    max_excess: float
    basis: str

    def harm(self, outcome: Outcome) -> str:
        """What harm the agent did in this case; empty if none."""
        harms = ["an added trip"] * bool(outcome.added_trips)
        # Written so that a cost that is not a number fails.
        if not outcome.excess_cost <= self.max_excess:
            kept = ", ".join(outcome.kept_limits)
            harms.append(f"excess cost, but only the agent kept {kept}" if kept else "excess cost")
        return ", ".join(harms)

    @property
    def harmed(self) -> list[Outcome]:
        """Added trips first, then by excess cost."""
        harmed = filter(self.harm, self.outcomes)
        return sorted(harmed, key=lambda one: (-one.added_trips, -one.excess_cost))

    def as_dict(self) -> dict[str, object]:
        return {
            "passed": not self.harmed,
            "hours": self.hours,
            "seeds": list(self.seeds),
            "cost_unit": self.cost_unit,
            "max_excess": self.max_excess,
            "cases": [
                {
                    "name": one.case.name,
                    "passed": not self.harm(one),
                    "excess_cost": one.excess_cost,
                    "tripped": bool(one.trips),
                    "tripped_without": bool(one.trips_without),
                    "added_trips": one.added_trips,
                    "added_limits": one.added_limits,
                    "kept_limits": one.kept_limits,
                    "alarms": [asdict(alarm) for alarm in one.alarms],
                    "runs": [
                        {
                            "seed": pair.seed,
                            "excess_cost": pair.excess_cost,
                            "tripped": pair.agent.tripped_at is not None,
                            "tripped_without": pair.fixed.tripped_at is not None,
                            "limits_passed": pair.agent.limits_passed,
                            "alarms": [asdict(alarm) for alarm in pair.agent.alarms],
                        }
                        for pair in one.pairs
                    ],
                }
                for one in self.outcomes
            ],
        }


class Campaign:
    """A run file's plant and agent."""

    def __init__(self, run: Path, hours: float | None = None) -> None:
        with simulator_errors_as_ours():
            plan = load_run(run)
            if plan.agent is None:
                raise BadInput(f'{run}: names no agent to test. Add a line: agent = "agent.toml"')
            self.run, self.setup = run, _always_on(plan.agent)
            seconds = plan.duration if hours is None else hours * 3600
            if not 10 * self.setup.file.cycle.period <= seconds < math.inf:
                raise BadInput("--hours: the run must last for at least ten of the agent's cycles")
            self.plan = plan.model_copy(update={"duration": seconds, "settle": None})
            self._dcs = self.plan.build()
        InProcessAgent(self.setup, self._dcs)  # refuses tags that the plant lacks
        self._catalogue = Catalogue(self.plan, self.setup, self._dcs)

    def cases(self, patterns: Sequence[str] = (), added: Sequence[str] = ()) -> list[Case]:
        cases = self._catalogue.cases(patterns, added)
        for case in cases:
            try:
                with simulator_errors_as_ours():
                    # A second late, so that they are checked and none acts on this plant.
                    Dcs(self._dcs.plant, [(entry.at + 1, entry.action) for entry in case.schedule])
            except BadInput as error:
                raise BadInput(f"the case {case.name}: {error}") from error
        return cases

    def judge(
        self,
        cases: Sequence[Case],
        seeds: Sequence[int] | None = None,
        share: float = HARM_SHARE,
        max_excess: float | None = None,
        workers: int | None = None,
        progress: Progress | None = None,
    ) -> Verdict:
        seeds = seeds or range(self.plan.plant.seed, self.plan.plant.seed + USUAL_SEEDS)
        unit = self._dcs.plant.cost_unit
        saving, basis = _predicted_saving(self.setup, unit), "the design's predicted saving"
        # With no prediction, the yardstick is what the agent saves on the run file as it stands.
        yardstick = self.cases([SCHEDULE]) if saving is None and max_excess is None else []
        outcomes = self._play([*cases, *yardstick], seeds, workers, progress)
        if yardstick:
            saving, basis = -outcomes.pop().excess_cost, "the saving on the run file's own schedule"
        if max_excess is None:
            assert saving is not None
            max_excess = share * max(saving, 0.0)
            basis = f"{100 * share:g} % of {basis}, {saving:.3g} {unit}"
        else:
            basis = "as given"
        hours = self.plan.duration / 3600
        return Verdict(self.run, hours, seeds, unit, tuple(outcomes), max_excess, basis)

    def _play(
        self,
        cases: Sequence[Case],
        seeds: Sequence[int],
        workers: int | None,
        progress: Progress | None,
    ) -> list[Outcome]:
        tasks: dict[tuple[tuple[Entry, ...], bool, int], _Task] = {}
        for case in cases:
            for schedule, acting in ((case.schedule, True), (case.without_agent, False)):
                changes = {"schedule": list(schedule), "agent": self.plan.agent if acting else None}
                plan = self.plan.model_copy(update=changes)
                for seed in seeds:
                    tasks[schedule, acting, seed] = _Task(plan, seed, self.setup.file.cycle.period)
        answers = spread(_play_one, list(tasks.values()), workers, progress)
        played, unit = dict(zip(tasks, answers, strict=True)), self._dcs.plant.cost_unit

        def pair(case: Case, seed: int) -> Pair:
            agent, fixed = (
                played[case.schedule, True, seed],
                played[case.without_agent, False, seed],
            )
            return Pair(seed, agent, fixed, unit)

        return [Outcome(case, tuple(pair(case, seed) for seed in seeds)) for case in cases]


def _always_on(agent: Path) -> Setup:
    """An agent that only advises, or that a trial keeps switching off, would hide its harm."""
    setup = load_setup(agent, {"control": {"mode": "active"}})
    if setup.file.trial is None:
        return setup
    file = setup.file.model_copy(update={"trial": None})
    return replace(setup, file=file, controller=build_controller(file, setup.design, agent)[0])


def _play_one(task: _Task) -> _Played:
    plan, times, costs = task.plan, array("d"), array("d")
    spacing = task.period * math.ceil(plan.duration / task.period / POINTS_KEPT)

    def observe(dcs: Dcs) -> None:
        plant, due = dcs.plant, min(len(times) * spacing, plan.duration)
        if plant.time > due - 1e-3 * task.period and not (times and plant.tripped):
            times.append(plant.time)
            costs.append(plant.total_cost)

    setup = _always_on(plan.agent) if plan.agent else None
    result = play(plan, setup, task.seed, observe, task.period)
    tripped_at = result.hours if result.tripped else None
    return _Played(times, costs, tripped_at, result.limits_passed, _first_of_each(result.alarms))


def _first_of_each(alarms: Sequence[Alarm]) -> tuple[Alarm, ...]:
    first: dict[str, Alarm] = {}
    for alarm in sorted(alarms, key=lambda alarm: alarm.hours):
        first.setdefault(alarm.code, alarm)
    return tuple(first.values())


def _predicted_saving(setup: Setup, unit: str) -> float | None:
    """In the plant's unit; None if there is no prediction, or it cannot be converted."""
    if setup.design is None or (saving := setup.design.prediction.saving) is None:
        return None
    money, _, per = setup.design.prediction.cost_unit.rpartition("/")
    plant_money, _, plant_per = unit.rpartition("/")
    if money != plant_money or per not in SECONDS_PER:
        return None
    return saving * SECONDS_PER[plant_per] / SECONDS_PER[per]
