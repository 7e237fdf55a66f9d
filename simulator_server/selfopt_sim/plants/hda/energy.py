"""The energy balances and the profit. Neither feeds back into the material balances."""

from typing import NamedTuple

from selfopt_sim.errors import NoSteadyState
from selfopt_sim.plants.hda.material import Conditions, Streams
from selfopt_sim.plants.hda.properties import (
    FUEL_VALUE,
    LATENT_HEAT,
    RANKINE,
    B,
    T,
    Vector,
    enthalpy,
    temperature,
)

SEPARATOR, RECYCLED_TOLUENE, STABILIZER_BOTTOM = 95.0, 240.0, 370.0  # °F
COMPRESSOR_EFFICIENCY, EXCHANGER_EFFECTIVENESS = 0.75, 0.95
BTU_PER_HP_HOUR = 2544.4

HOURS_PER_YEAR = 8150
BENZENE_PRICE, TOLUENE_PRICE, GAS_PRICE = 9.04, 6.04, 1.32  # $/lbmol
FUEL_PRICE, STEAM_PRICE, COOLING_PRICE = 4.0, 2.5, 0.0234  # $/MBtu
POWER_PRICE = 0.042  # $/(hp h)
FIXED_CHARGE = 1.1  # M$/yr, fitted to the published profit; it moves no optimum and no loss


class Column(NamedTuple):
    reflux: float
    boil_up: float
    reboiler: float  # Btu/h
    condenser: float


class Heat(NamedTuple):
    mixer_pressure: float
    compressor_outlet: float
    power: float  # hp
    mixer_outlet: float
    cold_side_outlet: float  # of the feed-effluent exchanger
    hot_side_outlet: float
    furnace: float  # Btu/h
    cooler: float
    quench: float  # lbmol/h
    quenched: Vector
    columns: tuple[Column, Column, Column]


def energy_balances(c: Conditions, s: Streams) -> Heat:
    cold, hot = enthalpy(SEPARATOR), enthalpy(c.Tq)
    recycle, x = s.recycled * s.vapour, s.liquid / s.liquid.sum()
    pressure = c.Pr + 0.6 * (c.Pr - c.Ps)
    warming = (SEPARATOR + RANKINE) * ((pressure / c.Ps) ** 0.23 - 1) / COMPRESSOR_EFFICIENCY
    compressed = enthalpy(SEPARATOR + warming)

    mixed = temperature(s.feed, float(recycle @ compressed + s.d3 @ enthalpy(RECYCLED_TOLUENE)))
    preheated = mixed + EXCHANGER_EFFECTIVENESS * (c.Tq - mixed)
    vaporising = s.d3 @ LATENT_HEAT + c.Ft * LATENT_HEAT[T]
    exchanged = s.feed @ (enthalpy(preheated) - enthalpy(mixed)) + vaporising

    quench = s.effluent @ (enthalpy(s.profile[-1]) - hot) / (x @ (hot - cold + LATENT_HEAT))
    if quench < 0:
        raise NoSteadyState(f"the reactor outlet is below the quench temperature Tq = {c.Tq:g}")
    quenched = s.effluent + quench * x
    remaining = quenched @ hot - exchanged
    return Heat(
        mixer_pressure=pressure,
        compressor_outlet=SEPARATOR + warming,
        power=float(recycle @ (compressed - cold)) / BTU_PER_HP_HOUR,
        mixer_outlet=mixed,
        cold_side_outlet=preheated,
        hot_side_outlet=temperature(quenched, remaining),
        furnace=float(s.feed @ (enthalpy(c.Tf) - enthalpy(preheated))),
        cooler=remaining - quenched @ cold + (s.liquid + quench * x) @ LATENT_HEAT,
        quench=quench,
        quenched=quenched,
        columns=(_stabilizer(s), _splitter(s.b1, s.d2, B, 2.45), _splitter(s.b2, s.d3, T, 25)),
    )


def _stabilizer(s: Streams) -> Column:
    reflux = s.d1.sum() / 2
    condenser = reflux * LATENT_HEAT[B]
    reboiler = condenser + s.b1 @ (enthalpy(STABILIZER_BOTTOM) - enthalpy(SEPARATOR))
    return Column(reflux, reboiler / LATENT_HEAT[B], reboiler, condenser)


def _splitter(feed: Vector, top: Vector, light: int, volatility: float) -> Column:
    """At 1.2 times Underwood's least reflux for a sharp split."""
    reflux = 1.2 * top.sum() * feed.sum() / ((volatility - 1) * feed[light])
    boil_up = reflux + top.sum()
    duty = boil_up * LATENT_HEAT[light]
    return Column(reflux, boil_up, duty, duty)


def profit(c: Conditions, s: Streams, heat: Heat) -> float:
    """In M$/yr. The purge, the stabilizer's top and the diphenyl are sold as fuel."""
    fuel = FUEL_VALUE @ ((1 - s.recycled) * s.vapour + s.d1 + s.b3) - heat.furnace / 1e6
    steam = sum(column.reboiler for column in heat.columns) / 1e6
    cooling = (heat.cooler + sum(column.condenser for column in heat.columns)) / 1e6
    sales = BENZENE_PRICE * s.d2.sum() + FUEL_PRICE * fuel
    feeds = TOLUENE_PRICE * c.Ft + GAS_PRICE * s.fresh_gas
    utilities = STEAM_PRICE * steam + COOLING_PRICE * cooling + POWER_PRICE * heat.power
    return float(HOURS_PER_YEAR * (sales - feeds - utilities) / 1e6 - FIXED_CHARGE)
