"""Virtual HDF5 datasets, which are pieced together from others.

They are read here source by source, since HDF5 fills in, without a word, for a source that is
missing, short, open in a writer or partly unwritten, and for places that no source covers.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
from h5py import h5s

from pbmstream.errors import InputError
from pbmstream.formats.importers.containers.chunks import merged, positions
from pbmstream.formats.importers.stored import Gaps, Index, Stored, held, refusal

# Opens a dataset by its file's name and its own, or raises an InputError that completes "is in …".
OpenSource = Callable[[str, str], AbstractContextManager[Stored]]
_MOST_BLOCKS = 1 << 20  # of a mapping whose sources are numbered


class _Run(NamedTuple):
    """A selection along one axis: `count` blocks of `block` places, `stride` apart."""

    start: int
    stride: int
    count_: int
    block: int

    def within(self, size: int) -> int:
        """How many of its places lie below `size`."""
        blocks, rest = divmod(max(size - self.start, 0), self.stride)
        return min(blocks * self.block + min(rest, self.block), self.count_ * self.block)

    def ordinals(self, places: np.ndarray) -> np.ndarray:
        """The index of each place within the selection, or -1 if it is not selected."""
        blocks, rest = np.divmod(places - self.start, self.stride)
        return np.where((blocks >= 0) & (rest < self.block), blocks * self.block + rest, -1)

    def place(self, ordinal: Any) -> Any:
        return self.start + ordinal // self.block * self.stride + ordinal % self.block


def _runs(space: Any, shape: tuple[int, ...]) -> list[_Run] | None:
    """None for a selection that is not a product of one run for each axis."""
    if space.get_select_type() == h5s.SEL_ALL:
        return [_Run(0, 1, size, 1) for size in shape]
    if space.get_select_type() != h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return None
    return [
        _Run(start, 1, block, 1) if count == 1 else _Run(start, stride, count, block)
        for start, stride, count, block in zip(*space.get_regular_hyperslab(), strict=True)
    ]


class _Piece(NamedTuple):
    """The part of the virtual dataset that one source gives."""

    names: tuple[str, str]
    target: list[_Run]
    source: list[_Run]
    partners: dict[int, int]  # the source's axis for each of the target's that has one
    lengths: list[int]  # along each axis of the target, as far as the source reaches

    def fetch(self, array: Stored, wanted: list[np.ndarray]) -> tuple[Any, np.ndarray, np.ndarray]:
        """Where among the wanted places it has values, those values, and which are absent."""
        ordinals = [run.ordinals(at) for run, at in zip(self.target, wanted, strict=True)]
        hits = [
            np.flatnonzero((each >= 0) & (each < length))
            for each, length in zip(ordinals, self.lengths, strict=True)
        ]
        shape = [len(hit) for hit in hits]
        if not all(shape):
            return np.ix_(*hits), np.zeros(shape, array.dtype), np.ones(shape, bool)
        places = [np.array([run.start]) for run in self.source]
        for axis, partner in self.partners.items():
            places[partner] = self.source[partner].place(ordinals[axis][hits[axis]])
        steps = [int(np.gcd.reduce(np.diff(at))) or 1 for at in places]
        index = tuple(slice(at[0], at[-1] + 1, k) for at, k in zip(places, steps, strict=True))
        picks = np.ix_(*((at - at[0]) // k for at, k in zip(places, steps, strict=True)))
        absent = array.absent(index) if array.absent else None
        return (
            np.ix_(*hits),
            array.read(index)[picks].reshape(shape),
            np.zeros(shape, bool) if absent is None else absent[picks].reshape(shape),
        )


def _piece(
    names: tuple[str, str], target: list[_Run], shape: tuple[int, ...], space: Any, array: Stored
) -> _Piece | None:
    """None if the source is reshaped on its way, so that axes can't be paired."""
    if (source := _runs(space, array.shape)) is None or len(source) != len(array.shape):
        return None
    lengths = [run.within(size) for run, size in zip(target, shape, strict=True)]
    reach = [run.within(size) for run, size in zip(source, array.shape, strict=True)]
    wanted, offered = ([run.count_ * run.block for run in runs] for runs in (target, source))
    may_be_short = space.get_select_type() == h5s.SEL_ALL  # its intended size is not stored
    for least in (0, 1):  # all axes, and then only those longer than 1
        ours, theirs = ([k for k, n in enumerate(ns) if n > least] for ns in (wanted, offered))
        if len(ours) == len(theirs) and all(
            wanted[a] == offered[b]
            or max(wanted[a], offered[b]) >= h5s.UNLIMITED
            or (may_be_short and offered[b] < wanted[a])
            for a, b in zip(ours, theirs, strict=True)
        ):
            partners = dict(zip(ours, theirs, strict=True))
            for axis, partner in partners.items():
                lengths[axis] = min(lengths[axis], reach[partner]) * all(reach)
            return _Piece(names, target, source, partners, lengths)
    return None


