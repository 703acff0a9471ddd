"""MATLAB files. Those of versions 5 to 7 are walked here, header by header.

SciPy loads a variable whole, and can't tell the sizes inside a struct or a cell before it has.
Such a file is a row of elements, each with a type and a length in front, and each variable may be
one zlib stream. An array's element holds further ones: flags, dimensions, name, then its values.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, NamedTuple

import h5py
import numpy as np

from pbmstream.formats.importers import unpacking
from pbmstream.formats.importers.containers.hdf5.listing import read_hdf5
from pbmstream.formats.importers.stored import Stored, check_any_order, held
from pbmstream.protocol.limits import Limits

_HEADER_BYTES = 128
_TAG_BYTES = 8
_TOP_LEVEL = _MATRIX, _COMPRESSED = 14, 15  # element types
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"} | {
    12: "i8",
    13: "u8",
}
_CELL, _STRUCT, _NUMERIC = 1, 2, range(6, 16)  # array classes
_COMPLEX = 0x800
_LONGEST_DESCRIPTION = 1 << 24  # bytes: an array's name or shape that is longer is damaged
_DEEPEST = 32  # cells and structs that are nested deeper are not searched
_PACKED_PIECE = 1 << 16  # bytes that are decompressed at a time


class _Variable:
    """The bytes of the top-level element at `offset`, decompressed as they are read."""

    def __init__(self, file: BinaryIO, offset: int, endian: str) -> None:
        file.seek(offset)
        kind, length = struct.unpack(endian + "II", file.read(_TAG_BYTES))
        self._file, self.endian, self.position = file, endian, 0
        self.end = offset + _TAG_BYTES + length
        self._inflater = zlib.decompressobj() if kind == _COMPRESSED else None
        if not self._inflater:
            file.seek(offset)

    def _stored(self, most: int) -> bytes:
        return self._file.read(min(most, self.end - self._file.tell()))

    def read(self, most: int) -> bytes:
        data = b"" if self._inflater else self._stored(most)
        while self._inflater and not (data or self._inflater.eof):
            packed = self._inflater.unconsumed_tail or self._stored(_PACKED_PIECE)
            if not (data := self._inflater.decompress(packed, most)) and not packed:
                break
        self.position += len(data)
        return data

    def exactly(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            if not (more := self.read(size - len(data))):
                raise EOFError("a variable ends early")
            data += more
        return data

    def skip_to(self, position: int) -> None:
        if not self._inflater:
            self._file.seek(position - self.position, 1)
            self.position = position
        while self.position < position:
            self.exactly(min(position - self.position, _PACKED_PIECE))

    def tag(self) -> tuple[int, int, int]:
        """An element's type, length and end. Up to four bytes of data share the tag's eight."""
        (word,) = struct.unpack(self.endian + "I", self.exactly(4))
        if word >> 16:
            return word & 0xFFFF, word >> 16, self.position + 4
        (length,) = struct.unpack(self.endian + "I", self.exactly(4))
        return word, length, self.position + length + -length % 8

    def description(self) -> bytes:
        """The data of an element that describes an array."""
        _, length, end = self.tag()
        if length > _LONGEST_DESCRIPTION:
            raise ValueError("an array's header makes no sense")
        data = self.exactly(length)
        self.skip_to(end)
        return data

    def integers(self) -> list[int]:
        return np.frombuffer(self.description(), self.endian + "u4").tolist()


class _Found(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    position: int  # of its values, within the variable


def _walk(variable: _Variable, end: int, name: str = "", depth: int = 0) -> Iterator[_Found]:
    """The real arrays in the array element whose tag has just been read."""
    if variable.position == end or depth > _DEEPEST:  # an empty field has no header
        return
    flags = variable.integers()[0]
    if (kind := flags & 0xFF) not in (_CELL, _STRUCT, *_NUMERIC) or flags & _COMPLEX:
        return
    shape, own_name = tuple(variable.integers()), variable.description().decode("latin-1")
    if not (name := name or own_name):  # MATLAB's own store of objects
        return
    members: Iterator[str] = iter(())
    if kind in _NUMERIC:  # MATLAB stores doubles in the smallest type that holds their values
        number, length, _ = variable.tag()
        dtype = np.dtype(variable.endian + _NUMBERS[number])
        yield _Found(name, shape, dtype, variable.position)
        if length != math.prod(shape) * dtype.itemsize and depth:
            raise ValueError(f"{name} is not as long as its shape says")
    elif kind == _CELL:
        members = (f"{name}{{{k}}}" for k in range(1, math.prod(shape) + 1))
    elif math.prod(shape) == 1:
        (width,), names = variable.integers(), variable.description().decode("latin-1")
        fields = (names[at : at + width].partition("\0")[0] for at in range(0, len(names), width))
        members = (f"{name}/{field}" for field in fields)
    end = variable.position
    for member in members:
        variable.skip_to(end)  # only now: the last member's values need not be decompressed
        end = variable.tag()[2]
        yield from _walk(variable, end, member, depth + 1)


def _stored(file: BinaryIO, offset: int, endian: str, found: _Found) -> Stored:
    def load() -> np.ndarray:
        variable = _Variable(file, offset, endian)
        variable.skip_to(found.position)
        return unpacking.unpack(variable, found.shape, found.dtype, "F")

    return unpacking.deferred(found.shape, found.dtype, load, "F")


def read_matlab(path: Path, stack: ExitStack, limits: Limits) -> dict[str, Stored]:
    if h5py.is_hdf5(path):
        return read_hdf5(path, stack, limits)
    file, size = stack.enter_context(path.open("rb")), path.stat().st_size
    header = file.read(_HEADER_BYTES)
    if 0 in header[:4]:
        return _read_version_4(file, limits)
    if not (endian := {b"\0\1IM": "<", b"\1\0MI": ">"}.get(header[-4:])):
        raise EOFError("its header is incomplete, or is followed by no data")
    arrays: dict[str, Stored] = {}
    offset = _HEADER_BYTES
    while offset < size:
        file.seek(offset)
        if arrays and file.read(4) not in (struct.pack(endian + "I", k) for k in _TOP_LEVEL):
            note = f"from byte {offset} on it holds no variables, and that is left out"
            return {name: array._replace(notes=(note,)) for name, array in arrays.items()}
        variable = _Variable(file, offset, endian)
        if variable.end > size:
            raise EOFError(f"it holds {size} of at least {variable.end} bytes")
        kind, _, end = variable.tag()
        if kind != _MATRIX:
            raise ValueError(f"no variable starts at byte {offset}")
        for found in _walk(variable, end):
            arrays[found.name] = _stored(file, offset, endian, found)
            is_member = not found.name.isidentifier()
            if is_member and math.prod(found.shape) > unpacking.IN_MEMORY_BYTES:
                check_any_order(found.name, found.shape, limits)  # walking on would unpack it
        offset = variable.end
    return arrays


def _read_version_4(file: BinaryIO, limits: Limits) -> dict[str, Stored]:
    """It holds only plain matrices, uncompressed."""
    from scipy.io import loadmat, whosmat  # a fifth of a second, which only this format needs

    declared = sum(8 * math.prod(shape) for _, shape, kind in whosmat(file) if kind != "sparse")
    limits.check("memory_bytes", declared, "the size in bytes of its variables")
    loaded = loadmat(file, spmatrix=False)
    return {name: held(value) for name, value in loaded.items() if isinstance(value, np.ndarray)}
