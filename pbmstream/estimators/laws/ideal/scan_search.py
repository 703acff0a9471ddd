"""TRML for a pixel whose likelihood may have several maxima, from its score at every node.

The maxima are where η·M rises through Y. Two crossings between neighbouring nodes go unseen, but
the likelihood then goes on rising past them, so they are never the highest maximum by much.
"""

import math

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.counts.simd import LANES, above_mask, lowest_bit
from pbmstream.estimators.counts.vectors import scaled_vector, store_vector
from pbmstream.estimators.jit import helper, inline, signed, unsigned
from pbmstream.estimators.laws.ideal.neyman import particle_moments
from pbmstream.estimators.laws.ideal.tables import HIGHEST_U, NODES_PER_U, SCAN_COUNTS, SCAN_NODES

_STEP = 1 / NODES_PER_U
_TOGETHER = 32  # nodes that are summed in one pass over a pixel's entries
_FURTHEST = SCAN_NODES - 2 * _TOGETHER
_MEAN, _VARIANCE = 0, 1
SCRATCH_NODES = SCAN_NODES + LANES  # a mask may reach past the last node


@helper
def _fill(scan: np.ndarray, y: int) -> None:
    """Node 0 comes last, as it tells other threads that the count's row is ready."""
    for node in range(SCAN_NODES - 1, -1, -1):
        _, mean, variance = particle_moments(float(y), HIGHEST_U - node * _STEP)
        scan[y, _VARIANCE, node] = variance if variance > 1e-30 else 0.0  # denormals are slow
        scan[y, _MEAN, node] = mean if mean > 1e-30 else 0.0


@inline
def _sums_at(
    histograms: Histograms, scan: np.ndarray, pixel: int, which: int, node: int, other: int
) -> tuple[float, float]:
    values, repeats, offsets, _, _, zeros = histograms
    h, here, there = np.float32(zeros[pixel]), unsigned(node), unsigned(other)
    first, second = h * scan[0, which, here], h * scan[0, which, there]
    for entry in range(unsigned(offsets[pixel]), unsigned(offsets[pixel + 1])):
        h, y = np.float32(repeats[entry]), unsigned(values[entry])
        first, second = first + h * scan[y, which, here], second + h * scan[y, which, there]
    return float(first), float(second)


@inline
def _is_tabled(histograms: Histograms, scan: np.ndarray, pixel: int) -> bool:
    if scan[0, _MEAN, 0] == 0:
        _fill(scan, signed(0))
    values, offsets = histograms.values, histograms.offsets
    for entry in range(unsigned(offsets[pixel]), unsigned(offsets[pixel + 1])):
        y = unsigned(values[entry])
        if y >= SCAN_COUNTS:
            return False
        if scan[y, _MEAN, 0] == 0:
            _fill(scan, signed(y))
    return True


