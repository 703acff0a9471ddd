"""Wire protocol 1: the detector's messages, to and from bytes."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack
import msgspec
import numpy as np

from pbmstream.errors import InputError, ProtocolError
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.scan import Scan
from pbmstream.text import as_unicode

VERSION = 1
LONGEST_STREAM_NAME = 1024
_DTYPES: dict[str, np.dtype] = {"uint8": np.dtype("u1"), "uint16": np.dtype("<u2")}

Bytes = bytes | memoryview


class Rows(NamedTuple):
    stream: str
    frame: int
    row: int
    scan: Scan
    counts: np.ndarray  # (k, cols, n), in the order acquired


class End(NamedTuple):
    stream: str


Message = Rows | End


class _Header(msgspec.Struct):
    version: Any = None
    type: Any = None
    stream: Any = None
    frame: Any = None
    row: Any = None
    dtype: Any = None
    scan: msgspec.Raw = msgspec.Raw()  # left as bytes, so that a repeated one is checked once


_decode_header = msgspec.msgpack.Decoder(_Header).decode


def as_stream_name(name: object) -> str:
    if not isinstance(name, str) or not 0 < len(name) <= LONGEST_STREAM_NAME:
        raise InputError(
            f"stream must be text of 1 to {LONGEST_STREAM_NAME} characters, not {name!r:.40}"
        )
    return as_unicode(name)


def as_index(name: str, value: object) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, (int, np.integer))
        or not 0 <= value < 2**63
    ):
        raise InputError(f"{name} must be a whole number from 0 up, not {value!r:.40}")
    return int(value)


def encode(message: Message) -> list[Bytes]:
    header: dict[str, Any] = {"version": VERSION, "type": "end", "stream": message.stream}
    if isinstance(message, End):
        return [msgpack.packb(header)]
    dtype = message.counts.dtype.name
    if dtype not in _DTYPES:
        raise InputError(f"a count of {message.counts.max()} is over the protocol's limit of 65535")
    header.update(type="rows", frame=message.frame, row=message.row, dtype=dtype)
    header["scan"] = message.scan.to_dict()
    payload = np.ascontiguousarray(message.counts, _DTYPES[dtype])
    return [msgpack.packb(header), payload.reshape(-1).view(np.uint8).data]


def decode(parts: Sequence[Bytes], limits: Limits) -> Message:
    """Check a message without allocating for it. The counts are a view of the payload."""
    try:
        return _decode(parts, limits)
    except InputError as error:
        raise ProtocolError(str(error)) from None
    except (msgspec.MsgspecError, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise ProtocolError(f"the header is not a well-formed msgpack map: {error}") from None


def _decode(parts: Sequence[Bytes], limits: Limits) -> Message:
    if not parts:
        raise InputError("the message is empty")
    _within("the header's size", len(parts[0]), "header_bytes", limits)
    _check_lengths(parts[0])
    header = _decode_header(parts[0])
    if type(header.version) is not int or header.version != VERSION:
        raise InputError(f"protocol version {header.version!r:.40} is unknown: this is {VERSION}")
    if header.type not in ("rows", "end"):
        raise InputError(f"type must be 'rows' or 'end', not {header.type!r:.40}")
    stream = as_stream_name(header.stream)
    expected_parts = 2 if header.type == "rows" else 1
    if len(parts) != expected_parts:
        raise InputError(f"'{header.type}' has {expected_parts} message part(s), not {len(parts)}")
    if header.type == "end":
        return End(stream)

    frame, row = as_index("frame", header.frame), as_index("row", header.row)
    if not isinstance(header.dtype, str) or header.dtype not in _DTYPES:
        raise InputError(f"dtype must be 'uint8' or 'uint16', not {header.dtype!r:.40}")
    scan, dtype, size = _decode_scan(bytes(header.scan)), _DTYPES[header.dtype], len(parts[1])
    check_scan(scan, limits)
    _within("the payload's size", size, "payload_bytes", limits)
    row_bytes = scan.cols * scan.subacquisitions * dtype.itemsize
    rows, extra = divmod(size, row_bytes)
    if extra or not rows:
        raise InputError(f"a payload of {size} bytes is not whole rows of {row_bytes} bytes")
    if row + rows > scan.rows:
        raise InputError(f"rows {row} to {row + rows - 1} lie outside a frame of {scan.rows} rows")
    counts = np.frombuffer(parts[1], dtype).reshape(rows, scan.cols, scan.subacquisitions)
    return Rows(stream, frame, row, scan, counts)


def _check_lengths(header: Bytes) -> None:
    """Walk the header once, as a decoder would allocate whatever length an array announces."""
    if not header:
        raise InputError("the header is empty")
    msgspec.msgpack.decode(header, type=msgspec.Raw)


def check_scan(scan: Scan, limits: Limits) -> None:
    _within("the frame's size", scan.pixels, "frame_pixels", limits)
    _within("subacquisitions", scan.subacquisitions, "subacquisitions", limits)


def _within(what: str, value: int, limit: str, limits: Limits) -> None:
    if value > getattr(limits, limit):
        raise InputError(f"{what}, {value}, is over the limit {limit} = {getattr(limits, limit)}")


@functools.lru_cache(maxsize=64)
def _decode_scan(raw: bytes) -> Scan:
    fields = msgspec.msgpack.decode(raw) if raw else None
    if not isinstance(fields, dict):
        raise InputError("scan must be a map with rows, cols and subacquisitions")
    return Scan.from_dict(fields)
