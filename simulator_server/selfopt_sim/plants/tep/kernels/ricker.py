"""Ricker's (1996) control layer, and the variant of Larsson et al. (2001).

Seven flows each follow a ratio times the production index. Slower loops move the ratios.
"""

import math

from selfopt_sim.plants.tep.kernels.compiler import Record, kernel, record
from selfopt_sim.plants.tep.kernels.instruments import GAS_ANALYSER_STEPS
from selfopt_sim.plants.tep.kernels.layout import STEP_HOURS
from selfopt_sim.plants.tep.kernels.properties import A, C, D, G

_PI = record(output=float, error=float)
_FLOWS = ("a_feed", "d_feed", "e_feed", "ac_feed", "purge_flow", "separator_liquid", "product_flow")

RICKER = record(
    # Loops whose output is a valve.
    **dict.fromkeys(_FLOWS, _PI),
    reactor_temperature=_PI,
    separator_temperature=_PI,
    # Loops whose output is a ratio.
    stripper_level=_PI,
    separator_level=_PI,
    reactor_pressure=_PI,
    recycle_flow=_PI,  # Larsson's: the A ratio
    purge_c=_PI,  # Larsson's: the A+C ratio
    a_share=_PI,  # Ricker's: the A ratio
    a_and_c=_PI,  # Ricker's: the sum of the A and A+C ratios
    # The others.
    production=_PI,  # a trim on the production index
    reactor_level=_PI,  # the separator's temperature setpoint
    product_g=_PI,  # a shift from D to E
    d_ratio_offset=float,
    e_ratio_offset=float,
    # Two setpoints, after their rate limits.
    production_target=float,
    product_g_target=float,
    production_rate_limit=float,  # m³/h per h
)

TRIM_LIMIT = 30.0
_INDEX_PER_PRODUCTION = 100 / 22.89
_PRODUCT_G_RATE_LIMIT = 50 / 24  # mol % per h
_STEP_MINUTES = 60 * STEP_HOURS
# The fits of the D and E ratios to the % G setpoint, highest power first.
_D_RATIO = (1.5192e-3, 0.59446, 0.2769)
_E_RATIO = (-1.1377e-3, -0.80893, 91.06)


def start_ricker(layer: Record, process: Record, settings: Record, rate_limit: float) -> None:
    """Take every output from the process as it stands, so that the start has no bump."""
    true, valve, g = process["true"], process["state"]["valve"], settings["product_g"]
    index = _INDEX_PER_PRODUCTION * settings["production"]
    ratio = {flow: true[flow] / index for flow in _FLOWS}
    outputs = {
        "a_feed": valve["a_feed"],
        "d_feed": valve["d_feed"],
        "e_feed": valve["e_feed"],
        "ac_feed": valve["ac_feed"],
        "purge_flow": valve["purge"],
        "separator_liquid": valve["separator_liquid"],
        "product_flow": valve["product"],
        "reactor_temperature": valve["reactor_coolant"],
        "separator_temperature": valve["condenser_coolant"],
        "stripper_level": ratio["product_flow"],
        "separator_level": ratio["separator_liquid"],
        "reactor_pressure": ratio["purge_flow"],
        "recycle_flow": ratio["a_feed"],
        "purge_c": ratio["ac_feed"],
        "a_share": ratio["a_feed"],
        "a_and_c": ratio["a_feed"] + ratio["ac_feed"],
        "reactor_level": true["separator_temperature"],
    }
    for loop, output in outputs.items():
        layer[loop]["output"] = output
    layer["d_ratio_offset"] = ratio["d_feed"] - (_D_RATIO[0] * g + _D_RATIO[1]) * g - _D_RATIO[2]
    layer["e_ratio_offset"] = ratio["e_feed"] - (_E_RATIO[0] * g + _E_RATIO[1]) * g - _E_RATIO[2]
    layer["production_target"] = settings["production"]
    layer["product_g_target"] = g
    layer["production_rate_limit"] = rate_limit or math.inf


@kernel
def _pi(loop: Record, error: float, kc: float, ti: float, low: float, high: float) -> float:
    """One step of a velocity PI loop, with `ti` in minutes."""
    move = kc * (error - loop.error + error * (_STEP_MINUTES / ti))
    output: float = min(max(loop.output + move, low), high)
    loop.output, loop.error = output, error
    return output


@kernel
def _valve(loop: Record, error: float, kc: float, ti: float) -> float:
    return _pi(loop, error, kc, ti, 0.0, 100.0)


