"""The fit of c = W φ(y), beside gSOC's closed form and a general optimiser."""

import numpy as np
import pytest
from scipy.optimize import minimize

from selfopt.design.structure.fit import FeatureFit
from selfopt.design.structure.methods import Singular, least_loss, optimal_variation


def test_with_linear_features_and_no_limit_it_is_gsoc():
    rng = np.random.default_rng(0)
    units = np.geomspace(1e-3, 1e3, 6)
    y, Gy, w = rng.normal(size=(40, 6)) * units, rng.normal(size=(6, 2)) * units[:, None], units / 9
    fit = FeatureFit(
        optimal=np.column_stack([np.ones(40), y])[:, None],
        gain=np.vstack([np.zeros(2), Gy]),
        curvature=np.array([[2e4, 1.0], [1.0, 3e-3]]),
        noise=np.diag(np.append(0, w**2)),
    )
    H = least_loss(Gy, optimal_variation(y, np.ones(40))[0], w)
    assert fit.solve()[0] == pytest.approx(np.column_stack([-H @ y.mean(axis=0), H]), rel=1e-6)
    with pytest.raises(Singular):
        fit.solve([0, 1])


def test_every_term_agrees_with_a_general_optimiser():
    rng = np.random.default_rng(1)
    shapes = (9, 3, 4), (4, 2), (9, 2, 1), (9, 2), (7, 4), (7, 2)
    f, gain, roots, t, g, delta = (rng.normal(size=shape) for shape in shapes)
    P, B = roots @ roots.transpose(0, 2, 1), np.array([[2.0, 1.0], [1.0, 3.0]])
    share, ridge = rng.dirichlet(np.ones(9)), rng.uniform(size=4)

    def objective(w):
        W = w.reshape(2, 4)
        off, astray = f @ W.T - t[:, None], g @ W.T - delta
        loss = np.einsum("k,kdi,kij,kdj->", share, off, P, off) / 3
        return (loss + 0.3 * (astray @ B * astray).sum() / 7 + np.trace(B @ W * ridge @ W.T)) / 2

    unit_gain = {"type": "eq", "fun": lambda w: (w.reshape(2, 4) @ gain - np.eye(2)).ravel()}
    best = minimize(objective, np.zeros(8), constraints=unit_gain, tol=1e-13)
    W, least = FeatureFit(f, gain, B, share, P, t, None, (g, delta), 0.3, ridge).solve()
    assert W.ravel() == pytest.approx(best.x, abs=1e-5)
    assert least == pytest.approx(best.fun)
