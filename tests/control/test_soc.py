import numpy as np
import pytest
from scipy.optimize import minimize

from selfopt.core.kernel import loss_projection
from tests.support.rig import FALLBACK, Rig

JUU = [[2.0, 1.2], [1.2, 1.0]]


def test_moves_follow_the_velocity_formula():
    rig = Rig()
    rig.d[:] = 0.4, -0.6
    assert not rig.cycle().moves
    u, previous = np.zeros(2), -rig.d
    for gap in (1.0, 0.5, 1.5, 1.0):
        c = u - rig.d
        u, previous = u - 0.5 * (c - previous + c * gap / 2.0), c
        assert rig.cycle(gap).moves == pytest.approx({"a": u[0], "b": u[1]})


def test_c_is_driven_to_zero():
    rig = Rig()
    assert rig.run(150)[-1].proposal.errors == pytest.approx({"a": 0, "b": 0}, abs=1e-8)
    assert (rig.tags["a"], rig.tags["b"]) == pytest.approx((2, -3))


def test_a_long_gap_gives_no_kick_and_one_period_of_integral():
    rig = Rig()
    rig.d[:] = 0
    rig.run(3)
    rig.d[:] = 1
    assert rig.cycle(gap=1000).moves["a"] == pytest.approx(0.5 * 1 / 2)


@pytest.mark.parametrize("restraint", [{"a__remote": 0}, {"a__high": 0}, {"a__windup_high": 1}])
def test_with_one_input_stuck_the_other_minimises_the_loss(restraint):
    rig = Rig({"Juu": JUU})
    rig.put(**restraint)
    rig.run(150)
    # d/db of ½ (u − d)ᵀ Juu (u − d) is zero at a = 0.
    assert rig.tags["a"] == 0
    assert rig.tags["b"] == pytest.approx(-3 + 1.2 * 2)


def test_without_juu_each_loop_is_on_its_own():
    rig = Rig()
    rig.put(a__remote=0)
    rig.run(150)
    assert rig.tags["b"] == pytest.approx(-3)


def test_an_input_leaves_its_limit_when_that_pays():
    rig = Rig({"Juu": JUU})
    rig.put(a__high=1)
    rig.run(100)
    assert rig.tags["a"] == 1
    rig.d[0] = 0.5
    rig.run(150)
    assert (rig.tags["a"], rig.tags["b"]) == pytest.approx((0.5, -3))


def test_the_projection_solves_the_bounded_problem():
    random = np.random.default_rng(1)
    for _ in range(200):
        root = random.normal(size=(4, 4))
        Juu, c = root @ root.T + 0.1 * np.eye(4), random.normal(size=4)
        at_low, at_high = random.random((2, 4)) < 0.4
        delta = -loss_projection(Juu, c, at_low, at_high) @ c
        best = minimize(
            lambda x, Juu=Juu, c=c: (0.5 * (c + x) @ Juu @ (c + x), Juu @ (c + x)),
            np.zeros(4),
            jac=True,
            bounds=list(
                zip(np.where(at_low, 0, -np.inf), np.where(at_high, 0, np.inf), strict=True)
            ),
            options={"ftol": 1e-15, "gtol": 1e-10},
        )
        assert delta == pytest.approx(best.x, abs=1e-5)


def test_a_fallback_takes_over_without_a_kick_and_gives_way_later():
    biased = FALLBACK | {"setpoint": [0.4, 0.0]}
    rig = Rig({"fallbacks": [biased]}, control={"switch_back_after": "5s"})
    rig.run(150)
    rig.faults["y1"] = "BadSensorFailure"
    switch = rig.cycle()
    assert (switch.mode, switch.proposal.fallback) == ("active", "without y1")
    assert switch.moves["a"] - 2 == pytest.approx(0.5 * 0.4 / 2)  # integral action alone
    rig.run(150)
    assert rig.tags["a"] == pytest.approx(2.4)
    rig.faults.clear()
    assert [step.proposal.fallback for step in rig.run(6)] == ["without y1"] * 5 + [""]
    assert rig.tags["a"] == pytest.approx(2.4 - 0.5 * 0.4 / 2)


def test_a_flapping_sensor_stays_on_the_fallback():
    rig = Rig({"fallbacks": [FALLBACK]}, control={"switch_back_after": "5s"})
    for _ in range(10):
        rig.faults["y1"] = "Bad"
        rig.cycle()
        rig.faults.clear()
        rig.run(3)
    assert sum("fallback" in text or "main design" in text for text in rig.events) == 1


def test_no_fallback_for_the_failed_sensor_means_a_hold():
    rig = Rig({"fallbacks": [FALLBACK]})
    rig.run(2)
    rig.faults["y2"] = "BadSensorFailure"
    held = rig.cycle()
    assert (held.mode, held.moves) == ("holding", {})
    assert held.reason == "no good value for y2 (BadSensorFailure)"


def test_an_overflow_in_c_holds():
    rig = Rig({"H": [[1e10, 0.0], [0.0, 1.0]]})
    rig.run(2)
    rig.forced["y1"] = 1e308
    assert "not finite" in rig.cycle().reason
