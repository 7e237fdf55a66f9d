"""Physical properties of the eight components (Downs and Vogel, 1993).

Units: lbmol, °C, mmHg, ft³ and MBtu (10⁶ Btu).
"""

import math
from typing import cast

import numpy as np

from selfopt_sim.plants.tep.kernels.compiler import Array, kernel

# A, B and C do not condense. B is inert, F is a by-product, G and H are the products.
# For plain ints, numba would compile a kernel again for each one that it is given.
A, B, C, D, E, F, G, H = cast(list[int], list(np.arange(8)))
COMPONENTS = 8
ZERO_CELSIUS = 273.15
GAS_CONSTANT = 998.9  # mmHg ft³/(lbmol K)
FLOW_WORK = 3.57696e-6  # MBtu/(lbmol K): a gas's enthalpy less its internal energy

WEIGHT = np.array([2, 25.4, 28, 32, 46, 48, 62, 76])
_ANTOINE = np.array(
    [
        [0, 0, 0, 15.92, 16.35, 16.35, 16.43, 17.21],
        [0, 0, 0, -1444, -2114, -2114, -2748, -3318],
        [0, 0, 0, 259, 265.5, 265.5, 232.9, 249.6],
    ]
)
# Each table from here on has a row for each power of the temperature, from 0.
_DENSITY = np.array(  # lb/ft³
    [
        [1, 1, 1, 23.3, 33.9, 32.8, 49.9, 50.5],
        [0, 0, 0, -0.07, -0.0957, -0.0995, -0.0191, -0.0541],
        [0, 0, 0, -2e-4, -1.52e-4, -2.33e-4, -4.25e-4, -1.5e-4],
    ]
)
_LIQUID_HEAT_CAPACITY = np.array(  # MBtu/(lb °F)
    [
        [1e-6, 1e-6, 1e-6, 0.96e-6, 0.573e-6, 0.652e-6, 0.515e-6, 0.471e-6],
        [0, 0, 0, 8.7e-9, 2.41e-9, 2.18e-9, 0.565e-9, 0.87e-9],
        [0, 0, 0, 4.81e-11, 1.82e-11, 1.94e-11, 0.382e-11, 0.262e-11],
    ]
)
_GAS_HEAT_CAPACITY = np.array(
    [
        [3.411e-6, 0.3799e-6, 0.2491e-6, 0.3567e-6, 0.3463e-6, 0.393e-6, 0.17e-6, 0.15e-6],
        [0.718e-9, 1.08e-9, 0.0136e-9, 0.851e-9, 0.896e-9, 1.02e-9, 0, 0],
        [6e-13, -3.98e-13, -0.393e-13, -3.12e-13, -3.27e-13, -3.12e-13, 0, 0],
    ]
)
_LATENT_HEAT = 1e-6 * np.array([1, 1, 1, 86.7, 160, 160, 225, 209])  # MBtu/lb


def _molar_enthalpy(at_zero: Array, heat_capacity: Array) -> Array:
    integral = 1.8 * heat_capacity / np.array([[1], [2], [3]])
    return np.asarray(WEIGHT * np.vstack([at_zero, integral]))


LIQUID_ENTHALPY = _molar_enthalpy(np.zeros(COMPONENTS), _LIQUID_HEAT_CAPACITY)
GAS_ENTHALPY = _molar_enthalpy(_LATENT_HEAT, _GAS_HEAT_CAPACITY)
GAS_ENERGY = GAS_ENTHALPY - FLOW_WORK * np.array([[ZERO_CELSIUS], [1], [0], [0]])


@kernel
def vapour_pressure(i: int, T: float) -> float:
    return math.exp(_ANTOINE[0, i] + _ANTOINE[1, i] / (T + _ANTOINE[2, i]))


@kernel
def liquid_molar_volume(i: int, T: float) -> float:
    volume: float = WEIGHT[i] / (_DENSITY[0, i] + T * (_DENSITY[1, i] + T * _DENSITY[2, i]))
    return volume


@kernel
def gas_enthalpy(i: int, T: float) -> float:
    h = GAS_ENTHALPY
    enthalpy: float = h[0, i] + T * (h[1, i] + T * (h[2, i] + T * h[3, i]))
    return enthalpy


@kernel
def temperature(cubic: Array, holdup: Array, first: int, energy: float, guess: float) -> float:
    """The temperature at which components `first` to H of `holdup` contain `energy`."""
    c0, c1, c2, c3 = -energy, 0.0, 0.0, 0.0
    for i in range(first, COMPONENTS):
        c0 += holdup[i] * cubic[0, i]
        c1 += holdup[i] * cubic[1, i]
        c2 += holdup[i] * cubic[2, i]
        c3 += holdup[i] * cubic[3, i]
    T = guess
    for _ in range(50):
        step = (c0 + T * (c1 + T * (c2 + T * c3))) / (c1 + T * (2 * c2 + 3 * T * c3))
        T -= step
        # The cubic is so nearly straight that the error left is about step²/1000.
        if not abs(step) > 1e-5:
            break
    return T
