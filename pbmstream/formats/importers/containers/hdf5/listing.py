"""The datasets of an HDF5 file, MATLAB's v7.3 included, by every name that leads to them."""

import functools
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.containers.hdf5.axes import described_axes, text_of
from pbmstream.formats.importers.containers.hdf5.datasets import stored_dataset
from pbmstream.formats.importers.containers.hdf5.files import (
    find_file,
    folder_of,
    is_open_for_writing,
    open_hdf5,
)
from pbmstream.formats.importers.containers.hdf5.virtual import stored_virtual
from pbmstream.formats.importers.stored import Axis, Index, Stored, refusal
from pbmstream.protocol.limits import Limits

_DEEPEST = 32
_MOST_NAMES = 8  # for one group: links that branch and rejoin would multiply them without end
_MOST_CELLS = 1 << 16
_UNCLOSED = (
    "its writer has it open, or stopped without closing it: what had reached the disk is used, "
    "and running again picks up any more"
)


def read_hdf5(path: Path, stack: ExitStack, limits: Limits) -> dict[str, Stored]:
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    listing = _Listing(stack, from_matlab)
    try:
        listing.add(listing.open(path), "", path, ())
    except (OSError, KeyError, RuntimeError):
        if not is_open_for_writing(path):
            raise
        raise InputError("its writer has not closed it, and it can't be read as it is") from None
    return listing.arrays()


class _Listing:
    """Walks the groups itself, as h5py's visititems follows no soft or external link."""

    def __init__(self, stack: ExitStack, from_matlab: bool) -> None:
        self.open = functools.cache(lambda path: stack.enter_context(open_hdf5(path)))
        self._from_matlab = from_matlab
        self._visits: Counter[Any] = Counter()
        self._identities: dict[str, Any] = {}  # a dataset's id, or the name of a broken link
        self._stored: dict[Any, Stored] = {}
        self._axes: dict[Any, tuple[Axis, ...]] = {}  # under whichever name they are described

    def arrays(self) -> dict[str, Stored]:
        arrays, listed = {}, set()
        for name, identity in self._identities.items():
            axes = self._axes.get(identity, ())
            arrays[name] = self._stored[identity]._replace(alias=identity in listed, axes=axes)
            listed.add(identity)
        return arrays

    def add(self, item: Any, name: str, path: Path, above: tuple[Any, ...]) -> None:
        if item.id in above or len(above) >= _DEEPEST:
            return
        if isinstance(item, h5py.Group):
            self._visits[item.id] += 1
            for key in item if self._visits[item.id] <= _MOST_NAMES else ():
                if not (self._from_matlab and text_of(key).startswith("#")):
                    self._add_member(item, key, name, path, (*above, item.id))
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            matlab_class = text_of(item.attrs.get("MATLAB_class"))
            if matlab_class == "cell" and h5py.check_ref_dtype(item.dtype):
                for k, cell in enumerate(item[()].ravel() if item.size <= _MOST_CELLS else (), 1):
                    self.add(item.file[cell], f"{name}{{{k}}}", path, (*above, item.id))
            elif matlab_class != "char" and _is_numeric(item):
                self._identities[name] = item.id
                if item.id not in self._stored:
                    array = _describe(name, item, path)
                    turned = self._from_matlab or matlab_class
                    self._stored[item.id] = _column_major(array) if turned else array

    def _add_member(
        self, group: Any, key: Any, prefix: str, path: Path, above: tuple[Any, ...]
    ) -> None:
        name = f"{prefix}/{key if isinstance(key, str) else text_of(key)}".lstrip("/")
        link = group.get(key, getlink=True) if isinstance(key, str) else None
        try:
            if isinstance(link, h5py.ExternalLink):
                with _in_other_file(link.filename, folder_of(group, path)) as path:
                    item = _member(self.open(path), link.path, link.filename)
            elif isinstance(link, h5py.SoftLink):
                item = _member(group, link.path, "this file")
            else:
                item = group[key]
        except InputError as error:
            read = refusal(f"{name} points to {error}")
            self._identities[name] = name
            self._stored[name] = Stored((), np.dtype("u1"), read, broken_link=str(error))
            return
        self.add(item, name, path, above)
        if name in self._identities and (item.ndim >= 3 or "XInc" in group.attrs):
            descriptions = (self._axes.get(item.id, ()), described_axes(group, key, item))
            self._axes[item.id] = max(
                descriptions, key=lambda axes: sum(map(all, axes)) + bool(axes)
            )


def _is_numeric(item: Any) -> bool:
    with suppress(TypeError, ValueError):  # a type that NumPy has no equal of
        return item.dtype.kind in "buif"
    return False


def _member(group: Any, name: str, file_name: str) -> Any:
    with suppress(KeyError, RuntimeError):  # the second for a loop of links
        return group[name]
    raise InputError(f"{name} of {file_name}, which is missing")


@contextmanager
def _in_other_file(file_name: str, folder: Path) -> Iterator[Path]:
    if not (path := find_file(file_name, folder)):
        raise InputError(f"{file_name}, which is missing")
    try:
        yield path
    except OSError as error:
        raise InputError(f"{file_name}, which can't be read ({error})") from None


def _describe(name: str, item: Any, path: Path, depth: int = 0) -> Stored:
    @contextmanager
    def open_source(file_name: str, dataset: str) -> Iterator[Stored]:
        with ExitStack() as stack:
            file, place = item.file, path
            if file_name != ".":
                place = stack.enter_context(_in_other_file(file_name, folder_of(item, path)))
                file = stack.enter_context(open_hdf5(place))
            source = _member(file, dataset, "this file" if file_name == "." else file_name)
            if not isinstance(source, h5py.Dataset) or depth > 1:
                raise InputError(f"{dataset} of {file_name}, which leads to no stored data")
            yield _describe(dataset, source, place, depth + 1)

    if item.is_virtual and item.shape:
        array = stored_virtual(name, item, open_source)
    else:
        array = stored_dataset(name, item, path)
    unfinished = array.unfinished or is_open_for_writing(path)
    notes = (_UNCLOSED,) if unfinished else ()
    return array._replace(no_data=_no_data(item), unfinished=unfinished, notes=notes)


def _no_data(item: Any) -> float | None:
    """The value that stands for no measurement. It can't be zero, as most real counts are."""
    for value in (item.attrs.get("_FillValue"), item.attrs.get("missing_value"), item.fillvalue):
        if (number := np.ravel(value)).dtype.kind in "uif" and number.size == 1 and number[0]:
            return number.item()
    return None


def _column_major(array: Stored) -> Stored:
    """HDF5 sees the axes of MATLAB's arrays reversed."""

    def absent(index: Index) -> np.ndarray | None:
        lacking = array.absent(index[::-1]) if array.absent else None
        return None if lacking is None else lacking.T

    return array._replace(
        shape=array.shape[::-1],
        read=lambda index: array.read(index[::-1]).T,
        absent=absent if array.gaps else None,
        gaps=array.gaps and array.gaps._replace(spans=array.gaps.spans[::-1]),
        chunks=array.chunks[::-1],
        column_major=True,
    )
