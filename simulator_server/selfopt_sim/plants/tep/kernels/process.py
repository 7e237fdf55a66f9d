"""The balances of the Tennessee Eastman process (Downs and Vogel, 1993).

Fresh A, D and E, the recycle and the stripper's overhead meet in a mixing zone, which feeds the
reactor. The reactor's vapour passes a condenser to the separator. The separator's vapour is
recycled or purged; its liquid is stripped with the A+C feed and leaves as product.

Units: lbmol, h, °C, mmHg (absolute), ft³ and MBtu. Heat into the process is positive.
"""

import math

import numpy as np

from selfopt_sim.plants.tep.kernels.compiler import Array, Record, kernel
from selfopt_sim.plants.tep.kernels.layout import VALVE_COUNT
from selfopt_sim.plants.tep.kernels.properties import (
    COMPONENTS,
    FLOW_WORK,
    GAS_CONSTANT,
    GAS_ENERGY,
    LIQUID_ENTHALPY,
    WEIGHT,
    ZERO_CELSIUS,
    A,
    B,
    C,
    D,
    E,
    F,
    G,
    H,
    gas_enthalpy,
    liquid_molar_volume,
    temperature,
    vapour_pressure,
)

REACTOR_VOLUME = 1300.0
SEPARATOR_VOLUME = 3500.0
MIXER_VOLUME = 5000.0
ATMOSPHERE = 760.0
FEED_TEMPERATURE = 45.0
PURITY, IMPURITY = 0.9999, 0.0001  # the A and D feeds carry some B, the E feed some F

FT3_PER_M3 = 35.3145
KG_PER_LB = 0.454
KSCM_PER_LBMOL = 0.359 / FT3_PER_M3
KPA_PER_MMHG = 101.325 / ATMOSPHERE

_VALVE_SPEED = 3600 / np.array([8, 8, 6, 9, 7, 5, 5, 5, 120, 5, 5, 5])  # 1/h, from lags in s
# The part of each component that the stripper sends overhead when no liquid comes in.
_DRY_STRIPPING = np.array([0.995, 0.991, 0.99, 0.9999, 0.999, 0.999, 0.99, 0.98])
_VOLATILITY = np.array([0, 0, 0, 8.501, 11.402, 11.795, 0.048, 0.0242])
_PRICE_OF_H_OVER_G = 22.94 / 30.44


@kernel
def evaluate(process: Record) -> None:
    """Work out the rates of the 38 process states, the true measurements, cost and trips."""
    state = process.state
    _liquid(process.reactor, state.reactor, state.reactor_energy, D)
    _liquid(process.separator, state.separator, state.separator_energy, D)
    _liquid(process.stripper, state.stripper, state.stripper_energy, A)
    _mixing_zone(process.mixer, state.mixer, state.mixer_energy)
    _vapour(process.reactor, state.reactor, REACTOR_VOLUME)
    _vapour(process.separator, state.separator, SEPARATOR_VOLUME)
    _flows(process)
    _reactor_balances(process)
    _separator_balances(process)
    _stripper_balances(process)
    _mixer_balances(process)
    _measure(process)
    process.trips = not _within_trip_limits(process)


@kernel
def drive_valves(process: Record, command: Array) -> None:
    """Work out the rates of the 12 valves, each of which lags behind its command."""
    for j in range(VALVE_COUNT):
        error = min(max(command[j], 0.0), 100.0) - process.state.valve.all[j]
        process.rate.valve.all[j] = _VALVE_SPEED[j] * error


@kernel
def _liquid(vessel: Record, holdup: Array, energy: float, lightest: int) -> None:
    T = temperature(LIQUID_ENTHALPY, holdup, lightest, energy, vessel.temperature)
    moles = volume = 0.0
    for i in range(lightest, COMPONENTS):
        moles += holdup[i]
        volume += holdup[i] * liquid_molar_volume(i, T)
    per_mole = 1 / moles
    for i in range(lightest, COMPONENTS):
        vessel.x[i] = holdup[i] * per_mole
    vessel.temperature = T
    vessel.liquid_volume = volume
    vessel.liquid_density = moles / volume
    vessel.liquid_enthalpy = energy * per_mole


