"""Whether a quadratic c would pay, judged from the optima at hand, without a call of the model."""

from collections.abc import Sequence

import numpy as np

from selfopt.core.kernel import Array
from selfopt.design.structure.features import Form, basis, main_directions
from selfopt.design.structure.fit import FeatureFit
from selfopt.design.structure.scoring import Policy, SolvedScenarios
from selfopt.design.structure.term_fit import DRAWS, NEAR, RIDGE
from selfopt.design.study.scenarios import generator

_FOLDS = 4
_FEWEST_OPTIMA = 40


def quadratic_share(policy: Policy, solved: Sequence[SolvedScenarios]) -> float | None:
    """About what share of a linear c's loss a quadratic one would have. None if it cannot be told.

    Both are fitted with the nominal gains and curvature, and scored on the optima left out.
    """
    reference = solved[0].reference
    study, rows = reference.study, reference.problem.rows(policy.names)
    optima = [best for each in solved for best in each.optima if best.active == reference.active]
    y = np.array([best.values[rows] for best in optima if best.values is not None])
    if study.prices or policy.law or len(y) < _FEWEST_OPTIMA:
        return None
    chance, Gy, Juu = generator(study, "terms"), reference.Gy[rows], reference.Juu
    moves = chance.normal(0, NEAR, (len(y), len(Juu))) * reference.problem.scale[reference.free]
    bias = chance.standard_normal((len(y), DRAWS, len(rows))) * policy.errors
    near, centre, no_prices = y + moves @ Gy.T, reference.values[rows], np.zeros(0)
    terms = basis(
        study, Form(quadratic=True), centre, main_directions(np.vstack([y, near]), policy.errors)
    )

    def features(seen: Array) -> Array:
        return np.concatenate(
            [np.ones_like(seen[..., :1]), seen - centre, terms(seen, no_prices)], axis=-1
        )

    optimal = features(y[:, None] + np.hstack([bias, -bias]))
    beside = features(near + bias[:, 0]) - optimal[:, 0]
    gain = np.vstack([0 * Gy[:1], Gy, terms.slope(y, no_prices).mean(axis=0) @ Gy])
    linear = 1 + len(rows)
    ridge, losses = np.where(np.arange(len(gain)) < linear, 0.0, RIDGE), np.zeros(2)
    for fold in range(_FOLDS):
        kept = np.arange(len(y)) % _FOLDS != fold
        fit = FeatureFit(optimal[kept], gain, Juu, paired=(beside[kept], moves[kept]), ridge=ridge)
        for which, count in enumerate((linear, len(gain))):
            c = optimal[~kept, :, :count] @ fit.solve(list(range(count)))[0].T
            losses[which] += (c @ Juu * c).sum()
    return float(losses[1] / losses[0]) if losses[0] > 0 else None
