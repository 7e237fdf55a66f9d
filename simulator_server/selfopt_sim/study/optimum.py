"""The nominal optimum of a study: where a plant that is run well stands before a retrofit."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from selfopt_sim.errors import BadInput, NoSteadyState
from selfopt_sim.study.file import Study
from selfopt_sim.study.model import Values, call, pick

# A constraint this near its limit, as a share of the limit's size, is active.
_ACTIVE = 1e-5
# What a failed point costs, beside 1 at the start, so that the line search turns back.
_FAILED = 1e3


def nominal_optimum(study: Study, steady_state: Callable[[Values], Any], start: Values) -> Values:
    """`start`, with the inputs at their best."""
    from scipy.optimize import minimize  # slow to import, and a "base" start does without it

    low, high = np.array(
        [(x.limits[0] + x.back_off, x.limits[1] - x.back_off) for x in study.inputs.values()]
    ).T
    limits = [
        (name, sign, limit + sign * x.back_off)
        for name, x in study.constraints.items()
        for sign, limit in ((1, x.min), (-1, x.max))
        if np.isfinite(limit)
    ]

    def values(x: tuple[float, ...]) -> Values:
        inputs = np.clip(low + (high - low) * np.array(x), low, high)
        return start | dict(zip(study.inputs, inputs.tolist(), strict=True))

    @cache
    def solve(x: tuple[float, ...]) -> np.ndarray:
        """The cost, then the slack of each limit."""
        found = pick([study.cost, *study.constraints], values(x), call(steady_state, values(x)))
        slacks = [sign * (found[name] - limit) / (abs(limit) or 1) for name, sign, limit in limits]
        return np.array([found[study.cost], *slacks])

    first = np.clip((np.array([start[name] for name in study.inputs]) - low) / (high - low), 0, 1)
    size = abs(solve(tuple(first))[0]) or 1.0

    def tolerant(x: np.ndarray) -> np.ndarray:
        try:
            return solve(tuple(x))
        except NoSteadyState:
            return np.array([_FAILED * size, *[-1.0] * len(limits)])

    found = minimize(
        lambda x: tolerant(x)[0] / size,
        first,
        method="SLSQP",
        jac="3-point",
        bounds=[(0, 1)] * len(first),
        constraints={"type": "ineq", "fun": lambda x: tolerant(x)[1:]} if limits else (),
        tol=1e-12,
        options={"maxiter": 200},
    )
    cost, *slacks = tolerant(found.x)
    # Status 8 is a line search that rounding has stopped, which is how a tight tolerance ends.
    if found.status not in (0, 8) or cost >= _FAILED * size or min(slacks, default=0) < -_ACTIVE:
        raise BadInput('no optimum was found to start from; choose the start "base"')
    for (name, _, _), slack in zip(limits, slacks, strict=True):
        if slack < _ACTIVE and study.design.hold_active and not study.constraints[name].input:
            raise BadInput(
                f"{name} is on its limit at the optimum. Give constraints.{name} the `input` with "
                "which tuning.dynamics holds it there"
            )
    return values(tuple(found.x))
