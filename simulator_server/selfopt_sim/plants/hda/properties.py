"""A stream is the vector of its flows of hydrogen, methane, benzene, toluene and diphenyl."""

import math

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

H, M, B, T, D = range(5)
CP_AT_100 = np.array([6.9, 8.7, 23, 28, 45])  # Btu/(lbmol °F), as gases
CP_SLOPE = np.array([0.0002, 0.0072, 0.025, 0.031, 0.047])  # Btu/(lbmol °F²)
LATENT_HEAT = np.array([0.0, 0, 13200, 14300, 20700])  # Btu/lbmol
FLASH_RATIO, FLASH_RATIO_PRESSURE = np.array([99, 20, 0.0104, 0.00363, 0.00008]), 465.0
FUEL_VALUE = np.array([0.123, 0.383, 1.41, 1.68, 2.688])  # MBtu/lbmol
RANKINE = 459.67


def enthalpy(t: float) -> Vector:
    """Of each gas, in Btu/lbmol above 100 °F."""
    return np.asarray((CP_AT_100 + CP_SLOPE * (t - 100) / 2) * (t - 100))


def temperature(stream: Vector, heat: float) -> float:
    """At which a gas stream carries this many Btu/h above 100 °F."""
    cp, slope = float(stream @ CP_AT_100), float(stream @ CP_SLOPE)
    return 100 + 2 * heat / (cp + math.sqrt(cp**2 + 2 * slope * heat))
