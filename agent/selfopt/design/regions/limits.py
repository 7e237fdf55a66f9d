"""The limits that come and go between regions, and the agent's loops that keep them."""

from collections.abc import Mapping, Sequence
from copy import copy

import numpy as np

from selfopt.core.design import LimitLoop, SwitchedLimit
from selfopt.core.kernel import pi_move
from selfopt.design.solve.problem import Limit
from selfopt.design.solve.reference import Reference
from selfopt.design.structure.scoring import Policy
from selfopt.design.tuning.dynamics import Advance, Wrapper
from selfopt.design.tuning.gains import tune
from selfopt.models.outputs import read_outputs

# Of the largest slack that a limit has at any scenario's optimum.
_DEFAULT_HYSTERESIS = 0.02


def holders(reference: Reference) -> dict[Limit, int]:
    """The input that each active limit uses up."""
    used = iter(reference.used)
    return {x: x.row if x.row < reference.count else next(used) for x in reference.held}


def switched_limits(
    references: Mapping[str, Reference], optima: np.ndarray, warnings: list[str]
) -> dict[Limit, SwitchedLimit]:
    """The limits that some regions hold and others do not. `optima` is scenarios × quantities."""
    first = next(iter(references.values()))
    study, problem = first.study, first.problem
    found = {}
    for limit in problem.limits:
        holding = [reference for reference in references.values() if limit in reference.held]
        if not 0 < len(holding) < len(references):
            continue
        loosest = min(holding, key=lambda reference: len(reference.held))
        slack = float((limit.sign * (optima[:, limit.row] - limit.target)).max())
        loop = None
        if limit.row >= first.count:
            everywhere = [x for x in loosest.held if all(x in r.held for r in references.values())]
            loop = _tune_loop(loosest, limit, everywhere, warnings)
        found[limit] = SwitchedLimit(
            name=limit.name,
            side=limit.side,
            value=limit.target,
            input=problem.inputs[holders(loosest)[limit]],
            hysteresis=study.switching.hysteresis.get(limit.name, _DEFAULT_HYSTERESIS * slack),
            loop=loop,
        )
    switched = {limit.name for limit in found}
    for name in study.switching.hysteresis.keys() - switched:
        raise study.fault(
            f"switching.hysteresis.{name}", "no region differs from another in this; remove it"
        )
    return found


def _tune_loop(
    reference: Reference, limit: Limit, everywhere: list[Limit], warnings: list[str]
) -> LimitLoop:
    """One input against one output, with the plant's own loops closed and the agent's open."""
    study, G, inputs = reference.study, reference.gains, holders(reference)
    moved = inputs[limit]
    name = reference.problem.inputs[moved]
    rows, used = [x.row for x in everywhere], [inputs[x] for x in everywhere]
    answer = np.linalg.solve(G[np.ix_(rows, used)], G[rows, moved])
    gain = float(G[limit.row, moved] - G[limit.row, used] @ answer)

    responses = study.tuning.responses
    if responses and limit.name not in responses:
        raise study.fault(
            "tuning.responses", f"add {limit.name}: the lag and delay with which it answers {name}"
        )
    # A limit is kept as tightly as the plant allows, however gently c is held.
    changes = {"closed_loop_time": None, "responses": responses and {name: responses[limit.name]}}
    alone = copy(reference)
    alone.study = study.model_copy(update={"tuning": study.tuning.model_copy(update=changes)})
    alone.free, alone.free_names = [moved], [name]
    (tuning,) = tune(alone, [Policy([limit.name], np.array([[1 / gain]]), *np.zeros((2, 1)))])
    if tuning.source != "cautious":  # of which each region warns already
        warnings += [f"The loop that holds {limit}: {warning}" for warning in tuning.warnings]
    return LimitLoop(gain=gain, kc=float(tuning.kc[0]), ti_seconds=float(tuning.ti[0]))


def closing(limits: Sequence[SwitchedLimit]) -> Wrapper:
    """Closes the agent's loops on these limits around a dynamic model, for its step tests."""
    loops = [(limit, limit.loop) for limit in limits if limit.loop is not None]
    names = tuple(limit.name for limit, _ in loops)

    def wrap(advance: Advance, start: dict[str, float]) -> Advance:
        u = {limit.input: start[limit.input] for limit, _ in loops}
        errors = dict.fromkeys(names, 0.0)

        def closed(inputs: dict[str, float], seconds: float) -> object:
            outputs = advance(inputs | u, seconds)
            measured = read_outputs(names, start | inputs | u, outputs).tolist()
            seen = u | dict(outputs)  # type: ignore[call-overload]
            for (limit, loop), value in zip(loops, measured, strict=True):
                c = (value - limit.value) / loop.gain
                u[limit.input] += pi_move(
                    loop.kc, loop.ti_seconds, c, c - errors[limit.name], seconds
                )
                errors[limit.name] = c
            return seen

        return closed

    return wrap
