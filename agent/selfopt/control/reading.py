"""One value from the plant, with its quality."""

from typing import NamedTuple


class Reading(NamedTuple):
    # NaN when there is no number. Booleans are 0 and 1; an integer node's value stays an int.
    value: float
    # Empty when the status is Good; otherwise its name, such as "UncertainLastUsableValue".
    fault: str = ""
    # The server's source timestamp in seconds since 1970, if it gave one. Its clock may be wrong.
    stamp: float | None = None
