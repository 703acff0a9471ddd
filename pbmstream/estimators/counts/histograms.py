"""Each pixel reduced to a histogram of its counts: their order carries nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.logarithm import vector_log
from pbmstream.estimators.counts.simd import COUNT_LANES, SWEPT_VALUES, count_values, prefetch
from pbmstream.estimators.jit import helper, inline, kernel, signed, unsigned

_SWEPT_BELOW = 64  # for counts beyond this, sorting is quicker than more sweeps
_STRETCH = 224  # sub-acquisitions a sweep: whole vectors, and few enough for a byte to count
_PREFETCH_AHEAD, _CACHE_LINE = 2048, 64
_MOST_REPEATS = 0xFFFF
_USUAL_ENTRIES = 10  # distinct counts a pixel, for which there is room at first
_GROWTH = 3  # the factor by which that room grows when it runs out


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

    def only(self, kept: np.ndarray) -> "Histograms":
        """A copy of the pixels where `kept` is true."""
        values, repeats, offsets, *per_pixel = self
        sizes = np.diff(offsets)
        entries, offsets = np.repeat(kept, sizes), np.append(0, np.cumsum(sizes[kept]))
        return Histograms(values[entries], repeats[entries], offsets, *(a[kept] for a in per_pixel))


def flattened(counts: np.ndarray) -> np.ndarray:
    flat = counts.reshape(-1)
    flat.flags.writeable = False  # as a socket's buffer is, so that one compiled kernel serves both
    return flat


def reduce_counts(counts: np.ndarray) -> Histograms:
    """Reduce C-ordered unsigned counts (..., n) to one histogram per pixel."""
    flat, n = flattened(counts), counts.shape[-1]
    histograms, done = blank_histograms(len(flat) // n, n, counts.itemsize), 0
    while (done := fill_histograms(flat, n, done, histograms)) < histograms.pixels:
        histograms = with_more_room(histograms, done)
    return trimmed(histograms)


def blank_histograms(pixels: int, n: int, count_bytes: int) -> Histograms:
    """For `fill_histograms`."""
    room = pixels * min(n, _USUAL_ENTRIES) + n + SWEPT_VALUES
    offsets = np.empty(pixels + 1, np.int64)
    offsets[0] = 0
    return Histograms(
        np.empty(room, np.uint32 if count_bytes > 2 else np.uint16),
        np.empty(room, np.uint16),
        offsets,
        np.empty(pixels, np.int64),
        np.empty(pixels, np.int32),
        np.empty(pixels, np.int32),
    )


def with_more_room(histograms: Histograms, done: int) -> Histograms:
    """Keep the entries of the first `done` pixels."""
    used = histograms.offsets[done]
    values, repeats = (np.empty(_GROWTH * len(array), array.dtype) for array in histograms[:2])
    values[:used], repeats[:used] = histograms.values[:used], histograms.repeats[:used]
    return histograms._replace(values=values, repeats=repeats)


def trimmed(histograms: Histograms) -> Histograms:
    """Give back the room that was not used. Nothing else may refer to these arrays."""
    for array in histograms[:2]:
        array.resize(histograms.offsets[-1], refcheck=False)
    return histograms


def concatenate(parts: Sequence[Histograms]) -> Histograms:
    if len(parts) == 1:
        return parts[0]
    values, repeats, offsets, *per_pixel = zip(*parts, strict=True)
    joined, pixel, entry = np.empty(sum(map(len, per_pixel[0])) + 1, np.int64), 0, 0
    for its_offsets, its_values in zip(offsets, values, strict=True):
        np.add(its_offsets, entry, out=joined[pixel : pixel + len(its_offsets)])
        pixel, entry = pixel + len(its_offsets) - 1, entry + len(its_values)
    return Histograms(
        np.concatenate(values), np.concatenate(repeats), joined, *map(np.concatenate, per_pixel)
    )


@kernel
def fill_histograms(counts: np.ndarray, n: int, first: int, histograms: Histograms) -> int:
    """Reduce pixels from `first` on while there is room. Return the first one not done."""
    values, repeats, offsets, totals, bursts, zeros = histograms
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
        offsets[at + unsigned(1)] = used
        totals[at] = total
        zeros[at] = empty
        bursts[at] = n - empty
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
    """μ is the dose per sub-acquisition. In a loop of their own, the logarithms vectorise."""
    bursts, zeros = histograms.bursts, histograms.zeros
    for pixel in range(unsigned(first), unsigned(last)):
        log_mu[pixel] = vector_log(dose[pixel] / (bursts[pixel] + zeros[pixel]))


@kernel
def row_digests(histograms: Histograms, cols: int) -> np.ndarray:
    """A 64-bit hash of each row's histograms, to tell a repeated row from a new one."""
    values, repeats, offsets, totals, _, _ = histograms
    digests = np.empty(len(totals) // cols, np.uint64)
    for row in range(len(digests)):
        digest, first, last = unsigned(0), offsets[row * cols], offsets[(row + 1) * cols]
        for pixel in range(unsigned(row * cols), unsigned((row + 1) * cols)):
            digest += _mixed(unsigned(totals[pixel]), pixel - unsigned(row * cols))
        for entry in range(unsigned(first), unsigned(last)):
            word = unsigned(values[entry]) << unsigned(16) | unsigned(repeats[entry])
            digest += _mixed(word, entry - unsigned(first) + unsigned(cols))
        digests[row] = digest
    return digests


@inline
def _mixed(word: int, place: int) -> int:
    """A word's share of a hash. No share waits for another, so their sum vectorises."""
    multiplier = unsigned(0x9E3779B97F4A7C15)  # any odd number with well-mixed bits
    mixed = (word ^ (place + unsigned(1)) * multiplier) * multiplier
    return (mixed ^ mixed >> unsigned(32)) * multiplier