@kernel
def _vapour(vessel: Record, holdup: Array, volume: float) -> None:
    T, y = vessel.temperature, vessel.y
    pressure_per_mole = GAS_CONSTANT * (T + ZERO_CELSIUS) / (volume - vessel.liquid_volume)
    pressure = weight = enthalpy = 0.0
    for i in range(COMPONENTS):
        partial = holdup[i] * pressure_per_mole if i < D else vessel.x[i] * vapour_pressure(i, T)
        y[i] = partial
        pressure += partial
        weight += partial * WEIGHT[i]
        enthalpy += partial * gas_enthalpy(i, T)
    per_pressure = 1 / pressure
    for i in range(COMPONENTS):
        y[i] *= per_pressure
    vessel.pressure = pressure
    vessel.vapour_weight = weight * per_pressure
    vessel.vapour_enthalpy = enthalpy * per_pressure


@kernel
def _mixing_zone(vessel: Record, holdup: Array, energy: float) -> None:
    T = temperature(GAS_ENERGY, holdup, A, energy, vessel.temperature)
    moles = mass = 0.0
    for i in range(COMPONENTS):
        moles += holdup[i]
        mass += holdup[i] * WEIGHT[i]
    per_mole = 1 / moles
    for i in range(COMPONENTS):
        vessel.y[i] = holdup[i] * per_mole
    vessel.temperature = T
    vessel.pressure = GAS_CONSTANT / MIXER_VOLUME * moles * (T + ZERO_CELSIUS)
    vessel.vapour_weight = mass * per_mole
    vessel.vapour_enthalpy = energy * per_mole + FLOW_WORK * (T + ZERO_CELSIUS)


@kernel
def _root(pressure_drop: float) -> float:
    return math.sqrt(max(pressure_drop, 0.0))


@kernel
def _flows(process: Record) -> None:
    flow, valve, conditions = process.flow, process.state.valve, process.conditions
    mixer, reactor, separator = process.mixer, process.reactor, process.separator
    Pm, Pr, Ps = mixer.pressure, reactor.pressure, separator.pressure
    flow.a_feed = valve.a_feed * conditions.a_feed_factor
    flow.d_feed = 4 * valve.d_feed
    flow.e_feed = 4 * valve.e_feed
    flow.ac_feed = 15 * valve.ac_feed * conditions.ac_feed_factor + 1e-10
    flow.separator_liquid = 15 * valve.separator_liquid
    flow.product = 10 * valve.product
    flow.reactor_feed = 1937.6 * _root(Pm - Pr) / mixer.vapour_weight
    outlet = 4574.21 * _root(Pr - Ps) / reactor.vapour_weight
    flow.reactor_outlet = outlet * conditions.reactor_outlet_factor
    flow.purge = 0.151169 * valve.purge * _root(Ps - ATMOSPHERE) / separator.vapour_weight

    ratio = min(max(Pm / Ps, 1.0), 1.3)
    compressed = 280275 * (1 + (1 - ratio * ratio * ratio) / 1.197)  # lb/h
    returned = 53.349 * valve.recycle * _root(Pm - Ps)
    flow.recycle = max(compressed - returned, 0.001) / separator.vapour_weight
    head = 1.8e-6 * 1.9872 * (separator.temperature + ZERO_CELSIUS) * (Pm - Ps) / Ps
    process.compressor_work = head * compressed / separator.vapour_weight


