"""NumPy's .npy and .npz. Only their headers are read until an array is asked for."""

import math
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.stored import Stored
from pbmstream.formats.importers.unpacking import Order, deferred, unpack
from pbmstream.protocol.limits import Limits

_ENCRYPTED = 0x1  # in a zip member's flags


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype, Order]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype, "F" if fortran else "C"


def _check_length(held: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if held < (declared := math.prod(shape) * dtype.itemsize):
        raise InputError(
            f"it is cut short, or still being written: it holds {held} of an array's "
            f"{declared} bytes"
        )


def read_npy(path: Path, stack: ExitStack, limits: Limits) -> dict[str, Stored]:
    with path.open("rb") as file:
        (shape, dtype, order), offset = _header(file), file.tell()
    if dtype.hasobject:
        raise InputError(
            "it is not a NumPy array of numbers: it holds Python objects, which are never unpickled"
        )

    def load() -> np.ndarray:
        _check_length(path.stat().st_size - offset, shape, dtype)
        return np.memmap(path, dtype, "r", offset, shape, order)

    return {path.stem: deferred(shape, dtype, load, order)}


def read_npz(path: Path, stack: ExitStack, limits: Limits) -> dict[str, Stored]:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def describe(member: zipfile.ZipInfo) -> Stored:
        def load() -> np.ndarray:
            with archive.open(member) as packed:
                _header(packed)
                _check_length(member.file_size - packed.tell(), shape, dtype)
                return unpack(packed, shape, dtype, order)

        if member.flag_bits & _ENCRYPTED:
            raise InputError("it is protected by a password: unpack it first")
        with archive.open(member) as packed:
            shape, dtype, order = _header(packed)
        return deferred(shape, dtype, load, order)

    return {
        member.filename.removesuffix(".npy"): describe(member)
        for member in archive.infolist()
        if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX/")
    }
