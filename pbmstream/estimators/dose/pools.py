"""Pools of consecutive pixels, each with enough bursts to say something unbiased of the dose."""

import math

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.jit import helper, kernel, unsigned

ENOUGH_BURSTS = 6.0  # a pixel that expects this many stands alone
# Otherwise a pool is sized to expect this many. Fewer would overstate the dose; more would span
# more of the specimen, and unequal yields in one pool understate it.
POOL_BURSTS = 8.0
MOSTLY_UNPOOLED = 0.9  # pools a pixel, above which pooling can't bias the dose much
_STRETCH = 32  # pixels that share one decision
_REACH = 3  # stretches on each side that inform it, so a pixel's own counts hardly do
_LARGEST_POOL = 256


@kernel
def pool_edges(
    bursts: np.ndarray, cols: int, bursts_per_particle: float, fragment_pairs: float
) -> np.ndarray:
    """The first pixel of each pool, then the end. A pool stays in a row that can fill it.

    The last two are the law's: only the bursts that began with a particle count.
    """
    pixels = len(bursts)
    stretches = (pixels + _STRETCH - 1) // _STRETCH
    singles, pairs = np.zeros(stretches + 1), np.zeros(stretches + 1)
    for stretch in range(stretches):
        single = pair = 0
        start = stretch * _STRETCH
        for pixel in range(unsigned(start), unsigned(min(start + _STRETCH, pixels))):
            single += bursts[pixel]
            pair += bursts[pixel] * (bursts[pixel] - 1)
        singles[stretch + 1], pairs[stretch + 1] = singles[stretch] + single, pairs[stretch] + pair

    edges = np.empty(pixels + 1, np.int64)
    count = at = 0
    while at < pixels:
        stretch = at // _STRETCH
        low, high = max(stretch - _REACH, 0), min(stretch + _REACH + 1, stretches)
        seen = singles[high] - singles[low]
        # E[K(K − 1)]/E[K] is the rate where there is specimen: vacuum nearby does not dilute it.
        rate = max(
            (pairs[high] - pairs[low]) / max(seen, 1.0) - fragment_pairs,
            seen / (min(high * _STRETCH, pixels) - low * _STRETCH),
        )
        rate /= bursts_per_particle
        if rate >= ENOUGH_BURSTS or seen == 0:
            for pixel in range(at, min((stretch + 1) * _STRETCH, pixels)):
                edges[count] = pixel
                count += 1
            at = edges[count - 1] + 1
            continue
        size = min(math.ceil(POOL_BURSTS / rate), _LARGEST_POOL)
        limit = min((at // cols + 1) * cols, pixels) if size <= cols else pixels
        edges[count] = at
        count += 1
        at = limit if limit - at < 1.5 * size else at + size
    edges[count] = pixels
    return edges[: count + 1]


@helper
def pool(histograms: Histograms, edges: np.ndarray, first: int) -> Histograms:
    """Add the histograms between `edges`, which count from pixel `first`."""
    values, repeats, offsets, totals, bursts, zeros = histograms
    count = len(edges) - 1
    pool_offsets, pool_totals = np.empty(count + 1, np.int64), np.empty(count, np.int64)
    pool_bursts, pool_zeros = np.empty(count, np.int32), np.empty(count, np.int32)
    pool_offsets[0] = offsets[first]
    for index in range(count):
        total = burst = zero = 0
        start, end = unsigned(first + edges[index]), unsigned(first + edges[index + 1])
        for pixel in range(start, end):
            total += totals[pixel]
            burst += bursts[pixel]
            zero += zeros[pixel]
        pool_offsets[index + 1], pool_totals[index] = offsets[end], total
        pool_bursts[index], pool_zeros[index] = burst, zero
    return Histograms(values, repeats, pool_offsets, pool_totals, pool_bursts, pool_zeros)


@kernel
def pool_frame(
    histograms: Histograms, edges: np.ndarray, steps: np.ndarray
) -> tuple[Histograms, np.ndarray]:
    """A frame's pools, and the dwells from the middle of each one's predecessor to its own."""
    pool_steps = np.empty(len(edges) - 1, np.float32)
    now = previous = 0.0
    for index in range(len(pool_steps)):
        start = now + steps[edges[index]]
        for pixel in range(unsigned(edges[index]), unsigned(edges[index + 1])):
            now += steps[pixel]
        pool_steps[index] = (start + now) / 2 - previous
        previous = (start + now) / 2
    return pool(histograms, edges, edges[0]), pool_steps
