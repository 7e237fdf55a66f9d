"""The material balances round the gas and liquid recycles."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import root

from selfopt_sim.errors import NoSteadyState
from selfopt_sim.plants.hda.properties import (
    FLASH_RATIO,
    FLASH_RATIO_PRESSURE,
    B,
    D,
    H,
    M,
    T,
    Vector,
)
from selfopt_sim.plants.hda.reactor import react, vapour_fraction

# The mole fractions that the three columns hold, beside the product's purity.
STABILIZER_TOP_BENZENE, STABILIZER_BOTTOM_METHANE = 1e-4, 1e-6
BENZENE_COLUMN_BOTTOM_BENZENE = 0.0013
TOLUENE_COLUMN_TOP_DIPHENYL, TOLUENE_COLUMN_BOTTOM_DIPHENYL = 0.0005, 0.9996

USUAL_AROMATICS = np.array([40, 345, 0.05])  # into the reactor, for 300 lbmol/h of fresh toluene
TOLERANCE = 1e-9  # lbmol/h, on the closure of the recycles


class Conditions(NamedTuple):
    Tf: float  # furnace outlet, °F
    Ps: float  # separator, psia
    Ft: float = 300.0  # fresh toluene, lbmol/h
    ym: float = 0.03  # methane in the fresh gas
    rho: float = 5.0  # hydrogen to aromatics at the reactor inlet
    Pr: float = 500.0  # reactor inlet, psia
    Tq: float = 1150.0  # after the quench, °F
    xP: float = 0.9997  # benzene in the product


class Streams(NamedTuple):
    """Columns 1 to 3 (stabilizer, benzene, toluene) have tops d and bottoms b."""

    feed: Vector  # of the reactor
    profile: Vector  # its temperatures
    effluent: Vector
    vapour: Vector
    liquid: Vector  # net of the quench
    d1: Vector
    b1: Vector
    d2: Vector
    b2: Vector
    d3: Vector
    b3: Vector
    fresh_gas: float
    recycled: float  # the share of the vapour that is not purged


def material_balances(conditions: Conditions) -> Streams:
    """Always from the same first guess, so that the result depends on `conditions` alone."""
    c = conditions
    if not 0 < c.Ps < c.Pr:
        raise NoSteadyState(f"no gas circulates unless 0 < Ps < Pr; they are {c.Ps:g} and {c.Pr:g}")
    if not (c.Ft > 0 and c.rho > 0 and 0 <= c.ym < 1 and 0.5 < c.xP < 1):
        raise NoSteadyState("Ft and rho must be above 0, ym from 0 to 1, and xP from 0.5 to 1")

    def gap(aromatics: Vector) -> Vector:
        s = _one_pass(c, aromatics)
        returned = (s.recycled * s.vapour + s.d3)[B:]
        returned[T - B] += c.Ft
        return returned - aromatics

    with np.errstate(all="ignore"):  # a trial point may have negative flows
        aromatics = USUAL_AROMATICS * c.Ft / 300
        for _ in range(3):  # substitution is slow but sure, and gives Powell's method a good start
            aromatics = aromatics + gap(aromatics)
        solution = root(gap, aromatics, method="hybr", tol=1e-13)
        streams = _one_pass(c, solution.x)
    if not np.abs(solution.fun).max() < TOLERANCE:
        raise NoSteadyState(f"the recycles do not close at Tf = {c.Tf:g} and Ps = {c.Ps:g}")
    if min(np.min(flows) for flows in streams) < -TOLERANCE or streams.recycled > 1:
        raise NoSteadyState(f"a flow would be negative at Tf = {c.Tf:g} and Ps = {c.Ps:g}")
    return streams


def _one_pass(c: Conditions, aromatics: Vector) -> Streams:
    """Every stream, given the benzene, toluene and diphenyl that enter the reactor."""
    loop_flow, total = 5000 * math.sqrt((c.Pr - c.Ps) / 25), aromatics.sum()
    feed = np.array([c.rho * total, loop_flow - (1 + c.rho) * total, *aromatics])
    effluent, profile = react(feed, c.Tf, c.Pr)
    K = FLASH_RATIO * (FLASH_RATIO_PRESSURE / c.Ps)
    β = vapour_fraction(effluent, K)
    liquid = effluent * (1 - β) / (1 + β * (K - 1))
    vapour = effluent - liquid

    d1 = _stabilizer_top(liquid)
    b1 = liquid - d1
    d2 = _benzene_product(b1, c.xP)
    b2 = b1 - d2
    b3 = _diphenyl_product(b2)

    # The fresh gas and the recycled vapour together supply the feed's hydrogen and methane.
    determinant = (1 - c.ym) * vapour[M] - c.ym * vapour[H]
    fresh_gas = (feed[H] * vapour[M] - feed[M] * vapour[H]) / determinant
    recycled = ((1 - c.ym) * feed[M] - c.ym * feed[H]) / determinant
    return Streams(
        feed, profile, effluent, vapour, liquid, d1, b1, d2, b2, b2 - b3, b3, fresh_gas, recycled
    )


def _stabilizer_top(feed: Vector) -> Vector:
    benzene, methane, total = STABILIZER_TOP_BENZENE, STABILIZER_BOTTOM_METHANE, feed.sum()
    top = (feed[H] + feed[M] - methane * total) / (1 - benzene - methane)
    return np.array([feed[H], feed[M] - methane * (total - top), benzene * top, 0, 0])


def _benzene_product(feed: Vector, purity: float) -> Vector:
    lost = BENZENE_COLUMN_BOTTOM_BENZENE
    top = (feed[B] - lost * feed.sum()) / (purity - lost)
    return np.array([0, feed[M], purity * top, (1 - purity) * top - feed[M], 0])


def _diphenyl_product(feed: Vector) -> Vector:
    lost, purity = TOLUENE_COLUMN_TOP_DIPHENYL, TOLUENE_COLUMN_BOTTOM_DIPHENYL
    bottom = (feed[D] - lost * feed.sum()) / (purity - lost)
    return np.array([0, 0, 0, (1 - purity) * bottom, purity * bottom])
