"""Random numbers from a `STREAM` record.

Handing a NumPy generator to a kernel costs more than many plant steps, and the plant wants a
dozen independent ones, so that starting a disturbance changes neither the noise nor the others.
"""

import math

import numpy as np

from selfopt_sim.plants.tep.kernels.compiler import Array, Record, kernel, record

STREAM = record(state=np.uint64)

# Marsaglia and Tsang's ziggurat covers exp(−x²/2) with 256 layers of equal area.
_LAYERS = 256
_TAIL_START = 3.6541528853610088
_LAYER_AREA = 0.00492867323399


def _layer_widths() -> Array:
    widths = [_LAYER_AREA / math.exp(-(_TAIL_START**2) / 2), _TAIL_START]
    while len(widths) < _LAYERS:
        top = math.exp(-(widths[-1] ** 2) / 2) + _LAYER_AREA / widths[-1]
        widths.append(math.sqrt(-2 * math.log(top)))
    return np.array([*widths, 0.0])


_WIDTH = _layer_widths()
_HEIGHT = np.exp(-(_WIDTH**2) / 2)


@kernel
def _bits(stream: Record) -> int:
    """64 random bits, as a signed integer (SplitMix64)."""
    stream.state += np.uint64(0x9E3779B97F4A7C15)
    z = stream.state
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(np.int64(z ^ (z >> np.uint64(31))))


@kernel
def uniform(stream: Record, low: float, high: float) -> float:
    return low + (high - low) * (0.5 + ((_bits(stream) >> 12) + 0.5) * 2.0**-52)


@kernel
def normal(stream: Record) -> float:
    while True:
        bits = _bits(stream)
        layer = bits & (_LAYERS - 1)
        x: float = (bits >> 11) * 2.0**-52 * _WIDTH[layer]
        if abs(x) < _WIDTH[layer + 1]:
            return x
        if layer == 0:
            return math.copysign(_tail(stream), x)
        if uniform(stream, _HEIGHT[layer], _HEIGHT[layer + 1]) < math.exp(-x * x / 2):
            return x


@kernel
def _tail(stream: Record) -> float:
    while True:
        excess = -math.log(uniform(stream, 0.0, 1.0)) / _TAIL_START
        if excess * excess < -2 * math.log(uniform(stream, 0.0, 1.0)):
            return _TAIL_START + excess
