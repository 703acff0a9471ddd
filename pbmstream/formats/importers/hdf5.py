"""The datasets of an HDF5 file, MATLAB's v7.3 included, by every name that leads to them."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.stored import Stored, held

_DEEPEST = 32


def read_hdf5(path: Path, stack: ExitStack) -> dict[str, Stored]:
    file, arrays, listed = stack.enter_context(h5py.File(path, "r")), {}, set()
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    for name, item in _datasets(file, "", ()):
        if (from_matlab and name.startswith("#")) or item.attrs.get("MATLAB_class") == b"char":
            continue
        array = held(item)
        if from_matlab or "MATLAB_class" in item.attrs:
            array = _column_major(item)
        if absent := _absent_source(item):
            array = array._replace(read=_refusal(f"{name} is partly in {absent}, which is missing"))
        arrays[name] = array._replace(alias=item.id in listed, notes=_unwritten(name, item))
        listed.add(item.id)
    return arrays


def _datasets(item: Any, name: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    """Not visititems, which follows no soft or external link. A broken link gives None."""
    if isinstance(item, h5py.Group) and item.id not in above and len(above) < _DEEPEST:
        for key in item:
            yield from _datasets(item.get(key), f"{name}/{key}".lstrip("/"), (*above, item.id))
    elif isinstance(item, h5py.Dataset) and item.shape is not None:
        if item.attrs.get("MATLAB_class") != b"cell":
            yield name, item
        elif h5py.check_ref_dtype(item.dtype) and item.id not in above:
            for k, cell in enumerate(item[()].ravel(), 1):
                yield from _datasets(item.file[cell], f"{name}{{{k}}}", (*above, item.id))


def _column_major(item: Any) -> Stored:
    """HDF5 sees the axes of MATLAB's arrays reversed."""
    return Stored(item.shape[::-1], item.dtype, lambda index: item[index[::-1]].T)


def _absent_source(item: Any) -> str | None:
    """HDF5 would read a virtual dataset's missing file as zeros, which pass for vacuum."""
    folder = Path(item.file.filename).parent
    for source in item.virtual_sources() if item.is_virtual else ():
        name = source.file_name
        places = (Path(name), folder / name, folder / Path(name).name)
        if name != "." and "%b" not in name and not any(place.exists() for place in places):
            return str(name)
    return None


def _refusal(text: str) -> Any:
    def read(index: tuple[slice, ...]) -> np.ndarray:
        raise InputError(text)

    return read


def _unwritten(name: str, item: Any) -> tuple[str, ...]:
    if not item.chunks or len(item.shape) < 3:
        return ()
    chunks = math.prod(-(-size // side) for size, side in zip(item.shape, item.chunks, strict=True))
    lacking = chunks - item.id.get_num_chunks()
    if lacking <= 0:
        return ()
    return (
        f"{lacking} of the {chunks} chunks of {name} were never written, and read as its fill "
        "value: an acquisition that stopped early would look like vacuum",
    )
