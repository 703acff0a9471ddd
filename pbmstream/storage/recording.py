"""The .pbm format: a stream's messages as they arrived. docs/formats.md gives the layout."""

import functools
import math
import os
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from pbmstream.errors import InputError
from pbmstream.protocol.limits import LimitError, Limits
from pbmstream.protocol.messages import Bytes, Message, decode
from pbmstream.storage.packing import Packer, check_packed, largest_packed, unpack
from pbmstream.storage.paths import sync_file, sync_folder

FORMAT_VERSION = 1
MAGIC = b"\x89PBM\r\n\x1a\n"
_MARK = b"PBMr"
_PREAMBLE = struct.Struct("<8sI")  # magic, version
_HEAD = struct.Struct("<4sdIIII")  # mark, arrival, three sizes, the body's CRC
_CRC = struct.Struct("<I")
_PREAMBLE_BYTES, _HEAD_BYTES = _PREAMBLE.size + _CRC.size, _HEAD.size + _CRC.size
_SEARCH_BYTES, BUFFER_BYTES = 1 << 16, 1 << 17
_CUT_SHORT = "the file is cut short"
_Restore = Callable[[Bytes, int], Bytes]  # a payload from its packed form and its size


class Record(NamedTuple):
    offset: int
    arrival: float  # seconds since 1970
    message: Message


class Damage(NamedTuple):
    offset: int
    length: int
    reason: str

    def __str__(self) -> str:
        return f"{self.length} bytes from byte {self.offset} can't be read: {self.reason}"


class OverLimit(Damage):
    """A stretch that is sound, and is read once the limit is raised."""


class Stored(NamedTuple):
    record: Record
    parts: list[Bytes]  # the message as it came
    end: int  # where the next record starts
    checksum: int


class _Body(NamedTuple):
    arrival: float
    header: Bytes
    packed: Bytes
    payload_bytes: int
    end: int
    checksum: int


def _with_checksum(data: bytes) -> bytes:
    return data + _CRC.pack(zlib.crc32(data))


def _checksum_matches(data: bytes, size: int) -> bool:
    return len(data) == size and _with_checksum(data[: -_CRC.size]) == data


def encode_record(parts: Sequence[Bytes], arrival: float, packer: Packer) -> bytes:
    header, payload = parts[0], parts[1] if len(parts) > 1 else b""
    packed = packer.pack(payload) if payload else b""
    checksum = zlib.crc32(packed, zlib.crc32(header))
    head = _HEAD.pack(_MARK, arrival, len(header), len(payload), len(packed), checksum)
    return b"".join((_with_checksum(head), header, packed))


class RecordingFile:
    """A file that records are appended to. Each goes straight to the operating system.

    It is new, unless `size` says where an existing file's last whole record ends.
    """

    def __init__(self, path: Path, size: int = 0) -> None:
        self.path, self.size = path, size
        if size:
            os.truncate(path, size)
            self._file = path.open("ab", buffering=0)
            return
        self._file = path.open("xb", buffering=0)
        try:
            self.append(_with_checksum(_PREAMBLE.pack(MAGIC, FORMAT_VERSION)))
        except OSError:
            self._file.close()
            path.unlink(missing_ok=True)
            raise
        sync_folder(path.parent)

    def append(self, records: bytes) -> None:
        """Append all of `records`, or none if the write fails."""
        try:
            rest = memoryview(records)
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError:
            with suppress(OSError):
                self._file.truncate(self.size)
                self._file.seek(self.size)
            raise
        self.size += len(records)

    @property
    def has_records(self) -> bool:
        return self.size > _PREAMBLE_BYTES

    def check_present(self) -> None:
        """Writes to a deleted file succeed, and are lost."""
        if not self.path.exists():
            raise FileNotFoundError(f"{self.path} has gone, with what was recorded in it")

    def sync(self) -> None:
        sync_file(self._file.fileno())

    def close(self) -> None:
        with self._file:
            self.sync()


def read_records(file: BinaryIO, limits: Limits) -> Iterator[Record | Damage]:
    """Every whole record in order, and each stretch between them that can't be read."""
    return (item if isinstance(item, Damage) else item.record for item in _read_all(file, limits))


