"""The 140 candidate measurements, numbered as by Ye, Królicka and Cao. Many repeat another."""

import numpy as np

from selfopt_sim.plants.hda.energy import SEPARATOR, Heat
from selfopt_sim.plants.hda.material import STABILIZER_BOTTOM_METHANE, Conditions, Streams
from selfopt_sim.plants.hda.properties import B, D, M, T


def measurements(c: Conditions, s: Streams, heat: Heat) -> list[float]:
    analysed = np.array(
        [s.feed, heat.quenched, s.vapour, s.liquid, s.b1, s.b2, s.b3, s.d1, s.d2, s.d3]
    )
    totals = analysed.sum(axis=1)
    feed, quenched, vapour, liquid, B1, B2, B3, D1, D2, D3 = totals
    drop, mixer = c.Pr - c.Ps, heat.mixer_pressure
    duties = [duty for column in heat.columns for duty in (column.reboiler, column.condenser)]
    groups = [
        # 1-28: temperatures
        [heat.mixer_outlet, heat.hot_side_outlet, heat.hot_side_outlet, heat.cold_side_outlet],
        [c.Tf, *s.profile, c.Tq, SEPARATOR, SEPARATOR, heat.compressor_outlet],
        # 29-49: flows
        [c.Ft, s.fresh_gas, feed, quenched, quenched, vapour, liquid + heat.quench],
        [(1 - s.recycled) * vapour, s.recycled * vapour],
        [column.boil_up for column in heat.columns],
        [column.reflux for column in heat.columns],
        [B1, B2, B3, D1, D2, D3],
        # 50-99: mole fractions
        (analysed / totals[:, None]).ravel(),
        # 100-110: pressures
        [mixer, c.Pr - 0.7 * drop, c.Pr - 0.7 * drop, c.Ps, c.Pr + 0.4 * drop, c.Pr],
        [c.Pr - 0.3 * drop, c.Ps, c.Ps, c.Ps, mixer],
        # 111-118: duties in MBtu/h
        np.array([heat.furnace, heat.cooler, *duties]) / 1e6,
        # 119-125: the columns' splits, and the compressor's power
        [B1 / liquid, D1 / liquid, B2 / B1, D2 / B1, B3 / B2, D3 / B2, heat.power],
        # 126-131: the shut bypass, the conversion, and others
        [0.0, c.Ps, c.rho, 1 - s.effluent[T] / s.feed[T], heat.quench, STABILIZER_BOTTOM_METHANE],
        # 132-134: valve openings
        [quenched / 10000, vapour / 10000, liquid / 800],
        # 135-140: recoveries of the key components
        [s.d1[M] / s.liquid[M], s.d1[B] / s.liquid[B], s.b2[B] / s.b1[B], s.b2[T] / s.b1[T]],
        [s.d3[T] / s.b2[T], s.d3[D] / s.b2[D]],
    ]
    return [float(value) for group in groups for value in group]
