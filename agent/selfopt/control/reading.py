"""One value from the plant, with its quality."""

from typing import NamedTuple

# The faults of a measurement whose status says that it is stuck at an end of its range, or cannot
# change. A file may accept these.
PINNED_LOW, PINNED_HIGH, PINNED_CONSTANT = "GoodLimitLow", "GoodLimitHigh", "GoodLimitConstant"
PINNED = frozenset({PINNED_LOW, PINNED_HIGH, PINNED_CONSTANT})
UNCERTAIN_LOW, UNCERTAIN_HIGH = "UncertainLimitLow", "UncertainLimitHigh"
_SIDES = {PINNED_LOW: -1, UNCERTAIN_LOW: -1, PINNED_HIGH: 1, UNCERTAIN_HIGH: 1}
# The fault of a flag that is really a status word or a mode code.
NOT_A_FLAG = "neither 0 nor 1: name a bit with bit = N, or the codes for true with is = [...]"


class Reading(NamedTuple):
    # NaN when there is no number. Booleans are 0 and 1; an integer node's value stays an int.
    value: float
    # Empty when the status is Good; otherwise its name, such as "UncertainLastUsableValue".
    fault: str = ""
    # The server's source timestamp in seconds since 1970, if it gave one. Its clock may be wrong.
    stamp: float | None = None

    @property
    def pinned(self) -> int:
        """1 if the true value may be any amount higher than this one, −1 if lower, else 0."""
        return _SIDES.get(self.fault, 0)
