"""How kernels are compiled, and the records in which they keep named quantities.

A kernel allocates nothing: it reads and writes the fields of a NumPy record that Python owns.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numba import njit
from numpy.typing import NDArray

# Fields are attributes in a kernel (`process.cost`) and items in Python (`process["cost"]`).
Record: TypeAlias = Any
Array: TypeAlias = NDArray[np.float64]
_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {
    "error_model": "numpy",  # a diverging Newton step gives NaN instead of raising
    "no_cfunc_wrapper": True,
    "_nrt": False,  # nothing is allocated, so nothing needs its references counted
}
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_VERSION = hashlib.sha256(_SOURCES).hexdigest()[:8]


def kernel(function: _Function) -> _Function:
    """Compile a function that only other kernels call."""
    # Inlined, a record's fields are known not to overlap, which makes a step 1.6 times faster.
    return cast(_Function, njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def entry_point(function: _Function) -> _Function:
    """Compile a function that Python calls, and cache it on disk.

    A record crosses over inside its array of one, `record.base`: numba cannot take it bare.
    """
    # numba's cache watches only the function's own file. The name makes it watch them all.
    function.__qualname__ += f"_{_VERSION}"
    return cast(_Function, njit(cache=True, nogil=True, **_OPTIONS)(function))


def record(**fields: Any) -> np.dtype[np.void]:
    """A record type. A field is a type, or (type, shape) for an array."""
    return np.dtype(list(fields.items()), align=True)


def vector(**fields: Any) -> np.dtype[np.void]:
    """A record of floats that can also be used as one array, its field `all`."""
    named = record(**fields)
    return np.dtype(
        {
            "names": [*fields, "all"],
            "formats": [*fields.values(), (float, (named.itemsize // 8,))],
            "offsets": [*(8 * position(named, field) for field in fields), 0],
        },
        align=True,
    )


def position(layout: np.dtype[np.void], field: str) -> int:
    """Where a field of a `vector` starts in its `all`."""
    assert layout.fields is not None
    return layout.fields[field][1] // 8


def zeroed(layout: np.dtype[np.void]) -> Record:
    """A new record."""
    return np.zeros(1, layout)[0]
