"""Each pixel reduced to a histogram of its counts: their order carries nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.jit import inline, kernel
from pbmstream.estimators.simd import LANES, count_bits, equal_mask

_LARGEST_SWEPT_COUNT = 64  # one vector sweep a value; beyond this, sorting the rest is quicker
_MOST_REPEATS = 0xFFFF
_USUAL_ENTRIES = 10  # a first guess at distinct counts a pixel; the arrays grow if it is short


class Histograms(NamedTuple):
    """Sparse histograms of consecutive pixels, exact for any count.

    Pixel p owns the entries offsets[p]:offsets[p + 1]. An entry says that `repeats`
    sub-acquisitions (h_y) had the non-zero count `values` (y). A value may recur within a pixel,
    so pixels are pooled by dropping offsets.
    """

    values: np.ndarray
    repeats: np.ndarray
    offsets: np.ndarray
    totals: np.ndarray  # Y, the sum of a pixel's counts
    bursts: np.ndarray  # its sub-acquisitions with a count
    zeros: np.ndarray  # and those without, h_0

    @property
    def pixels(self) -> int:
        return len(self.totals)

    @property
    def subacquisitions(self) -> int:
        """n, for histograms that have not been pooled."""
        return int(self.bursts[0]) + int(self.zeros[0])

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    def part(self, first: int, last: int) -> "Histograms":
        """Pixels first:last, sharing this one's memory."""
        if first == 0 and last == self.pixels:
            return self
        entries = slice(self.offsets[first], self.offsets[last])
        return Histograms(
            self.values[entries],
            self.repeats[entries],
            self.offsets[first : last + 1] - entries.start,
            self.totals[first:last],
            self.bursts[first:last],
            self.zeros[first:last],
        )


def reduce_counts(counts: np.ndarray) -> Histograms:
    """Reduce C-ordered unsigned counts (..., n) to one histogram a pixel."""
    flat = counts.reshape(-1)
    flat.flags.writeable = False  # as a socket's buffer is, so that one compiled kernel serves both
    no_values = np.empty(0, np.uint32 if counts.itemsize > 2 else np.uint16)
    return Histograms(*_reduce(flat, counts.shape[-1], no_values))


def concatenate(parts: Sequence[Histograms]) -> Histograms:
    if len(parts) == 1:
        return parts[0]
    values, repeats, offsets, *per_pixel = zip(*parts, strict=True)
    starts = np.cumsum([0, *map(len, values)])
    joined = np.concatenate([*(offset[:-1] for offset in offsets), [0]])
    joined[:-1] += np.repeat(starts[:-1], [part.pixels for part in parts])
    joined[-1] = starts[-1]
    return Histograms(
        np.concatenate(values), np.concatenate(repeats), joined, *map(np.concatenate, per_pixel)
    )


@kernel
def _reduce(counts: np.ndarray, n: int, values: np.ndarray) -> tuple[np.ndarray, ...]:
    pixels = len(counts) // n
    offsets = np.zeros(pixels + 1, np.int64)
    totals = np.empty(pixels, np.int64)
    bursts = np.empty(pixels, np.int32)
    zeros = np.empty(pixels, np.int32)
    repeats = np.empty(0, np.uint16)
    done = np.int64(0)
    while done < pixels:
        used = offsets[done]
        room = 2 * used + (pixels - done) * min(n, _USUAL_ENTRIES) + n + 1
        values, repeats = _resized(values, used, room), _resized(repeats, used, room)
        done = _fill(counts, n, done, values, repeats, offsets, totals, bursts, zeros)
    used = offsets[pixels]
    values, repeats = _resized(values, used, used), _resized(repeats, used, used)
    return values, repeats, offsets, totals, bursts, zeros


@inline
def _resized(array: np.ndarray, used: int, size: int) -> np.ndarray:
    resized = np.empty(size, array.dtype)
    for i in range(used):
        resized[np.uint64(i)] = array[np.uint64(i)]
    return resized


@inline
def _fill(
    counts: np.ndarray,
    n: int,
    first: np.int64,
    values: np.ndarray,
    repeats: np.ndarray,
    offsets: np.ndarray,
    totals: np.ndarray,
    bursts: np.ndarray,
    zeros: np.ndarray,
) -> np.int64:
    """Reduce pixels from `first` on while there is room. Return the first one not done."""
    whole = (n - 1) // LANES * LANES
    last_mask = np.uint64(0xFFFFFFFFFFFFFFFF) >> np.uint64(LANES - (n - whole))
    used = offsets[first]
    for pixel in range(first, len(totals)):
        if used + n + 1 > len(values):
            return np.int64(pixel)
        start = pixel * n
        left, total, value, empty = n, 0, 0, 0
        # The last vector reaches into the next pixel, so the buffer's end takes the slow way.
        if start + whole + LANES <= len(counts) and n <= _MOST_REPEATS:
            while left and value <= _LARGEST_SWEPT_COUNT:
                found = count_bits(equal_mask(counts, start + whole, value) & last_mask)
                for at in range(start, start + whole, LANES):
                    found += count_bits(equal_mask(counts, at, value))
                values[np.uint64(used)], repeats[np.uint64(used)] = value, found
                used += (found > 0) & (value > 0)
                empty += found * (value == 0)
                total += found * value
                left -= found
                value += 1
        if left:
            used, rest, rest_empty = _sort_rest(counts, start, n, value, values, repeats, used)
            total += rest
            empty += rest_empty
        offsets[pixel + 1], totals[pixel] = used, total
        zeros[pixel], bursts[pixel] = empty, n - empty
    return np.int64(len(totals))


@kernel
def _sort_rest(
    counts: np.ndarray,
    start: int,
    n: int,
    smallest: int,
    values: np.ndarray,
    repeats: np.ndarray,
    used: int,
) -> tuple[int, int, int]:
    """Insert a pixel's counts from `smallest` up, in order. Return (used, their sum, zeros)."""
    first, total, empty = used, 0, 0
    for at in range(start, start + n):
        value = np.int64(counts[at])
        if value < smallest:
            continue
        if value == 0:
            empty += 1
            continue
        total += int(value)
        place = used
        while place > first and values[place - 1] > value:
            place -= 1
        if place > first and values[place - 1] == value and repeats[place - 1] < _MOST_REPEATS:
            repeats[place - 1] += 1
            continue
        for i in range(used, place, -1):
            values[i], repeats[i] = values[i - 1], repeats[i - 1]
        values[place], repeats[place] = value, 1
        used += 1
    return used, total, empty


@kernel
def row_digests(histograms: Histograms, cols: int) -> np.ndarray:
    """A 64-bit hash of each row's histograms, to tell a repeated row from a new one."""
    values, repeats, offsets, totals, _, _ = histograms
    multiplier = np.uint64(0x9E3779B97F4A7C15)  # any odd number with well-mixed bits
    digests = np.empty(len(totals) // cols, np.uint64)
    for row in range(len(digests)):
        digest = np.uint64(0)
        for pixel in range(row * cols, (row + 1) * cols):
            digest = (digest + np.uint64(totals[np.uint64(pixel)])) * multiplier
        for entry in range(np.uint64(offsets[row * cols]), np.uint64(offsets[(row + 1) * cols])):
            word = np.uint64(values[entry]) << np.uint64(16) | np.uint64(repeats[entry])
            digest = (digest + word) * multiplier
        digests[row] = digest
    return digests
