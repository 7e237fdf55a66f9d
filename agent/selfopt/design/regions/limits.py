"""The limits that come and go between regions, and the agent's loops that keep them."""

from collections.abc import Mapping, Sequence
from copy import copy

import numpy as np

from selfopt.core.design import LimitLoop, SwitchedLimit
from selfopt.core.kernel import Array, pi_move
from selfopt.design.solve.problem import Limit
from selfopt.design.solve.reference import Reference
from selfopt.design.solve.resting import PlantLoops
from selfopt.design.structure.ownership import Ownership, holders
from selfopt.design.structure.scoring import Policy
from selfopt.design.tuning.constraints import slowest_response
from selfopt.design.tuning.dynamics import Advance, Wrapper
from selfopt.design.tuning.gains import tune
from selfopt.models.outputs import read_outputs

# Of the largest slack that a limit has at any scenario's optimum.
_DEFAULT_HYSTERESIS = 0.02


def switched_limits(
    references: Mapping[str, Reference], ownership: Ownership, optima: Array, warnings: list[str]
) -> dict[Limit, SwitchedLimit]:
    """The agent's limits: those that a region holds, and its other constraints.

    `optima` is scenarios × quantities.
    """
    first = next(iter(references.values()))
    study, problem, loops = first.study, first.problem, ownership.loops
    found = {}
    for limit in problem.limits:
        holding = [reference for reference in references.values() if limit in reference.held]
        reach = np.abs(first.gains[limit.row] @ loops.follow) * problem.scale[loops.moved]
        if limit in ownership.held or not (holding or (limit in ownership.kept and reach.any())):
            continue
        reference = min(holding or [first], key=lambda each: len(each.held))
        moved = holders(reference).get(limit, loops.moved[int(reach.argmax())])
        slack = float((limit.sign * (optima[:, limit.row] - limit.target)).max())
        usual = _DEFAULT_HYSTERESIS * (slack if slack > 1e-4 * reach.max() else reach.max())
        is_output = limit.row >= first.count
        found[limit] = SwitchedLimit(
            name=limit.name,
            side=limit.side,
            value=limit.target,
            input=problem.inputs[moved],
            hysteresis=study.switching.hysteresis.get(limit.name, usual),
            loop=_tune_loop(reference, limit, moved, loops, warnings) if is_output else None,
            priority=study.constraints[limit.name].priority if is_output else 1,
        )
    switched = {limit.name for limit in found}
    for name in study.switching.hysteresis.keys() - switched:
        raise study.fault(
            f"switching.hysteresis.{name}", "no region differs from another in this; remove it"
        )
    return found


def _tune_loop(
    reference: Reference, limit: Limit, moved: int, loops: PlantLoops, warnings: list[str]
) -> LimitLoop:
    """One input against one output, with the plant's own loops closed and the agent's open."""
    study, G, name = reference.study, reference.gains, reference.problem.inputs[moved]
    rows, used = loops.equations.rows, loops.equations.moved
    answer = np.linalg.solve(G[np.ix_(rows, used)], G[rows, moved])
    gain = float(G[limit.row, moved] - G[limit.row, used] @ answer)

    responses = study.tuning.responses
    if responses:
        responses = {name: responses.get(limit.name) or slowest_response(study)}
    # A limit is kept as tightly as the plant allows, however gently c is held.
    changes = {"closed_loop_time": None, "responses": responses}
    alone = copy(reference)
    alone.study = study.model_copy(update={"tuning": study.tuning.model_copy(update=changes)})
    alone.free, alone.free_names = [moved], [name]
    (tuning,) = tune(
        alone, [Policy([limit.name], np.array([[1 / gain]]), np.zeros(1), np.zeros(1))]
    )
    if tuning.source != "cautious":  # of which each region warns already
        warnings += [w.reworded(f"The loop that holds {limit}: {w}") for w in tuning.warnings]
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
