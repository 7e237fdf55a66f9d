"""Designs that follow prices, on plants whose optimum is known in closed form."""

import numpy as np
import pytest

from selfopt.design import design
from selfopt.design.study.scenarios import to_fit
from selfopt.errors import BadInput
from selfopt.reports.design import design_page
from tests.support.studies import line_with, make_study

PRICE = "[prices.p]\nnominal = 1\nrange = [0.5, 1.5]\n"
FINE = {"error = 0.1": "error = 0.001", "scenarios = 32": "scenarios = 48\ntest_scenarios = 8"}


def priced(folder, optimum, changes=None, extra="", **parts):
    model = line_with(cost=f"(u - ({optimum})) ** 2", before="p = v['p']", **parts)
    return make_study(folder, model, changes=FINE | (changes or {}), extra=extra + PRICE)


def worst_c(combination, optimum):
    """At optima on a grid, where c should be zero. y1 = 3 u + d and y2 = u."""
    d, p = (x.ravel() for x in np.meshgrid(np.linspace(-1, 1, 5), np.linspace(0.5, 1.5, 5)))
    u = eval(optimum, {"d": d, "p": p})
    y = {"y1": 3 * u + d, "y2": u, "y3": u - d}
    seen = np.column_stack([y[name] for name in combination.measurements])
    return np.abs(combination.formula(seen, p[:, None])).max()


@pytest.mark.parametrize(
    ("optimum", "level"),
    [("d - p / 2", "linear-setpoint"), ("d + p**2", "quadratic-setpoint"), ("d * p", "moving-H")],
)
def test_the_simplest_level_that_follows_the_optimum_is_chosen(tmp_path, optimum, level):
    result = design(priced(tmp_path, optimum))
    found = result.design
    assert found.predicted["terms"]["price_level"] == level and found.format == 1
    assert [(x.name, x.nominal, x.range) for x in found.prices] == [("p", 1, (0.5, 1.5))]
    assert worst_c(found, optimum) < 0.01 and result.scored.perfect.mean < 1e-5
    assert not [text for text in result.warnings if "price" in text]
    if level == "moving-H":
        page = design_page(result)
        assert "H and the setpoint both move" in page and "prices are not followed" in page


def test_a_level_that_the_study_names_is_kept(tmp_path):
    result = design(priced(tmp_path, "d * p", extra='price_level = "linear-setpoint"\n'))
    assert result.design.terms.products == [(0, 1)]
    # What is left is (p − 1) d, whose mean square is 1/12 × 1/3.
    assert result.refined.chosen.loss == pytest.approx(1 / 36, rel=0.6)


@pytest.mark.parametrize("method", ["gsoc", "exact-local", "nullspace"])
def test_the_price_does_not_decide_the_measurements_and_each_fallback_follows_it(tmp_path, method):
    study = priced(
        tmp_path,
        "d - 3 * p",
        {'"gsoc"': f'"{method}"', "[-5, 5]": "[-9, 9]"},
        'compare = ["extended-nullspace"]\n[measurements.y3]\nerror = 0.001\n',
        y2="u, 'y3': u - d",
    )
    result = design(study)
    found = result.design
    assert len(found.fallbacks) == 2
    assert max(worst_c(each, "d - 3 * p") for each in (found, *found.fallbacks)) < 0.01
    assert result.candidates["extended-nullspace"].perfect.mean < 1e-5


@pytest.mark.parametrize("method", ["gsoc", "exact-local"])
def test_prices_may_be_all_that_varies(tmp_path, method):
    changes = {"range = [-1, 1]": "", '"gsoc"': f'"{method}"', "size = 2": ""}
    assert design(priced(tmp_path, "d - p", changes)).scored.perfect.mean < 1e-8


def test_a_price_changes_which_limit_binds(tmp_path):
    """y2 ≥ −1.2 binds at high prices and the input's own limit at low ones."""
    limits = {"[-5, 5]": "[-5, 1.2]", "start = 0.0": "start = -0.5"}
    study = priced(tmp_path, "d - 4 * (p - 1)", limits, "[constraints.y2]\nmin = -1.2\n")
    result = design(study)
    ends = [outcome.values[0] for outcome in result.scored.perfect.outcomes]
    assert (min(ends), max(ends)) == pytest.approx((-1.2, 1.2), abs=1e-6)
    assert result.scored.perfect.mean < 1e-4 and not result.scored.perfect.left_out


def test_listed_scenarios_are_fitted_at_all_prices(tmp_path):
    listed = "".join(f'[[scenarios]]\nname = "{d}"\nvalues.d = {d}\n' for d in (-1, 0.5))
    drawn = to_fit(priced(tmp_path, "d - p", {"scenarios = 48\n": ""}, listed))
    for d in (-1, 0.5):
        own = drawn.d[:, 0] == d
        assert np.ptp(drawn.d[own, 1]) > 0.9 and drawn.probability[own].sum() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("[prices.p]\nnominal = 1", "prices.p.range: is missing"),
        ("[prices.p]\nnominal = 1\nrange = [2, 3]", "prices.p: nominal = 1 must lie within"),
        ("[prices.d]\nnominal = 1\nrange = [0, 3]", "prices.d: is also a disturbance"),
        ("[prices.y1]\nnominal = 1\nrange = [0, 3]", "prices.y1: is also a measurement"),
        ('price_level = "moving-H"', r"no effect without \[prices\]"),
    ],
)
def test_a_bad_study(tmp_path, extra, message):
    with pytest.raises(BadInput, match=message):
        make_study(tmp_path, extra=extra)


def test_too_few_scenarios_for_the_prices_are_refused(tmp_path):
    with pytest.raises(BadInput, match="3 usable scenarios are too few"):
        design(priced(tmp_path, "d - p", {"scenarios = 48": "scenarios = 3"}))
