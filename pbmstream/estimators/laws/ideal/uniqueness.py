"""A proof that a pixel's likelihood has one maximum, for pixels that the quick bound leaves open.

The maxima solve g = Y, where g = η·M. Both M and its slope −V are summed at SCAN_NODES yields at
once. No higher cumulant of the number of particles exceeds V, which bounds g and its slope between
the nodes. If g rises in every cell in which it may reach Y, it does so only once.
"""

from typing import Any

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.counts.vectors import scaled_vector, store_vector
from pbmstream.estimators.jit import helper, inline, signed, unsigned
from pbmstream.estimators.laws.ideal.tables import (
    HIGHEST_U,
    LOWEST_U,
    NODES_PER_U,
    SCAN_LEVELS,
    SCAN_NODES,
    UNTABLED_COUNT,
)

_ROUNDING = 1e-5  # of a float32 sum
# At each level: how far a curve whose second derivative is V leaves its chord, over V at the ends.
_SPACINGS = 2.0 ** np.arange(SCAN_LEVELS) / NODES_PER_U
_BULGES = _SPACINGS**2 / 8 * np.cosh(_SPACINGS / 2)


@helper
def find_only_roots(
    histograms: Histograms,
    scan: np.ndarray,
    log_mu: np.ndarray,
    pixels: np.ndarray,
    count: int,
    roots: np.ndarray,
) -> None:
    """About where each of the first `pixels` has its one maximum, or 0 if it may have more."""
    values, repeats, offsets, totals, bursts, zeros = histograms
    sums, length = np.zeros(2 * SCAN_NODES + 1, np.float32), scan.shape[3]
    for slot in range(unsigned(count)):
        pixel = unsigned(pixels[slot])
        highest = totals[pixel] / bursts[pixel]
        level = signed(0)
        for wider in range(len(scan)):
            level += highest * NODES_PER_U > (SCAN_NODES - 2) << wider
        spacing, roots[slot] = (1 << level) / NODES_PER_U, 0.0
        if level == len(scan) or not LOWEST_U + highest + spacing <= log_mu[pixel] <= HIGHEST_U:
            continue
        first = int((HIGHEST_U - log_mu[pixel]) / spacing)  # the node at or just under η = 0
        table = level * scan.shape[1] * 2 * length + first
        means = variances = _scaled(scan, table, zeros[pixel])
        for entry in range(unsigned(offsets[pixel]), unsigned(offsets[pixel + unsigned(1)])):
            at = table + min(signed(values[entry]), UNTABLED_COUNT) * 2 * length
            means = _sum(means, _scaled(scan, at, repeats[entry]))
            variances = _sum(variances, _scaled(scan, at + length, repeats[entry]))
        for part in range(SCAN_NODES // 8):
            store_vector(sums, 8 * part, means[part])
            store_vector(sums, SCAN_NODES + 8 * part, variances[part])
        start = log_mu[pixel] - HIGHEST_U + first * spacing
        roots[slot] = _only_root(sums, totals[pixel], start, spacing, _BULGES[level])


@inline
def _scaled(table: np.ndarray, at: int, scale: float) -> tuple[Any, Any, Any, Any]:
    return (
        scaled_vector(table, at, scale),
        scaled_vector(table, at + 8, scale),
        scaled_vector(table, at + 16, scale),
        scaled_vector(table, at + 24, scale),
    )


@inline
def _sum(a: Any, b: Any) -> tuple[Any, Any, Any, Any]:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]


@inline
def _only_root(sums: np.ndarray, total: int, start: float, spacing: float, bulge: float) -> float:
    """`sums` holds M and then V at η = start + node·spacing. The loop has no branch."""
    single, nodes, one = np.float32, unsigned(SCAN_NODES), unsigned(1)
    y, step, slack = single(total), single(spacing), single(_ROUNDING * total)
    unproven = below = np.int32(0)
    for node in range(nodes):  # one cell too many makes whole vectors
        low = single(start) + single(np.int32(node)) * step
        high, inside = low + step, node < nodes - one
        low_m, high_m = sums[node], sums[node + one]
        low_v, high_v = sums[nodes + node], sums[nodes + node + one]
        bend = (
            single(bulge) * (low_v if low_v > high_v else high_v) * (high + step + single(3))
            + slack
        )
        low_g, high_g = low * low_m - y, high * high_m - y
        apart = (low_g > bend) & (high_g > bend) | (low_g < -bend) & (high_g < -bend)
        rises = (low_m - low * low_v > bend) & (high_m - high * high_v > bend)
        # NaN, from a count beyond the table, proves nothing.
        unproven = np.int32(unproven + np.int32(inside & ~(apart | rises)))
        below = np.int32(below + np.int32(inside & (high_g < 0)))
    if unproven or below >= SCAN_NODES - 1:
        return 0.0
    edge = start + below * spacing
    under, over = edge * sums[below], (edge + spacing) * sums[below + 1]
    return max(edge + spacing * (total - under) / (over - under), 1e-3 * spacing)
