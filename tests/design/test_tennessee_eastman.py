"""The shipped studies against Ye et al. (2017)."""

import numpy as np
import pytest
from scipy.linalg import sqrtm

from selfopt.design import assess, design, load_study
from selfopt.design.study.schema import TuningSettings
from tests.support.commands import CONFIG

PUBLISHED_COSTS = [114.01, 111.26, 168.99, 140.50, 90.98, 129.08, 134.93]
# From a separate implementation that, like this one, holds its own normal optimum.
RICKER_LOSSES = [0, 0.014, 2.332, 6.216, 2.609, 0.723, 0.280]
LARSSON_LOSSES = [0, 0.014, 1.761, 1.283, 0.687, 0.108, 5.369]
PUBLISHED_H1 = [
    [-42.7, 0.88, 0.33, 0.02, 0.15, 0.11, 0.79],
    [-45.4, 0.82, 0.38, 0.07, -0.26, -0.12, -0.36],
    [-26.9, 0.48, 0.26, 0.0014, 0.02, 0.50, -0.34],
]


def untuned(name, **settings):
    study = load_study(CONFIG / "tep" / name)
    settings = study.design.model_copy(update={"fallbacks": "none", **settings})
    return study.model_copy(update={"design": settings, "tuning": TuningSettings()})


@pytest.fixture(scope="module")
def scheme_1():
    return design(untuned("study-paper.toml", test_scenarios=16))


def test_table_1():
    scenarios = assess(load_study(CONFIG / "tep/study-paper.toml")).as_dict()["scenarios"]
    assert [s["optimal_cost"] for s in scenarios] == pytest.approx(PUBLISHED_COSTS, abs=0.1)
    assert [s["loss"] for s in scenarios] == pytest.approx(RICKER_LOSSES, abs=0.005)
    larsson = [s["candidates"]["Larsson"]["loss"] for s in scenarios]
    assert larsson == pytest.approx(LARSSON_LOSSES, abs=0.005)


def test_the_published_h1(scheme_1):
    found = scheme_1.design
    H = sqrtm(found.Juu) @ np.column_stack([np.negative(found.setpoint), found.H])
    assert H[:, 0] == pytest.approx(np.array(PUBLISHED_H1)[:, 0], rel=0.02)
    assert H[:, 1:] == pytest.approx(np.array(PUBLISHED_H1)[:, 1:], abs=0.025)
    assert np.allclose(np.array(found.H) @ found.provenance["Gy"], np.eye(3))
    assert scheme_1.scored.listed.worst < 0.05  # the paper's own bound


def test_the_curves_of_loss_against_size(scheme_1):
    study = untuned(
        "study-paper.toml",
        subset=None,
        size=9,
        exclude=["analysers"],
        test_scenarios=4,
        shortlist=1,
    )
    curves = [scheme_1.curve, design(study).curve]
    assert [list(curve) for curve in curves] == [list(range(3, 44)), list(range(3, 26))]
    every, plain = (np.array([choice.loss for choice in curve.values()]) for curve in curves)
    assert (np.diff(every) <= 1e-12).all() and (np.diff(plain) <= 1e-12).all()
    assert (every[: len(plain)] <= plain).all()
    best_six = scheme_1.curve[6]
    assert best_six.policy.names == ["XMEAS20", "XMEAS21", "XMEAS30", "XMEAS31", "XMEAS34", "XMV1"]
    assert best_six.loss == pytest.approx(0.0143, abs=2e-4)


def test_six_measurements_on_unseen_scenarios_with_bias():
    result = design(load_study(CONFIG / "tep/study.toml"))
    assert len(result.design.measurements) == len(result.design.fallbacks) == 6
    assert result.scored.biased.mean <= 0.04
    assert result.scored.biased.left_out == []
    assert result.today.perfect.mean == pytest.approx(3.7, abs=0.3)
    assert all(s.tuning.check.settling_seconds for s in (result, *result.fallbacks))


def test_nine_measurements_without_analysers():
    result = design(untuned("study-no-analysers.toml", curve_up_to=3))
    assert len(result.design.measurements) == 9
    assert not any(result.study.measurements[name].groups for name in result.design.measurements)
    assert result.scored.biased.mean <= 1.1
    assert result.scored.biased.left_out == []
