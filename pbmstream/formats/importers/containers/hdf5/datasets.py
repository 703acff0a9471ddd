"""An HDF5 dataset's values, and which of them the file really holds.

HDF5 reads whatever is absent as the fill value, which passes for vacuum.
"""

import math
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.containers.chunks import chunk_count, with_only
from pbmstream.formats.importers.containers.hdf5.files import find_file, folder_of
from pbmstream.formats.importers.stored import Index, Stored, held, refusal
from pbmstream.formats.importers.unpacking import deferred, scratch_array


def stored_dataset(name: str, item: Any, path: Path) -> Stored:
    """For any dataset but a virtual one."""
    array = held(item)
    if not item.shape or not all(item.shape):
        return array
    if item.external:
        return _from_raw_files(name, item, folder_of(item, path))
    if not item.chunks:
        if item.id.get_storage_size():
            return array
        nothing = np.zeros((0, item.ndim), np.int64)
        return with_only(array, item.shape, nothing, f"{name} was never written")
    array = array._replace(read=lambda index: _decompressed(name, item, index), chunks=item.chunks)
    chunks = chunk_count(item.shape, item.chunks)
    if item.id.get_num_chunks() >= chunks:
        return array
    corners: list[tuple[int, ...]] = []
    item.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    written = np.array(corners, np.int64).reshape(-1, item.ndim) // item.chunks
    cause = f"{chunks - len(written)} of the {chunks} chunks of {name} were never written"
    return with_only(array, item.chunks, written, cause)


def _lacking_filters(item: Any) -> list[str]:
    settings = item.id.get_create_plist()
    filters = (settings.get_filter(k) for k in range(settings.get_nfilters()))
    return [
        f"{number} {label.decode(errors='replace').partition(';')[0]}".strip()
        for number, _, _, label in filters
        if not h5py.h5z.filter_avail(number)
    ]


def _decompressed(name: str, item: Any, index: Index) -> np.ndarray:
    import_module("hdf5plugin")  # which registers its filters
    try:
        return item[index]
    except OSError:
        if not (lacking := _lacking_filters(item)):
            raise
    raise InputError(
        f"{name} is compressed with HDF5 filter {lacking[0]}, for which no plugin is installed: "
        "set HDF5_PLUGIN_PATH to a folder that holds one, or save the data with gzip"
    )


def _from_raw_files(name: str, item: Any, folder: Path) -> Stored:
    """Read a dataset's external raw files here, as HDF5 would pad a short one with zeros."""
    needed, parts = math.prod(item.shape) * item.dtype.itemsize, list[np.ndarray]()
    for file_name, offset, size in item.external:
        if not (size := min(size, needed)):
            continue
        place = find_file(file_name, folder)
        if not place or place.stat().st_size < offset + size:
            state = "cut short" if place else "missing"
            text = f"{name} is stored in {file_name}, which is {state}"
            return held(item)._replace(read=refusal(text))
        parts.append(np.memmap(place, np.uint8, "r", offset, (size,)))
        needed -= size

    def load() -> np.ndarray:
        joined = parts[0]
        if len(parts) > 1:
            joined = scratch_array((sum(map(len, parts)),), joined.dtype)
            np.concatenate(parts, out=joined)
        return joined.view(item.dtype).reshape(item.shape)

    return deferred(item.shape, item.dtype, load)
