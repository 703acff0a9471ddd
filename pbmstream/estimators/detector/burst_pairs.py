"""How often two bursts of given sizes fall in one pixel: all that is kept to learn their law."""

import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.bursts import is_hot
from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.jit import kernel, unsigned

GROUPS = 64  # of pixels, whose scatter gives the errors
_STRETCH = 32  # consecutive pixels that are sampled together
_WIDENING = 1.17  # from one bin of sizes to the next, once that makes a whole count
_FEWEST_IN_TOP_BIN = 15
_RAREST = 1e-5  # of the histograms' entries: a larger count may be a glitch
_GLITCH = 4  # times the largest size that is tallied
_SIGNIFICANCE = 4.0
_SIZE_SAMPLE, _LARGEST = 32768, 4096


class DoseSpread(NamedTuple):
    """Two doses per sub-acquisition that stand for all, in moments up to the fourth."""

    mus: np.ndarray
    weights: np.ndarray


class BurstPairs(NamedTuple):
    edges: np.ndarray  # each bin's smallest size, then the first size beyond them
    pairs: np.ndarray  # [group, bin, bin]: unordered pairs, in the upper triangle
    moments: tuple[float, float, float]  # per pixel: the total, the excess and the pairs between
    doses: DoseSpread
    n: int
    starts: np.ndarray  # of the stretches of pixels that were tallied


def largest_usual_count(histograms: Histograms) -> int:
    return _count_exceeded_by(histograms.values, int(_RAREST * len(histograms.values)) + 2)


def _count_exceeded_by(values: np.ndarray, entries: int) -> int:
    """From a sample, as a frame has millions of entries. Glitches are left out.

    `dose` and `dose_std` may be any sample of the pixels'.
    """
    stride = max(len(values) // _SIZE_SAMPLE, 1) | 1
    tally = np.bincount(np.minimum(values[::stride], _LARGEST), minlength=1)
    seen = np.flatnonzero(tally)
    gaps = np.flatnonzero(is_hot(seen[1:], seen[:-1]))
    from_the_top = tally[: seen[gaps[0]] + 1 if len(gaps) else None][::-1].cumsum()
    return max(
        len(from_the_top) - 1 - int(np.searchsorted(from_the_top, entries / stride, "right")), 0
    )


def tally_pairs(
    histograms: Histograms, dose: np.ndarray, dose_std: np.ndarray, most_entries: int
) -> BurstPairs:
    """Over an even sample of the pixels, with about so many of the histograms' entries."""
    every, n = max(len(histograms.values) / most_entries, 1), histograms.subacquisitions
    starts = _STRETCH * np.arange(0, histograms.pixels / _STRETCH, every).astype(np.intp)
    edges = _bin_edges(_count_exceeded_by(histograms.values, math.ceil(_FEWEST_IN_TOP_BIN * every)))
    pairs = np.zeros((GROUPS, len(edges), len(edges)))
    moments = _tally(histograms, starts, _bins(edges), pairs)
    return BurstPairs(
        edges, pairs[:, :-1, :-1], moments, _two_doses(dose / n, dose_std / n), n, starts
    )


def spread_over_specimen(histograms: Histograms, table: BurstPairs, influence: np.ndarray) -> float:
    """How much a fitted value varies from place to place, or 0 if that may be chance.

    `influence` [bin, bin] is what each pair adds to the value. Neighbouring pixels agree in it only
    as far as they share a material of another law.
    """
    shares = _pixel_sums(histograms, table.starts, _bins(table.edges), np.pad(influence, (0, 1)))
    shares = shares.reshape(-1, _STRETCH) - shares.mean()
    products = (shares[:, 1:] * shares[:, :-1]).sum(axis=1)
    if products.sum() < _SIGNIFICANCE * math.sqrt(np.square(products).sum()):
        return 0.0
    return math.sqrt(shares.size * products.sum())


def _bins(edges: np.ndarray) -> np.ndarray:
    """At y − 1, a count's bin. One more bin takes all that are too large."""
    return np.repeat(np.arange(len(edges)), np.diff(edges, append=edges[-1] + 1))


def _bin_edges(largest: int) -> np.ndarray:
    edges = [1]
    while edges[-1] <= largest:
        edges.append(max(edges[-1] + 1, int(edges[-1] * _WIDENING)))
    return np.array(edges)


def _two_doses(mus: np.ndarray, errors: np.ndarray) -> DoseSpread:
    """Gauss's two-point rule, for the doses weighted by their particles."""
    shares = mus / mus.sum()
    mean = (shares * (mus + np.minimum(errors, mus / 2) ** 2 / mus)).sum()
    spread = (
        math.sqrt((shares * ((mus - mean) ** 2 + np.minimum(errors, mus / 2) ** 2)).sum())
        + 1e-6 * mean
    )
    skew = (shares * (mus - mean) ** 3).sum() / spread**3
    places = skew / 2 + math.sqrt(1 + skew * skew / 4) * np.array([-1, 1])
    points = np.maximum(mean + spread * places, 0.05 * mean)
    weights = np.abs(places[::-1]) / points
    return DoseSpread(points, weights / weights.sum())


@kernel
def _tally(
    histograms: Histograms, starts: np.ndarray, bins: np.ndarray, pairs: np.ndarray
) -> tuple[float, float, float]:
    """Add to `pairs`, and return the moments."""
    values, repeats, offsets, totals, bursts, zeros = histograms
    last = len(bins)
    n = bursts[0] + zeros[0]
    pixels = 0
    total = 0.0
    squares = 0.0
    total_squares = 0.0
    for start in starts:
        for pixel in range(start, min(start + _STRETCH, len(totals))):
            first, end = unsigned(offsets[pixel]), unsigned(offsets[pixel + 1])
            if first < end and values[end - unsigned(1)] > _GLITCH * last:  # a pixel's values rise
                continue
            group, pixels = unsigned(pixels % GROUPS), pixels + 1
            total = total + totals[pixel]
            total_squares = total_squares + float(totals[pixel]) * totals[pixel]
            for entry in range(first, end):
                size = unsigned(bins[unsigned(min(values[entry], last) - 1)])
                h = float(repeats[entry])
                squares += h * values[entry] * values[entry]
                pairs[group, size, size] += h * (h - 1) / 2
                for other in range(entry + unsigned(1), end):
                    larger = unsigned(bins[unsigned(min(values[other], last) - 1)])
                    pairs[group, size, larger] += h * repeats[other]
    between = (total_squares - squares) / (n - 1)
    return total / pixels, (squares - total - between) / pixels, n * between / pixels


@kernel
def _pixel_sums(
    histograms: Histograms, starts: np.ndarray, bins: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Each tallied pixel's sum of `weights` over its pairs."""
    values, repeats, offsets = histograms.values, histograms.repeats, histograms.offsets
    sums, last = np.zeros(len(starts) * _STRETCH), len(bins)
    for index in range(len(sums)):
        pixel = min(starts[index // _STRETCH] + index % _STRETCH, len(offsets) - 1)
        end, total = unsigned(offsets[min(pixel + 1, len(offsets) - 1)]), 0.0
        for entry in range(unsigned(offsets[pixel]), end):
            size, h = unsigned(bins[unsigned(min(values[entry], last) - 1)]), float(repeats[entry])
            paired = weights[size, size] * (h - 1) / 2
            for other in range(entry + unsigned(1), end):
                larger = unsigned(bins[unsigned(min(values[other], last) - 1)])
                paired += weights[size, larger] * repeats[other]
            total += h * paired
        sums[index] = total
    return sums
