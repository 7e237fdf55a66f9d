"""A quadratic c: when it is used, when it is refused, and what the report says."""

from dataclasses import replace

import numpy as np
import pytest

from selfopt.core.formula import Terms
from selfopt.design import design
from selfopt.design.structure import loop_checks
from selfopt.design.structure.term_fit import TermFit
from selfopt.reports.design import design_page
from selfopt.reports.terms import curvature_verdict
from tests.support.studies import line_with, make_study

# The optimum is u = d², y1 = d and y2 = u, so c = y2 − y1² is perfect.
PARABOLA = line_with(cost="(u - d * d) ** 2", y1="d")
SMALL = {"error = 0.1": "error = 0.001", "scenarios = 32": "scenarios = 64\ntest_scenarios = 16"}
ASK = 'quadratic = true\nfallbacks = "none"\n'


@pytest.fixture(autouse=True)
def few_starts(monkeypatch):
    monkeypatch.setattr(loop_checks, "STARTS", 24)


def test_a_curved_optimum_gets_a_quadratic_c_and_the_new_format(tmp_path):
    result = design(make_study(tmp_path, PARABOLA, changes=SMALL, extra=ASK))
    d = np.linspace(-1, 1, 9)
    for u in (d * d, d * d + 2):
        c = result.design.formula(np.column_stack([d, u]))[:, 0]
        assert c == pytest.approx(u - d * d, abs=0.01)
    assert result.design.format == 2 and result.refined.chosen.gains == pytest.approx(
        (1, 1), abs=0.02
    )
    # A line through d² leaves its variance, 4/45.
    assert result.refined.trials[0].loss == pytest.approx(4 / 45, rel=0.3)
    assert "A quadratic c pays, and is used" in design_page(result)


def test_it_is_not_used_unless_asked_for_but_the_report_says_that_it_would_pay(tmp_path):
    result = design(make_study(tmp_path, PARABOLA, changes=SMALL))
    assert result.design.terms is None and result.design.format == 1
    assert "would probably pay" in curvature_verdict(result)


@pytest.mark.parametrize(("extra", "words"), [("", "would not pay"), (ASK, "does not pay")])
def test_a_straight_optimum_keeps_its_linear_c(tmp_path, extra, words):
    result = design(make_study(tmp_path, line_with(y1="d"), extra=extra))
    assert result.design.terms is None and result.design.format == 1
    assert words in curvature_verdict(result) and "bias makes up" in curvature_verdict(result)


def test_a_loss_that_no_sensor_sees_is_not_put_down_to_curvature(tmp_path):
    blind = line_with(y1="u + math.sin(40 * d)", y2="u - math.cos(50 * d)")
    assert "probably not pay" in curvature_verdict(
        design(make_study(tmp_path, blind, changes=SMALL))
    )


@pytest.mark.parametrize(
    ("bend", "fault"), [(-0.3, "would not reach the same steady state"), (-0.7, "wrong sign")]
)
def test_a_fit_that_fails_a_check_is_refused(tmp_path, monkeypatch, bend, fault):
    """The fit is replaced by a c that is exact at each optimum, but turns round as u grows."""
    fitted = TermFit.policy

    def spoilt(self, linear, form, mu=0.0):
        policy = fitted(self, linear, form, mu)
        if not form.quadratic:
            return policy
        # With y1 = d and y2 = u, and the optimum u = d: c = (u − d) (1 + bend (u + d)).
        terms = Terms(
            centre=[0, 0], axes=np.eye(2).tolist(), products=[(1, 1), (2, 2)], W=[[-bend, bend]]
        )
        return replace(policy, H=np.array([[-1.0, 1.0]]), setpoint=np.zeros(1), terms=terms)

    monkeypatch.setattr(TermFit, "policy", spoilt)
    monkeypatch.setattr("selfopt.design.structure.refinement.CLEARLY", np.inf)
    result = design(make_study(tmp_path, line_with(y1="d"), changes=SMALL, extra=ASK))
    assert result.design.terms is None and result.design.format == 1
    assert (
        fault in curvature_verdict(result) and "unsafe_terms" in result.design.origin.warning_codes
    )


@pytest.mark.slow
def test_checks_that_were_made_on_a_surrogate_are_said_to_be(tmp_path):
    budget = ASK + "max_model_calls = 200\n"
    result = design(make_study(tmp_path, PARABOLA, changes=SMALL, extra=budget))
    assert result.design.format == 2 and result.model_calls <= 200
    assert "terms_on_surrogate" in result.design.origin.warning_codes
