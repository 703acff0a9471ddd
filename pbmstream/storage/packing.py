"""Payloads packed for a recording: most bytes are zero, and zstd is slow to find that out.

A payload becomes pairs of bytes, in one zstd frame: a number of zeros to skip, and a byte to store.
"""

import threading
from dataclasses import dataclass

import numpy as np
import zstandard

from pbmstream.errors import InputError
from pbmstream.estimators.jit import kernel, unsigned
from pbmstream.protocol.sparse import pairs_of_codes, skip_pairs

_per_thread = threading.local()


def largest_packed(payload_bytes: int) -> int:
    """The most that a payload of this size can pack to, with ample room for zstd's own framing."""
    return 3 * payload_bytes + 1024


@dataclass(frozen=True)
class SparsePayload:
    """Stands for the dense payload of sparse rows, and packs to the same counts."""

    codes: bytes | memoryview
    dense_bytes: int

    def __len__(self) -> int:
        return self.dense_bytes


class Packer:
    """Compresses payloads. Each thread needs its own."""

    def __init__(self) -> None:
        self._compressor = zstandard.ZstdCompressor(level=1)

    def pack(self, payload: bytes | memoryview | SparsePayload) -> bytes:
        pairs = (
            pairs_of_codes(payload.codes)
            if isinstance(payload, SparsePayload)
            else skip_pairs(payload)
        )
        return self._compressor.compress(pairs.data)


def _decompressor() -> zstandard.ZstdDecompressor:
    """One for each thread: making one takes as long as inflating a row."""
    if not hasattr(_per_thread, "decompressor"):
        _per_thread.decompressor = zstandard.ZstdDecompressor()
    return _per_thread.decompressor


def check_packed(packed: bytes | memoryview, payload_bytes: int) -> None:
    """What can be checked without inflating."""
    try:
        if not 0 <= zstandard.frame_content_size(packed) <= 2 * payload_bytes:
            raise InputError("its packed counts would inflate to more than it states")
    except zstandard.ZstdError as error:
        raise InputError(f"its packed counts can't be inflated ({error})") from None


def unpack(packed: bytes | memoryview, payload_bytes: int) -> memoryview:
    """The payload again. Nothing larger than `payload_bytes` allows is ever inflated."""
    check_packed(packed, payload_bytes)
    try:
        pairs = np.frombuffer(_decompressor().decompress(packed), np.uint8)
    except zstandard.ZstdError as error:
        raise InputError(f"its packed counts can't be inflated ({error})") from None
    payload = np.zeros(payload_bytes, np.uint8)
    if len(pairs) % 2 or not _restore_zeros(pairs, payload):
        raise InputError("its packed counts don't fit the size that it states")
    return payload.data


@kernel
def _restore_zeros(pairs: np.ndarray, payload: np.ndarray) -> bool:
    position = -1
    for at in range(0, len(pairs), 2):
        position += 1 + pairs[unsigned(at)]
        if position >= len(payload):
            return False
        payload[unsigned(position)] = pairs[unsigned(at + 1)]
    return True
