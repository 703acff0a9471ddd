"""HDF5 attributes, written just as h5py writes them but several times faster.

h5py builds a type and a dataspace for each one, which took a fifth of a result file's time.
"""

import functools
from collections.abc import Mapping

import h5py
import numpy as np

_SCALAR_TYPES = {
    str: h5py.string_dtype(),
    bool: np.dtype(bool),
    int: np.dtype(np.int64),
    float: np.dtype(float),
    np.float64: np.dtype(float),
}


def add_attributes(target: h5py.HLObject, attributes: Mapping[str, object]) -> None:
    """`target` must have none of these names yet."""
    place, space = target.id, h5py.h5s.create(h5py.h5s.SCALAR)
    for name, value in attributes.items():
        dtype = _SCALAR_TYPES.get(type(value))
        if dtype is None or (isinstance(value, int) and value >= 2**63):
            target.attrs[name] = value
            continue
        stored, in_memory = _types(dtype)
        attribute = h5py.h5a.create(place, name.encode(), stored, space)
        try:
            attribute.write(np.array(value, dtype), in_memory)
        finally:
            attribute.close()


@functools.cache
def _types(dtype: np.dtype) -> tuple[h5py.h5t.TypeID, h5py.h5t.TypeID]:
    return h5py.h5t.py_create(dtype, logical=True), h5py.h5t.py_create(dtype)
