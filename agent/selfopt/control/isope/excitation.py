"""The pseudo-random binary sequence that is added to the setpoints."""

import math

from scipy.signal import max_len_seq

MAX_REGISTER_BITS = 16


class Prbs:
    """One maximum-length sequence, shifted evenly for each setpoint so that none resembles another.

    It is a function of time alone, so it carries on unbroken after a restart.
    """

    def __init__(self, inputs: int, hold: float, window: float, seed: int) -> None:
        # A period near the window's length leaves the shifted copies almost orthogonal in it.
        wanted = max(window / hold, 4 * inputs)
        bits = min(max(round(math.log2(wanted + 1)), 4), MAX_REGISTER_BITS)
        self._signs: list[float] = (2.0 * max_len_seq(bits)[0] - 1).tolist()
        self._shifts = [seed + i * len(self._signs) // inputs for i in range(inputs)]
        self._hold = hold

    def signs(self, time: float) -> list[float]:
        """+1 or −1 for each setpoint."""
        bit = math.floor(time / self._hold + 1e-6)
        return [self._signs[(bit + shift) % len(self._signs)] for shift in self._shifts]
