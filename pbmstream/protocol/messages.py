"""Wire protocol 1: the detector's messages, to and from bytes."""

import functools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from types import ModuleType
from typing import Any, NamedTuple

import msgpack
import msgspec
import numpy as np

from pbmstream.errors import InputError, ProtocolError
from pbmstream.protocol import lenient_msgpack
from pbmstream.protocol.limits import LimitError, Limits, MessageLimitError
from pbmstream.protocol.scan import DEEPEST_META, Scan
from pbmstream.text import as_unicode

VERSION = 1
LONGEST_STREAM_NAME = 1024
_DTYPES: dict[str, np.dtype] = {"uint8": np.dtype("u1"), "uint16": np.dtype("<u2")}
_DTYPE_NAMES = {("u", 1): "uint8", ("u", 2): "uint16"}  # NumPy's own `name` is slow
_PARTS = {"rows": 2, "sparse_rows": 2, "analogue_rows": 2, "end": 1}
_MALFORMED = (msgspec.MsgspecError, ValueError, TypeError, OverflowError, RecursionError)

Bytes = bytes | memoryview


class Rows(NamedTuple):
    stream: str
    frame: int
    row: int
    scan: Scan
    counts: np.ndarray  # (k, cols, n), in the order acquired


class Stop(NamedTuple):
    """The first row that was never scanned."""

    frame: int
    row: int


class End(NamedTuple):
    stream: str
    stop: Stop | None = None


Message = Rows | End


class Header(msgspec.Struct):
    """A message's header as it came: nothing in it has been checked."""

    version: Any = None
    type: Any = None
    stream: Any = None
    frame: Any = None
    row: Any = None
    dtype: Any = None
    scan: msgspec.Raw = msgspec.Raw()  # left as bytes, so that a repeated one is checked once
    row_count: Any = None  # of `sparse_rows`
    stop: Any = None  # of `end`
    session: Any = None  # these two are for acknowledged delivery
    sequence: Any = None


_decode_header = msgspec.msgpack.Decoder(Header).decode
_decode_fields = msgspec.msgpack.Decoder(dict[str, msgspec.Raw]).decode
_walk = msgspec.msgpack.Decoder(msgspec.Raw).decode
_ROWS = msgpack.packb("rows")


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


def encode(
    message: Message, sparse: bool = False, more: Mapping[str, Any] | None = None
) -> list[Bytes]:
    """`more` are further keys of the header. Rows go sparse only where that is shorter."""
    header: dict[str, Any] = {"version": VERSION, "type": "end", "stream": message.stream}
    header.update(more or ())
    if isinstance(message, End):
        return [msgpack.packb(header | ({"stop": message.stop} if message.stop else {}))]
    counts = message.counts
    if not (dtype := _DTYPE_NAMES.get((counts.dtype.kind, counts.itemsize))):
        raise InputError(f"a count of {counts.max()} is over the protocol's limit of 65535")
    header.update(type="rows", frame=message.frame, row=message.row, dtype=dtype)
    header["scan"] = message.scan.to_dict()
    payload = np.ascontiguousarray(counts, _DTYPES[dtype]).reshape(-1).view(np.uint8).data
    if message.scan.conversion.boxes:  # a type of its own, which a released processor refuses
        header["type"] = "analogue_rows"
    elif sparse and len(codes := sparse_codec().compress(payload)) < len(payload):
        header.update(type="sparse_rows", row_count=len(counts))
        payload = codes
    return [msgpack.packb(header), payload]


@functools.cache
def sparse_codec() -> ModuleType:
    """Loaded at first use, as it needs numba, which takes seconds that most clients can spare."""
    from pbmstream.protocol import sparse

    sparse.expand(sparse.compress(bytes(1)), 1)
    return sparse


def as_rows_header(header: Bytes) -> bytes:
    """The header of `sparse_rows` that were decoded, with its other keys just as they came."""
    try:
        return msgspec.msgpack.encode(_decode_fields(header) | {"type": msgspec.Raw(_ROWS)})
    except _MALFORMED:
        pairs = lenient_msgpack.pairs(bytes(header))
        return lenient_msgpack.join_pairs(
            [(k, _ROWS if lenient_msgpack.decode(k, 0) == "type" else v) for k, v in pairs]
        )


def decode(parts: Sequence[Bytes], limits: Limits) -> Message:
    """Check a message before allocating for it. Dense counts are a view of the payload."""
    return decode_body(decode_header(parts, limits), parts, limits)


