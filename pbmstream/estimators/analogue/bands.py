"""Each pixel's sums of samples, reduced to their mean and their noise in a few frequency bands."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pbmstream.estimators.analogue.boxes import Boxes
from pbmstream.estimators.counts.vectors import FLOAT_LANES, scaled_vector, store_vector
from pbmstream.estimators.jit import inline, kernel, signed, unsigned

BANDS = 8
MEAN, SETTLED_MEAN, SQUARE, POWERS = range(4)  # the columns of `PixelNoise.values`
_TRENDS = 3  # a level, a slope and a bend within a pixel are the specimen's, and not noise
FEWEST_BOXES = _TRENDS + BANDS  # of a pixel, after it has settled
LONGEST_SEGMENT = 48  # boxes: a longer dwell is cut up, which keeps the work per box constant
_BATCH = 32  # pixels that are analysed side by side, in four vector registers
_FREQUENCIES = (np.arange(96) + 0.5) / 192  # in cycles per box, up to the Nyquist frequency


class Bands(NamedTuple):
    """How a pixel's settled boxes are analysed."""

    segments: int
    basis: np.ndarray  # (boxes of a segment, waves): orthonormal, and blind to the trends
    edges: np.ndarray  # the first wave of each band, then the end
    # Of each band's power, and last of the variance of a segment's mean: its weights over the lags
    # of an autocovariance, and over the `_FREQUENCIES` of a spectrum.
    by_lag: np.ndarray
    by_frequency: np.ndarray

    @property
    def freedom(self) -> np.ndarray:
        """The degrees of freedom of a pixel's power in each band."""
        return self.segments * np.diff(self.edges).astype(float)

    def of_noise(self, autocovariance: Sequence[float]) -> np.ndarray:
        lags = np.zeros(self.by_lag.shape[1])
        lags[: len(autocovariance)] = autocovariance[: len(lags)]
        return np.maximum(self.by_lag @ lags, 0)


def squared_frequencies() -> np.ndarray:
    """sin²(πf), in which the inverse spectrum of a chain of decays is a polynomial."""
    return np.sin(np.pi * _FREQUENCIES) ** 2


def bands_of(boxes: Boxes, n: int) -> Bands:
    """For pixels of `n` boxes. Fewer than FEWEST_BOXES settled ones give no waves."""
    return _bands(max(n - boxes.settling, 1))


