"""A reactor, a column and a recycle with purge (Minasidis, Jäschke and Skogestad).

A → B and A → 2C. B leaves the column's bottom; the distillate is recycled or purged.
"""

from collections.abc import Callable, Mapping

from selfopt_sim.errors import BadInput, NoSteadyState
from selfopt_sim.plants.recycle import steady
from selfopt_sim.plants.recycle.dynamic import CONTROLLED, Recycle
from selfopt_sim.plants.recycle.steady import Specification, optimum, steady_state
from selfopt_sim.text import unknown

__all__ = ["Specification", "create", "dynamics", "optimum", "steady_state"]

# Each option's default and range.
_OPTIONS = {
    "feed": (steady.FEED, 0.3, 8.0),
    "steam_price": (steady.STEAM_PRICE, 0.001, 0.2),
    "purity": (0.901, 0.88, 0.92),
    "noise": (1.0, 0.0, 100.0),
    "bias": (0.0, 0.0, 10.0),
}
_BOIL_UP_BACKED_OFF = 29.0  # mol/s
_BASE_REFLUX_TO_FEED = 2.5


def create(
    layer: str | None, start: str | None, seed: int, options: Mapping[str, float]
) -> Recycle:
    """The plant for the simulated DCS, at rest at the options' feed and steam price.

    Parameters
    ----------
    layer : "regulatory" or None
        There is only this one.
    start : "optimum", "base" or None
        None is "optimum".
    seed : int
        Seeds the noise and the biases.
    options : dict
        It may have `feed` in mol/s, `steam_price` in $/mol, the `purity` setpoint, and the
        factors `noise` (1 by default) and `bias` (0 by default) on the sensors' errors.

    Returns
    -------
    Plant

    Examples
    --------
    >>> from selfopt_sim.plants.recycle import create
    >>> plant = create(None, "base", seed=0, options={"feed": 1.0, "noise": 0})
    >>> plant.advance(600)
    >>> round(plant.pv("Purity"), 3)
    0.901
    """
    if layer not in (None, "regulatory"):
        raise unknown("layer", layer, ["regulatory"])
    if start is not None and start not in ("base", "optimum"):
        raise unknown("start", start, ("base", "optimum"))
    for option in options.keys() - _OPTIONS.keys():
        raise unknown("option", option, _OPTIONS)
    chosen = {}
    for name, (default, low, high) in _OPTIONS.items():
        chosen[name] = options.get(name, default)
        if not low <= chosen[name] <= high:
            raise BadInput(f"the option {name} must be {low:g} to {high:g}, not {chosen[name]:g}")
    F0, pV, purity = chosen["feed"], chosen["steam_price"], chosen["purity"]
    try:
        if start == "base":
            given = {"T": steady.MAX_T, "M": steady.MAX_M, "R": 0.0, "F0": F0}
            v = steady.at_purity(given | {"L": _BASE_REFLUX_TO_FEED * F0}, purity)
        else:
            v = optimum(F0, pV, Specification(purity, _BOIL_UP_BACKED_OFF))
    except NoSteadyState as error:
        raise BadInput(f"the plant cannot start there: {error}; lower the feed") from None
    return Recycle(v | {"pV": pV}, seed, chosen["noise"], chosen["bias"])


def dynamics(v: Mapping[str, float]) -> Callable[[Mapping[str, float], float], dict[str, float]]:
    """For a study's step tests, without noise. The purity loop is closed, so P cannot be set.

    Parameters
    ----------
    v : dict
        The steady state to start from, as for `steady_state`.

    Returns
    -------
    function
        `advance(inputs, seconds)` changes any of the setpoints `L`, `R`, `T`, `M` and `xB_B`,
        runs the plant on, and returns its true values.

    Examples
    --------
    >>> from selfopt_sim.plants.recycle import dynamics, optimum
    >>> advance = dynamics(optimum(F0=0.8, pV=0.06))
    >>> round(advance({"L": 1.5}, 3600)["L"], 1)
    1.5
    """
    plant = Recycle(v)
    loops = {name: loop for loop, name in CONTROLLED.items()}

    def advance(inputs: Mapping[str, float], seconds: float) -> dict[str, float]:
        for name, value in inputs.items():
            plant.set(loops[name], value)
        plant.advance(seconds)
        return plant.true_values()

    return advance
