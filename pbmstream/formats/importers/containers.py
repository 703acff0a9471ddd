"""The numeric arrays in a NumPy, MATLAB, HDF5 or TIFF file, unread where the format allows."""

import logging
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
import numpy as np
import tifffile

from pbmstream.errors import InputError
from pbmstream.formats.importers.hdf5 import read_hdf5
from pbmstream.formats.importers.stored import Stored, held

_IN_MEMORY_BYTES = 1 << 28  # a larger packed array is unpacked to a temporary file


@contextmanager
def readable_or_named(what: str) -> Iterator[None]:
    """The format libraries raise all sorts for a bad file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if "imagecodecs" in str(error):
            raise InputError("its compression needs a codec: pip install imagecodecs") from None
        raise InputError(
            f"it is cut short, damaged or not {what} ({error or repr(error)})"
        ) from None


def _npy(path: Path, stack: ExitStack) -> dict[str, Stored]:
    return {path.stem: held(np.lib.format.open_memmap(path, mode="r"))}


def _npz(path: Path, stack: ExitStack) -> dict[str, Stored]:
    archive, loaded = stack.enter_context(zipfile.ZipFile(path)), {}

    def load(member: zipfile.ZipInfo) -> np.ndarray:
        with archive.open(member) as packed:
            if member.file_size <= _IN_MEMORY_BYTES:
                return np.lib.format.read_array(packed, allow_pickle=False)
            folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            with open(unpacked := Path(folder, "array.npy"), "wb") as file:
                shutil.copyfileobj(packed, file)
            return np.lib.format.open_memmap(unpacked, mode="r")

    def describe(member: zipfile.ZipInfo) -> Stored:
        def read(index: tuple[slice, ...]) -> np.ndarray:
            if member not in loaded:
                loaded[member] = load(member)
            return loaded[member][index]

        with archive.open(member) as packed:
            if np.lib.format.read_magic(packed) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(packed)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(packed)
        return Stored(shape, dtype, read)

    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    return {member.filename.removesuffix(".npy"): describe(member) for member in members}


def _matlab(path: Path, stack: ExitStack) -> dict[str, Stored]:
    if h5py.is_hdf5(path):
        return read_hdf5(path, stack)
    from scipy.io import loadmat  # a fifth of a second, which only this format needs

    with path.open("rb") as file:
        waiting, arrays = list(loadmat(file, spmatrix=False).items()), {}
    for name, value in waiting:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            waiting += [(f"{name}/{key}", value.flat[0][key]) for key in value.dtype.names]
        elif isinstance(value, np.ndarray) and value.dtype == object:  # a cell array
            waiting += [(f"{name}{{{k}}}", cell) for k, cell in enumerate(value.ravel("F"), 1)]
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            arrays[name] = held(value)
    return arrays


class _LogCapture(logging.Handler):
    """tifffile logs a broken chain of pages, and goes on with those that it has."""

    def emit(self, record: logging.LogRecord) -> None:
        raise ValueError(record.getMessage())


def _tiff(path: Path, stack: ExitStack) -> dict[str, Stored]:
    logger, complaints = logging.getLogger("tifffile"), _LogCapture(logging.ERROR)
    logger.addHandler(complaints)
    try:
        with tifffile.TiffFile(path) as file:
            everything = file.series
            if len(everything) > 1 and {s.shape for s in everything} == {file.pages[0].shape}:
                pages = range(len(file.pages))  # a stack that was saved page by page
                return {"series0": held(file.asarray(key=pages, out="memmap"))}
            if any(
                s.axes.endswith("S") and s.shape[-1] in (3, 4) and s.ndim == 3 for s in everything
            ):
                raise InputError("it is a colour picture: grey levels are not electron counts")
            return {
                f"series{number}": held(
                    series.asarray(out="memmap" if series.nbytes > _IN_MEMORY_BYTES else None)
                )
                for number, series in enumerate(everything)
            }
    finally:
        logger.removeHandler(complaints)


READERS = {
    ".npy": ("a NumPy array", _npy),
    ".npz": ("a NumPy archive", _npz),
    ".mat": ("a MATLAB file", _matlab),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".hspy", ".emd"), ("HDF5", read_hdf5)),
    **dict.fromkeys((".tif", ".tiff", ".btf"), ("a TIFF file", _tiff)),
}


def open_arrays(path: Path, stack: ExitStack) -> dict[str, Stored]:
    """A file's real-valued arrays by name. They can be read until `stack` closes."""
    if path.suffix.lower() not in READERS:
        raise InputError(f"it is not an array file ({' '.join(READERS)})")
    what, reader = READERS[path.suffix.lower()]

    def guarded(array: Stored) -> Stored:
        return array._replace(read=readable_or_named(what)(array.read))

    with readable_or_named(what):
        arrays = reader(path, stack)
    return {name: guarded(array) for name, array in arrays.items() if array.dtype.kind in "buif"}
