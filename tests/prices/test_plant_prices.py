"""The simulated plants' prices change the cost, and nothing else."""

import pytest

from selfopt_sim.dcs import Change, Dcs
from selfopt_sim.plants import create_plant, tep, williams_otto

POINT = {"ReactorTemperature": 123.0, "FeedA": 32.0, "FeedC": 18.7}


def purged(y, tag):
    return 0.44791 * y["XMEAS10"] * y[tag]


def lost(y, tag):
    return 0.04541 * y["XMV8"] * y[tag]


@pytest.mark.parametrize(
    ("name", "usual", "amount"),
    [
        ("PricePower", 0.0536, lambda y: y["XMEAS20"]),
        ("PriceA", 2.209, lambda y: purged(y, "XMEAS29")),
        ("PriceC", 6.177, lambda y: purged(y, "XMEAS31")),
        ("PriceD", 22.06, lambda y: purged(y, "XMEAS32") + lost(y, "XMEAS37")),
        ("PriceE", 14.56, lambda y: purged(y, "XMEAS33") + lost(y, "XMEAS38")),
        ("PriceF", 17.89, lambda y: purged(y, "XMEAS34") + lost(y, "XMEAS39")),
        ("PriceProduct", 30.44, lambda y: purged(y, "XMEAS35") + purged(y, "XMEAS36") * 0.753614),
    ],
)
def test_doubling_a_tennessee_eastman_price_adds_what_that_item_cost(name, usual, amount):
    before, after = tep.steady_state(POINT), tep.steady_state(POINT | {name: 2 * usual})
    assert after.pop("Cost") - before.pop("Cost") == pytest.approx(usual * amount(before))
    assert after == before


def test_a_schedule_ramps_a_price_and_the_total_cost_follows():
    ramp = Change("PricePower", 0.0536 + 0.01, over=3600)
    usual, dear = (Dcs(create_plant("tep", options={"noise": 0}), s) for s in ([], [(0, ramp)]))
    usual.advance(7200)
    dear.advance(7200)
    assert dear.read(["PricePower"]) == [(pytest.approx(0.0636), "")]
    assert dear.plant.values() == usual.plant.values()
    extra = 1.5 * 0.01 * usual.plant.values()["XMEAS20"]
    assert dear.plant.total_cost - usual.plant.total_cost == pytest.approx(extra, rel=1e-3)


def test_williams_otto_prices_are_the_same_in_the_plant_and_its_steady_model():
    dcs = Dcs(create_plant("williams-otto"), [(0, Change("PriceB", 100.0))])
    dcs.advance(60)
    point = {"FeedB": 6.9, "ReactorTemperature": 83.0}
    usual = williams_otto.steady_state(point)["CostA"]
    assert dcs.plant.cost == pytest.approx(usual - 14.34 * 6.9)
    assert dcs.plant.total_cost == pytest.approx(60 * dcs.plant.cost)
    cheap = williams_otto.steady_state(point | {"PriceB": 100.0})["CostA"]
    assert cheap == pytest.approx(dcs.plant.cost)