@kernel
def _reactor_balances(process: Record) -> None:
    state, rate, conditions = process.state, process.rate, process.conditions
    reactor, mixer = process.reactor, process.mixer
    inflow, outflow = process.flow.reactor_feed, process.flow.reactor_outlet
    P, y = reactor.pressure, reactor.y
    pA, pC, pD, pE = P * y[A], P * y[C], P * y[D], P * y[E]

    gas_volume = REACTOR_VOLUME - reactor.liquid_volume
    # The activation energies are 1, 2 and 3 times 20000 cal/mol, so one exponential serves.
    arrhenius = math.exp(-20000 / 1.987 / (reactor.temperature + ZERO_CELSIUS))
    main = 0.0
    if pA > 0 and pC > 0:
        main = gas_volume * arrhenius * math.exp(1.1544 * math.log(pA) + 0.3735 * math.log(pC))
    side = gas_volume * math.exp(53.4060443) * arrhenius * arrhenius * arrhenius * pA
    r1 = conditions.g_reaction_factor * math.exp(31.5859536) * arrhenius * main * pD  # A+C+D → G
    r2 = conditions.h_reaction_factor * math.exp(3.00094014) * main * pE  # A+C+E → H
    r3 = side * pE  # A+E → F
    r4 = 0.767488334 * side * pD  # 1.5 D → F
    formed = (-r1 - r2 - r3, 0.0, -r1 - r2, -r1 - 1.5 * r4, -r2 - r3, r3 + r4, r1, r2)
    for i in range(COMPONENTS):
        rate.reactor[i] = inflow * mixer.y[i] - outflow * y[i] + formed[i]

    wetted = min(max(reactor.liquid_volume / 312 - 0.25, 0.0), 1.0)
    agitation = (state.valve.agitator + 150) / 100
    transfer = 0.85549 * wetted * (agitation * (2.75 - 0.5 * agitation) - 2.5)
    heat = transfer * (state.reactor_coolant - reactor.temperature)
    heat *= conditions.reactor_cooling_factor
    carried = inflow * mixer.vapour_enthalpy - outflow * reactor.vapour_enthalpy
    rate.reactor_energy = carried + 0.06899381054 * r1 + 0.05 * r2 + heat
    warming = state.reactor_coolant - conditions.reactor_coolant_inlet
    water = 10 * state.valve.reactor_coolant  # gal/min
    rate.reactor_coolant = (-500.53 * water * warming - 1e6 / 1.8 * heat) / 7060


@kernel
def _separator_balances(process: Record) -> None:
    state, rate, conditions = process.state, process.rate, process.conditions
    reactor, separator, flow = process.reactor, process.separator, process.flow
    inflow, vapour, liquid = flow.reactor_outlet, flow.recycle + flow.purge, flow.separator_liquid
    for i in range(COMPONENTS):
        outflow = vapour * separator.y[i] + liquid * separator.x[i]
        rate.separator[i] = inflow * reactor.y[i] - outflow

    load = (inflow / 3528.73) ** 4
    transfer = 0.404655 * load / (1 + load) * conditions.condenser_cooling_factor
    heat = transfer * (state.condenser_coolant - reactor.temperature)
    leaving = vapour * separator.vapour_enthalpy + liquid * separator.liquid_enthalpy
    # The published model charges the compressor's work to the separator.
    leaving += process.compressor_work
    rate.separator_energy = inflow * reactor.vapour_enthalpy - leaving + heat
    warming = state.condenser_coolant - conditions.condenser_coolant_inlet
    water = 12 * state.valve.condenser_coolant
    rate.condenser_coolant = (-500.53 * water * warming - 1e6 / 1.8 * heat) / 11138


@kernel
def _stripper_balances(process: Record) -> None:
    rate, conditions, flow = process.rate, process.conditions, process.flow
    separator, stripper = process.separator, process.stripper
    gas, liquid, T = flow.ac_feed, flow.separator_liquid, stripper.temperature
    if T > 170:
        warmth = T - 120.262
    elif T < 5.292:
        warmth = 0.1
    else:
        warmth = 363.744 / (177 - T) - 2.22579488

    a, b = conditions.a_in_ac_feed, conditions.b_in_ac_feed
    feed = (a, b, 1 - a - b)
    energy = liquid * separator.liquid_enthalpy - flow.product * stripper.liquid_enthalpy
    for i in range(COMPONENTS):
        stripped = _DRY_STRIPPING[i]
        if i < D:
            entering = gas * feed[i]
            energy += entering * gas_enthalpy(i, conditions.ac_feed_temperature)
        else:
            entering = liquid * separator.x[i]
            if liquid > 0.1:
                lift = _VOLATILITY[i] * warmth * gas
                stripped = lift / (liquid + lift)
        overhead = stripped * entering
        flow.stripper_overhead[i] = overhead
        rate.stripper[i] = entering - overhead - flow.product * stripper.x[i]
        energy -= overhead * gas_enthalpy(i, T)

    steam = 0.0003 * process.state.valve.steam * max(100 - T, 0.0) * conditions.steam_factor
    process.steam_heat = steam
    rate.stripper_energy = energy + steam


