"""How the search's kernels are compiled."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they can do without reference counts (_nrt), which would cost as
# much as the arithmetic. Sums may be reordered, but infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Callable from other kernels only; leaving out the Python wrapper shortens compilation."""
    return cast(Function, njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def part(function: Function) -> Function:
    """A kernel with one caller, compiled as a part of it so that its callees are optimised once."""
    return cast(Function, njit(inline="always", **_OPTIONS)(function))


def entry_point(function: Function) -> Function:
    """Callable from Python, and kept on disk with every kernel that it calls."""
    # numba notices edits only in the entry point's own file, so the name stands for the others.
    sources = b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))
    function.__qualname__ += f"_{zlib.crc32(sources):08x}"
    return cast(Function, njit(cache=True, nogil=True, **_OPTIONS)(function))
