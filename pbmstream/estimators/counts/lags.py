"""Pairs of electrons within a pixel, by the lag between them, which histograms forget."""

import numpy as np

from pbmstream.estimators.counts.simd import LANES, equal_mask, lowest_bit
from pbmstream.estimators.jit import inline, kernel, unsigned

LAG_EDGES = np.array([1, 2, 3, 4, 5, 7, 9, 13, 17, 25, 33, 49, 65])  # each bin's first lag
LAG_BINS = len(LAG_EDGES) - 1
# The columns of a row of sums. Σ y·y' has one for each bin, and then BEYOND for all greater lags.
BEYOND = LAG_BINS
# Σ y, Σ y(y − 1), and the variance that one lag's sum would have by chance.
TOTAL, TOGETHER, CHANCE_VARIANCE = range(BEYOND + 1, BEYOND + 4)
# Then likewise Σ y over the counts that a lone count follows: each bin, all else, and the variance.
LONE = CHANCE_VARIANCE + 1
LONE_ELSE, LONE_VARIANCE = LONE + LAG_BINS, LONE + LAG_BINS + 1
LAG_COLUMNS = LONE_VARIANCE + 1
_REACH = 64
_FULL_SAMPLE_PIXELS, _STRIDES = 131072, (2, 32)


@inline
def _equal(counts: np.ndarray, start: int, length: int, value: int) -> int:
    """A bit for each of these sub-acquisitions that has this count."""
    if start + LANES <= len(counts):
        return equal_mask(counts, start, value) & ~unsigned(0) >> unsigned(LANES - length)
    bits = unsigned(0)
    for place in range(length):
        bits |= unsigned(counts[start + place] == value) << unsigned(place)
    return bits


@kernel
def lag_sums(counts: np.ndarray, bursts: np.ndarray, cols: int, frame_pixels: int) -> np.ndarray:
    """One row of sums for each row of `counts`, over a sample of its pixels.

    A large frame's sample has about one burst per pixel of the row, which bounds the cost.
    """
    n = len(counts) // len(bursts)
    sums = np.zeros((len(bursts) // cols, LAG_COLUMNS))
    padded = np.zeros(n + 2 * _REACH, np.float32)
    products, before = np.empty(_REACH, np.float32), np.empty(_REACH, np.float32)
    for row in range(len(sums)):
        found = 0
        for each in range(unsigned(row * cols), unsigned((row + 1) * cols)):
            found += bursts[each]
        stride = min(max(found // cols, _STRIDES[0]), _STRIDES[1])
        stride = max(stride * min(frame_pixels, _FULL_SAMPLE_PIXELS) // _FULL_SAMPLE_PIXELS, 1)
        for lag in range(unsigned(_REACH)):
            products[lag] = before[lag] = 0
        for pixel in range(row * cols, (row + 1) * cols, stride):
            if bursts[pixel] == 0:
                continue
            start, total, squares, fourths, lone = pixel * n, 0.0, 0.0, 0.0, 0
            for place in range(unsigned(n)):
                padded[place + unsigned(_REACH)] = counts[unsigned(start) + place]
            for first in range(0, n, LANES):
                length = min(n - first, LANES)
                lit = ~_equal(counts, start + first, length, 0) & ~unsigned(0) >> unsigned(
                    LANES - length
                )
                while lit:
                    at = unsigned(first + lowest_bit(lit) + _REACH)
                    lit &= lit - unsigned(1)
                    y = padded[at]
                    total, squares, fourths = total + y, squares + y * y, fourths + y * y * y * y
                    for lag in range(unsigned(_REACH)):
                        products[lag] += y * padded[at + unsigned(1) + lag]
                ones = _equal(counts, start + first, length, 1)
                while ones:
                    at, lone = unsigned(first + lowest_bit(ones)), lone + 1
                    ones &= ones - unsigned(1)
                    for lag in range(unsigned(_REACH)):
                        before[lag] += padded[at + lag]
            sums[row, BEYOND] += (total * total - squares) / 2
            sums[row, TOTAL] += total
            sums[row, TOGETHER] += squares - total
            sums[row, CHANCE_VARIANCE] += (squares * squares - fourths) / n
            sums[row, LONE_ELSE] += lone * (total - 1)
            sums[row, LONE_VARIANCE] += lone * (squares - 1) / n
        for index in range(LAG_BINS):
            for k in range(LAG_EDGES[index], LAG_EDGES[index + 1]):
                sums[row, index] += products[k - 1]
                sums[row, LONE + index] += before[_REACH - k]
            sums[row, BEYOND] -= sums[row, index]
            sums[row, LONE_ELSE] -= sums[row, LONE + index]
    return sums
