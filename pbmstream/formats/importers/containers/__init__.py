"""The numeric arrays in a NumPy, MATLAB, HDF5 or TIFF file, unread until they are asked for."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py

from pbmstream.errors import InputError, PbmstreamError
from pbmstream.formats.importers.containers.hdf5.files import SIGNATURE
from pbmstream.formats.importers.containers.hdf5.listing import read_hdf5
from pbmstream.formats.importers.containers.matlab import read_matlab
from pbmstream.formats.importers.containers.numpy_files import read_npy, read_npz
from pbmstream.formats.importers.containers.tiff import read_tiff
from pbmstream.formats.importers.stored import Stored
from pbmstream.protocol.limits import Limits


class Container(NamedTuple):
    name: str
    read: Callable[[Path, ExitStack, Limits], dict[str, Stored]]
    signatures: tuple[bytes, ...]


_HDF5 = Container("HDF5", read_hdf5, (SIGNATURE,))
_MATLAB = Container("a MATLAB file", read_matlab, (b"MATLAB",))
_TIFF = Container("a TIFF file", read_tiff, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))
READERS = {
    ".npy": Container("a NumPy array", read_npy, (b"\x93NUMPY",)),
    ".npz": Container("a NumPy archive", read_npz, (b"PK\3\4", b"PK\5\6")),
    ".mat": _MATLAB,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".hspy", ".emd"), _HDF5),
    **dict.fromkeys((".tif", ".tiff", ".btf"), _TIFF),
}
_UNREAD_KINDS = {
    b"\x0e\x03\x13\x01": "HDF4, which h4toh5 converts",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
    b"# Created by Octave": "in Octave's text format: save it with -v7",
    b"version https://git-lfs": "a Git LFS pointer: fetch its data with `git lfs pull`",
}


@contextmanager
def readable_or_named(what: str) -> Iterator[None]:
    """Turn whatever a format's library raises into an error that names the cause."""
    try:
        yield
    except (PbmstreamError, MemoryError):
        raise
    except Exception as error:
        raise _explained(error, what) from None


def _explained(error: Exception, what: str) -> Exception:
    number = error.errno if isinstance(error, OSError) else None
    if number == errno.ENOMEM:
        return MemoryError("it can't be mapped")
    if number and number != errno.EINVAL:  # which a seek to a damaged offset gives
        return InputError(f"it can't be read: {os.strerror(number)}")
    if "imagecodecs" in str(error):
        return InputError("its compression needs a codec: pip install imagecodecs")
    if isinstance(error, NotImplementedError):
        return InputError(f"it is {what} with a feature that can't be read ({error})")
    return InputError(f"it is cut short, damaged or not {what} ({error or repr(error)})")


def _container(path: Path) -> Container:
    """A file's format: by its first bytes, since files get renamed, and else by its suffix."""
    named = READERS[path.suffix.lower()]
    with path.open("rb") as file:
        head = file.read(128)
    if h5py.is_hdf5(path):
        return _HDF5
    for container in (named, *READERS.values()):
        if head.startswith(container.signatures):
            return container
    for signature, kind in _UNREAD_KINDS.items():
        if head.startswith(signature):
            raise InputError(f"it is {kind}")
    if named is _MATLAB and (0 in head[:4] or head.endswith((b"IM", b"MI"))):
        return named  # version 4 has no signature, and other programs write their own text
    if any(signature.startswith(head) for signature in named.signatures):
        raise InputError(f"it is cut short, or still being written: it has {len(head)} bytes")
    raise InputError(f"it is not {named.name}, by its first bytes")


def open_arrays(path: Path, stack: ExitStack, limits: Limits | None = None) -> dict[str, Stored]:
    """A file's real-valued arrays by name. They can be read until `stack` closes."""
    if path.suffix.lower() not in READERS:
        raise InputError(f"it is not an array file ({' '.join(READERS)})")
    with readable_or_named("an array file"):
        container = _container(path)
    guard = readable_or_named(container.name)

    def guarded(array: Stored) -> Stored:
        return array._replace(read=guard(array.read), absent=array.absent and guard(array.absent))

    with readable_or_named(container.name):
        arrays = container.read(path, stack, limits or Limits())
    return {name: guarded(array) for name, array in arrays.items() if array.dtype.kind in "buif"}
