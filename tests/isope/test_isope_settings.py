from pathlib import Path

import pytest

from selfopt.control.laws.isope.law import Isope
from selfopt.control.laws.isope.settings import IsopeSettings
from selfopt.errors import BadInput
from selfopt.files.schema import validate
from tests.support.isope_loop import LAGUERRE, STEADY

WINDOWED = LAGUERRE | {"cost": "J"}
ARX = {k: v for k, v in WINDOWED.items() if k not in ("time_constant", "drift_order")}
BROYDEN = STEADY | {"cost": "J", "estimator": "broyden"}
FITTED = {"parameters": {"k": {"start": 1, "limits": [0, 2]}}}


def model(v):
    return {"J": v["u"] ** 2, "hidden": v["w"]}


def build(table, model=None, rate=10.0):
    return Isope(
        validate(table, IsopeSettings, Path("agent.toml")),
        period=1.0,
        loops={"u": (0, 10), "w": (0, 1)},
        max_rates={"u": rate, "w": rate},
        measurements=["J", "y", "unused"],
        model=model,
    )


def test_it_needs_only_the_measurements_that_it_uses():
    law = build(WINDOWED | {"cost": "J + hidden + u", "constraints": {"y": {"max": 1}}}, model)
    assert law.needs == ("J", "y")
    assert law.inputs == ("u", "w")


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (WINDOWED | {"window": "10s"}, "isope.window: 10 samples are too few to fit 9 .* 18s"),
        (ARX | {"estimator": "armax", "window": "20s"}, "isope.window: .* 11 parameters"),
        (WINDOWED | {"hold": "50s"}, "isope.window: too short to tell 2"),
        (WINDOWED | {"window": "30d"}, "isope.window: would keep more than"),
        (WINDOWED | {"time_constant": "1e10s"}, "would keep more than"),
        (WINDOWED | {"time_constant": "1e300s"}, "over a thousand years"),
        (BROYDEN | {"window": "60s"}, "isope.window: must hold the 3 steady states"),
        (WINDOWED | {"excitation": 0.6}, "isope.excitation: .* wider than the limits of u"),
        (WINDOWED | {"excitation": {"u": 0.1}}, "isope.excitation: has no entry for 'w'"),
        (WINDOWED | {"step": {"uu": 0.1}}, "isope.step: 'uu' is not a setpoint: did you mean"),
        (WINDOWED | {"step": 5}, "step: write a share of the range"),
        (WINDOWED | {"cost": "J + yy"}, "isope.cost: unknown tag 'yy': did you mean 'y'"),
        (WINDOWED | {"cost": "u"}, "isope.cost: neither the cost nor a constraint uses a meas"),
        (WINDOWED | {"constraints": {"z": {"max": 1}}}, "isope.constraints.z: unknown tag"),
        (WINDOWED | {"constraints": {"y": {}}}, "give min, max or both"),
        (WINDOWED | {"constraints": {"y": {"min": 0, "max": 1, "back_off": 0.5}}}, "no room"),
        (WINDOWED | {"sample": "500ms"}, "isope.sample: must be at least the period"),
        (WINDOWED | {"sample": "10s"}, "isope.update: must be at least isope.sample"),
        (WINDOWED | {"update": "1h"}, "isope.update: must be at most"),
        (WINDOWED | {"solve_timeout": "10ms"}, "isope.solve_timeout"),
        (WINDOWED | {"settle": "1s"}, 'isope.settle: the "laguerre" estimator does not use it'),
        (ARX, "isope.time_constant: is missing"),
        (BROYDEN | {"average": "2s"}, "isope.average: .* at least 4s"),
        (WINDOWED | {"modifier": "none"}, "isope.modifier: .* needs a model"),
        (WINDOWED | {"start": "model"}, "isope.start: .* needs a model"),
        (WINDOWED | FITTED, "isope.parameters: needs a model"),
        (WINDOWED | {"windw": "1h"}, "did you mean 'window'"),
    ],
)
def test_settings_that_cannot_work_are_refused(table, reason):
    with pytest.raises(BadInput, match=reason):
        build(table)


def test_excitation_that_the_rate_limit_would_flatten_is_refused():
    with pytest.raises(BadInput, match=r"isope\.excitation: at its max_rate u needs 1min"):
        build(WINDOWED, rate=0.01)


@pytest.mark.parametrize(
    ("extra", "function", "reason"),
    [
        ({}, lambda v: {"J": v["d"]}, "isope.model: fails .* KeyError: 'd'.*model_inputs"),
        ({}, lambda v: 1.0, "isope.model: must return a dict"),
        ({"cost": "J + hiden"}, model, "did you mean 'hidden'"),
        ({"model_inputs": {"u": 1}}, model, "already gets 'u'"),
        (FITTED, model, "isope.match: 1 parameter"),
        (FITTED | {"match": {"y": 1}}, model, "isope.match: 'y' is not a model output"),
        ({"match": {"J": 1}}, model, "nothing to fit"),
    ],
)
def test_a_model_that_does_not_fit_the_settings_is_refused(extra, function, reason):
    with pytest.raises(BadInput, match=reason):
        build(WINDOWED | extra, function)


def test_a_model_may_lack_a_steady_state_in_the_middle_of_the_limits():
    assert build(WINDOWED, lambda v: {"J": 1 / (v["u"] - 5)}).needs == ("J",)
