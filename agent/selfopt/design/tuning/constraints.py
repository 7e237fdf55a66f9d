"""Gains for the constraints that the agent keeps, and for c beside them."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from selfopt.core.constraints import Constraint, Gains, Limits, Room
from selfopt.core.kernel import Array, Mask, free_projection
from selfopt.core.notices import Notice
from selfopt.core.provenance import Fit
from selfopt.design.solve.reference import Reference
from selfopt.design.structure.linearised import Linearised
from selfopt.design.structure.scoring import Policy
from selfopt.design.study.schema import Response, Study
from selfopt.design.tuning.dynamics import DynamicModel
from selfopt.design.tuning.gains import CAUTIOUS_KC, CAUTIOUS_TI, Tuning, checked_gains, tune
from selfopt.design.tuning.simc import FirstOrder, fit_first_order

# Where a constraint can bind, its integral action is at least this many times that of c.
_LEAD = 2.0
# A loop is tuned for its largest gain in the scenarios over this; its margin covers the rest.
_SPREAD = 1.25
# The noise of c reaches the setpoints times kc, and uses up back-off. So kc is at most this there.
_CALM_KC = 0.5
_SLOWDOWNS = (1.0, 1.5, 2.0, 3.0, 5.0, 8.0)
_MOST_SETS, _LONGEST_CHECK = 6, 3000


def tune_within_limits(
    data: Linearised, policies: Sequence[Policy]
) -> tuple[list[Tuning], list[Constraint], list[Notice]]:
    """Each combination's tuning, the tuned constraints, and warnings about those."""
    law = policies[0].law
    assert law is not None
    limits, moved = law.limits, data.ownership.loops.moved
    # An input that never leaves its limit needs no response of its own.
    free = np.array([not (law.resting[:, i].any()) for i in range(len(moved))])
    reference, project = _moving(data, free), free_projection(limits.B, free)[free]
    tunings = tune(reference, [replace(policy, H=project @ policy.H) for policy in policies])
    responses = _responses(reference, tunings[0], limits, free)
    constraints, warnings = [], list[Notice]()
    for index, row in enumerate(limits.constraints):
        response = None if responses is None else responses[:, index]
        constraints.append(_tuned(data, index, row, free, response, tunings[0], warnings))
    tunings = [_over_all_inputs(data, tuning, free, constraints) for tuning in tunings]
    if responses is None:
        return tunings, constraints, warnings

    sets, counts = np.unique(data.active, axis=0, return_counts=True)
    sets = sets[np.argsort(-counts, kind="stable")[:_MOST_SETS]]
    for slowdown in _SLOWDOWNS:
        rows = [row.model_copy(update={"kc": row.kc / slowdown}) for row in constraints]
        slowed = [replace(tuning, kc=tuning.kc / slowdown) for tuning in tunings]
        law_now = replace(limits, constraints=rows)
        if all(
            _settles(data, law_now, tuning, responses, free, active)
            for tuning in slowed
            for active in sets
            if active[: len(rows)].any()
        ):
            return slowed, rows, warnings
    text = (
        "The loops did not settle together while a constraint binds, however they were slowed. Do "
        "not run this tuning: check the dynamics, or choose other measurements."
    )
    return slowed, rows, [*warnings, Notice("unsettled", text)]


def slowest_response(study: Study) -> Response:
    """Of those entered for the inputs. It stands in for one that is missing."""
    entered = study.tuning.responses
    own = [entered[name] for name in study.inputs if name in entered] or entered.values()
    return max(own, key=lambda response: response.lag + response.delay)


def _moving(data: Linearised, free: Mask) -> Reference:
    """The reference as `tune` needs it: with these of the agent's inputs as the free ones."""
    reference = copy(data.reference)
    reference.free = np.array(data.ownership.loops.moved)[free].tolist()
    reference.free_names = [reference.problem.inputs[index] for index in reference.free]
    study, entered = reference.study, reference.study.tuning.responses
    if entered:
        responses = dict.fromkeys(reference.free_names, slowest_response(study)) | entered
        tuning = study.tuning.model_copy(update={"responses": responses})
        reference.study = study.model_copy(update={"tuning": tuning})
    return reference


