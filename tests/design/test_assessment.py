import math

import numpy as np
import pytest

from selfopt.design import Scenario, assess
from selfopt.errors import BadInput
from tests.support.studies import LINE, line_with, make_study

LISTED = """
[[scenarios]]
name = "low"
values = { d = -0.5 }
probability = 3

[[scenarios]]
name = "high"
values = { d = 1 }
probability = 1
"""


def at(*values):
    return [Scenario(name=str(d), values={"d": d}) for d in values]


def test_listed_scenarios_give_losses_their_mean_and_a_yearly_value(tmp_path):
    changes = {'cost = "J"': 'cost = "J"\ncost_unit = "€/min"\nhours_per_year = 100'}
    found = assess(
        make_study(tmp_path, line_with("10 + d + (u - d) ** 2"), changes=changes, extra=LISTED)
    )
    low, high = found.as_dict()["scenarios"]
    assert (low["name"], low["probability"]) == ("low", 0.75)
    assert [low["optimal_cost"], high["optimal_cost"]] == pytest.approx([9.5, 11], abs=1e-9)
    assert [low["loss"], high["loss"]] == pytest.approx([0.25, 1], abs=1e-8)
    assert found.yearly_value == pytest.approx((0.75 * 0.25 + 0.25) * 6000)


def test_sampled_scenarios_are_even_and_follow_the_seed(tmp_path):
    first, again = (assess(make_study(tmp_path)) for _ in range(2))
    other = assess(make_study(tmp_path, extra="seed = 1"))
    assert first.as_dict() == again.as_dict()
    assert not np.array_equal(first.scenarios.d, other.scenarios.d)
    assert np.histogram(first.scenarios.d, 8, (-1, 1))[0].tolist() == [4] * 8
    assert first.mean_loss == pytest.approx(1 / 3, rel=0.01)


def test_present_setpoints_can_be_stated(tmp_path):
    study = make_study(tmp_path, extra='[today]\nhold = ["u"]\nsetpoints = { u = 2 }')
    assert assess(study, scenarios=at(0.5)).mean_loss == pytest.approx(2.25)


def test_a_ratio_is_held_with_its_implementation_error(tmp_path):
    model = line_with("(u - 2 - 2 * d) ** 2", y1="u", y2="1 + d")
    candidates = """
        [candidates.ratio]
        hold = ["y1/y2"]
        relative_error = 0.2
        [candidates.far]
        hold = ["y1"]
        errors = { y1 = 4 }
    """
    found = assess(make_study(tmp_path, model, extra=candidates), scenarios=at(0.5)).as_dict()
    assert found["scenarios"][0]["loss"] == pytest.approx(1)
    assert found["scenarios"][0]["candidates"]["ratio"]["loss"] == pytest.approx(0, abs=1e-9)
    errors = found["candidates"]["ratio"]["implementation_error"]
    assert [error["loss"] for error in errors] == pytest.approx([0.16, 0.16])
    above, below = found["candidates"]["far"]["implementation_error"]
    assert (above["status"], above["loss"], below["loss"]) == (
        "infeasible",
        None,
        pytest.approx(16),
    )
    assert "u would pass its limit" in above["reason"]


def test_active_limits_are_reported_for_each_scenario(tmp_path):
    study = make_study(tmp_path, extra="[constraints.y1]\nmin = -8\nmax = 30")
    found = assess(study, scenarios=at(1, 7, -3, 46))
    free, limited, constrained, impossible = found.as_dict()["scenarios"]
    assert free["active"] == {}
    assert (limited["active"], limited["optimal_cost"]) == ({"u": "max"}, pytest.approx(4))
    assert constrained["active"] == {"y1": "min"}
    assert constrained["optimal_inputs"]["u"] == pytest.approx(-5 / 3)
    assert (impossible["status"], impossible["optimal_cost"]) == ("infeasible", None)
    assert "y1 ≤ 30" in impossible["reason"]
    assert any("2 of 4 scenarios have other active" in text for text in found.warnings)
    assert any("1 of 4 scenarios failed or are infeasible" in text for text in found.warnings)