@kernel
def _mixer_balances(process: Record) -> None:
    rate, flow, mixer, separator = process.rate, process.flow, process.mixer, process.separator
    energy = flow.recycle * separator.vapour_enthalpy + process.compressor_work
    energy -= flow.reactor_feed * mixer.vapour_enthalpy
    for i in range(COMPONENTS):
        overhead = flow.stripper_overhead[i]
        rate.mixer[i] = overhead + flow.recycle * separator.y[i] - flow.reactor_feed * mixer.y[i]
        energy += overhead * gas_enthalpy(i, process.stripper.temperature)
    energy += _add_feed(rate.mixer, flow.a_feed, A, B, FEED_TEMPERATURE)
    energy += _add_feed(rate.mixer, flow.d_feed, D, B, process.conditions.d_feed_temperature)
    energy += _add_feed(rate.mixer, flow.e_feed, E, F, FEED_TEMPERATURE)
    rate.mixer_energy = energy


@kernel
def _add_feed(rates: Array, flow: float, main: int, impurity: int, T: float) -> float:
    """Add a fresh feed to the component balances, and return the enthalpy that it brings."""
    rates[main] += PURITY * flow
    rates[impurity] += IMPURITY * flow
    return flow * (PURITY * gas_enthalpy(main, T) + IMPURITY * gas_enthalpy(impurity, T))


@kernel
def _measure(process: Record) -> None:
    true, flow, state = process.true, process.flow, process.state
    reactor, separator, stripper = process.reactor, process.separator, process.stripper
    true.a_feed = KSCM_PER_LBMOL * flow.a_feed
    true.d_feed = KG_PER_LB * (PURITY * WEIGHT[D] + IMPURITY * WEIGHT[B]) * flow.d_feed
    true.e_feed = KG_PER_LB * (PURITY * WEIGHT[E] + IMPURITY * WEIGHT[F]) * flow.e_feed
    true.ac_feed = KSCM_PER_LBMOL * flow.ac_feed
    true.recycle_flow = KSCM_PER_LBMOL * flow.recycle
    true.reactor_feed = KSCM_PER_LBMOL * flow.reactor_feed
    true.reactor_pressure = KPA_PER_MMHG * (reactor.pressure - ATMOSPHERE)
    true.reactor_level = (reactor.liquid_volume - 84.6) / 6.667
    true.reactor_temperature = reactor.temperature
    true.purge_flow = KSCM_PER_LBMOL * flow.purge
    true.separator_temperature = separator.temperature
    true.separator_level = (separator.liquid_volume - 27.5) / 2.9
    true.separator_pressure = KPA_PER_MMHG * (separator.pressure - ATMOSPHERE)
    true.separator_liquid = flow.separator_liquid / (FT3_PER_M3 * separator.liquid_density)
    true.stripper_level = (stripper.liquid_volume - 78.25) / 1.565
    true.stripper_pressure = KPA_PER_MMHG * (process.mixer.pressure - ATMOSPHERE)
    true.product_flow = flow.product / (FT3_PER_M3 * stripper.liquid_density)
    true.stripper_temperature = stripper.temperature
    true.steam_flow = 1040 * KG_PER_LB * process.steam_heat
    true.compressor_work = 293.07 * process.compressor_work
    true.reactor_coolant = state.reactor_coolant
    true.condenser_coolant = state.condenser_coolant
    for i in range(A, G):
        true.feed_analysis[i] = 100 * process.mixer.y[i]
    for i in range(D, H + 1):
        true.product_analysis[i - D] = 100 * stripper.x[i]

    prices = process.conditions.prices
    h = _PRICE_OF_H_OVER_G * prices.g
    value = (prices.a, 0.0, prices.c, prices.d, prices.e, prices.f, prices.g, h)  # $/kmol
    purge_price = product_loss_price = 0.0
    for i in range(COMPONENTS):
        true.purge_analysis[i] = 100 * separator.y[i]
        purge_price += value[i] * true.purge_analysis[i]
    for i in range(D, G):
        product_loss_price += 0.01 * value[i] * true.product_analysis[i - D]
    process.cost = (
        prices.power * true.compressor_work
        + 0.0318 * true.steam_flow
        + 0.44791 * true.purge_flow * purge_price
        + 4.541 * state.valve.product * product_loss_price
    )


@kernel
def _within_trip_limits(process: Record) -> bool:
    """False too if the state is not a number."""
    return bool(
        process.true.reactor_pressure <= 3000
        and process.true.reactor_temperature <= 175
        and 2 * FT3_PER_M3 <= process.reactor.liquid_volume <= 24 * FT3_PER_M3
        and 1 * FT3_PER_M3 <= process.separator.liquid_volume <= 12 * FT3_PER_M3
        and 1 * FT3_PER_M3 <= process.stripper.liquid_volume <= 8 * FT3_PER_M3
    )
