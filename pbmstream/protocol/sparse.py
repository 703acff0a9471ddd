"""The sparse payload: about one byte for each byte of the dense payload that is not zero.

A code is a byte with `skip` in its high four bits and `value` in its low four.

| value   | meaning                                                  |
|---------|----------------------------------------------------------|
| 0       | 16·(skip + 1) zeros                                      |
| 1 to 14 | `skip` zeros, and then `value`                           |
| 15      | `skip` zeros, and then the byte that follows, as it is   |

The codes must give exactly the dense payload, so none can stand for more than 256 bytes.
"""

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.counts.simd import LANES, count_bits, equal_mask, lowest_bit
from pbmstream.estimators.jit import brief_kernel, kernel, signed, unsigned

_LONGEST_SKIP = 255  # of a pair
_LONGEST_RUN = 256  # of a code
_LITERAL = 15
_UNROLLED = 8

# By code. Worked out in the loops, these would become branches, which can't be predicted.
_HIGH, _IS_RUN = np.arange(256) >> 4, np.arange(256) & 15 == 0
_SKIPPED = np.where(_IS_RUN, 16 * _HIGH + 15, _HIGH).astype(np.uint8)  # before its last byte
_RUN_MASK = np.where(_IS_RUN, 255, 0).astype(np.uint8)
_CARRIED = np.where(_IS_RUN & (_HIGH < 15), 16 * _HIGH + 16, 0).astype(np.uint8)
_ADVANCE = np.where(_CARRIED, 0, 2).astype(np.uint8)


def skip_pairs(payload: bytes | memoryview) -> np.ndarray:
    """Pairs of bytes: a number of zeros to skip, and a byte to store. Last zeros are left out."""
    data = np.frombuffer(payload, np.uint8)
    data.flags.writeable = False
    pairs = np.empty(2 * (len(data) + _UNROLLED), np.uint8)
    return pairs[: _drop_zeros(data, pairs)]


def pairs_of_codes(sparse: bytes | memoryview) -> np.ndarray:
    """As `skip_pairs` of the dense payload, from codes that `expand` has taken."""
    codes = np.frombuffer(sparse, np.uint8)
    codes.flags.writeable = False
    pairs = np.empty(2 * len(codes), np.uint8)
    return pairs[: _pair_codes(codes, pairs)]


def compress(payload: bytes | memoryview) -> memoryview:
    pairs = skip_pairs(payload)
    codes = np.empty(3 * len(pairs) // 2 + len(payload) // _LONGEST_RUN + 4, np.uint8)
    return codes[: _write_codes(pairs, len(payload), codes)].data


def expand(sparse: bytes | memoryview, size: int) -> memoryview:
    """The dense payload, which the header says has `size` bytes."""
    codes = np.frombuffer(sparse, np.uint8)
    codes.flags.writeable = False
    if size <= _LONGEST_RUN * len(codes):  # so that a few bytes can't ask for much memory
        payload = np.empty(size, np.uint8)
        if _read_codes(codes, payload):
            return payload.data
    raise InputError(f"a sparse payload of {len(codes)} bytes does not give the {size} of its rows")


@kernel
def _drop_zeros(data: np.ndarray, pairs: np.ndarray) -> int:
    whole, one, two = len(data) // LANES * LANES, unsigned(1), unsigned(2)
    used = after = 0  # `after` is the position that follows the last stored byte
    for start in range(0, whole, LANES):
        mask = ~equal_mask(data, start, 0)
        if start + LANES - after > _LONGEST_SKIP:
            mask |= one  # a stored zero breaks up a long run
        at, previous = unsigned(used), after
        used += 2 * count_bits(mask)
        while mask:
            for _ in range(_UNROLLED):  # needed or not: a loop to the mask's end is mispredicted
                position = start + (lowest_bit(mask) & (LANES - 1))
                pairs[at], pairs[at + one] = position - previous, data[unsigned(position)]
                previous = position + 1
                after = previous if mask else after
                mask &= mask - one
                at += two
    for position in range(whole, len(data)):
        if data[position] or position - after == _LONGEST_SKIP:
            pairs[used], pairs[used + 1] = position - after, data[position]
            used, after = used + 2, position + 1
    return used


@kernel
def _write_codes(pairs: np.ndarray, size: int, codes: np.ndarray) -> int:
    """A run's code is written and then kept or not, as a branch could not be predicted."""
    used, left = 0, size
    for at in range(0, len(pairs), 2):
        skip, value = signed(pairs[unsigned(at)]), signed(pairs[unsigned(at + 1)])
        left -= skip + 1
        codes[unsigned(used)] = (skip - 16) & 0xF0
        used += (skip + 240) >> 8  # if it is 16 or more
        if unsigned(value - 1) >= unsigned(_LITERAL - 1):
            codes[unsigned(used)], codes[unsigned(used + 1)] = skip << 4 | _LITERAL, value
            used += 2
        else:
            codes[unsigned(used)] = skip << 4 | value
            used += 1
    while left >= 16:
        run = min(left & ~15, _LONGEST_RUN)
        codes[used] = run - 16
        used, left = used + 1, left - run
    if left:
        codes[used], codes[used + 1] = (left - 1) << 4 | _LITERAL, 0
        used += 2
    return used


@brief_kernel
def _read_codes(codes: np.ndarray, payload: np.ndarray) -> bool:
    for place in range(unsigned(len(payload))):  # `np.zeros` would give up the GIL
        payload[place] = 0
    at, position = 0, -1
    while at < len(codes):
        code = codes[unsigned(at)]
        value = signed(code) & 15
        position += signed(_SKIPPED[code]) + 1
        at += 1
        if value == _LITERAL:
            if at == len(codes):
                return False
            value = signed(codes[unsigned(at)])
            at += 1
        if position >= len(payload):
            return False
        payload[unsigned(position)] = value
    return position == len(payload) - 1


@brief_kernel
def _pair_codes(codes: np.ndarray, pairs: np.ndarray) -> int:
    """A run is written as a pair that stores a zero, and a value that follows overwrites it."""
    at = used = carried = 0
    while at < len(codes):
        code = codes[unsigned(at)]
        value = signed(code) & 15
        at += 1
        if value == _LITERAL:
            value = signed(codes[unsigned(at)])
            at += 1
        if carried & signed(_RUN_MASK[code]):
            used, carried = used + 2, 0
        pairs[unsigned(used)] = carried + signed(_SKIPPED[code])
        pairs[unsigned(used + 1)] = value
        carried = signed(_CARRIED[code])
        used += signed(_ADVANCE[code])
    return used