def _responses(reference: Reference, tuning: Tuning, limits: Limits, free: Mask) -> Array | None:
    """Samples × constraints × free inputs: each excess after a unit step. None if unknown."""
    settings, rows = reference.study.tuning, limits.constraints
    if tuning.check is None or tuning.responses is None or not rows:
        return None
    if settings.dynamics and settings.horizon:
        model = DynamicModel(reference, settings.dynamics, settings.horizon, [x.name for x in rows])
        still = model.record(0 * model.steps)
        moved = np.stack([model.record(move) - still for move in np.diag(model.steps)], axis=2)
        return np.asarray(moved / model.steps * [[-row.sign] for row in rows])
    slowest = max(tuning.fits, key=lambda fit: fit.lag + fit.delay)
    own = [settings.responses.get(row.name, slowest) for row in rows]
    period, longest = tuning.check.period, max(each.lag + each.delay for each in own)
    count = min(max(len(tuning.responses), round(8 * longest / period)), _LONGEST_CHECK)
    seconds = period * np.arange(1, count + 1)
    shapes = [FirstOrder(1.0, each.lag, each.delay).step_response(seconds) for each in own]
    return np.asarray(np.array(shapes).T[:, :, None] * limits.programme.A[:, free])


def _tuned(
    data: Linearised,
    index: int,
    row: Constraint,
    free: Mask,
    responses: Array | None,
    economics: Tuning,
    warnings: list[Notice],
) -> Constraint:
    # The move by which the law takes one unit off this constraint's excess.
    a = data.A[index, free]
    direction = np.linalg.solve(data.B[np.ix_(free, free)], a)
    direction /= a @ direction or 1.0
    gains = data.normals[data.relevant[:, index], index][:, free] @ direction
    if a.any() and gains.min() < 0.1:
        text = (
            f"The inputs' effect on {row.name} fades or changes sign near its limit (from "
            f"{gains.min():.2g} to {gains.max():.2g} times its mean), so the agent may not keep "
            f"{row} in every scenario. Narrow the ranges, or protect it with a guard."
        )
        warnings.append(Notice("constraint_gain", text, row.name))
    top = max(float(gains.max()) / _SPREAD, 1.0)
    if responses is None or economics.check is None or not a.any():
        return row.model_copy(update={"kc": _LEAD * CAUTIOUS_KC / top, "ti_seconds": CAUTIOUS_TI})
    settings, period = data.reference.study.tuning, economics.check.period
    response = responses @ direction
    fit = fit_first_order(period * np.arange(1, len(response) + 1), response)
    if fit.gain < 0.1:
        text = (
            f"In the step tests {row.name} has a gain of {fit.gain:.2g} where the steady model "
            "gives about 1. Check that the two models agree, and that the dynamic one leaves it to "
            'the agent. If it holds it, set held_by = "plant".'
        )
        warnings.append(Notice("step_gain", text, row.name))
        return row.model_copy(update={"kc": _LEAD * CAUTIOUS_KC / top, "ti_seconds": CAUTIOUS_TI})
    # The step tests are at the nominal point, where the gain may be far from its mean.
    top, response, fit = max(top, fit.gain / _SPREAD), response / fit.gain, fit._replace(gain=1.0)
    # A borrowed lag may be far too long, so it is not tuned to be quicker than itself.
    known = settings.dynamics or row.name in settings.responses
    wanted = max(fit.lag / _LEAD, 4 * period) if known else None
    (kc,), (ti,), *_ = checked_gains([fit], response[:, None, None], period, wanted)
    record = Fit(gain=top, lag_seconds=fit.lag, delay_seconds=fit.delay)
    return row.model_copy(
        update={"kc": float(kc) / top, "ti_seconds": float(ti), "response": record}
    )


def _over_all_inputs(
    data: Linearised, tuning: Tuning, free: Mask, constraints: list[Constraint]
) -> Tuning:
    binds = np.asarray(data.active.any(axis=0))
    can_bind = [row for index, row in enumerate(constraints) if binds[index]]
    kc, ti = beside_constraints(tuning.kc, tuning.ti, free, can_bind)
    return replace(tuning, kc=kc, ti=ti)


