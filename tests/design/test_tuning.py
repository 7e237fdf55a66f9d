import numpy as np
import pytest
from scipy import signal

from selfopt.design import FirstOrder, design, fit_first_order, simc_gains
from selfopt.errors import BadInput
from tests.support.studies import LINE, make_study

SHORT = {"scenarios = 32": "scenarios = 4"}
TUNING = '[tuning]\ndynamics = "plant.py:dynamics"\nhorizon = "2h"\nperiod = "30s"\n'
# The plant follows u through a delay of 5 minutes and then the given state equation.
DYNAMICS = """
import collections, math

def dynamics(v):
    pipe = collections.deque([v["u"]] * 10)
    x, speed = v["u"], 0.0

    def advance(inputs, seconds):
        nonlocal x, speed
        pipe.append(inputs["u"])
        u = pipe.popleft()
        for _ in range(30):
            {}
        return steady_state(v | dict(u=x))

    return advance
"""
LAG = "x += (u - x) * -math.expm1(-1 / 600)"


def tuned(folder, equation):
    return design(make_study(folder, LINE + DYNAMICS.format(equation), changes=SHORT, extra=TUNING))


@pytest.mark.parametrize("truth", [(2.0, 600, 130), (-0.3, 40, 900), (1.0, 1500, 0)])
def test_the_fit_recovers_a_noisy_first_order_response(truth):
    gain, lag, delay = truth
    seconds = np.arange(0, 6000, 10.0)
    response = np.where(seconds > delay, gain * (1 - np.exp((delay - seconds) / lag)), 0)
    noise = np.random.default_rng(1).normal(0, 0.005, len(seconds))
    assert fit_first_order(seconds, response + noise) == pytest.approx(
        truth, rel=0.03, abs=0.01 * lag
    )
    assert fit_first_order(seconds, response + noise).gain == pytest.approx(gain, rel=0.01)


def test_an_inverse_response_becomes_delay():
    seconds, response = signal.step(
        ([-100, 1], np.polymul([500, 1], [60, 1])), T=np.arange(0, 4e3, 5)
    )
    fit = fit_first_order(seconds, response)
    assert fit.delay == pytest.approx(100 + 60, rel=0.15)
    assert fit.lag == pytest.approx(500, rel=0.1)


def test_simc_follows_its_rule():
    assert simc_gains(FirstOrder(2, 100, 10)) == (2.5, 80)
    assert simc_gains(FirstOrder(2, 100, 10), 40) == (1, 100)
    assert simc_gains(FirstOrder(2, 100, 10), 1) == (2.5, 80)


def test_bad_step_data_is_refused():
    with pytest.raises(BadInput, match=r"shapes \(5,\) and \(4,\)"):
        fit_first_order(range(5), range(4))
    with pytest.raises(BadInput, match="NaN"):
        fit_first_order(range(4), [0, 1, np.nan, 1])


def test_a_dynamic_model_is_stepped_fitted_and_tuned(tmp_path):
    result = tuned(tmp_path, LAG)
    assert result.tuning.fits[0] == pytest.approx((1, 600, 300), rel=0.01)
    for found in (result.design, *result.design.fallbacks):
        assert found.kc == pytest.approx([600 / (600 + 315)], rel=0.01)
        assert found.ti_seconds == pytest.approx([600], rel=0.01)
    assert result.tuning.check.settling_seconds < 3600
    assert not result.warnings


def test_a_resonant_plant_is_slowed_until_its_loop_settles(tmp_path):
    result = tuned(tmp_path, "speed += (u - x) / 150**2 - 0.3 * speed / 150; x += speed")
    gain, lag, delay = result.tuning.fits[0]
    plain = 1 / (gain * (max(lag, delay + 15) + delay + 15))
    assert result.design.kc[0] / result.design.ti_seconds[0] < 0.85 * plain
    assert result.tuning.check.settling_seconds is not None


def test_dynamics_that_disagree_with_the_steady_model_are_flagged(tmp_path):
    warnings = " ".join(tuned(tmp_path, "x += (-u - x) / 600").warnings)
    assert "gain of -1 where the steady model gives 1" in warnings
    assert "did not settle" in warnings


def test_a_dynamic_model_that_raises_is_named(tmp_path):
    with pytest.raises(BadInput, match=r"tuning.dynamics: in a step test.*ZeroDivisionError"):
        tuned(tmp_path, "x = 1 / 0")


def test_entered_responses_give_simc_gains_and_slower_fallbacks(tmp_path):
    extra = """
        [tuning]
        period = "10s"
        closed_loop_time = "20min"
        responses.u = { gain = 2, lag = "10min", delay = "55s" }
    """
    found = design(make_study(tmp_path, changes=SHORT, extra=extra)).design
    assert (found.kc, found.ti_seconds) == (pytest.approx([600 / 2 / 1260]), [600])
    assert found.fallbacks[0].kc == pytest.approx([600 / 2 / 2460])


def test_without_dynamics_the_gains_are_cautious_and_say_so(tmp_path):
    result = design(make_study(tmp_path, changes=SHORT))
    assert result.design.provenance["tuning"]["source"] == "cautious"
    assert "cautious guess" in result.design.provenance["warnings"][0]


def test_a_cycle_far_quicker_than_the_plant_still_gets_simc(tmp_path):
    extra = '[tuning]\nperiod = "1s"\nresponses.u = { lag = "90min", delay = "10min" }'
    result = design(make_study(tmp_path, extra=extra))
    assert result.warnings == []
    assert result.design.kc == pytest.approx([0.9], rel=0.01)  # lag / (lag + delay)
