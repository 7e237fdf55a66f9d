"""The steady-state model, and its optimum with the reactor hot and full."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from selfopt_sim.errors import NoSteadyState
from selfopt_sim.plants.recycle.process import (
    BOILING_POINTS,
    STAGES,
    Array,
    rate_constants,
    steady_profile,
)

FEED, STEAM_PRICE = 0.8, 0.06  # mol/s, $/mol
FEED_PRICE, PRODUCT_PRICE, PURGE_PRICE = 1.0, 2.0, 0.5  # $/mol
MIN_PURITY, MAX_T, MAX_M, MAX_V = 0.9, 390.0, 11000.0, 30.0
# Counted from 1, the reboiler.
THERMOMETERS = {f"T{stage}": stage - 1 for stage in (1, 5, 9, 13, 17, 21, 25, 30)}
_PLACES = {"xB": 0, "xD": STAGES - 1, "z": STAGES}
FRACTIONS = {
    f"{place}_{component}": 3 * row + column
    for place, row in _PLACES.items()
    for column, component in enumerate("ABC")
}


def steady_state(v: Mapping[str, float]) -> dict[str, float]:
    """The reactor, column and recycle at steady state.

    Parameters
    ----------
    v : dict
        The reactor's temperature `T` in K and holdup `M` in mol, and the recycle `R`, purge `P`
        and reflux `L` in mol/s. The feed `F0` and the steam price `pV` are optional.
        `purge_share` may stand for `P`. It is the share of the purge that would leave no bottoms,
        so that any value between 0 and 1 has a steady state, whatever the feed.

    Returns
    -------
    dict
        The inputs, the cost `J` in $/s, the other flows, the column's temperatures, and mole
        fractions such as the product's purity `xB_B`.

    Examples
    --------
    >>> from selfopt_sim.plants.recycle import steady_state
    >>> v = {"T": 390, "M": 11000, "R": 0, "L": 1.5, "purge_share": 0.2}
    >>> round(steady_state(v)["xB_B"], 2)
    0.93
    """
    if "purge_share" in v:
        v = {**v, "P": v["purge_share"] * _most_purge(v)}
    x, F = solve(v)
    flows = {name: v[name] for name in "TMRPL"} | {"F0": v.get("F0", FEED), "F": F}
    return outputs(x, flows, v.get("pV", STEAM_PRICE))


def solve(v: Mapping[str, float]) -> tuple[Array, float]:
    """The fractions on every stage and in the reactor, and the column's feed."""
    T, M, R, P, L = (float(v[name]) for name in "TMRPL")
    F0 = float(v.get("F0", FEED))
    if not (T > 0 and M > 0 and F0 > 0 and P > 0 and R >= 0 and L >= 0):
        raise NoSteadyState("T, M, F0 and P must be above zero, and R and L not below it")
    if _most_purge(v) <= P:
        raise NoSteadyState(f"a purge of {P:g} mol/s leaves no bottoms")
    x = steady_profile(T, M, R, P, L, F0)
    if not x[STAGES, 0] > 0:
        raise NoSteadyState("the column's balances did not converge")
    return x, F0 + R + rate_constants(T)[1] * M * float(x[STAGES, 0])


def _most_purge(v: Mapping[str, float]) -> float:
    """With no bottoms, the recycle has the reactor's own composition and drops out."""
    F0, k1M, k2M = v.get("F0", FEED), *(k * v["M"] for k in rate_constants(float(v["T"])))
    half = (F0 - k1M - k2M) / 2
    return half + math.sqrt(half**2 + F0 * (k1M + 2 * k2M))


def outputs(x: Array, given: dict[str, float], pV: float) -> dict[str, float]:
    """Adds the other flows, the cost, temperatures and fractions to T, M, F0, F, R, P and L."""
    D = given["R"] + given["P"]
    V, B = given["L"] + D, given["F"] - D
    temperatures, fractions = (x @ BOILING_POINTS).tolist(), x.ravel().tolist()
    return (
        given
        | {"D": D, "V": V, "B": B, "J": cost(given["F0"], V, given["P"], B, pV)}
        | {name: temperatures[stage] for name, stage in THERMOMETERS.items()}
        | {name: fractions[index] for name, index in FRACTIONS.items()}
    )


def cost(F0: float, V: float, P: float, B: float, pV: float) -> float:
    """In $/s."""
    return FEED_PRICE * F0 + pV * V - PURGE_PRICE * P - PRODUCT_PRICE * B


class Specification(NamedTuple):
    """What the plant is run to. The defaults have no back-off.

    Parameters
    ----------
    purity : float
        The mole fraction of B in the product.
    boil_up : float
        The most boil-up, in mol/s.
    recycle : float
        The most that the recycle pump delivers, in mol/s.

    Examples
    --------
    >>> from selfopt_sim.plants.recycle import Specification, optimum
    >>> round(optimum(0.8, 0.06, Specification(purity=0.905))["xB_B"], 3)
    0.905
    """

    purity: float = MIN_PURITY
    boil_up: float = MAX_V
    recycle: float = 10.0  # the most that the pump delivers, mol/s


def at_purity(v: Mapping[str, float], purity: float) -> dict[str, float]:
    """The steady state with the purge that gives the product this purity."""
    from scipy.optimize import brentq

    def at(share: float) -> dict[str, float]:
        return steady_state({**v, "purge_share": share})

    try:
        return at(brentq(lambda share: at(share)["xB_B"] - purity, 0.01, 0.9999, xtol=1e-14))
    except ValueError:
        raise NoSteadyState(f"no purge gives a purity of {purity:g}") from None


def optimum(F0: float, pV: float, wanted: Specification | None = None) -> dict[str, float]:
    """The cheapest steady state with T and M at their limits, as they are above 0.3 mol/s.

    Parameters
    ----------
    F0 : float
        The feed, in mol/s.
    pV : float
        The steam price, in $/mol.
    wanted : Specification, optional
        The purity and the limits to keep.

    Returns
    -------
    dict
        As from `steady_state`.

    Examples
    --------
    >>> from selfopt_sim.plants.recycle import optimum
    >>> best = optimum(F0=0.8, pV=0.06)
    >>> round(best["J"], 2), round(best["L"], 1)
    (-0.66, 1.3)
    """
    from scipy.optimize import minimize

    wanted = wanted or Specification()

    def at(shares: Array) -> dict[str, float]:
        R, L = (F0 * shares).tolist()
        given = {"T": MAX_T, "M": MAX_M, "R": R, "L": L, "F0": F0, "pV": pV}
        return at_purity(given, wanted.purity)

    found = minimize(
        lambda shares: 10 * at(shares)["J"] / F0,
        [0.0, min(3.0, 0.5 * wanted.boil_up / F0)],
        method="SLSQP",
        bounds=[(0.0, min(1.0, wanted.recycle / F0)), (0.3, 20.0)],
        constraints={"type": "ineq", "fun": lambda shares: wanted.boil_up - at(shares)["V"]},
        tol=1e-10,
    )
    if not found.success:
        raise NoSteadyState(f"no optimum was found at a feed of {F0:g} mol/s")
    return at(found.x)