def beside_constraints(kc: Array, ti: Array, free: Mask, can_bind: list[Constraint]) -> Gains:
    """The gains of every input, from those of the `free` ones.

    Along a constraint the inputs move together, so they then share the slowest gains.
    """
    rate = min([*(row.kc / row.ti_seconds / _LEAD for row in can_bind), *kc / ti])
    shared = min(np.minimum(rate * ti, kc).min(), _CALM_KC if can_bind else np.inf)
    gains = Gains(np.full(len(free), shared), np.full(len(free), shared / rate))
    if not can_bind:
        gains.kc[free], gains.ti[free] = kc, ti
    return gains


def _settles(
    data: Linearised, limits: Limits, tuning: Tuning, g_steps: Array, free: Mask, active: Mask
) -> bool:
    """Whether the law settles with these limits binding, even at twice the gain."""
    assert tuning.responses is not None and tuning.check is not None
    period, count = tuning.check.period, int(free.sum())
    proportional, integral = _linear_law(data, limits, tuning, active, period)
    samples = max(len(tuning.responses), len(g_steps))
    c_steps, g_steps = (
        np.pad(steps, ((0, samples - len(steps)), (0, 0), (0, 0)), "edge")
        for steps in (tuning.responses, g_steps)
    )
    seen = np.concatenate([free, np.ones(g_steps.shape[1], dtype=bool)])
    Kp, Ki = proportional[np.ix_(free, seen)], integral[np.ix_(free, seen)]
    steps = np.concatenate([c_steps, g_steps], axis=1)
    impulse = np.hstack(list(np.diff(steps, axis=0, prepend=0.0)[::-1]))
    cycles = min(round(12 * (tuning.ti / tuning.kc).max() / period) + samples, _LONGEST_CHECK)
    scale = data.scale[free]
    for gain in (1.0, 2.0):
        u, size = np.zeros((cycles + samples, count)), np.zeros(cycles)
        before = offset = steps[-1] @ (scale * np.linspace(1.0, -0.6, count))
        for k in range(cycles):
            error = gain * impulse @ u[k : k + samples].ravel() + offset
            move = Kp @ (error - before) + Ki @ error
            u[k + samples], before = u[k + samples - 1] + move, error
            if (size_now := np.abs(move / scale).max()) > 1e3:
                return False
            size[k] = size_now
        if size[-cycles // 5 :].max() > 0.05 * size.max():
            return False
    return True


def _linear_law(
    data: Linearised, limits: Limits, tuning: Tuning, active: Mask, period: float
) -> tuple[Array, Array]:
    """The law's move for a unit of change in [c, g], and for a unit of each, found by trying it."""
    count, rows = len(limits.inputs), len(limits.constraints)
    reach = np.linalg.norm(data.A * data.scale, axis=1)
    push = np.linalg.solve(limits.B, (active / np.where(reach > 0, reach, np.inf)) @ data.A)
    at = np.append(
        -push / np.abs(push / data.scale).max(), np.where(active, 0, -1e6 * reach)[:rows]
    )
    far = np.full(count, np.inf)
    low, high = -far, far.copy()
    for limit in (x for x, on in zip(data.limits[rows:], active[rows:], strict=True) if on):
        (low if limit.side == "min" else high)[limits.inputs.index(limit.name)] = 0.0
    room, unbounded = Room(np.zeros(count), low, high, far), replace(limits, bounds={})

    def move(now: Array, before: Array) -> Array:
        c, change = now[:count], (now - before)[:count]
        gains = Gains(tuning.kc, tuning.ti)
        return unbounded.move(gains, c, change, now[count:], before[count:], room, period)

    units = 1e-5 * np.append(data.scale, np.where(reach > 0, reach, 1.0)[:rows])
    still = move(at, at)
    proportional = np.array([move(at, at - nudge) - still for nudge in np.diag(units)])
    integral = np.array([move(at + nudge, at + nudge) - still for nudge in np.diag(units)])
    return proportional.T / units, integral.T / units