def _mappings(item: Any) -> Iterator[tuple[tuple[str, str], list[_Run] | None, Any]]:
    """Names with %b stand for numbered sources, one for each block of an unlimited selection."""
    for mapping in item.virtual_sources():
        target, names = _runs(mapping.vspace, item.shape), (mapping.file_name, mapping.dset_name)
        if target is None or "%b" not in "".join(names):
            yield (names[0].replace("%%", "%"), names[1]), target, mapping.src_space
            continue
        axis, run = next((k, run) for k, run in enumerate(target) if run.count_ == h5s.UNLIMITED)
        starts = range(run.start, item.shape[axis], run.stride)[:_MOST_BLOCKS]
        for number, start in enumerate(starts):
            file_name, name = (each.replace("%b", str(number)) for each in names)
            block = [*target[:axis], _Run(start, 1, run.block, 1), *target[axis + 1 :]]
            yield (file_name, name), block, mapping.src_space


def stored_virtual(name: str, item: Any, open_source: OpenSource) -> Stored:
    pieces, causes, reshaped, covered, unfinished = [], [], False, 0, False
    for names, target, space in _mappings(item):
        try:
            with open_source(*names) as source:
                piece = _piece(names, target, item.shape, space, source) if target else None
        except InputError as error:
            causes.append(f"part of {name} is in {error}")
            continue
        unfinished |= source.unfinished
        if source.gaps:
            causes.append(f"in {names[0]}, {source.gaps.cause}")
        if piece is None:
            reshaped, covered = True, covered + math.prod(source.shape)
        elif all(piece.lengths):
            pieces.append(piece)
            covered += math.prod(piece.lengths)
    if not causes and covered < math.prod(item.shape):
        causes.append(f"the sources of {name} hold only part of it")
    cause = "; ".join(causes[:3]) + (f"; and {len(causes) - 3} more" if len(causes) > 3 else "")
    if reshaped:  # HDF5 must read it, which it does rightly only if all is there
        if unfinished and not causes:
            cause = f"a writer has not closed one of the sources of {name}"
        return held(item)._replace(read=refusal(cause)) if cause else held(item)
    reader = _Reader(item.shape, item.dtype, pieces, open_source)
    array = Stored(item.shape, item.dtype, reader.read, unfinished=unfinished)
    return array._replace(absent=reader.absent, gaps=Gaps(cause, reader.spans)) if cause else array


class _Reader:
    """Opens each source only while it is read: there may be thousands."""

    def __init__(
        self, shape: tuple[int, ...], dtype: np.dtype, pieces: list[_Piece], open_source: OpenSource
    ) -> None:
        self._shape, self._dtype, self._pieces, self._open = shape, dtype, pieces, open_source
        bounds = [
            (run.start, run.place(length - 1) + 1)
            for piece in pieces
            for run, length in zip(piece.target, piece.lengths, strict=True)
        ]
        self._bounds = np.array(bounds, np.int64).reshape(-1, len(shape), 2)
        self.spans = tuple(
            merged(range(*ends) for ends in along) for along in self._bounds.swapaxes(0, 1).tolist()
        )
        self._latest: tuple[Index, np.ndarray, np.ndarray] | None = None

    def _gather(self, index: Index) -> tuple[np.ndarray, np.ndarray]:
        if self._latest and self._latest[0] == index:
            return self._latest[1:]
        wanted = positions(index, self._shape)
        values = np.zeros([len(at) for at in wanted], self._dtype)
        absent, near = np.ones(values.shape, bool), np.ones(len(self._pieces), bool)
        for at, ends in zip(wanted, self._bounds.swapaxes(0, 1), strict=True):
            near &= np.searchsorted(at, ends[:, 0]) < np.searchsorted(at, ends[:, 1])
        for number in np.flatnonzero(near):
            piece = self._pieces[number]
            with self._open(*piece.names) as source:
                where, found, lacking = piece.fetch(source, wanted)
            values[where], absent[where] = found, lacking
        self._latest = (index, values, absent)
        return values, absent

    def read(self, index: Index) -> np.ndarray:
        return self._gather(index)[0]

    def absent(self, index: Index) -> np.ndarray | None:
        absent = self._gather(index)[1]
        return absent if absent.any() else None