@functools.lru_cache(maxsize=16)
def _bands(settled: int) -> Bands:
    segments = max(-(-settled // LONGEST_SEGMENT), 1)
    length = max(settled // segments, 1)
    along = (np.arange(length) + 0.5) / length
    basis = np.zeros((length, 0))
    if length >= FEWEST_BOXES:
        trends = np.linalg.qr(np.vander(along, _TRENDS))[0]
        waves = np.cos(np.pi * np.outer(along, np.arange(_TRENDS, length)))
        left, _, right = np.linalg.svd(waves - trends @ (trends.T @ waves), full_matrices=False)
        basis = left @ right  # the orthonormal set that is nearest to the cosines
    # Narrow bands at low frequencies, from which the power at zero is extrapolated.
    steps, spare = np.arange(BANDS + 1), basis.shape[1] - BANDS
    edges = (steps + np.rint(spare * (steps / BANDS) ** 2).astype(int)) * (spare >= 0)
    groups = [*np.split(basis, edges[1:-1], axis=1), np.full((length, 1), 1 / length)]
    by_lag = np.array(
        [
            [np.trace(each @ each.T, lag) * (2 if lag else 1) for lag in range(length)]
            for each in groups
        ]
    ) / np.array([[max(each.shape[1], 1)] for each in groups])
    cosines = np.cos(2 * np.pi * np.outer(np.arange(length), _FREQUENCIES)) / len(_FREQUENCIES)
    return Bands(segments, np.ascontiguousarray(basis, np.float32), edges, by_lag, by_lag @ cosines)


class PixelNoise(NamedTuple):
    """In volts above the blanked level, for pixels in acquisition order."""

    # float32 (pixels, POWERS + BANDS): the mean of all boxes, that of the settled ones, the mean
    # square of the segments' means, and each band's power.
    values: np.ndarray

    @property
    def pixels(self) -> int:
        return len(self.values)

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def part(self, first: int, last: int) -> "PixelNoise":
        return PixelNoise(self.values[first:last])


def reduce_boxes(sums: np.ndarray, boxes: Boxes) -> PixelNoise:
    """`sums` is (…, n)."""
    n = sums.shape[-1]
    bands = bands_of(boxes, n)
    values = np.empty((sums.size // n, POWERS + BANDS), np.float32)
    pixels = np.ascontiguousarray(sums, np.uint16).reshape(-1, n)
    pixels.flags.writeable = False  # so that there is one type to compile for
    _reduce(pixels, boxes.zero, boxes.volts_per_step, bands, values)
    return PixelNoise(values)


@kernel
def _reduce(sums: np.ndarray, zero: float, volts: float, bands: Bands, values: np.ndarray) -> None:
    segments, basis, edges, n = bands.segments, bands.basis, bands.edges, sums.shape[1]
    length, single, lanes = len(basis), np.float32, unsigned(_BATCH)
    turned, boxes = np.zeros(n * _BATCH, np.uint16), np.empty(n * _BATCH, single)
    folded = np.empty(((length + 1) // 2 * 2, _BATCH), single)
    totals = np.empty((POWERS + BANDS, _BATCH), single)
    for start in range(0, len(sums), _BATCH):
        count, totals[:] = unsigned(min(_BATCH, len(sums) - start)), 0
        for box in range(unsigned(n)):
            for slot in range(count):
                turned[box * lanes + slot] = sums[unsigned(start) + slot, box]
        for at in range(unsigned(len(boxes))):
            boxes[at] = single(turned[at]) - single(zero)
        for lane in range(0, _BATCH, FLOAT_LANES):
            _add_to(totals, MEAN, lane, _sum_of(boxes, lane, 0, n))
        for first in range(n - segments * length, n, length):
            for lane in range(0, _BATCH, FLOAT_LANES):
                means = _sum_of(boxes, lane, first, length) / single(length)
                _add_to(totals, SETTLED_MEAN, lane, means)
                _add_to(totals, SQUARE, lane, means * means)
                _fold(boxes, lane, first, length, means, folded)
            for band in range(BANDS):
                for wave in range(unsigned(edges[band]), unsigned(edges[band + 1])):
                    _add_power(folded, basis, wave, totals, POWERS + band)
        for column in range(unsigned(POWERS + BANDS)):
            band = max(signed(column) - POWERS, 0)
            waves = max(edges[band + 1] - edges[band], 1) if column >= POWERS else 1
            scale = volts / (n if column == MEAN else segments * waves)
            scale *= volts if column >= SQUARE else 1.0
            for slot in range(count):
                values[unsigned(start) + slot, column] = totals[column, slot] * scale


@inline
def _sum_of(boxes: np.ndarray, lane: int, first: int, count: int) -> Any:
    """Over consecutive boxes, for a vector of pixels."""
    total = scaled_vector(boxes, first * _BATCH + lane, 1.0)
    for box in range(first + 1, first + count):
        total = total + scaled_vector(boxes, box * _BATCH + lane, 1.0)
    return total


@inline
def _add_to(totals: np.ndarray, row: int, lane: int, vector: Any) -> None:
    at = row * _BATCH + lane
    store_vector(totals, at, scaled_vector(totals, at, 1.0) + vector)


@inline
def _fold(
    boxes: np.ndarray, lane: int, first: int, length: int, means: Any, folded: np.ndarray
) -> None:
    """Each wave is even or odd about the middle, so it needs only sums or differences."""
    half = len(folded) // 2
    for box in range(half):
        early = scaled_vector(boxes, (first + box) * _BATCH + lane, 1.0) - means
        late = scaled_vector(boxes, (first + length - 1 - box) * _BATCH + lane, 1.0) - means
        share = np.float32(0.5 if 2 * box + 1 == length else 1)
        store_vector(folded, box * _BATCH + lane, share * (early + late))
        store_vector(folded, (half + box) * _BATCH + lane, early - late)


@inline
def _add_power(
    folded: np.ndarray, basis: np.ndarray, wave: int, totals: np.ndarray, row: int
) -> None:
    """Add one wave's squared amplitude in each pixel of a batch."""
    half = len(folded) // 2
    first = half * ((signed(wave) + _TRENDS) % 2)
    a = b = c = d = scaled_vector(folded, 0, 0.0)
    for box in range(half):
        at, weight = (first + box) * _BATCH, basis[unsigned(box), wave]
        a, b = a + scaled_vector(folded, at, weight), b + scaled_vector(folded, at + 8, weight)
        c = c + scaled_vector(folded, at + 16, weight)
        d = d + scaled_vector(folded, at + 24, weight)
    _add_to(totals, row, 0, a * a)
    _add_to(totals, row, 8, b * b)
    _add_to(totals, row, 16, c * c)
    _add_to(totals, row, 24, d * d)
