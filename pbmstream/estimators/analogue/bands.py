"""Each pixel's sums of samples, reduced to their mean and their noise in a few frequency bands."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.analogue.boxes import Boxes
from pbmstream.estimators.jit import kernel, unsigned

BANDS = 8
MEAN, SETTLED_MEAN, SQUARE, POWERS = range(4)  # the columns of `PixelNoise.values`
_TRENDS = 3  # a level, a slope and a bend within a pixel are the specimen's, and not noise
FEWEST_BOXES = _TRENDS + BANDS  # of a pixel, after it has settled
LONGEST_SEGMENT = 48  # boxes: a longer dwell is cut up, which keeps the work per box constant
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
    pixels = np.array(sums, np.uint16, order="C").reshape(-1, n)  # a copy: one type to compile for
    _reduce(pixels, boxes.zero, boxes.volts_per_step, bands, values)
    return PixelNoise(values)


@kernel
def _reduce(sums: np.ndarray, zero: float, volts: float, bands: Bands, values: np.ndarray) -> None:
    segments, basis, edges, n = bands.segments, bands.basis, bands.edges, sums.shape[1]
    length, count = basis.shape
    amplitudes, powers = np.empty(count, np.float32), np.empty(count, np.float32)
    for pixel in range(len(sums)):
        whole = 0
        for box in range(unsigned(n)):
            whole += sums[pixel, box]
        settled = square = 0.0
        powers[:] = 0
        for first in range(n - segments * length, n, length):
            total = 0
            for box in range(unsigned(first), unsigned(first + length)):
                total += sums[pixel, box]
            mean = total / length
            settled, square = settled + mean - zero, square + (mean - zero) ** 2
            amplitudes[:] = 0
            for box in range(unsigned(length)):
                value = np.float32(sums[pixel, unsigned(first) + box] - mean)
                for wave in range(unsigned(count)):
                    amplitudes[wave] += value * basis[box, wave]
            for wave in range(unsigned(count)):
                powers[wave] += amplitudes[wave] * amplitudes[wave]
        values[pixel, MEAN] = (whole / n - zero) * volts
        values[pixel, SETTLED_MEAN] = settled / segments * volts
        values[pixel, SQUARE] = square / segments * volts * volts
        for band in range(BANDS):
            power = 0.0
            for wave in range(unsigned(edges[band]), unsigned(edges[band + 1])):
                power += powers[wave]
            freedom = segments * max(edges[band + 1] - edges[band], 1)
            values[pixel, POWERS + band] = power / freedom * volts * volts