@inline
def scanned_maximum(
    histograms: Histograms, scan: np.ndarray, pixel: int, log_mu: float, scratch: np.ndarray
) -> float:
    """0 for a pixel that is beyond the table. `scratch` is (2, SCRATCH_NODES) float32."""
    values, repeats, offsets, totals, bursts, zeros = histograms
    total, origin = float(totals[pixel]), log_mu - HIGHEST_U  # node 0's η
    reach = (total / bursts[pixel] - origin) * NODES_PER_U + 2
    if not (origin <= 0 and reach < _FURTHEST and _is_tabled(histograms, scan, pixel)):
        return 0.0
    means, products = scratch[0], scratch[1]
    low, high, gained = int(-origin * NODES_PER_U), int(reach), _TOGETHER
    # Each maximum has η = Y/M(η), and M falls with η, so each end of the range gives a nearer one.
    while high - low >= _TOGETHER and gained >= _TOGETHER // 2:
        most_mean, least_mean = _sums_at(histograms, scan, pixel, _MEAN, low, high)
        least, most = total / most_mean - origin, total / least_mean - origin
        gained = high - low
        low, high = max(low, int(least * NODES_PER_U) - 1), min(high, int(most * NODES_PER_U) + 2)
        gained -= high - low
    for first in range(low, high + 2, _TOGETHER):
        h = zeros[pixel]
        a, b = scaled_vector(scan, first, h), scaled_vector(scan, first + 8, h)
        c, d = scaled_vector(scan, first + 16, h), scaled_vector(scan, first + 24, h)
        for entry in range(unsigned(offsets[pixel]), unsigned(offsets[pixel + 1])):
            at, times = signed(values[entry]) * 2 * SCAN_NODES + first, repeats[entry]
            a, b = a + scaled_vector(scan, at, times), b + scaled_vector(scan, at + 8, times)
            c, d = c + scaled_vector(scan, at + 16, times), d + scaled_vector(scan, at + 24, times)
        store_vector(means, first, a)
        store_vector(means, first + 8, b)
        store_vector(means, first + 16, c)
        store_vector(means, first + 24, d)

    for at in range(unsigned(high - low)):
        following = unsigned(low + 1) + at
        products[at] = np.float32(origin + np.int32(following) * _STEP) * means[following]

    best, best_area, summed, summed_to, was_above = 0.0, 0.0, 0.0, 0, unsigned(0)
    for first in range(0, high - low, LANES):
        above = above_mask(products, first, np.float32(1), np.float32(total))
        rises = above & ~(above << unsigned(1) | was_above)
        rises &= ~unsigned(0) >> unsigned(max(first + LANES - (high - low), 0))
        was_above = above >> unsigned(LANES - 1)
        while rises:
            node, rises = low + first + lowest_bit(rises), rises & rises - unsigned(1)
            variances = _sums_at(histograms, scan, pixel, _VARIANCE, node, node + 1)
            slope, next_slope = -_STEP * variances[0], -_STEP * variances[1]
            eta, area = _root(total, origin + node * _STEP, means, node, slope, next_slope)
            # The log-likelihood is Y·log η less the area under M: trapezoids, corrected at the end.
            for passed in range(unsigned(summed_to if best else node), unsigned(node)):
                summed += means[passed]
            area += _STEP * (summed + means[unsigned(node)] / 2 - slope / 12)
            if best == 0 or total * math.log(eta / best) > area - best_area:
                best, best_area = eta, area
            summed_to = node
    return best


@inline
def _root(
    total: float, start: float, means: np.ndarray, node: int, slope: float, next_slope: float
) -> tuple[float, float]:
    """Where η·M = Y in the cell from η = `start`, and the area under M up to there.

    M is taken as the quartic that has its value at three nodes, and its slope at the first two.
    """
    mean, next_mean = float(means[unsigned(node)]), float(means[unsigned(node + 1)])
    second = 3 * (next_mean - mean) - 2 * slope - next_slope
    third = 2 * (mean - next_mean) + slope + next_slope
    fourth = (means[unsigned(node + 2)] - mean - 2 * slope - 4 * second - 8 * third) / 4
    second, third = second + fourth, third - 2 * fourth
    under, over = start * mean, (start + _STEP) * next_mean
    x, low, high = (total - under) / (over - under), 0.0, 1.0
    for _ in range(24):
        eta, value = start + x * _STEP, mean + x * (slope + x * (second + x * (third + x * fourth)))
        rise = _STEP * value + eta * (slope + x * (2 * second + x * (3 * third + x * 4 * fourth)))
        step = (total - eta * value) / rise
        low, high = (x, high) if eta * value < total else (low, x)
        x = x + step if low <= x + step <= high else (low + high) / 2
        if abs(step) < 1e-3 * min(eta, 1.0):
            break
    area = x * (mean + x * (slope / 2 + x * (second / 3 + x * (third / 4 + x * fourth / 5))))
    return start + x * _STEP, _STEP * area
