"""Points that fill the unit cube evenly."""

import math

import numpy as np
from scipy.stats import qmc

from selfopt.core.kernel import Array


def sobol_points(dimensions: int, count: int, rng: np.random.Generator) -> Array:
    """The first `count` of a scrambled Sobol sequence, one to a row."""
    sequence = qmc.Sobol(dimensions, rng=rng)
    return np.asarray(sequence.random_base2(math.ceil(math.log2(count)))[:count])
