"""Steady states: the published base case, the Newton model and the optimum."""

import math
from collections.abc import Mapping
from functools import cache

from selfopt_sim.errors import BadInput, NoSteadyState
from selfopt_sim.plants.tep.kernels.compiler import Array, Record, zeroed
from selfopt_sim.plants.tep.kernels.layout import BALANCES, USUAL_PRICES
from selfopt_sim.plants.tep.kernels.newton import MANUAL_VALVES, PROBLEM, solve
from selfopt_sim.plants.tep.layers import SETPOINTS, SLOTS
from selfopt_sim.plants.tep.tags import PRICES, TAG_NAMES, XMV

INPUTS = ("ReactorTemperature", "FeedA", "FeedC")
NOMINAL = {
    "Production": 22.89,
    "ProductG": 53.86,
    "ReactorPressure": 2800.0,
    "IDV1": 0.0,
    "IDV2": 0.0,
    "ReactorLevel": 65.0,
    "SeparatorLevel": 50.0,
    "StripperLevel": 50.0,
    "SteamValve": 0.0,
    "RecycleValve": 0.0,
    "Agitator": 100.0,
    "Kinetics": 1.0,
    **{price.name: usual for price, usual in zip(PRICES, USUAL_PRICES, strict=True)},
}
# A manual valve may be this far beyond its travel, so that central differences work at a limit.
_OVERTRAVEL = 1.0
_ITERATIONS = 100

# fmt: off
_BASE_CASE = (  # Downs and Vogel's 50 states
    10.40491389, 4.363996017, 7.570059737, 0.4230042431, 24.15513437, 2.942597645,  # reactor
    154.3770655, 159.186596, 2.808522723,
    63.75581199, 26.74026066, 46.38532432, 0.2464521543, 15.20484404, 1.852266172,  # separator
    52.44639459, 41.20394008, 0.569931776,
    0.4306056376, 0.0079906200783, 0.9056036089, 0.016054258216, 0.7509759687,  # stripper
    0.088582855955, 48.27726193, 39.38459028, 0.3755297257,
    107.7562698, 29.77250546, 88.32481135, 23.03929507, 62.85848794, 5.546318688,  # mixing zone
    11.92244772, 5.555448243, 0.9218489762,
    94.59927549, 77.29698353,  # coolants
    63.05263039, 53.97970677, 24.64355755, 61.30192144, 22.21, 40.06374673, 38.1003437,  # valves
    46.53415582, 47.44573456, 41.10581288, 18.11349055, 50.0,
)
# fmt: on


def steady_state(v: Mapping[str, float]) -> dict[str, float]:
    """The steady state that Ricker's layer holds. It depends on `v` alone.

    Raises `NoSteadyState` if there is none that the valves can reach.

    Parameters
    ----------
    v : dict
        The setpoints `ReactorTemperature` in °C, and `FeedA` and `FeedC` in mol %. It may also
        change anything in `NOMINAL`.

    Returns
    -------
    dict
        `Cost` in $/h, `XMEAS1` to `XMEAS41`, and `XMV1` to `XMV12`.

    Examples
    --------
    >>> from selfopt_sim.plants.tep import steady_state
    >>> round(steady_state({"ReactorTemperature": 123.0, "FeedA": 32.1, "FeedC": 18.7})["Cost"])
    114
    """
    process = settle(v)["process"]
    return {"Cost": float(process["cost"]), **true_values(process)}


def true_values(process: Record) -> dict[str, float]:
    numbers = process["true"]["all"].tolist() + process["state"]["valve"]["all"].tolist()
    return dict(zip(TAG_NAMES, numbers, strict=True))


def check_names(v: Mapping[str, float]) -> None:
    for name, value in v.items():
        if name not in NOMINAL and name not in INPUTS:
            known = ", ".join([*INPUTS, *NOMINAL])
            raise BadInput(f"the Tennessee Eastman model has no input {name!r}: it takes {known}")
        if not math.isfinite(value):
            raise BadInput(f"{name} is {value}: give a finite number")


def settle(v: Mapping[str, float]) -> Record:
    """A `PROBLEM`, solved for the inputs of `steady_state`."""
    check_names(v)
    if missing := [name for name in INPUTS if name not in v]:
        raise BadInput(f"the Tennessee Eastman model needs a value for {', '.join(missing)}")
    problem = _problem(v)
    if not solve(problem.base, _ITERATIONS):
        wanted = ", ".join(f"{name} = {value:g}" for name, value in v.items())
        raise NoSteadyState(f"no steady state was found for {wanted}")
    _check_reachable(problem["process"])
    return problem


def base_case() -> Record:
    """A `PROBLEM` whose process stands at the base case."""
    steam, recycle, agitator = (_BASE_CASE[BALANCES + j] for j in MANUAL_VALVES)
    manual = {"SteamValve": steam, "RecycleValve": recycle, "Agitator": agitator}
    problem = _problem(manual)
    solve(problem.base, 0)
    return problem


def optimum() -> Record:
    """A `PROBLEM` whose process stands at the cheapest steady state of normal operation."""
    return settle(dict(zip(INPUTS, _optimal_inputs(), strict=True)))


@cache
def _optimal_inputs() -> tuple[float, ...]:
    from scipy.optimize import minimize  # slow to import, and needed only here

    def cost(inputs: Array) -> float:
        return steady_state(dict(zip(INPUTS, inputs, strict=True)))["Cost"]

    middle = [(SETPOINTS[name].low + SETPOINTS[name].high) / 2 for name in INPUTS]
    return tuple(minimize(cost, middle, method="BFGS", jac="3-point").x)


def _problem(v: Mapping[str, float]) -> Record:
    # Always from the base case: no call depends on the last, and no nearer guess proved as safe.
    problem = zeroed(PROBLEM)
    problem["process"]["state"]["all"] = _BASE_CASE
    settings = problem["settings"]["all"]
    for name, value in {**NOMINAL, **v}.items():
        settings[SLOTS[name]] = value
    return problem


def _check_reachable(process: Record) -> None:
    for j, opening in enumerate(process["state"]["valve"]["all"].tolist()):
        slack = _OVERTRAVEL if j in MANUAL_VALVES else 0.0
        if not -slack <= opening <= 100 + slack:
            valve = XMV[j]
            raise NoSteadyState(f"{valve.name} ({valve.description}) would be at {opening:.1f} %")
    if process["trips"]:
        raise NoSteadyState("the plant would trip on pressure, temperature or a level")