@kernel
def _approach(value: float, target: float, per_hour: float) -> float:
    return min(max(target, value - per_hour * STEP_HOURS), value + per_hour * STEP_HOURS)


@kernel
def control_ricker(
    layer: Record, sp: Record, pv: Record, command: Record, step: int, larsson: bool
) -> None:
    """Run every loop once, from setpoints `sp` and readings `pv` to the valves' commands."""
    production = _approach(layer.production_target, sp.production, layer.production_rate_limit)
    g = _approach(layer.product_g_target, sp.product_g, _PRODUCT_G_RATE_LIMIT)
    layer.production_target, layer.product_g_target = production, g
    trim = _pi(layer.production, production - pv.product_flow, 3.2, 120.0, -TRIM_LIMIT, TRIM_LIMIT)
    index = _INDEX_PER_PRODUCTION * production + trim

    if larsson:
        error = sp.recycle_flow - pv.recycle_flow
        a_ratio = _pi(layer.recycle_flow, error, 0.00125, 120.0, 0.0, 200.0)
        ac_ratio = _pi(layer.purge_c, sp.purge_c - pv.purge_analysis[C], 0.0009, 562.0, 0.0, 200.0)
    else:
        if step % GAS_ANALYSER_STEPS == 0:
            _control_feed_composition(layer, sp, pv)
        a_ratio = layer.a_share.output
        ac_ratio = layer.a_and_c.output - a_ratio
    command.a_feed = _valve(layer.a_feed, a_ratio * index - pv.a_feed, 0.01, 0.001)
    command.ac_feed = _valve(layer.ac_feed, ac_ratio * index - pv.ac_feed, 0.003, 0.001)

    error = g - pv.product_analysis[G - D]
    shift = _pi(layer.product_g, error, -0.032 if larsson else -0.4, 100.0, -math.inf, math.inf)
    d_ratio = (_D_RATIO[0] * g + _D_RATIO[1]) * g + _D_RATIO[2] + layer.d_ratio_offset
    e_ratio = (_E_RATIO[0] * g + _E_RATIO[1]) * g + _E_RATIO[2] + layer.e_ratio_offset
    command.d_feed = _valve(layer.d_feed, d_ratio * index - 32 * shift - pv.d_feed, 1.6e-6, 0.001)
    command.e_feed = _valve(layer.e_feed, e_ratio * index + 46 * shift - pv.e_feed, 1.8e-6, 0.001)

    error = sp.reactor_pressure - pv.reactor_pressure
    flow = index * _pi(layer.reactor_pressure, error, -1e-4, 20.0, 0.0, 100.0)
    command.purge = _valve(layer.purge_flow, flow - pv.purge_flow, 0.01, 0.001)

    error = sp.separator_level - pv.separator_level
    flow = index * _pi(layer.separator_level, error, -1e-3, 200.0, 0.0, 100.0)
    error = flow - pv.separator_liquid
    command.separator_liquid = _valve(layer.separator_liquid, error, 4e-4, 0.001)

    error = sp.stripper_level - pv.stripper_level
    flow = index * _pi(layer.stripper_level, error, -2e-4, 200.0, 0.0, 100.0)
    command.product = _valve(layer.product_flow, flow - pv.product_flow, 4e-4, 0.001)

    error = sp.reactor_level - pv.reactor_level
    error = _pi(layer.reactor_level, error, 0.8, 60.0, 0.0, 120.0) - pv.separator_temperature
    command.condenser_coolant = _valve(layer.separator_temperature, error, -4.0, 15.0)

    error = sp.reactor_temperature - pv.reactor_temperature
    command.reactor_coolant = _valve(layer.reactor_temperature, error, -8.0, 7.5)

    command.steam, command.recycle, command.agitator = sp.steam_valve, sp.recycle_valve, sp.agitator


@kernel
def _control_feed_composition(layer: Record, sp: Record, pv: Record) -> None:
    # These run once for each analysis, which shortens their integral times in proportion.
    wanted, found = sp.feed_a + sp.feed_c, pv.feed_analysis[A] + pv.feed_analysis[C]
    error = 100 * (sp.feed_a / wanted - pv.feed_analysis[A] / found)
    _pi(layer.a_share, error, 2e-4, 60 / GAS_ANALYSER_STEPS, -math.inf, math.inf)
    _pi(layer.a_and_c, wanted - found, 3e-4, 120 / GAS_ANALYSER_STEPS, -math.inf, math.inf)
