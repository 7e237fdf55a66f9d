"""The shipped studies meet their losses when scored by SciPy and plain integral action."""

import numpy as np
import pytest

from benchmarks import bench_prices
from selfopt.design import design, load_study
from selfopt.design.study.schema import TuningSettings
from tests.support.commands import CONFIG

pytestmark = pytest.mark.slow


def mean_loss(study, plant, truth):
    settings = {"fallbacks": "none", "shortlist": 1, "curve_up_to": 3, "test_scenarios": 8}
    quick = {"design": study.design.model_copy(update=settings), "tuning": TuningSettings()}
    found = design(study.model_copy(update=quick)).design
    return np.mean(list(bench_prices.losses(study, found, bench_prices.MODELS[plant], truth)))


@pytest.mark.parametrize(("name", "target", "truth"), bench_prices.CASES)
def test_a_study_meets_its_target(name, target, truth):
    assert mean_loss(load_study(CONFIG / f"{name}.toml"), name.partition("/")[0], truth) <= target


def test_wrong_kinetics_that_are_taken_as_certain_lose_far_more(monkeypatch):
    monkeypatch.setattr(bench_prices, "SCENARIOS", 30)
    study = load_study(CONFIG / "tep/study-kinetics.toml")
    certain = study.disturbances["Kinetics"].model_copy(update={"range": (2.0, 2.0)})
    study = study.model_copy(update={"disturbances": study.disturbances | {"Kinetics": certain}})
    assert mean_loss(study, "tep", {"Kinetics": 1.0}) > 1
