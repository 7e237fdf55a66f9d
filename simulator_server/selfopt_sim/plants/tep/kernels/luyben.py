"""The control structure of Luyben et al. (1998), as Roberts and Becerra (2002) describe it.

Most loops are proportional, so they settle beside their setpoints. The tunings are our own.
"""

from selfopt_sim.plants.tep.kernels.compiler import Record, kernel, record
from selfopt_sim.plants.tep.kernels.layout import STEP_HOURS, VALVE_COUNT, VALVES
from selfopt_sim.plants.tep.kernels.properties import A, B, D, G

LUYBEN = record(bias=VALVES, reactor_temperature_bias=float, d_to_e=float)


def start_luyben(layer: Record, process: Record) -> None:
    """Take every bias from the process as it stands, so that the start has no bump."""
    valve = process["state"]["valve"]
    layer["bias"]["all"] = valve["all"]
    layer["reactor_temperature_bias"] = process["true"]["reactor_temperature"]
    layer["d_to_e"] = valve["d_feed"] / valve["e_feed"]


@kernel
def control_luyben(layer: Record, sp: Record, pv: Record, command: Record) -> None:
    """Run every loop once, from setpoints `sp` and readings `pv` to the valves' commands."""
    bias = layer.bias
    command.separator_liquid = bias.separator_liquid + 2 * (sp.stripper_level - pv.stripper_level)
    error = sp.separator_level - pv.separator_level
    command.condenser_coolant = bias.condenser_coolant + 2 * error
    command.ac_feed = bias.ac_feed + 0.111 * (sp.reactor_pressure - pv.reactor_pressure)
    command.steam = bias.steam + 2 * (sp.stripper_temperature - pv.stripper_temperature)
    command.a_feed = bias.a_feed + 16 * (sp.feed_a - pv.feed_analysis[A])
    command.purge = bias.purge - 16 * (sp.purge_b - pv.purge_analysis[B])
    command.product += 40 * STEP_HOURS * (sp.production - pv.product_flow)

    error = sp.separator_temperature - pv.separator_temperature
    error = layer.reactor_temperature_bias + 0.15 * error - pv.reactor_temperature
    command.reactor_coolant = bias.reactor_coolant - 12.7 * error

    e_feed = bias.e_feed + 4 * (sp.reactor_level - pv.reactor_level)
    layer.d_to_e += 0.004 * STEP_HOURS * (sp.product_g - pv.product_analysis[G - D])
    command.e_feed = min(max(e_feed, 0.0), 100.0)
    command.d_feed = layer.d_to_e * command.e_feed

    command.recycle, command.agitator = sp.recycle_valve, sp.agitator
    for j in range(VALVE_COUNT):
        command.all[j] = min(max(command.all[j], 0.0), 100.0)
