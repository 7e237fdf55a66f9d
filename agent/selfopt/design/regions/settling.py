"""Where the switching rules come to rest on the nonlinear model, and what is lost there."""

from dataclasses import dataclass, replace

import numpy as np

from selfopt.core.design import Design, SwitchedLimit
from selfopt.core.formula import Formula
from selfopt.core.kernel import Array
from selfopt.core.regions import calls_for_switch, region_limits, wanted_slack
from selfopt.design.solve.problem import Limit, Solution
from selfopt.design.solve.reference import Reference
from selfopt.design.solve.resting import Law, PlantLoops
from selfopt.design.structure.scoring import Outcome, Policy, Score, SolvedScenarios

_NO_C = Formula(np.zeros((0, 0)), np.zeros(0))


@dataclass(frozen=True)
class Structure:
    """One region: its own combination, if it has a free input, and the agent's law there."""

    name: str
    reference: Reference
    own: Design | None
    policy: Policy


def structures(
    design: Design, references: dict[str, Reference], loops: PlantLoops
) -> list[Structure]:
    found, inputs = [], next(iter(references.values())).problem.inputs
    moved = [inputs.index(name) for name in design.all_inputs]
    follow = loops.follow[:, [loops.moved.index(index) for index in moved]]
    loops, none = replace(loops, moved=moved, follow=follow), np.zeros(len(moved))
    for index, (name, reference) in enumerate(references.items()):
        (limits, _, along), own = region_limits(design, index), design.by_region[index]
        names, formula = (own.measurements, own.formula) if own else ([], _NO_C)
        terms = formula.terms
        terms = terms and terms.model_copy(update={"W": (along @ terms.W).tolist()})
        errors = reference.errors[reference.problem.rows(names)]
        assert design.switching is not None
        held = design.switching.held_in(design.regions[index])
        pinned = {x.input: (x.value, x.value) for x in held if x.loop is None}
        law = Law(replace(limits, bounds={**limits.bounds, **pinned}), loops, np.diag(none), none)
        policy = Policy(
            names, along @ formula.H, along @ formula.setpoint, errors, None, law, terms
        )
        found.append(Structure(name, reference, own, policy))
    return found


@dataclass(frozen=True)
class Settled:
    score: Score
    # For each scenario, the region in which it ends; empty if it has no optimum.
    regions: list[str]
    # The scenarios in which the rules go round for ever.
    cycling: list[str]


def settle(
    stage: str,
    solved: SolvedScenarios,
    structures: list[Structure],
    limits: dict[Limit, SwitchedLimit],
    draws: Array | None = None,
) -> Settled:
    """Starts each scenario in its optimum's region, and follows the rules until none applies.

    `draws`, scenarios × quantities, gives each sensor's error in standard deviations.
    """
    problem, count = solved.reference.problem, len(solved.optima)
    draws = np.zeros((count, len(problem.quantities))) if draws is None else draws
    optima = {k: best.values for k, best in enumerate(solved.optima) if best.values is not None}
    paths = {k: [_nearest(structures, solved.optima[k])] for k in optima}
    ends: dict[int, Solution] = {}
    waiting, cycling = list(optima), []
    while waiting:
        biases = {k: draws[k] * paths[k][-1].reference.errors for k in waiting}
        tasks = [
            paths[k][-1].policy.rest(solved.reference, solved.scenarios.d[k], optima[k], biases[k])
            for k in waiting
        ]
        ends |= zip(waiting, solved.reference.solver.solve(stage, tasks), strict=True)
        waiting = []
        for k, bias in biases.items():
            values = ends[k].values
            called = values is not None and _called(
                paths[k][-1], structures, limits, values, bias, solved.scenarios.d[k]
            )
            if called and any(called is earlier for earlier in paths[k]):
                cycling.append(k)
            elif called:
                paths[k].append(called)
                waiting.append(k)
    outcomes = [solved.outcome(best, ends.get(k)) for k, best in enumerate(solved.optima)]
    for k in cycling:
        names = " and ".join(structure.name for structure in paths[k][-2:])
        outcomes[k] = Outcome("failed", reason=f"it goes back and forth between {names}")
    return Settled(
        Score(solved.scenarios, outcomes),
        [paths[k][-1].name if k in paths else "" for k in range(count)],
        [solved.scenarios.names[k] for k in cycling],
    )


def _nearest(structures: list[Structure], best: Solution) -> Structure:
    return min(structures, key=lambda s: len(set(s.reference.active) ^ set(best.active)))


def _called(
    current: Structure,
    structures: list[Structure],
    limits: dict[Limit, SwitchedLimit],
    values: Array,
    bias: Array,
    d: Array,
) -> Structure | None:
    """The neighbour to which the agent would move from this steady state."""
    held = set(current.reference.held)
    for other in structures:
        if len(differing := held ^ set(other.reference.held)) != 1:
            continue
        (limit,) = differing
        looser = other if limit in held else current
        own, problem, seen = looser.own, looser.reference.problem, values + bias
        assert own is not None
        prices = own.formula.pick(dict(zip(problem.disturbances, d.tolist(), strict=True)))
        c = own.formula(seen[problem.rows(own.measurements)], prices).tolist()
        # The agent knows a setpoint exactly.
        value = (values if limit.row < current.reference.count else seen)[limit.row]
        gains = looser.reference.Gy[limit.row].tolist()
        slack = limit.sign * (value - limit.target)
        wanted = wanted_slack(slack, limit.sign, gains, c)
        if calls_for_switch(limit in held, slack, wanted, limits[limit].hysteresis):
            return other
    return None