def decode_header(parts: Sequence[Bytes], limits: Limits) -> Header:
    try:
        if not parts or not parts[0]:
            raise InputError("the header is empty")
        limits.check("header_bytes", len(parts[0]), "the header's size")
        # Walk it once, as a decoder would allocate whatever length an array announces.
        _walk(parts[0])
        try:
            header = _decode_header(parts[0])
        except _MALFORMED:
            header = _decode_odd_header(bytes(parts[0]))
        if type(header.version) is not int or header.version != VERSION:
            raise InputError(
                f"protocol version {header.version!r:.40} is unknown: this is {VERSION}"
            )
        return header
    except _MALFORMED as error:
        raise _refusal(error) from None


def decode_body(header: Header, parts: Sequence[Bytes], limits: Limits) -> Message:
    try:
        if not isinstance(header.type, str) or header.type not in _PARTS:
            raise InputError(
                "type must be 'rows' or 'end' (or 'sparse_rows' or 'analogue_rows'), not "
                f"{header.type!r:.40}"
            )
        stream, expected = as_stream_name(header.stream), _PARTS[header.type]
        if len(parts) != expected:
            raise InputError(f"'{header.type}' has {expected} message part(s), not {len(parts)}")
        if header.type == "end":
            return End(stream, _stop(header.stop))
        return _rows(header, stream, parts[1], limits)
    except _MALFORMED as error:
        raise _refusal(error) from None


def _stop(value: object) -> Stop | None:
    """An odd one is passed over: the stream must still end, and its last rows count as missing."""
    if isinstance(value, list | tuple) and len(value) == 2:
        with suppress(InputError):
            return Stop(as_index("frame", value[0]), as_index("row", value[1]))
    return None


def _refusal(error: Exception) -> ProtocolError:
    if isinstance(error, InputError):
        return (MessageLimitError if isinstance(error, LimitError) else ProtocolError)(str(error))
    return ProtocolError(f"the header is not a well-formed msgpack map: {error}")


def _decode_odd_header(data: bytes) -> Header:
    header = Header()
    for key, value in lenient_msgpack.pairs(data):
        if (name := lenient_msgpack.decode(key, 0)) == "scan":
            header.scan = msgspec.Raw(value)
        elif name in Header.__struct_fields__:
            setattr(header, name, lenient_msgpack.decode(value, 1))
    return header


def _rows(header: Header, stream: str, payload: Bytes, limits: Limits) -> Rows:
    frame, row = as_index("frame", header.frame), as_index("row", header.row)
    if not isinstance(header.dtype, str) or header.dtype not in _DTYPES:
        raise InputError(f"dtype must be 'uint8' or 'uint16', not {header.dtype!r:.40}")
    scan, dtype = _decode_scan(bytes(header.scan)), _DTYPES[header.dtype]
    check_scan(scan, limits)
    if (header.type == "analogue_rows") != bool(scan.conversion.boxes):
        raise InputError("the type is 'analogue_rows' exactly when the scan's conversion has boxes")
    row_bytes, size = scan.cols * scan.subacquisitions * dtype.itemsize, len(payload)
    limits.check("payload_bytes", size, "the payload's size")
    if sparse := header.type == "sparse_rows":
        size = as_index("row_count", header.row_count) * row_bytes
        limits.check("payload_bytes", size, "the sparse payload's full size")
    rows, extra = divmod(size, row_bytes)
    if extra or not rows:
        raise InputError(f"a payload of {size} bytes is not whole rows of {row_bytes} bytes")
    if row + rows > scan.rows:
        raise InputError(f"rows {row} to {row + rows - 1} lie outside a frame of {scan.rows} rows")
    counts = np.frombuffer(sparse_codec().expand(payload, size) if sparse else payload, dtype)
    return Rows(stream, frame, row, scan, counts.reshape(rows, scan.cols, scan.subacquisitions))


def check_scan(scan: Scan, limits: Limits) -> None:
    limits.check_frame(scan.rows, scan.cols, scan.subacquisitions)


@functools.lru_cache(maxsize=64)
def _decode_scan(raw: bytes) -> Scan:
    with suppress(*_MALFORMED):  # the second reading names the fault, unless it lies in `meta`
        if isinstance(fields := msgspec.msgpack.decode(raw), dict):
            return Scan.from_dict(fields)
    fields = lenient_msgpack.decode(raw, 1 + DEEPEST_META) if raw else None
    if not isinstance(fields, dict):
        raise InputError("scan must be a map with rows, cols and subacquisitions")
    if not isinstance(fields.get("meta"), dict | None):
        fields["meta"] = {"value": str(fields["meta"])}
    return Scan.from_dict(fields)
