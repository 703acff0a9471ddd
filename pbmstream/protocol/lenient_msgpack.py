"""Reads headers that a strict decoder rejects: an odd value in `meta` must not cost a scan.

Programs write text in a Windows code page, milliseconds into a timestamp, or numbers as keys. Each
value is decoded by itself here, and one that makes no sense becomes text.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgpack

_MAPS = frozenset((*range(0x80, 0x90), 0xDE, 0xDF))
_ARRAYS = frozenset((*range(0x90, 0xA0), 0xDC, 0xDD))


def pairs(data: bytes) -> list[tuple[bytes, bytes]]:
    """A well-formed map's keys and values, still encoded."""
    if data[0] not in _MAPS:
        raise ValueError("it is another kind of value")
    items = _items(data)
    return list(zip(items, items, strict=True))


def join_pairs(encoded: list[tuple[bytes, bytes]]) -> bytes:
    return msgpack.Packer().pack_map_header(len(encoded)) + b"".join(map(b"".join, encoded))


def decode(data: bytes, depth: int) -> Any:
    """A well-formed value. What is nested more than `depth` deep becomes text."""
    if data[0] not in _MAPS and data[0] not in _ARRAYS:
        return _scalar(data)
    if depth == 0:
        return _as_text(data)
    if data[0] in _ARRAYS:
        return [decode(item, depth - 1) for item in _items(data)]
    return {_key(key, depth - 1): decode(value, depth - 1) for key, value in pairs(data)}


def _items(data: bytes) -> Iterator[bytes]:
    unpacker = msgpack.Unpacker(max_buffer_size=len(data), read_size=len(data))
    unpacker.feed(data)
    count = 2 * unpacker.read_map_header() if data[0] in _MAPS else unpacker.read_array_header()
    for _ in range(count):
        start = unpacker.tell()
        unpacker.skip()
        yield data[start : unpacker.tell()]


def _key(data: bytes, depth: int) -> Any:
    key = decode(data, depth)
    return str(key) if isinstance(key, list | dict) else key


def _scalar(data: bytes) -> Any:
    try:
        value = msgpack.unpackb(data, unicode_errors="backslashreplace")
    except ValueError:
        return _as_text(data)
    if isinstance(value, msgpack.Timestamp):
        with suppress(OverflowError, ValueError):  # no calendar holds it
            value = value.to_datetime()
        return str(value)
    return _as_text(data) if isinstance(value, msgpack.ExtType) else value


def _as_text(data: bytes) -> str:
    return f"msgpack {data.hex()}"
