"""Designing with active limits held, and with scenarios that leave the nominal region."""

import numpy as np
import pytest

from selfopt.design import Scenario, assess, design
from selfopt.errors import BadInput
from tests.support.studies import line_with, make_study

# With purity held at p and c at 0, b = p − a, and the best a is (d + p) / 2.
MODEL = """
def steady_state(v):
    a, b, c, d = v["a"], v["b"], v["c"], v["d"]
    return {"J": (a - d) ** 2 + b ** 2 + 3 * c, "purity": (a + b) ** 3, "y1": b + d, "y2": a}
"""
STUDY = """
format = 1
model = "plant.py:steady_state"
cost = "J"

[inputs]
a = { start = 1, limits = [-5, 5] }
b = { start = 2, limits = [-5, 5] }
c = { start = 1, limits = [0, 5] }

[constraints.purity]
min = 8
input = "b"

[disturbances.d]
nominal = 0
range = [-1, 1]

[measurements]
y1 = { error = 1e-4 }
y2 = { error = 1e-4 }

[design]
scenarios = 8
hold_active = true
"""


@pytest.mark.parametrize("method", ["gsoc", "nullspace"])
def test_the_design_is_for_the_inputs_that_remain(tmp_path, method):
    result = design(make_study(tmp_path, MODEL, STUDY, extra=f'method = "{method}"'))
    found = result.design
    assert found.inputs == ["a"]
    assert [(h.name, h.side, h.value, h.input) for h in found.held] == [
        ("c", "min", 0, "c"),
        ("purity", "min", 8, "b"),
    ]
    assert np.allclose(found.Juu, [[4]], rtol=1e-4)
    # Gy = (−1, 1) and both measurements follow d / 2 at the optimum.
    assert np.allclose(found.H, [[-0.5, 0.5]], atol=1e-4)
    assert result.scored.perfect.worst < 1e-6
    d = result.today.perfect.scenarios.d[:, 0]
    assert np.allclose(result.today.perfect.losses, d**2 / 2, atol=1e-5)


def test_an_input_is_found_for_a_constraint_that_names_none(tmp_path):
    found = design(make_study(tmp_path, MODEL, STUDY, {'input = "b"': ""})).design
    assert {found.held[1].input, *found.inputs} == {"a", "b"}


def test_back_off_moves_the_held_value_and_is_priced(tmp_path):
    study = make_study(tmp_path, MODEL, STUDY, {"min = 8": "min = 8\nback_off = 19"})
    result = design(study)
    assert result.design.held[1].value == 27
    assert result.back_off_cost == pytest.approx(3**2 / 2 - 2**2 / 2, rel=1e-5)


def test_assess_holds_the_active_limits_beside_a_candidate(tmp_path):
    study = make_study(tmp_path, MODEL, STUDY, extra='[candidates.first]\nhold = ["y1"]')
    (scenario,) = assess(study, scenarios=[Scenario(name="up", values={"d": 1})]).as_dict()[
        "scenarios"
    ]
    assert scenario["active"] == {"c": "min", "purity": "min"}
    assert scenario["optimal_cost"] == pytest.approx(0.5, abs=1e-6)
    assert scenario["candidates"]["first"]["loss"] == pytest.approx(0.5, abs=1e-6)


def test_without_hold_active_only_a_limit_that_is_not_measured_is_the_plant_s(tmp_path):
    result = design(make_study(tmp_path, MODEL, STUDY, {"hold_active = true": ""}))
    assert result.design.inputs == ["a", "c"]
    assert [(h.name, h.input) for h in result.design.held] == [("purity", "b")]
    assert "left_to_plant" in result.design.provenance["warning_codes"]
    assert result.scored.perfect.worst < 1e-5


def test_a_plant_with_no_input_left_is_assessed_but_not_designed(tmp_path):
    study = make_study(tmp_path, line_with("u + d"), extra="hold_active = true")
    assert assess(study).mean_loss == 0
    with pytest.raises(BadInput, match="use up every input"):
        design(study)


def test_other_regions_are_named_left_out_of_h_and_still_scored(tmp_path):
    changes = {"[-5, 5]": "[-5, 0.5]", "error = 0.1": "error = 1e-4"}
    result = design(make_study(tmp_path, changes=changes))
    assert np.allclose(result.design.H, [[-1, 4]], atol=1e-4)
    assert any("8 of 32 design scenarios" in text and "u ≤ 0.5" in text for text in result.warnings)
    score = result.scored.perfect
    limited = [outcome.status == "limited" for outcome in score.outcomes]
    assert limited == (score.scenarios.d[:, 0] > 0.5).tolist()
    assert score.worst < 1e-8


def test_with_one_input_on_a_limit_the_other_still_minimises_the_cost(tmp_path):
    model = line_with("(u - d) ** 2 + (v['w'] - 2 * u) ** 2")
    extra = "[inputs.w]\nstart = 0\nlimits = [-5, 5]\n[measurements.w]\nerror = 1e-4"
    changes = {"[-5, 5]": "[-5, 0.5]", "error = 0.1": "error = 1e-4", "size = 2": "size = 3"}
    score = design(make_study(tmp_path, model, changes=changes, extra=extra)).scored.perfect
    assert "limited" in [outcome.status for outcome in score.outcomes]
    assert score.worst < 1e-6
