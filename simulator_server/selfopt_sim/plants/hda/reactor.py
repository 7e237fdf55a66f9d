"""The adiabatic plug-flow reactor and the flash: the inner loops, so they are compiled."""

import math

import numpy as np
from numba import njit

from selfopt_sim.plants.hda.properties import CP_AT_100, CP_SLOPE, RANKINE, B, D, H, T, Vector

SECTIONS, VOLUME = 19, 4066.0  # ft³
HEAT_OF_REACTION = 21500.0  # Btu/lbmol of toluene
MAIN = np.array([-1.0, 1, 1, -1, 0])  # T + H → B + M
SIDE = np.array([1.0, 0, -2, 0, 1])  # 2 B ⇌ D + H


@njit(cache=True, error_model="numpy")  # type: ignore[untyped-decorator]
def react(feed: Vector, t: float, pressure: float) -> tuple[Vector, Vector]:
    """The outlet stream and each section's outlet temperature, by one Runge-Kutta step each."""
    h, main, side = VOLUME / SECTIONS, 0.0, 0.0  # the extents of reaction, lbmol/h
    psia_per_flow = pressure / feed.sum()  # neither reaction changes the number of moles
    profile = np.empty(SECTIONS)
    for section in range(SECTIONS):
        start_main, start_side, start_t = main, side, t
        r1 = r2 = warming = 0.0
        for reach, weight in ((0.0, h / 6), (h / 2, h / 3), (h / 2, h / 3), (h, h / 6)):
            r1, r2, warming = _rates(
                feed,
                start_main + reach * r1,
                start_side + reach * r2,
                start_t + reach * warming,
                psia_per_flow,
            )
            main, side, t = main + weight * r1, side + weight * r2, t + weight * warming
        profile[section] = t
    return feed + main * MAIN + side * SIDE, profile


@njit(cache=True, error_model="numpy")  # type: ignore[untyped-decorator]
def _rates(
    feed: Vector, main: float, side: float, t: float, psia_per_flow: float
) -> tuple[float, float, float]:
    """Of the two reactions in lbmol/(h ft³), and of the temperature in °F/ft³."""

    def flow(i: int) -> float:
        return float(feed[i] + main * MAIN[i] + side * SIDE[i])

    pH, pB = psia_per_flow * flow(H), psia_per_flow * flow(B)
    pT, pD = psia_per_flow * flow(T), psia_per_flow * flow(D)
    activity = 60 * math.exp(-25616 * 1.8 / (t + RANKINE))
    r1 = 3.6858e6 * activity * pT * math.sqrt(pH)
    r2 = activity * (5.987e4 * pB**2 - 2.553e5 * pD * pH)
    capacity = 0.0
    for i in range(len(feed)):
        capacity += flow(i) * (CP_AT_100[i] + CP_SLOPE[i] * (t - 100))
    return r1, r2, HEAT_OF_REACTION * r1 / capacity


@njit(cache=True, error_model="numpy")  # type: ignore[untyped-decorator]
def vapour_fraction(stream: Vector, K: Vector) -> float:
    """The root of the Rachford-Rice equation, by bisection to the last digit."""
    low, high = 0.0, 1.0
    for _ in range(53):
        middle, excess = (low + high) / 2, 0.0
        for i in range(len(stream)):
            excess += stream[i] * (K[i] - 1) / (1 + middle * (K[i] - 1))
        low, high = (middle, high) if excess > 0 else (low, middle)
    return low
