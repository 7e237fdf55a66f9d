"""The propane-propylene splitter of Skogestad (2000), at steady state.

A binary column with constant relative volatility, constant molar flows and a total condenser.
Flows are in kmol/min, money in $/min, and x is the liquid's mole fraction of propylene. Stage 1 is
the reboiler.
"""

from collections.abc import Mapping

import numpy as np
from numba import njit
from numpy.typing import NDArray

from selfopt_sim.errors import NoSteadyState
from selfopt_sim.model_arguments import read_arguments

STAGES, FEED_STAGE = 110, 39
TEMPERATURES = [f"T{stage}" for stage in range(1, STAGES + 1)]
VOLATILITY = 1.12
PROPYLENE_BOILS, PROPANE_BOILS = 313.2, 321.4  # K, near 16.5 bar
IMPURITY_DISCOUNT = 20.0  # $/kmol off the price of the bottoms, per unit of xB
DEFAULTS = {"F": 1.0, "zF": 0.65, "qF": 1.0, "pD": 20.0, "pB": 10.0, "pF": 10.0, "pV": 0.1}


def steady_state(given: Mapping[str, float]) -> dict[str, float]:
    """The propane-propylene column at steady state.

    Parameters
    ----------
    given : dict
        The reflux `L` and the distillate `D` in kmol/min, with any of `DEFAULTS`.

    Returns
    -------
    dict
        The cost J, the profit P = −J, xD, xB, the bottoms B, the boil-up V, and the stage
        temperatures T1 to T110 in K.

    Examples
    --------
    >>> from selfopt_sim.plants.column import steady_state
    >>> round(steady_state({"L": 15, "D": 0.64})["xD"], 3)
    0.994
    """
    v = read_arguments(given, ("L", "D"), DEFAULTS)
    L, D, F, zF = v["L"], v["D"], v["F"], v["zF"]
    B, V = F - D, L + D - (1 - v["qF"]) * F
    if not 0 < D < F:
        raise NoSteadyState(f"the distillate D = {D:g} must lie between 0 and the feed F = {F:g}")
    if L <= 0 or V <= 0:
        raise NoSteadyState(f"the reflux L = {L:g} and the boil-up V = {V:g} must be above 0")
    if not 0 < zF < 1:
        raise NoSteadyState(f"the feed fraction zF = {zF:g} must lie between 0 and 1")

    x, xD = _profile(L, V, D, B, zF)
    xB = float(x[0])
    profit = v["pD"] * D + (v["pB"] - IMPURITY_DISCOUNT * xB) * B - v["pF"] * F - v["pV"] * V
    temperatures = PROPYLENE_BOILS * x + PROPANE_BOILS * (1 - x)
    outputs = {"J": -profit, "P": profit, "xD": xD, "xB": xB, "B": B, "V": V}
    return outputs | dict(zip(TEMPERATURES, temperatures.tolist(), strict=True))


@njit(cache=True)  # type: ignore[untyped-decorator]
def _profile(
    L: float, V: float, D: float, B: float, zF: float
) -> tuple[NDArray[np.float64], float]:
    """x on every stage, and xD, by bisection on xB until the two sections meet at the feed.

    Both step towards the feed: away from it, errors grow from stage to stage.
    """
    x, feed, propylene = np.empty(STAGES), FEED_STAGE - 1, (D + B) * zF
    low, high, xD = max(0.0, (propylene - D) / B), zF, zF
    for _ in range(60):  # to the last digit, since users take second differences of the result
        x[0] = xB = (low + high) / 2
        y = xD = min((propylene - B * xB) / D, 1.0)
        for stage in range(STAGES - 1, feed - 1, -1):
            x[stage] = y / (VOLATILITY - (VOLATILITY - 1) * y)
            y = (L * x[stage] + D * xD) / (L + D)
        from_above = x[feed]
        for stage in range(feed):
            y = VOLATILITY * x[stage] / (1 + (VOLATILITY - 1) * x[stage])
            x[stage + 1] = (V * y + B * xB) / (V + B)
        low, high = (xB, high) if x[feed] < from_above else (low, xB)
    return x, xD
