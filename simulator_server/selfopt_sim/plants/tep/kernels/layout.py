"""The named quantities of the process, in the order of Downs and Vogel's tables."""

from selfopt_sim.plants.tep.kernels.compiler import record, vector
from selfopt_sim.plants.tep.kernels.properties import COMPONENTS

STEP_HOURS = 0.0005
PER_COMPONENT = (float, (COMPONENTS,))

# XMV 1-12, in %.
VALVES = vector(
    d_feed=float,
    e_feed=float,
    a_feed=float,
    ac_feed=float,
    recycle=float,
    purge=float,
    separator_liquid=float,
    product=float,
    steam=float,
    reactor_coolant=float,
    condenser_coolant=float,
    agitator=float,
)
VALVE_COUNT = 12

# The 50 states: holdups in lbmol, energies in MBtu, coolant outlet temperatures and valves.
STATE = vector(
    reactor=PER_COMPONENT,
    reactor_energy=float,
    separator=PER_COMPONENT,
    separator_energy=float,
    stripper=PER_COMPONENT,
    stripper_energy=float,
    mixer=PER_COMPONENT,
    mixer_energy=float,
    reactor_coolant=float,
    condenser_coolant=float,
    valve=VALVES,
)
BALANCES = 38  # the states before the valves

# XMEAS 1-41.
MEASUREMENTS = vector(
    a_feed=float,
    d_feed=float,
    e_feed=float,
    ac_feed=float,
    recycle_flow=float,
    reactor_feed=float,
    reactor_pressure=float,
    reactor_level=float,
    reactor_temperature=float,
    purge_flow=float,
    separator_temperature=float,
    separator_level=float,
    separator_pressure=float,
    separator_liquid=float,
    stripper_level=float,
    stripper_pressure=float,
    product_flow=float,
    stripper_temperature=float,
    steam_flow=float,
    compressor_work=float,
    reactor_coolant=float,
    condenser_coolant=float,
    feed_analysis=(float, (6,)),  # A-F
    purge_analysis=PER_COMPONENT,
    product_analysis=(float, (5,)),  # D-H
)

# Power in $/kWh, and the components in $/kmol. That of H keeps its ratio to that of G.
PRICES = vector(power=float, a=float, c=float, d=float, e=float, f=float, g=float)
USUAL_PRICES = (0.0536, 2.209, 6.177, 22.06, 14.56, 17.89, 30.44)

# What the disturbances act on. The factors are 1 in normal operation.
CONDITIONS = record(
    a_in_ac_feed=float,
    b_in_ac_feed=float,
    d_feed_temperature=float,
    ac_feed_temperature=float,
    reactor_coolant_inlet=float,
    condenser_coolant_inlet=float,
    g_reaction_factor=float,
    h_reaction_factor=float,
    a_feed_factor=float,
    ac_feed_factor=float,
    steam_factor=float,
    reactor_cooling_factor=float,
    condenser_cooling_factor=float,
    reactor_outlet_factor=float,
    prices=PRICES,
)

VESSEL = record(
    temperature=float,  # also the first guess of the next evaluation
    pressure=float,
    liquid_volume=float,
    liquid_density=float,  # lbmol/ft³
    liquid_enthalpy=float,  # MBtu/lbmol
    vapour_enthalpy=float,
    vapour_weight=float,  # lb/lbmol
    x=PER_COMPONENT,  # mole fractions of the liquid
    y=PER_COMPONENT,  # and of the vapour
)

# lbmol/h
FLOWS = record(
    a_feed=float,
    d_feed=float,
    e_feed=float,
    ac_feed=float,
    reactor_feed=float,
    reactor_outlet=float,
    recycle=float,
    purge=float,
    separator_liquid=float,
    product=float,
    stripper_overhead=PER_COMPONENT,
)

# `state` and `conditions` are given. `process.evaluate` works out the rest.
PROCESS = record(
    state=STATE,
    conditions=CONDITIONS,
    reactor=VESSEL,
    separator=VESSEL,
    stripper=VESSEL,
    mixer=VESSEL,
    flow=FLOWS,
    compressor_work=float,  # MBtu/h
    steam_heat=float,
    rate=STATE,  # per hour
    true=MEASUREMENTS,  # without noise or delay
    cost=float,  # $/h
    trips=bool,
)

# The setpoints of all three control layers, then the disturbances. Any of them can be ramped.
SETTINGS = vector(
    reactor_temperature=float,
    feed_a=float,
    feed_c=float,
    recycle_flow=float,
    purge_b=float,
    purge_c=float,
    reactor_pressure=float,
    production=float,
    product_g=float,
    reactor_level=float,
    separator_level=float,
    stripper_level=float,
    separator_temperature=float,
    stripper_temperature=float,
    steam_valve=float,
    recycle_valve=float,
    agitator=float,
    kinetics=float,
    prices=PRICES,
    idv=(float, (21,)),  # strengths from 0 to 1; idv[n] is IDV n
)
SETTING_COUNT = SETTINGS.itemsize // 8
