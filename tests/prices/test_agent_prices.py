"""The control step with prices, on a toy plant whose optimum is known."""

import math

import pytest

from selfopt.control.modes import Mode
from selfopt.control.step import Controller
from selfopt.core.design import Design
from selfopt.host.laws import LAWS
from tests.support.rig import DESIGN, FALLBACK, Rig

STEAM = {"name": "steam", "nominal": 20, "range": [14, 26]}
# c = y1 − (steam − 20) / 2, so the optimum of a is 2 + (steam − 20) / 2.
TERMS = {
    "prices": ["steam"],
    "centre": [0, 0, 20],
    "axes": [[0, 0, 1]],
    "products": [[0, 1]],
    "W": [[-0.5], [0]],
}
PRICED = {"prices": [STEAM], "terms": TERMS, "Juu": [[1, 0], [0, 1]]}
# p ≤ 3.5, where p = a.
CAP = {"name": "p", "side": "max", "value": 3.5, "gains": [1, 0], "kc": 0.5, "ti_seconds": 2}


class PricedRig(Rig):
    def __init__(self, design=None, source=None):
        super().__init__(prices={"steam": source or {"node": "steam"}})
        settings = self.controller.settings
        design = Design.model_validate(DESIGN | PRICED | (design or {}))
        law, _ = LAWS["soc"].build(settings, design, None)
        self.controller = Controller(settings, law, prices=design.prices)
        self.state = self.controller.start()
        self.put(steam=20.0)

    def cycle(self, gap=1.0, **sample):
        self.put(p=self.tags["a"])
        return super().cycle(gap, **sample)

    def codes(self):
        return [text.code for text in self.events if getattr(text, "code", "").startswith("price")]


def settled(design=None, source=None):
    rig = PricedRig(design, source)
    rig.run(120)
    return rig


@pytest.mark.parametrize("design", [None, {"constraints": [CAP | {"value": 9}]}])
def test_a_price_step_is_followed_by_the_integral_term_alone(design):
    rig = settled(design)
    rig.put(steam=22.0)
    first = rig.cycle()
    # kc c Δt / ti. A proportional kick would add 0.5.
    assert first.moves["a"] - 2 == pytest.approx(0.5 * 1 * 1 / 2)
    assert first.proposal.shift == pytest.approx({"a": -1, "b": 0})
    assert not rig.run(120)[-1].proposal.shift
    assert (rig.tags["a"], rig.tags["b"]) == pytest.approx((3, -3)) and not rig.codes()


def test_a_price_that_changes_in_every_cycle_leaves_the_proportional_term_working():
    still, moving = settled(), settled()
    for rig, steam in ((still, 20.0), (moving, 20.0 + 1e-9)):
        rig.d[0] += 1
        rig.put(steam=steam)
    assert moving.cycle().moves["a"] == pytest.approx(still.cycle().moves["a"]) == 2.75


def test_a_price_takes_the_plant_onto_a_constraint_and_off_again():
    rig = settled({"constraints": [CAP]})
    rig.put(steam=26.0)
    decisions = rig.run(150)
    assert max(each.moves.get("a", 0) for each in decisions) <= 3.5 + 1e-9
    assert rig.tags["a"] == pytest.approx(3.5)
    assert decisions[0].proposal.shift["a"] == pytest.approx(-1.5)
    rig.put(steam=14.0)
    rig.run(150)
    assert rig.tags["a"] == pytest.approx(-1)


def test_a_fallback_follows_prices_too():
    rig = settled({"fallbacks": [FALLBACK | {"terms": TERMS}]})
    rig.faults["y1"] = "BadSensorFailure"
    rig.put(steam=16.0)
    assert rig.run(120)[-1].proposal.fallback == "without y1"
    assert rig.tags["a"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("value", "status", "source"),
    [
        (0.0, "BadCommunicationError", None),
        (math.nan, "", None),
        (0.0, "", {"node": "steam", "range": [1, 100]}),
    ],
)
def test_a_bad_price_keeps_the_last_good_one(value, status, source):
    rig = settled(source=source)
    rig.put(steam=24.0)
    rig.cycle()
    rig.put(steam=value)
    rig.faults["steam"] = status
    rig.disconnect()
    decisions = rig.run(120)
    assert decisions[-1].mode is Mode.ACTIVE and rig.tags["a"] == pytest.approx(4)
    (event,) = (event for each in decisions for event in each.events if event.kind == "price")
    assert event.alarm and event.code == "price_bad" and "kept at 24" in event.text
    rig.faults.clear()
    rig.put(steam=20.0)
    rig.run(120)
    assert rig.codes() == ["price_bad", "price_good"] and rig.tags["a"] == pytest.approx(2)


def test_a_price_that_was_never_good_is_nominal_and_one_that_stands_still_may_be_bad():
    rig = PricedRig()
    rig.faults["steam"] = "BadWaitingForInitialData"
    assert "the nominal 20 is used" in rig.run(120)[-1].prices["steam"].fault
    assert rig.tags["a"] == pytest.approx(2)
    assert settled(source={"node": "steam", "flat_after": "1min"}).codes() == ["price_bad"]


def test_a_price_outside_the_range_is_clipped_with_one_alarm():
    rig = settled()
    for steam in (26.000001, 30.0, 1e308, 28.0):
        rig.put(steam=steam)
        rig.run(40)
    assert rig.tags["a"] == pytest.approx(5) and rig.codes() == ["price_clipped"]


def test_a_price_in_the_file_needs_no_tag():
    assert settled(source={"value": 18}).tags["a"] == pytest.approx(1)
