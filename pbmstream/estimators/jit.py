"""How every numba kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a serial kernel that releases the GIL.

    There is no fastmath: it would let a result depend on where a vector loop's remainder falls,
    and so on message sizes. There is no `parallel`: numba's default threading layer may abort
    when two threads enter it.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # a read-only install and no writable home: compile at each start
        return cast(Function, numba.njit(**options)(function))


def inline(function: Function) -> Function:
    """Compile a helper that only kernels call, merged into each of them."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", forceinline=True, **options)(function))
