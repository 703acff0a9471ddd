"""Whether electrons come in bursts, which is all that tells the dose apart from the yield."""

import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.jit import helper, kernel, signed, unsigned

_SIGNIFICANCE = 6.0  # standard deviations of the excess under plain Poisson counts
_ONE_CHANCE_PAIR = 4.0  # variance allowed for it, as sparse counts are far from Gaussian
_LOWEST_YIELD = 0.03  # below this, a detector's afterpulses could pass for bursts
_ABOVE_DARK = 4.0  # standard deviations
_HOT_RATIO = 4  # a glitch is more than this many times the usual counts
_HOT_GAP = 30  # and this many counts more, so that chance at low counts makes none
_CHUNK = 256
_OUTLIER = 20  # times a busy chunk's excess: that is a hot pixel, or a small bright feature
_HOT_SHARE = 0.25  # of such a chunk's excess: a feature owes less than this to any one count
_RUNNING_MEMORY = 2e5  # electrons
_LARGEST_EXACT = 2.0**53

_MOMENTS = ("total", "excess", "between", "null_variance", "pixels", "bursts_a_pixel")
RUNNING_MOMENTS = np.dtype(
    [(name, float) for name in _MOMENTS] + [("silent", "i8"), ("measured", "i8")]
)


@helper
def moments(histograms: Histograms, first: int, last: int) -> tuple[float, float, float, float]:
    """Sums over pixels first:last (not pooled) with known means, whatever each pixel's yield.

    They are Y (mean λη); the excess of pairs of electrons within sub-acquisitions (λη²); the pairs
    between sub-acquisitions (λ²η²); and the excess's variance if counts were plain Poisson.
    """
    values, repeats, offsets, totals, bursts, zeros = histograms
    n = bursts[first] + zeros[first]
    squares = total = total_squares = 0.0
    entries = range(unsigned(offsets[first]), unsigned(offsets[last]))
    for pixel in range(unsigned(first), unsigned(last)):
        total += totals[pixel]
        total_squares += float(totals[pixel]) * totals[pixel]
    if total_squares < _LARGEST_EXACT:  # it bounds this sum, which vectorises in whole numbers
        whole = 0
        for entry in entries:
            whole += signed(values[entry]) * signed(values[entry]) * signed(repeats[entry])
        squares += whole
    else:
        for entry in entries:
            squares += float(values[entry]) * values[entry] * repeats[entry]
    if n == 1:
        return total, 0.0, 0.0, 0.0
    between = (total_squares - squares) / (n - 1)
    return total, squares - total - between, between * n, 2 * (total_squares - total) / (n - 1)


@kernel
def above_dark(total: float, dark: float) -> bool:
    """Whether a total is more than that many dark counts would give by chance."""
    return total > dark + _ABOVE_DARK * math.sqrt(dark) + (dark > 0)


@kernel
def has_bursts(total: float, excess: float, null_variance: float) -> bool:
    return excess > max(
        _SIGNIFICANCE * (null_variance + _ONE_CHANCE_PAIR) ** 0.5, _LOWEST_YIELD * total
    )


@kernel
def rough_dose(excess: float, between: float, bursts_a_pixel: float) -> float:
    """The moment estimate λ²η²/λη². Each burst took a particle, which bounds it from below."""
    return max(between / excess, bursts_a_pixel)


def is_hot(count: np.ndarray, usual: np.ndarray | float) -> np.ndarray:
    return count > _HOT_RATIO * usual + _HOT_GAP


class BurstMoments(NamedTuple):
    """`moments`, summed over the pixels but for hot ones."""

    total: float
    excess: float
    between: float
    pixels: int
    dose: float  # a starting value that needs no other, if the detector is ideal


def burst_moments(histograms: Histograms) -> BurstMoments | None:
    """None if there are no bursts."""
    chunks = _chunk_moments(histograms)
    size = np.abs(chunks[:, 1])
    if np.count_nonzero(size):
        busy = np.quantile(size[size > 0], 0.9, method="lower")
        largest = chunks[:, 4]
        outlying = (size > _OUTLIER * busy) | is_hot(largest, np.median(largest[size > 0]))
        chunks = chunks[~outlying | (largest**2 < _HOT_SHARE * size)]
    hot_chunks = len(size) - len(chunks)
    total, excess, between, null_variance, _ = chunks.sum(axis=0)
    if not has_bursts(total, excess, null_variance):
        return None
    dose = rough_dose(excess, between, float(histograms.bursts.mean()))
    return BurstMoments(total, excess, between, histograms.pixels - _CHUNK * hot_chunks, dose)


@kernel
def _chunk_moments(histograms: Histograms) -> np.ndarray:
    """For each chunk of pixels, its `moments` and then its largest count."""
    pixels, values, offsets = len(histograms.totals), histograms.values, histograms.offsets
    chunks = np.empty(((pixels + _CHUNK - 1) // _CHUNK, 5))
    for chunk in range(len(chunks)):
        first, last = chunk * _CHUNK, min((chunk + 1) * _CHUNK, pixels)
        sums, largest = moments(histograms, first, last), np.uint32(0)
        for k in range(4):
            chunks[chunk, k] = sums[k]
        for entry in range(unsigned(offsets[first]), unsigned(offsets[last])):
            largest = max(largest, values[entry])
        chunks[chunk, 4] = largest
    return chunks


@kernel
def add_row_moments(
    histograms: Histograms,
    running: np.ndarray,
    first: int,
    last: int,
    dark: float,
    flags: np.ndarray,
) -> bool:
    """Add a live row to the running moments in watches[0]. Return whether they show bursts.

    That, and the pixels since the last count, also go into the row's column of `flags`. A row
    with no more than its `dark` counts per pixel is silent.
    """
    sums, totals, cols = running[0], histograms.totals, last - first
    total, excess, between, null_variance = moments(histograms, first, last)
    if not above_dark(total, dark * cols):
        sums["silent"] += cols
    else:
        bursts = 0
        for pixel in range(unsigned(first), unsigned(last)):
            bursts += histograms.bursts[pixel]
        kept = math.exp(-min(total / _RUNNING_MEMORY, 0.5))
        sums["total"] = kept * sums["total"] + total
        sums["pixels"] = kept * sums["pixels"] + cols
        sums["excess"] = kept * sums["excess"] + excess
        sums["between"] = kept * sums["between"] + between
        sums["null_variance"] = kept * kept * sums["null_variance"] + null_variance
        sums["bursts_a_pixel"], sums["silent"] = bursts / cols, 0
        sums["measured"] = has_bursts(sums["total"], sums["excess"], sums["null_variance"])
        while totals[last - 1 - sums["silent"]] == 0:
            sums["silent"] += 1
    flags[0, first // cols], flags[1, first // cols] = sums["measured"], sums["silent"]
    return bool(sums["measured"])
