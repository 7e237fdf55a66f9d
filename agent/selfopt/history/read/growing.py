"""Arrays that are filled block by block."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


class Growing:
    """Grows in place. A list of blocks would need twice the memory when they were joined."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype, self._bytes = np.dtype(dtype), bytearray()

    def add(self, values: NDArray[Any]) -> None:
        self._bytes += np.ascontiguousarray(values, self._dtype).data

    def take(self) -> NDArray[Any]:
        """All that was added, which is then forgotten here."""
        held, self._bytes = self._bytes, bytearray()
        return np.frombuffer(held, self._dtype)
