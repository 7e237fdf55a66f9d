"""A feed is split between two heat exchangers, and a furnace makes up the rest of its heat.

Replace this with your own plant: one dict of inputs and disturbances in, one dict of steady-state
outputs out. Raise any exception where there is no steady state.
"""

from math import exp

HEAT_CAPACITY = 2.2  # kJ/(kg K)
FEED_TEMPERATURE = 60.0  # °C
TARGET_TEMPERATURE = 300.0  # °C
FUEL_PRICE = 0.04  # $/kWh


def outlet_temperature(flow: float, hot: float, UA: float) -> float:
    """The hot side condenses, so its temperature is the same throughout. UA is in kW/K."""
    return hot - (hot - FEED_TEMPERATURE) * exp(-UA / (flow * HEAT_CAPACITY))


def steady_state(v: dict[str, float]) -> dict[str, float]:
    flow1, flow2 = v["Feed"] * v["Split"], v["Feed"] * (1 - v["Split"])
    T1 = outlet_temperature(flow1, v["Hot1"], UA=90.0 * v["Clean1"])
    T2 = outlet_temperature(flow2, v["Hot2"], UA=60.0)
    mixed = (flow1 * T1 + flow2 * T2) / v["Feed"]
    furnace_duty = v["Feed"] * HEAT_CAPACITY * (TARGET_TEMPERATURE - mixed)  # kW
    return {
        "Fuel": FUEL_PRICE * furnace_duty,
        "T1": T1,
        "T2": T2,
        "THot1": v["Hot1"],
        "THot2": v["Hot2"],
        "F1": flow1,
        "F2": flow2,
    }
