"""The Tennessee Eastman process of Downs and Vogel (1993).

`create` gives the dynamic plant under a control layer. `steady_state` and `dynamics` are model
functions for a study.
"""

import math
from collections.abc import Callable, Collection, Mapping

from selfopt_sim.errors import BadInput, SimulatorError
from selfopt_sim.plant import Plant
from selfopt_sim.plants.tep.closed_loop import TennesseeEastman
from selfopt_sim.plants.tep.layers import CONTROL_LAYERS
from selfopt_sim.plants.tep.steady import base_case, check_names, optimum, settle, steady_state

__all__ = ["create", "dynamics", "steady_state"]

_STARTS = {"optimum": optimum, "base": base_case}
_OPTIONS = ("noise", "production_rate_limit")
_LUYBEN_PRODUCT_G = 53.8  # mol %, as Roberts and Becerra hold it


def create(layer: str | None, start: str | None, seed: int, options: Mapping[str, float]) -> Plant:
    """The dynamic Tennessee Eastman plant under a control layer.

    Parameters
    ----------
    layer : "ricker", "larsson", "luyben" or None
        None is "ricker".
    start : "optimum", "base" or None
        None is the layer's usual start.
    seed : int
        Seeds the noise.
    options : dict
        It may have `noise`, a factor on every instrument's noise, and `production_rate_limit`,
        in m³/h per hour with 0 for none.

    Returns
    -------
    Plant

    Examples
    --------
    >>> from selfopt_sim.plants.tep import create
    >>> plant = create("ricker", "optimum", seed=0, options={"noise": 0})
    >>> plant.advance(3600)
    >>> round(plant.cost), plant.tripped  # $/h
    (114, False)
    """
    layer = "ricker" if layer is None else layer
    _choose("layer", layer, CONTROL_LAYERS)
    start = CONTROL_LAYERS[layer].start if start is None else start
    _choose("start", start, _STARTS)
    for option, value in options.items():
        _choose("option", option, _OPTIONS)
        if not 0 <= value < math.inf:
            raise BadInput(f"the option {option} is {value}: give a number from 0 up")
    if layer == "luyben" and options.get("production_rate_limit"):
        raise BadInput("Luyben's layer has no production_rate_limit: leave the option out")
    if seed < 0:
        raise BadInput(f"the seed is {seed}: give a whole number from 0 up")
    loops = CONTROL_LAYERS[layer].loops(start)
    plant = TennesseeEastman(layer, loops, _STARTS[start](), seed, **options)
    if (layer, start) == ("luyben", "base"):
        plant.set("ProductG", _LUYBEN_PRODUCT_G)
    return plant


def dynamics(v: Mapping[str, float]) -> Callable[[Mapping[str, float], float], dict[str, float]]:
    """Start Ricker's layer at `steady_state(v)`, without noise.

    Parameters
    ----------
    v : dict
        As for `steady_state`.

    Returns
    -------
    function
        `advance(inputs, seconds)` changes any of the inputs of `steady_state`, runs the plant on
        and returns the same outputs. The analysers have their dead time. It raises if the plant
        trips.

    Examples
    --------
    >>> from selfopt_sim.plants.tep import dynamics
    >>> advance = dynamics({"ReactorTemperature": 123.0, "FeedA": 32.1, "FeedC": 18.7})
    >>> round(advance({"ReactorTemperature": 124.0}, 3600)["XMEAS9"])  # the reactor, in °C
    124
    """
    loops = CONTROL_LAYERS["ricker"].loops("optimum")
    plant = TennesseeEastman("ricker", loops, settle(v), seed=0, noise=0.0)

    def advance(inputs: Mapping[str, float], seconds: float) -> dict[str, float]:
        check_names(inputs)
        for name, value in inputs.items():
            plant.set(name, value)
        plant.advance(seconds)
        if plant.tripped:
            passed = ", ".join(plant.limits_passed)
            raise SimulatorError(f"the plant tripped within {plant.time / 3600:g} h: {passed}")
        return {"Cost": plant.cost, **plant.values()}

    return advance


def _choose(kind: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        raise BadInput(f"Tennessee Eastman has no {kind} {name!r}: choose {' or '.join(known)}")
