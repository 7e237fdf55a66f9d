"""The search gives what enumeration gives."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from selfopt.design.search import best_subsets, subset_loss
from tests.support.subsets import enumerated_losses, random_problem

CRITERIA = ["average", "worst"]


def assert_exact(G, F, w, sizes, criterion, best=3, forced=(), excluded=(), tolerance=1e-8):
    results = best_subsets(
        G, F, w, sizes, best=best, criterion=criterion, forced=forced, excluded=excluded
    )
    assert results == sorted(results, key=lambda result: (result.size, result.loss))
    assert len({result.subset for result in results}) == len(results)
    for result in results:
        assert result.proven
        assert len(set(result.subset)) == result.size
        assert set(forced) <= set(result.subset) <= set(range(len(w))) - set(excluded)
        alone = subset_loss(G, F, w, result.subset, criterion)
        assert result.loss == pytest.approx(alone, rel=tolerance, abs=0)
    for size in sizes:
        expected = enumerated_losses(G, F, w, size, criterion, forced, excluded)[:best]
        found = [result.loss for result in results if result.size == size]
        np.testing.assert_allclose(found, expected, rtol=tolerance)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    ny=st.integers(8, 13),
    nu=st.integers(1, 5),
    scenarios=st.sampled_from([1, 2, 3, 4, 6, 9, 40]),
    noise=st.sampled_from([10, 1, 0.1, 1e-2, 1e-4, 1e-6, 1e-8]),
    criterion=st.sampled_from(CRITERIA),
    best=st.sampled_from([1, 1, 4, 30]),
    forced=st.sampled_from([(), (), (2,), (5, 0)]),
    excluded=st.sampled_from([(), (), (1, 6)]),
    flaw=st.sampled_from(["none", "units", "uneven noise", "duplicates", "clusters", "dead"]),
    seed=st.integers(0, 10**6),
)
def test_random_problems(ny, nu, scenarios, noise, criterion, best, forced, excluded, flaw, seed):
    G, F, w = random_problem(ny, nu, scenarios, noise, seed)
    random = np.random.default_rng(seed + 1)
    if flaw == "units":
        units = 10 ** random.uniform(-6, 6, ny)
        G, F, w = G * units[:, None], F * units[:, None], w * units
    elif flaw == "uneven noise":
        w *= 10 ** random.uniform(0, 4, ny)
    elif flaw == "duplicates":
        G[-1], F[-1], w[-1] = G[3], F[3], w[3]
    elif flaw == "clusters":
        G[-3:], F[-3:] = G[3] + 1e-2 * G[-3:], F[3] + 1e-2 * F[-3:]
    elif flaw == "dead":
        G[-1], F[-1] = 0, 0
    sizes = range(max(nu, len(forced)), ny - len(excluded) + 1)
    # Rounding the data itself moves a loss by about ε / noise.
    assert_exact(G, F, w, sizes, criterion, best, forced, excluded, 1e-8 + 1e-12 / noise)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(
    ("ny", "nu", "scenarios", "noise", "sizes"),
    [
        (18, 3, 5, 0.1, [8, 13]),  # the relaxation's ground
        (20, 2, 5, 1e-8, [4, 5]),  # just too few to cancel the disturbances: the screen's
        (17, 9, 3, 0.5, [9, 12]),  # many inputs: the upward and downward rules'
        (16, 2, 200, 0.05, [5, 10]),  # F of full rank
    ],
)
def test_deeper_trees(ny, nu, scenarios, noise, sizes, criterion):
    problem = random_problem(ny, nu, scenarios, noise, seed=7)
    assert_exact(*problem, sizes, criterion, best=5, tolerance=1e-8 + 1e-13 / noise)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_wide_trees_whose_scores_narrow_the_screen(criterion):
    assert_exact(*random_problem(56, 2, 4, 0.3, seed=1), [3], criterion, best=20)
    assert_exact(*random_problem(52, 1, 4, 0.3, seed=2), [3], criterion, best=20)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_singular_subsets_are_never_listed(criterion):
    G = np.array([[1.0, 3.0], [0.1, 0.3], [0.7, 2.1], [0, 0], [1, 0]])
    results = best_subsets(G, np.ones((5, 1)), np.ones(5), [2], best=10, criterion=criterion)
    assert {result.subset for result in results} == {(0, 4), (1, 4), (2, 4)}
    assert subset_loss(G, np.ones((5, 1)), np.ones(5), [0, 1], criterion) == np.inf


@pytest.mark.parametrize("criterion", CRITERIA)
def test_ties_are_not_enumerated(criterion):
    # 60 equal sensors: 10^17 subsets of 30 all lose 1 / (2 × 30).
    (result,) = best_subsets(
        np.ones((60, 1)), np.zeros((60, 0)), np.ones(60), [30], criterion=criterion, time_limit=60
    )
    assert result.proven
    assert result.loss == pytest.approx(1 / 60)


def test_loss_at_tiny_noise_matches_exact_arithmetic():
    G, F, w = random_problem(5, 1, 4, 1e-8, seed=3)
    g, f = (np.vectorize(Fraction)(matrix) for matrix in (G, F))
    system = np.hstack([f @ f.T + np.diag([Fraction(error) ** 2 for error in w]), g])
    for k in range(5):
        system[k] /= system[k, k]
        for row in set(range(5)) - {k}:
            system[row] -= system[row, k] * system[k]
    exact = 1 / (2 * (g[:, 0] @ system[:, -1]))
    assert subset_loss(G, F, w, range(5)) == pytest.approx(float(exact), rel=1e-12, abs=0)