def test_a_held_variable_that_breaks_a_constraint_does_not_count(tmp_path):
    study = make_study(tmp_path, extra="[constraints.y1]\nmax = 2")
    found = assess(study, scenarios=at(0.2, 3))
    assert found.as_dict()["scenarios"][1]["status"] == "violates"
    assert found.mean_loss == pytest.approx(0.04)


def test_a_scenario_without_a_steady_state_is_a_result(tmp_path):
    model = line_with(before="assert d < 0.8, 'the column floods'")
    found = assess(make_study(tmp_path, model), scenarios=at(0.5, 0.9))
    failed = found.as_dict()["scenarios"][1]
    assert (failed["status"], failed["loss"]) == ("failed", None)
    assert "the column floods" in failed["reason"]
    assert "the column floods" in found.warnings[0]


@pytest.mark.parametrize(
    ("cost", "limits", "start", "best"),
    [
        ("1e9 + (u - d - 1) ** 2", "[-5, 5]", 0.0, 1.5),
        ("1e-12 * (u - d - 1) ** 2", "[-5, 5]", 0.0, 1.5),
        ("1e12 * (u - d - 1) ** 2", "[-1e9, 1e9]", 0.0, 1.5),
        ("(u / 1e5 - d - 1) ** 2", "[0, 1e6]", 0.0, 1.5e5),
        ("(u * 1e5 - d - 1) ** 2", "[0, 1e-4]", 0.0, 1.5e-5),
        ("math.exp(8 * u) - 8 * (1 + d) * u", "[-5, 5]", 4.0, math.log(1.5) / 8),
        ("u - (0.1 + d) * math.log(u)", "[-5, 5]", 4.0, 0.6),
        ("(u * u - 1 - d) ** 2", "[-5, 5]", 0.0, 1.5**0.5),
    ],
)
def test_awkward_costs_are_optimised(tmp_path, cost, limits, start, best):
    changes = {"[-5, 5]": limits, "start = 0.0": f"start = {start}"}
    found = assess(make_study(tmp_path, line_with(cost), changes=changes), scenarios=at(0.5))
    assert found.as_dict()["scenarios"][0]["optimal_inputs"]["u"] == pytest.approx(best, rel=2e-3)


def test_a_curved_valley_is_followed_to_its_end(tmp_path):
    model = line_with("100 * (v['w'] - u * u) ** 2 + (1 + d - u) ** 2")
    study = make_study(tmp_path, model, extra="[inputs.w]\nstart = 2\nlimits = [-5, 5]")
    for scenario, d in zip(
        assess(study, scenarios=at(-1.5, 1)).as_dict()["scenarios"], (-1.5, 1), strict=True
    ):
        assert scenario["optimal_cost"] < 1e-5
        assert scenario["optimal_inputs"]["u"] == pytest.approx(1 + d, abs=3e-3)


def test_a_noisy_model_is_solved_with_a_larger_step(tmp_path):
    model = line_with("3 + (u - d) ** 2 + 1e-5 * math.sin(1e7 * u * u + 1e7 * u)")
    study = make_study(tmp_path, model, changes={"start = 0.0": "start = 1.0\nstep = 0.05"})
    losses = [s["loss"] for s in assess(study, scenarios=at(-1, 0.3)).as_dict()["scenarios"]]
    assert losses == pytest.approx([1, 0.09], abs=0.01)


def test_a_small_loss_is_called_small(tmp_path):
    found = assess(make_study(tmp_path, line_with("1000 + (u - d) ** 2")))
    assert "can earn little" in found.warnings[0]


def test_scenarios_from_python_are_checked(tmp_path):
    with pytest.raises(BadInput, match="unknown name 'dd'"):
        assess(make_study(tmp_path, LINE), scenarios=[Scenario(name="x", values={"dd": 1})])
