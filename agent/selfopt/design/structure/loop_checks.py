"""Whether feedback can be trusted with a c whose gain varies. Both checks are samples, no proof."""

from dataclasses import replace
from itertools import cycle, islice, product

import numpy as np
from scipy.linalg import null_space

from selfopt.core.formula import Formula
from selfopt.core.kernel import Array
from selfopt.design.solve.afar import FromAfar
from selfopt.design.structure.linearised import Linearised
from selfopt.design.structure.scoring import Policy
from selfopt.design.study.scenarios import generator

STARTS = 256
# Of the inputs' scale: the longest step towards rest, and how near two rests must be to be one.
_STRIDE, _SAME = 0.15, 0.01
# With more inputs than this, the corners are drawn.
_ALL_CORNERS = 6


def gain_range(policy: Policy, unseen: Linearised, bias: Array) -> tuple[float, float]:
    """Of the real parts of the eigenvalues of ∂c/∂u, at each optimum and along its active limits.

    `bias` is scenarios × quantities.
    """
    assert policy.law is not None
    problem, formula = unseen.reference.problem, Formula(policy.H, policy.setpoint, policy.terms)
    rows, B, scale = problem.rows(policy.names), policy.law.limits.B, unseen.scale
    prices = unseen.d[:, [problem.disturbances.index(name) for name in formula.prices]]
    gains = formula.slope((unseen.values + bias)[:, rows], prices) @ unseen.gains[:, rows]
    found: list[float] = []
    for gain, active in zip(gains + policy.law.resting, unseen.active, strict=True):
        Z = np.diag(scale) @ (
            null_space(unseen.A[active] * scale) if active.any() else np.eye(len(B))
        )
        if Z.size:
            found += np.linalg.eigvals(
                np.linalg.solve(Z.T @ B @ Z, Z.T @ B @ gain @ Z)
            ).real.tolist()
    return min(found, default=1.0), max(found, default=1.0)


def stray_starts(
    policy: Policy, unseen: Linearised, bias: Array, box: tuple[Array, Array]
) -> tuple[int, int]:
    """From how many starts integral action ends elsewhere than from the optimum, and of how many.

    The starts are the nominal inputs and the corners of `box`, each in several scenarios.
    """
    reference, loops = unseen.reference, unseen.ownership.loops
    low, high = box
    if len(low) <= _ALL_CORNERS:
        sides = np.array(list(product((False, True), repeat=len(low))))
    else:
        sides = generator(reference.study, "checks").random((STARTS, len(low))) < 0.5
    places = [reference.u[loops.moved], *np.where(sides, high, low)]
    homes = [
        replace(policy.rest(reference, d, best, errors), stride=_STRIDE)
        for d, best, errors in zip(unseen.d, unseen.values, bias, strict=True)
    ][:STARTS]
    pairs = [
        (k, place)
        for turn in range(len(places))
        for k, place in zip(range(len(homes)), islice(cycle(places), turn, None), strict=False)
    ][:STARTS]
    tasks = []
    for k, place in pairs:
        best = unseen.values[k, : reference.count]
        way = loops.follow @ (place - best[loops.moved])
        tasks.append(FromAfar(replace(homes[k], starts=(best + way,)), best))
    solved = reference.solver.solve("Checking that c has one rest", [*homes, *tasks])
    strays = tried = 0
    for (k, _), end in zip(pairs, solved[len(homes) :], strict=True):
        if (home := solved[k].values) is not None:
            tried += 1
            strays += end.values is None or bool(
                (np.abs(end.values - home)[loops.moved] > _SAME * unseen.scale).any()
            )
    return strays, tried
