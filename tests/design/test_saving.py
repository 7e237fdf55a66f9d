"""The headline, beside sums that can be done by hand."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

from selfopt.design import design
from selfopt.reports.headline import headline_sentences
from tests.support.studies import line_with, make_study

QUICK = {"scenarios = 32": 'scenarios = 32\ntest_scenarios = 64\nfallbacks = "none"'}


def test_the_saving_is_the_difference_of_the_means_with_a_paired_interval(tmp_path):
    result = design(make_study(tmp_path, changes=QUICK))
    predicted, gains = (
        result.design.predicted,
        result.today.biased.losses - result.scored.biased.losses,
    )
    assert predicted["saving"] == predicted["today"]["biased"]["mean"] - predicted["biased"]["mean"]
    expected = stats.ttest_1samp(gains, 0).confidence_interval()
    assert (predicted["saving_low"], predicted["saving_high"]) == pytest.approx(expected)
    assert predicted["yearly_saving"] == pytest.approx(8000 * predicted["saving"])
    assert predicted["failed_share"] == {"design": 0, "today": 0}


def test_failures_are_shown_and_both_means_cover_the_same_scenarios(tmp_path):
    # The optimum never breaks the limit, but holding u does for d > 0.6, and a biased c may.
    model = line_with(y2="u, 'gap': d - u")
    sensors = {"error = 0.1": "error = 0.5", "format = 1": "format = 1\nconstraints.gap.max = 0.6"}
    result = design(make_study(tmp_path, model, changes=QUICK | sensors))
    predicted = result.design.predicted
    ours, today = result.scored.biased.losses, result.today.biased.losses
    both = np.isfinite(ours + today)
    assert 0 < both.sum() == predicted["saving_scenarios"] < np.isfinite(today).sum()
    assert predicted["today"]["biased"]["mean"] == pytest.approx(today[both].mean())
    assert predicted["saving"] == pytest.approx(today[both].mean() - ours[both].mean())
    assert predicted["failed_share"]["design"] == pytest.approx(np.isnan(ours).mean())
    assert predicted["failed_share"]["design"] > 0.1 and predicted["yearly_saving"] is None
    assert f"the {both.sum()} of 64 unseen scenarios" in headline_sentences(result)[1]


def test_the_best_fixed_setpoint_is_that_of_a_search(tmp_path):
    model = line_with("math.exp(u - d) - (u - d)")
    result = design(make_study(tmp_path, model, changes=QUICK | {"[-1, 1]": "[-0.2, 1]"}))
    d = result.scored.biased.scenarios.d[:, 0]

    def mean_cost(u):
        return np.mean(np.exp(u - d) - (u - d))

    best, fixed = minimize_scalar(mean_cost), result.design.predicted["best_fixed"]
    assert fixed["setpoints"]["u"] == pytest.approx(best.x, abs=0.03)
    assert fixed["saving"] == pytest.approx(mean_cost(0) - best.fun, rel=0.01)
