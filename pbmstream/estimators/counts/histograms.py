"""Each pixel reduced to a histogram of its counts: their order carries nothing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.simd import COUNT_LANES, SWEPT_VALUES, count_values, prefetch
from pbmstream.estimators.jit import helper, inline, kernel, signed, unsigned

_SWEPT_BELOW = 64  # for counts beyond this, sorting is quicker than more sweeps
_STRETCH = 224  # sub-acquisitions a sweep: whole vectors, and few enough for a byte to count
_PREFETCH_AHEAD, _CACHE_LINE = 2048, 64
_MOST_REPEATS = 0xFFFF
_USUAL_ENTRIES = 10  # a first guess at distinct counts per pixel; the arrays grow if it is short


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


def flattened(counts: np.ndarray) -> np.ndarray:
    flat = counts.reshape(-1)
    flat.flags.writeable = False  # as a socket's buffer is, so that one compiled kernel serves both
    return flat


def reduce_counts(counts: np.ndarray) -> Histograms:
    """Reduce C-ordered unsigned counts (..., n) to one histogram per pixel."""
    flat, n = flattened(counts), counts.shape[-1]
    pixels = len(flat) // n
    offsets, totals = np.zeros(pixels + 1, np.int64), np.empty(pixels, np.int64)
    bursts, zeros = np.empty(pixels, np.int32), np.empty(pixels, np.int32)
    room = pixels * min(n, _USUAL_ENTRIES) + n + SWEPT_VALUES
    values = np.empty(room, np.uint32 if counts.itemsize > 2 else np.uint16)
    repeats, done = np.empty(room, np.uint16), 0
    while (done := _fill(flat, n, done, values, repeats, offsets, totals, bursts, zeros)) < pixels:
        values, repeats = (np.resize(array, 2 * len(array)) for array in (values, repeats))
    used = offsets[-1]
    return Histograms(values[:used].copy(), repeats[:used].copy(), offsets, totals, bursts, zeros)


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
def _fill(
    counts: np.ndarray,
    n: int,
    first: int,
    values: np.ndarray,
    repeats: np.ndarray,
    offsets: np.ndarray,
    totals: np.ndarray,
    bursts: np.ndarray,
    zeros: np.ndarray,
) -> int:
    """Reduce pixels from `first` on while there is room. Return the first one not done."""
    used = offsets[first]
    for pixel in range(first, len(totals)):
        if used + n + SWEPT_VALUES > len(values):
            return pixel
        start = pixel * n
        for ahead in range(start, start + n, _CACHE_LINE):
            prefetch(counts, ahead + _PREFETCH_AHEAD)
        left, total, lowest, empty = n, 0, signed(0), 0
        # The last vector reaches into the next pixel, so the buffer's end takes the slow way.
        if start + n + COUNT_LANES <= len(counts) and n <= _MOST_REPEATS:
            while left and lowest < _SWEPT_BELOW:
                even, odd = _sweep(counts, start, n, lowest)
                for k in range(SWEPT_VALUES):  # with no branch, as none could be predicted
                    found = signed((odd if k % 2 else even) >> unsigned(k // 2 * 16)) & 0xFFFF
                    value = lowest + k
                    values[unsigned(used)], repeats[unsigned(used)] = value, found
                    used += (found > 0) & (value > 0)
                    empty += found * (value == 0)
                    total += found * value
                    left -= found
                lowest += SWEPT_VALUES
        if left:
            used, rest, rest_empty = _sort_rest(counts, start, n, lowest, values, repeats, used)
            total += rest
            empty += rest_empty
        at = unsigned(pixel)
        offsets[at + unsigned(1)], totals[at], zeros[at], bursts[at] = (
            used,
            total,
            empty,
            n - empty,
        )
    return len(totals)


@inline
def _sweep(counts: np.ndarray, start: int, n: int, lowest: int) -> tuple[int, int]:
    """How often eight values occur in a pixel, in 16-bit fields: the even, then the odd."""
    even = odd = unsigned(0)
    alternate_bytes = unsigned(0x00FF00FF00FF00FF)
    at = start
    while at < start + n:
        found = count_values(counts, at, min(_STRETCH, start + n - at), lowest)
        even += found & alternate_bytes
        odd += (found >> unsigned(8)) & alternate_bytes
        at += _STRETCH
    return even, odd


@helper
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
        value = signed(counts[at])
        if value < smallest:
            continue
        if value == 0:
            empty += 1
            continue
        total += value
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


@helper
def window(histograms: Histograms, first: int, last: int) -> Histograms:
    """Pixels first:last for a kernel, with no copy: their offsets don't start at 0."""
    values, repeats, offsets, totals, bursts, zeros = histograms
    return Histograms(
        values,
        repeats,
        offsets[first : last + 1],
        totals[first:last],
        bursts[first:last],
        zeros[first:last],
    )


@kernel
def fill_log_mu(
    histograms: Histograms, dose: np.ndarray, log_mu: np.ndarray, first: int, last: int
) -> None:
    """μ is the dose per sub-acquisition. In a loop of their own, the logarithms overlap."""
    bursts, zeros = histograms.bursts, histograms.zeros
    for pixel in range(unsigned(first), unsigned(last)):
        log_mu[pixel] = dose[pixel] / (bursts[pixel] + zeros[pixel])
    for pixel in range(unsigned(first), unsigned(last)):
        log_mu[pixel] = math.log(log_mu[pixel])


@kernel
def row_digests(histograms: Histograms, cols: int) -> np.ndarray:
    """A 64-bit hash of each row's histograms, to tell a repeated row from a new one."""
    values, repeats, offsets, totals, _, _ = histograms
    multiplier = unsigned(0x9E3779B97F4A7C15)  # any odd number with well-mixed bits
    digests = np.empty(len(totals) // cols, np.uint64)
    for row in range(len(digests)):
        digest = unsigned(0)
        for pixel in range(row * cols, (row + 1) * cols):
            digest = (digest + unsigned(totals[unsigned(pixel)])) * multiplier
        for entry in range(unsigned(offsets[row * cols]), unsigned(offsets[(row + 1) * cols])):
            word = unsigned(values[entry]) << unsigned(16) | unsigned(repeats[entry])
            digest = (digest + word) * multiplier
        digests[row] = digest
    return digests
