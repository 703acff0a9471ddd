"""How every numba kernel is compiled.

There is no fastmath: it would let a result depend on where a vector loop's remainder falls, and so
on message sizes. There is no `parallel`: numba's default threading layer may abort when two threads
enter it.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np

from pbmstream.estimators.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

# With an unsigned index numba leaves out its test for a negative one, which stops vectorising.
unsigned = cast(Callable[[Any], int], np.uint64)
# Mixing the two kinds gives a float; and a literal argument would be compiled for separately.
signed = cast(Callable[[Any], int], np.int64)


def kernel(function: Function) -> Function:
    """A serial kernel that Python calls. It releases the GIL, and is cached on disk."""
    return _cached(function, nogil=True)


def brief_kernel(function: Function) -> Function:
    """A kernel that keeps the GIL, as it is usually done sooner than the GIL can change hands."""
    return _cached(function, nogil=False)


def _cached(function: Function, nogil: bool) -> Function:
    compiled = numba.njit(nogil=nogil, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # with nowhere to write, compile at each start
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """A function that only kernels call, which is quicker to compile."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A helper that is merged into its callers, for use inside hot loops.

    It must neither allocate an array nor return one, as it keeps no reference counts. Those are
    atomic, and slowest when two threads share a table.
    """
    options = {"no_cpython_wrapper": True, "forceinline": True, "_nrt": False} | _OPTIONS
    return cast(Function, numba.njit(**options)(function))
