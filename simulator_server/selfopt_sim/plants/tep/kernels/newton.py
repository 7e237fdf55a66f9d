"""Newton's method for the steady state that Ricker's layer holds.

The unknowns are the 38 process states and the nine valves that have loops. The equations are the
38 balances and the nine setpoints.
"""

import numpy as np

from selfopt_sim.plants.tep.kernels.compiler import (
    Array,
    Record,
    entry_point,
    kernel,
    position,
    record,
)
from selfopt_sim.plants.tep.kernels.disturbances import hold_conditions
from selfopt_sim.plants.tep.kernels.layout import BALANCES, PROCESS, SETTINGS, VALVE_COUNT, VALVES
from selfopt_sim.plants.tep.kernels.process import evaluate
from selfopt_sim.plants.tep.kernels.properties import A, C, D, G

MANUAL_VALVES = [position(VALVES, name) for name in ("steam", "recycle", "agitator")]
# Where each unknown is in the state.
_UNKNOWN = np.delete(np.arange(BALANCES + VALVE_COUNT), [BALANCES + j for j in MANUAL_VALVES])
_SIZE = len(_UNKNOWN)

PROBLEM = record(
    process=PROCESS,
    settings=SETTINGS,
    residual=(float, (_SIZE,)),
    step=(float, (_SIZE,)),
    jacobian=(float, (_SIZE, _SIZE)),  # then its LU factors
    pivot=(np.int64, (_SIZE,)),
)

# Steps and changes are relative to the unknowns, all of which are positive and stay so.
_DIFFERENCE = 1e-7
_LARGEST_CHANGE = 0.3
_TOLERANCE = 1e-12
_GOOD_CONTRACTION = 0.25


@entry_point
def solve(box: Record, iterations: int) -> bool:
    """Move the process from its present state to the steady state, and say if that worked.

    With no `iterations`, it is only evaluated where it stands.
    """
    problem = box[0]
    process, settings, step = problem.process, problem.settings, problem.step
    state, valve = process.state.all, process.state.valve
    valve.steam, valve.recycle = settings.steam_valve, settings.recycle_valve
    valve.agitator = settings.agitator
    hold_conditions(process.conditions, settings)

    _residual(problem, problem.residual)
    last_change, stale = np.inf, True
    for _ in range(iterations):
        if stale:
            _differentiate(problem)
            _factorise(problem.jacobian, problem.pivot)
        for k in range(_SIZE):
            step[k] = -problem.residual[k]
        _substitute(problem.jacobian, problem.pivot, step)
        change = 0.0
        for k in range(_SIZE):
            relative = abs(step[k] / state[_UNKNOWN[k]])
            if not relative < np.inf:
                return False
            change = max(change, relative)
        # A new Jacobian costs many steps, so one is kept while it serves well.
        if not stale and change > max(_GOOD_CONTRACTION * last_change, _TOLERANCE):
            stale = True
            continue
        # The whole step is shortened: clipping its elements would lose the direction.
        scale = min(1.0, _LARGEST_CHANGE / change)
        for k in range(_SIZE):
            state[_UNKNOWN[k]] += scale * step[k]
        _residual(problem, problem.residual)
        if change <= _TOLERANCE:
            return True
        last_change, stale = change, scale < 1
    return False


@kernel
def _residual(problem: Record, out: Array) -> None:
    process, sp, true = problem.process, problem.settings, problem.process.true
    evaluate(process)
    for k in range(BALANCES):
        out[k] = process.rate.all[k]
    errors = (
        true.reactor_temperature - sp.reactor_temperature,
        true.feed_analysis[A] - sp.feed_a,
        true.feed_analysis[C] - sp.feed_c,
        true.reactor_pressure - sp.reactor_pressure,
        true.product_flow - sp.production,
        true.product_analysis[G - D] - sp.product_g,
        true.reactor_level - sp.reactor_level,
        true.separator_level - sp.separator_level,
        true.stripper_level - sp.stripper_level,
    )
    for k in range(len(errors)):
        out[BALANCES + k] = errors[k]


@kernel
def _differentiate(problem: Record) -> None:
    state, jacobian = problem.process.state.all, problem.jacobian
    for j in range(_SIZE):
        value = state[_UNKNOWN[j]]
        state[_UNKNOWN[j]] = value * (1 + _DIFFERENCE)
        _residual(problem, problem.step)
        state[_UNKNOWN[j]] = value
        for k in range(_SIZE):
            jacobian[k, j] = (problem.step[k] - problem.residual[k]) / (value * _DIFFERENCE)


# Written out because LAPACK allocates, and cannot skip the zeros that fill most of this matrix.
@kernel
def _factorise(matrix: Array, pivot: Record) -> None:
    """LU factors in place. Row k was exchanged with row `pivot[k]`."""
    for k in range(_SIZE):
        best = k
        for i in range(k + 1, _SIZE):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        pivot[k] = best
        for j in range(_SIZE):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        for i in range(k + 1, _SIZE):
            if matrix[i, k] != 0:
                factor = matrix[i, k] / matrix[k, k]
                matrix[i, k] = factor
                for j in range(k + 1, _SIZE):
                    matrix[i, j] -= factor * matrix[k, j]


@kernel
def _substitute(factors: Array, pivot: Record, x: Array) -> None:
    """Turn the right-hand side `x` into the solution."""
    for k in range(_SIZE):
        x[k], x[pivot[k]] = x[pivot[k]], x[k]
    for k in range(_SIZE):
        known = x[k]
        for i in range(k + 1, _SIZE):
            x[i] -= factors[i, k] * known
    for k in range(_SIZE - 1, -1, -1):
        known = x[k] / factors[k, k]
        x[k] = known
        for i in range(k):
            x[i] -= factors[i, k] * known
