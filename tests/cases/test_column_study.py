"""The shipped column studies, through the general tools, against Skogestad (2000)."""

import pytest

from selfopt.design import assess, design, load_study
from tests.support.commands import CONFIG

# Table 1: the loss at F = 1.3, zF = 0.75, qF = 0.5, and with the setpoint 20 % high.
TABLE_1 = {
    "xB": [0, 0.019, 0, 0.012],
    "D/F": [0, 2.530, 0, None],
    "L/F": [0, 0.006, 0.001, 0.119],
    "L/D": [0, 0.129, 0, 0.130],
}


def assessed(name):
    return assess(load_study(CONFIG / "column" / name)).as_dict()


def test_table_1():
    found = assessed("study.toml")
    assert found["free_inputs"] == ["L"]
    for name, published in TABLE_1.items():
        errors = found["candidates"][name]["implementation_error"]
        high = next(case for case in errors if case["offset"] > 0)
        losses = [scenario["candidates"][name]["loss"] for scenario in found["scenarios"][1:]]
        # D/F is so sensitive that the rounding of its printed setpoint moves the loss by 0.007.
        tolerance = 0.007 if name == "D/F" else 0.0011
        assert [*losses, high["loss"]] == pytest.approx(published, abs=tolerance)
        assert high["status"] == ("infeasible" if name == "D/F" else "ok")


def test_the_implementation_error_of_the_reflux_ratio_is_worth_a_retrofit():
    found = assessed("study.toml")
    assert not any("can earn little" in warning for warning in found["warnings"])
    # The mean of 0.119 for a ratio 20 % high and 0.335 for one 20 % low.
    assert found["candidates"]["L/F"]["implementation_loss"] == pytest.approx(0.227, abs=0.001)


def test_the_four_operating_cases():
    cases = (
        assessed("study-prices.toml")["scenarios"] + assessed("study-free-feed.toml")["scenarios"]
    )
    both = {"xD": "min", "V": "max"}
    assert [case["active"] for case in cases] == [both, {"xD": "min"}, {}, both]
    assert [-case["optimal_cost"] for case in cases] == pytest.approx(
        [6.5222, 5.3216, 2.0324, 9.5250], abs=1e-4
    )
    assert [case["optimal_inputs"]["L"] for case in cases] == pytest.approx(
        [14.322, 11.058, 10.196, 13.908], abs=2e-3
    )
    assert cases[3]["optimal_inputs"]["F"] == pytest.approx(1.6926, abs=2e-4)


def test_the_design_beats_the_reflux_ratio_and_the_bottoms_analyser():
    study = load_study(CONFIG / "column/study.toml")
    quick = {"scenarios": 64, "test_scenarios": 32, "fallbacks": "none", "curve_up_to": 4}
    result = design(
        study.model_copy(
            update={
                "design": study.design.model_copy(update=quick),
                "candidates": {name: study.candidates[name] for name in ("xB", "L/F")},
            }
        )
    )
    assert result.inputs == ["L"]
    assert not result.scored.biased.left_out
    assert result.scored.biased.mean < result.candidates["L/F"].biased.mean / 20
    assert result.scored.biased.mean < result.candidates["xB"].biased.mean / 3
