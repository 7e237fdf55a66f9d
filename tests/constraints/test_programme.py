"""The programme, beside SciPy's solvers."""

import numpy as np
import pytest
from scipy.optimize import linprog, nnls

from selfopt.core.programme import Programme


def random_programme(seed):
    """Badly scaled, with repeated rows, fixed inputs and absent bounds. Often infeasible."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 7), rng.integers(1, 11)
    root, A, g = rng.normal(size=(n, n)), rng.normal(size=(m, n)), rng.normal(-0.7, 1, m)
    A[rng.integers(m)] = A[0] * rng.choice([-1, 0, 1, 2])
    low, high = -rng.choice([0, 1, 3, np.inf], n), rng.choice([0, 1, 3, np.inf], n)
    return root @ root.T + 0.05 * np.eye(n), A, rng.normal(0, 3, n), g, low, high


def test_it_meets_the_optimality_conditions_or_no_point_is_feasible():
    infeasible = 0
    for seed in range(300):
        B, A, c, g, low, high = random_programme(seed)
        rng = np.random.default_rng(seed)
        s, t = 10 ** rng.uniform(-4, 4, len(c)), 10 ** rng.uniform(-4, 4, len(g))
        step = Programme(B / np.outer(s, s), A / s * t[:, None]).solve(
            c * s, g * t, low * s, high * s
        )
        delta, excess, prices = step.delta / s, step.excess / t, step.multipliers * t
        feasible = linprog(0 * c, A, -g, bounds=np.column_stack([low, high])).status == 0
        infeasible += not feasible
        assert feasible == (not excess.any()), seed
        assert (g + A @ delta <= excess + 1e-6 * (1 + np.abs(delta).max())).all(), seed
        if feasible:
            assert (prices >= -1e-9).all() and np.abs(prices * (g + A @ delta)).max() < 1e-6
            eye = np.eye(len(c))
            walls = np.vstack([0 * c, eye[delta > high - 1e-8], -eye[delta < low + 1e-8]])
            assert nnls(walls.T, -B @ (delta + c) - A.T @ prices)[1] < 1e-6, seed
    assert 50 < infeasible < 250


def test_the_first_priority_is_met_as_well_as_a_linear_programme_can():
    for seed in range(100):
        B, A, c, g, low, high = random_programme(seed)
        low, high = np.maximum(low, -3), np.minimum(high, 3)
        step = Programme(B, A, range(len(g))).solve(c, g + 1, low, high)
        least = linprog(A[0], bounds=np.column_stack([low, high])).fun + g[0] + 1
        assert step.excess[0] == pytest.approx(max(least, 0), abs=5e-3), seed


@pytest.mark.parametrize(("priorities", "delta"), [((1, 2), 1), ((2, 1), 3), ((1, 1), 2)])
def test_of_two_that_conflict_the_first_wins_and_equals_share(priorities, delta):
    programme = Programme(np.eye(2), np.array([[1.0, 0], [-5, 0]]), priorities)
    step = programme.solve(np.array([7.0, 4]), np.array([-1.0, 15]), *np.outer([-9, 9], [1, 1]))
    assert step.delta == pytest.approx([delta, -4], abs=1e-4)


def test_with_no_limit_near_the_step_is_minus_c_exactly():
    B, A, c, g, *_ = random_programme(3)
    far = np.full(len(c), 1e3)
    assert (Programme(B, A).solve(c, g - 1e3, -far, far).delta == -c).all()
