"""Room for an array that can't be read in place: memory if it is small, else a temporary file."""

import functools
import math
import shutil
import tempfile
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.stored import Stored

IN_MEMORY_BYTES = 1 << 28
PIECE_BYTES = 1 << 24
Order = Literal["C", "F"]


def scratch_array(shape: tuple[int, ...], dtype: np.dtype, order: Order = "C") -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    if size <= IN_MEMORY_BYTES:
        return np.empty(shape, dtype, order)
    folder = tempfile.gettempdir()
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"unpacking it takes {size} bytes, and {folder} has {free} free: "
            "set TMPDIR to a folder with more room"
        )
    with tempfile.TemporaryFile() as file:  # the mapping keeps it, until the array goes
        return np.memmap(file, dtype, "w+", shape=shape, order=order)


def unpack(stream: Any, shape: tuple[int, ...], dtype: np.dtype, order: Order) -> np.ndarray:
    """Read an array's bytes, and then the rest of the stream, whose checksum comes at its end."""
    array = scratch_array(shape, dtype, order)
    raw, done = array.reshape(-1, order=order).view(np.uint8), 0
    while done < len(raw):
        if not (piece := stream.read(min(PIECE_BYTES, len(raw) - done))):
            raise EOFError(f"it holds {done} of an array's {len(raw)} bytes")
        raw[done : done + len(piece)] = np.frombuffer(piece, np.uint8)
        done += len(piece)
    while stream.read(PIECE_BYTES):
        pass
    return array


def deferred(
    shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], np.ndarray], order: Order = "C"
) -> Stored:
    """An array that is loaded when it is first read, so that its size can be refused before."""
    loaded = functools.cache(load)
    return Stored(shape, dtype, lambda index: loaded()[index], column_major=order == "F")
