"""Many arrays handed to one kernel call, with no copy: numba can't take a list of them quickly.

A kernel gets their addresses, so its caller must keep the arrays alive until it returns.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic


def addresses(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """(address, size) of each array, which must be contiguous."""
    return np.array([(array.ctypes.data, array.size) for array in arrays], np.int64)


@intrinsic
def array_at(context: Any, like: Any, address: Any, size: Any) -> Any:
    """The flat array at an address, of the same type as `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        model = context.make_array(like)(context, builder, arguments[0])
        array = context.make_array(like)(context, builder)
        data = builder.inttoptr(arguments[1], model.data.type)
        layout = {"shape": [arguments[2]], "strides": [model.itemsize], "itemsize": model.itemsize}
        context.populate_array(array, data=data, meminfo=None, **layout)
        return array._getvalue()

    return like(like, types.int64, types.int64), generate
