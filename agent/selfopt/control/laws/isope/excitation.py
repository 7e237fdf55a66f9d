"""The pseudo-random binary sequence that is added to the setpoints."""

import math

from scipy.signal import max_len_seq

MAX_REGISTER_BITS = 16


class Prbs:
    """One maximum-length sequence, shifted evenly for each setpoint so that none resembles another.

    Every other bit is inverted. In a plain sequence the product of two shifted copies is a third,
    so the plant's curvature would pass for the gain of another setpoint.

    It is a function of time alone, so it carries on unbroken after a restart.
    """

    def __init__(self, inputs: int, hold: float, window: float, seed: int) -> None:
        # A period near the window's length leaves the shifted copies almost orthogonal in it.
        # The copies must also lie at least two bits apart, or one's transient is another's move.
        fewest = max(math.ceil(math.log2(2 * inputs + 1)), 3)
        bits = min(max(round(math.log2(window / hold / 2 + 1)), fewest), MAX_REGISTER_BITS)
        plain = max_len_seq(bits)[0].tolist()
        self._signs: list[float] = [(-1.0) ** (k + bit) for k, bit in enumerate(plain + plain)]
        self._shifts = [seed + i * len(plain) // inputs for i in range(inputs)]
        self._hold = hold

    def signs(self, time: float) -> list[float]:
        """+1 or −1 for each setpoint."""
        bit = math.floor(time / self._hold + 1e-6)
        return [self._signs[(bit + shift) % len(self._signs)] for shift in self._shifts]
