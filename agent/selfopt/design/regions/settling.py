"""Where the switching rules come to rest on the nonlinear model, and what is lost there."""

from dataclasses import dataclass

import numpy as np

from selfopt.core.design import SwitchedLimit
from selfopt.core.kernel import Array, controlled_variables
from selfopt.core.switching import calls_for_switch, wanted_slack
from selfopt.design.solve.holding import Hold
from selfopt.design.solve.problem import Limit, Solution
from selfopt.design.solve.reference import Reference
from selfopt.design.structure.scoring import Outcome, Policy, Score, SolvedScenarios

_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Structure:
    """What is held in one region. Without free inputs there is no policy."""

    name: str
    reference: Reference
    policy: Policy | None

    def hold(self, d: Array, best: Array, bias: Array, measured: list[Limit]) -> Hold:
        """`measured` are the limits that the agent holds, by sensors with this `bias`."""
        reference, policy = self.reference, self.policy
        if policy is None:
            equations = reference.equations([], np.zeros((0, 0)), np.zeros(0))
        else:
            rows = reference.problem.rows(policy.names)
            equations = reference.equations(rows, policy.H, policy.setpoint)
        outputs = [limit for limit in reference.held if limit.row >= reference.count]
        seen = bias[equations.rows]
        seen[: len(outputs)] *= [limit in measured for limit in outputs]
        equations = equations._replace(target=equations.target - equations.A @ seen)
        starts = (reference.on_held_limits(best[: reference.count]), reference.u)
        return Hold(d, starts, equations, _TOLERANCE, policy.Juu if policy else None)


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
            paths[k][-1].hold(solved.scenarios.d[k], optima[k], biases[k], list(limits))
            for k in waiting
        ]
        ends |= zip(waiting, solved.reference.solver.solve(stage, tasks), strict=True)
        waiting = []
        for k, bias in biases.items():
            values = ends[k].values
            called = values is not None and _called(paths[k][-1], structures, limits, values, bias)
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
) -> Structure | None:
    """The neighbour to which the agent would move from this steady state."""
    held = set(current.reference.held)
    for other in structures:
        if len(differing := held ^ set(other.reference.held)) != 1:
            continue
        (limit,) = differing
        looser = other if limit in held else current
        policy, seen = looser.policy, values + bias
        assert policy is not None
        y = seen[looser.reference.problem.rows(policy.names)]
        c = controlled_variables(policy.H, y, policy.setpoint).tolist()
        # The agent knows a setpoint exactly.
        value = (values if limit.row < current.reference.count else seen)[limit.row]
        gains = looser.reference.Gy[limit.row].tolist()
        slack = limit.sign * (value - limit.target)
        wanted = wanted_slack(slack, limit.sign, gains, c)
        if calls_for_switch(limit in held, slack, wanted, limits[limit].hysteresis):
            return other
    return None