def _read_all(
    file: BinaryIO, limits: Limits, start: int = 0, restore: _Restore = unpack
) -> Iterator[Stored | Damage]:
    """`start` is 0, or the end of a whole record."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    preamble = file.read(_PREAMBLE_BYTES)
    offset, damage = _PREAMBLE_BYTES, None
    if _checksum_matches(preamble, _PREAMBLE_BYTES) and preamble.startswith(MAGIC):
        if (version := _PREAMBLE.unpack_from(preamble)[1]) > FORMAT_VERSION:
            raise InputError(
                f"it has recording format {version}, and this pbmstream reads up to "
                f"{FORMAT_VERSION}: upgrade it"
            )
    else:
        cut = size < _PREAMBLE_BYTES
        damage = Damage(0, 0, _CUT_SHORT if cut else "the file's first bytes are damaged")
        offset = _find_mark(file, 0, size)
    recognised = MAGIC.startswith(preamble[: len(MAGIC)])
    if start:
        offset, damage, recognised = start, None, True
    while offset < size:
        try:
            stored = _read_afresh_if_bad(file, offset, limits, size, restore)
        except InputError as error:
            kind = OverLimit if isinstance(error, LimitError) else Damage
            damage = damage or kind(offset, 0, str(error))
            offset = _find_mark(file, offset + 1, size)
            continue
        if damage:
            yield damage._replace(length=offset - damage.offset)
        yield stored
        offset, damage, recognised = stored.end, None, True
    if not recognised:
        raise InputError("it is not a pbmstream recording")
    if damage:
        yield damage._replace(length=size - damage.offset)


def reread_payload(file: BinaryIO, offset: int, checksum: int, limits: Limits, size: int) -> Bytes:
    """The counts of a record whose header has been decoded before, when it had this checksum."""
    body = _read_body(file, offset, limits, size)
    if body.checksum != checksum:
        raise InputError("it has been replaced while it was being read")
    return unpack(body.packed, body.payload_bytes)


def _read_afresh_if_bad(
    file: BinaryIO, offset: int, limits: Limits, size: int, restore: _Restore
) -> Stored:
    """The buffer may hold a torn record that the writer has since replaced."""
    try:
        return _read_one(file, offset, limits, size, restore)
    except InputError:
        return _read_one(file, offset, limits, file.seek(0, os.SEEK_END), restore)


def _read_one(
    file: BinaryIO, offset: int, limits: Limits, size: int = 0, restore: _Restore = unpack
) -> Stored:
    arrival, header, packed, payload_bytes, end, checksum = _read_body(file, offset, limits, size)
    try:
        parts: list[Bytes] = [header, restore(packed, payload_bytes)] if payload_bytes else [header]
        return Stored(Record(offset, arrival, decode(parts, limits)), parts, end, checksum)
    except InputError as error:
        raise type(error)(f"a record is refused: {error}") from None


def _read_body(file: BinaryIO, offset: int, limits: Limits, size: int) -> _Body:
    """Sizes are checked before any is used.

    The file has at least `size` bytes. Asking again would empty its buffer.
    """
    file.seek(offset)
    head = file.read(_HEAD_BYTES)
    if len(head) < _HEAD_BYTES:
        raise InputError(_CUT_SHORT)
    if not (head.startswith(_MARK) and _checksum_matches(head, _HEAD_BYTES)):
        raise InputError("a record's head is damaged")
    _, arrival, header_bytes, payload_bytes, packed_bytes, checksum = _HEAD.unpack_from(head)
    limits.check("header_bytes", header_bytes, "the size of a record's header")
    limits.check("payload_bytes", payload_bytes, "the size of a record's counts")
    if packed_bytes > largest_packed(payload_bytes) or not math.isfinite(arrival):
        raise InputError("a record's head makes no sense")
    if (end := offset + _HEAD_BYTES + header_bytes + packed_bytes) > size:
        if end > file.seek(0, os.SEEK_END):
            raise InputError(_CUT_SHORT)
        file.seek(offset + _HEAD_BYTES)
    body = memoryview(file.read(header_bytes + packed_bytes))
    if zlib.crc32(body) != checksum:
        raise InputError("a record fails its checksum")
    return _Body(arrival, body[:header_bytes], body[header_bytes:], payload_bytes, end, checksum)


def _find_mark(file: BinaryIO, offset: int, size: int) -> int:
    for start in range(offset, size, _SEARCH_BYTES):
        file.seek(start)
        if (found := file.read(_SEARCH_BYTES + len(_MARK) - 1).find(_MARK)) >= 0:
            return start + found
    return size


def follow_records(
    file: BinaryIO, limits: Limits, wait: Callable[[], bool]
) -> Iterator[Record | Damage]:
    """Read a file as it grows. `wait` pauses, and returns False once no more will be written.

    What can't be read at the file's end may be half-written, so it is damage only once a whole
    record follows it, or the file is finished.
    """
    offset, growing = 0, True
    while True:
        damage = None
        for item in _read_all(file, limits, offset):
            if isinstance(item, Damage):
                damage = item
                continue
            if damage:
                yield damage
            damage, offset = None, item.end
            yield item.record
        if not growing:
            yield from [damage] if damage else []
            return
        growing = wait()


def read_tail(path: Path, limits: Limits) -> tuple[Stored, bool] | None:
    """The last whole record, and whether nothing but a write that was cut off follows it."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        for stop in range(size, 0, -_SEARCH_BYTES):
            start = file.seek(max(stop - _SEARCH_BYTES, 0))
            data, found = file.read(stop - start + len(_MARK) - 1), None
            while (found := data.rfind(_MARK, 0, found)) >= 0:
                with suppress(InputError):
                    last = _read_one(file, start + found, limits)
                    return last, _is_cut_short(file, last.end, limits)
    return None


def _is_cut_short(file: BinaryIO, offset: int, limits: Limits) -> bool:
    try:
        _read_one(file, offset, limits)
    except InputError as error:
        return str(error) == _CUT_SHORT
    return False


def read_file(path: Path, limits: Limits) -> Iterator[Record | Damage]:
    """Errors don't repeat the path: the caller names it."""
    return (item if isinstance(item, Damage) else item.record for item in read_parts(path, limits))


def read_headers(path: Path, limits: Limits) -> Iterator[Stored | Damage]:
    """As `read_parts`, and every checksum is checked. But zeros stand in for the counts."""
    return read_parts(path, limits, restore=_left_packed)


def _left_packed(packed: Bytes, payload_bytes: int) -> Bytes:
    check_packed(packed, payload_bytes)
    return _zeros(payload_bytes)


@functools.lru_cache(maxsize=2)
def _zeros(size: int) -> bytes:
    return bytes(size)  # never written or read, so it takes no memory


def read_parts(
    path: Path, limits: Limits, sync: bool = False, restore: _Restore = unpack
) -> Iterator[Stored | Damage]:
    """As `read_file`, with each record's message as it came. `sync` first flushes the file."""
    try:
        with path.open("r+b" if sync else "rb", BUFFER_BYTES) as file:
            if sync:
                sync_file(file.fileno())
            yield from _read_all(file, limits, restore=restore)
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None
