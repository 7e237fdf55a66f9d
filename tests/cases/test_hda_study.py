"""The shipped HDA study, through the general tools, against a separate implementation's figures."""

from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import sqrtm

from selfopt.design import assess, design, load_study
from selfopt.design.search import best_subsets, subset_loss
from selfopt.reports.design import design_page
from tests.support.commands import CONFIG


@pytest.fixture(scope="module")
def result():
    study = load_study(CONFIG / "hda/study.toml")
    quick = {"shortlist": 1, "test_scenarios": 8, "fallbacks": "none"}
    settings = study.design.model_copy(update=quick)
    return design(study.model_copy(update={"design": settings, "candidates": {}}))


def matrices(model):
    return model.Gy @ np.linalg.inv(sqrtm(model.Juu)), model.F


def test_assessment():
    found = assess(load_study(CONFIG / "hda/study.toml")).as_dict()
    assert [-scenario["optimal_cost"] for scenario in found["scenarios"]] == pytest.approx(
        [4701.3, 4437.7, 4962.6, 4664.9, 4585.1, 4731.1, 4763.5, 4708.3], abs=0.1
    )
    assert not any(scenario["active"] for scenario in found["scenarios"])
    assert found["candidates"]["constant-inputs"]["mean_loss"] == pytest.approx(11.4, abs=0.05)


def test_constant_candidates_are_screened_out(result):
    assert {"Y26", "Y27", "Y126", "Y131", "Y83"} <= set(result.screened)
    assert not {"Y29", "Y51", "Y58"} & set(result.screened)  # Y29 moves with a disturbance only


def test_the_best_subsets_of_sizes_2_to_5(result):
    curve = result.curve
    assert list(curve) == [2, 3, 4, 5]
    assert all(choice.proven for choice in curve.values())
    assert curve[2].policy.names == ["Y5", "Y79"]
    assert curve[3].policy.names == ["Y79", "Y85", "Y125"]
    assert [curve[2].loss, curve[3].loss] == pytest.approx([1.06, 0.368], rel=5e-3)
    assert curve[5].loss < curve[4].loss < curve[3].loss
    assert result.scored.biased.mean < result.today.biased.mean / 2  # today: Y51 and Y58


def test_the_report_lists_the_runners_up_of_each_size(result):
    assert [len(choices) for choices in result.by_size.values()] == [3] * 4
    G, F = matrices(result.model)
    rows = [row for row, name in enumerate(result.model.names) if name not in result.screened]
    pairs = sorted(subset_loss(G, F, result.model.w, pair) for pair in combinations(rows, 2))
    assert [choice.loss for choice in result.by_size[2]] == pytest.approx(pairs[:3])
    assert "<td>Y5, Y123</td>" in design_page(result)


def test_losses_without_noise(result):
    G, F = matrices(result.model)
    w = np.maximum(1e-6 * np.abs([result.nominal[name] for name in result.model.names]), 1e-12)
    for numbers, loss in {
        (51, 58): 1.42,
        (32, 111): 6.58,
        (35, 53, 115): 5.19,
        (5, 127): 15.5,
    }.items():
        assert subset_loss(G, F, w, np.array(numbers) - 1) == pytest.approx(loss, rel=5e-3)
    unmoved = np.flatnonzero(np.abs(result.model.Gy).max(axis=1) < 5e-5)
    assert len(unmoved) == 140 - 99
    pair, triple = best_subsets(G, F, w, [2, 3], excluded=unmoved)
    assert [pair.loss, triple.loss] == pytest.approx([0.849, 0.194], rel=5e-3)
