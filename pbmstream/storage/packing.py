"""Payloads packed for a recording: most bytes are zero, and zstd is slow to find that out."""

import numpy as np
import zstandard

from pbmstream.errors import InputError
from pbmstream.estimators.jit import kernel
from pbmstream.estimators.simd import LANES, count_bits, equal_mask, lowest_bit

# What is left has no repeats worth a search, only skewed bytes: so the smallest match tables.
_PARAMETERS = zstandard.ZstdCompressionParameters.from_level(1, hash_log=6, min_match=7)


def largest_packed(payload_bytes: int) -> int:
    """The most that a payload of this size can pack to, with ample room for zstd's own framing."""
    return payload_bytes + payload_bytes // 4 + 1024


class Packer:
    """For one thread."""

    def __init__(self) -> None:
        self._compressor = zstandard.ZstdCompressor(compression_params=_PARAMETERS)

    def pack(self, payload: bytes | memoryview) -> bytes:
        """A zstd frame of: one bit a byte, set where it is not zero; then those bytes."""
        data = np.frombuffer(payload, np.uint8)
        data.flags.writeable = False
        return self._compressor.compress(_squeeze(data).data)


@kernel
def _squeeze(data: np.ndarray) -> np.ndarray:
    words, mask_bytes = len(data) // LANES, (len(data) + 7) // 8
    packed = np.empty(mask_bytes + len(data) + LANES, np.uint8)
    masks = packed[: words * 8].view(np.uint64)
    used = mask_bytes
    for word in range(words):
        start = word * LANES
        masks[word] = mask = ~equal_mask(data, start, 0)
        at, used = used, used + count_bits(mask)
        while mask:
            # Eight at a time, needed or not: a loop that ends with the mask is mispredicted.
            for _ in range(8):
                packed[np.uint64(at)] = data[np.uint64(start + (lowest_bit(mask) & (LANES - 1)))]
                mask &= mask - np.uint64(1)
                at += 1
    for index in range(words * 8, mask_bytes):
        packed[index] = 0
    for index in range(words * LANES, len(data)):
        if data[index]:
            packed[index // 8] |= 1 << (index % 8)
            packed[used] = data[index]
            used += 1
    return packed[:used]


def unpack(packed: bytes | memoryview, payload_bytes: int) -> memoryview:
    """The payload again. Nothing larger than `payload_bytes` allows is ever inflated."""
    mask_bytes = (payload_bytes + 7) // 8
    try:
        if not mask_bytes <= zstandard.frame_content_size(packed) <= mask_bytes + payload_bytes:
            raise InputError("its packed counts would inflate to another size than it states")
        squeezed = np.frombuffer(zstandard.ZstdDecompressor().decompress(packed), np.uint8)
    except zstandard.ZstdError as error:
        raise InputError(f"its packed counts can't be inflated ({error})") from None
    mask = np.zeros(-(-mask_bytes // 8) * 8, np.uint8)
    mask[:mask_bytes] = squeezed[:mask_bytes]
    payload = np.zeros(len(mask) * 8, np.uint8)
    if np.bitwise_count(mask.view(np.uint64)).sum() != len(squeezed) - mask_bytes:
        raise InputError("its mask and its counts differ in number")
    _spread(mask.view(np.uint64), squeezed[mask_bytes:], payload)
    return payload[:payload_bytes].data


@kernel
def _spread(masks: np.ndarray, values: np.ndarray, payload: np.ndarray) -> None:
    used = np.uint64(0)
    for word, mask in enumerate(masks):
        while mask:
            payload[np.uint64(word * LANES + lowest_bit(mask))] = values[used]
            mask &= mask - np.uint64(1)
            used += np.uint64(1)
