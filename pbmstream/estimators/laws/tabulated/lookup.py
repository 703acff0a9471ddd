"""Where a pixel falls in a detector's tables, and the sums of its histogram over them."""

import math
from typing import Any

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.counts.logarithm import vector_log
from pbmstream.estimators.counts.vectors import FLOAT_LANES, bilinear, scaled_vector, store_vector
from pbmstream.estimators.jit import inline, signed, unsigned

NODES, ROWS_PER_LOG = 64, 6
_ROW_GROWTH = math.expm1(1 / ROWS_PER_LOG)
LOWEST_YIELD = 0.01  # under it bursts are single electrons, and the total says all
HALF = NODES // 2


@inline
def row_of(mus: np.ndarray, mu: float, log_mu_over_lowest: float) -> tuple[int, float]:
    """The row under μ, and μ's share of the way to the next: beyond the table, outside 0 to 1."""
    place = log_mu_over_lowest * ROWS_PER_LOG
    row = int(min(place, len(mus) - 2) if place > 0 else 0.0)
    under = mus[unsigned(row)]
    return row, (mu - under) / (under * _ROW_GROWTH)


@inline
def place_of(eta: float, spacing: float) -> float:
    place = vector_log(eta * (1 / LOWEST_YIELD)) * (1 / spacing)
    return NODES - 1.0 if place > NODES - 1 else place if place > 0 else 0.0


@inline
def sensitivity_at(table: np.ndarray, row: int, down: float, place: float) -> Any:
    node = min(int(place), NODES - 2)
    return bilinear(table, row, node, min(max(down, 0.0), 1.0), place - node)


@inline
def quartic(
    a: float, b: float, c: float, d: float, e: float, x: float
) -> tuple[float, float, float]:
    """The value, slope and curvature at x of the curve through five values at −2 to 2."""
    twelfth = 1 / 12  # a product is far quicker than a quotient
    first, second = (a - e + 8 * (d - b)) * twelfth, (16 * (b + d) - a - e - 30 * c) * twelfth / 2
    third, fourth = (e - a + 2 * (b - d)) * twelfth, (a + e - 4 * (b + d) + 6 * c) * twelfth / 2
    return (
        c + x * (first + x * (second + x * (third + x * fourth))),
        first + x * (2 * second + x * (3 * third + x * 4 * fourth)),
        2 * second + x * (6 * third + x * 12 * fourth),
    )


@inline
def first_near(place: float) -> int:
    """The first of a vector of nodes that holds the five nearest, and ends within the table."""
    return min(max(int(place + 0.5) - 2, 0), NODES - FLOAT_LANES)


@inline
def sum_near(
    table: np.ndarray, histograms: Histograms, pixel: int, row: int, down: float, first: int
) -> tuple[Any, bool]:
    """Σ h_y·table[μ, y, η] at a vector of nodes, and whether a count was beyond the table."""
    values, repeats, offsets, _, _, zeros = histograms
    last, step, largest = table.shape[1] - 1, table.shape[1] * NODES, 0
    at = row * step + first
    # The zeros' term is linear in μ, so it alone is carried on beyond the rows.
    sums = scaled_vector(table, at, zeros[pixel] * (1 - down))
    sums = sums + scaled_vector(table, at + step, zeros[pixel] * down)
    lower = np.float32(min(max(down, 0.0), 1.0))
    for entry in range(unsigned(offsets[pixel]), unsigned(offsets[pixel + unsigned(1)])):
        y, times = min(signed(values[entry]), last), np.float32(repeats[entry])
        start, largest = at + y * NODES, max(largest, y)
        more = scaled_vector(table, start, times - times * lower)
        sums = sums + (more + scaled_vector(table, start + step, times * lower))
    return sums, largest == last


@inline
def curve_near(sums: np.ndarray, place: float) -> tuple[float, float, float]:
    """The value of `sum_near` at a place, and its derivatives along the nodes."""
    middle = min(max(int(place + 0.5), 2), NODES - 3)
    at = middle - first_near(place)
    a, b, c = sums[unsigned(at - 2)], sums[unsigned(at - 1)], sums[unsigned(at)]
    d, e = sums[unsigned(at + 1)], sums[unsigned(at + 2)]
    return quartic(float(a), float(b), float(c), float(d), float(e), place - middle)


@inline
def within_rows(mus: np.ndarray, mu: float) -> float:
    """Beyond the rows, the nearest one."""
    return min(max(mu, mus[0]), mus[-1])


@inline
def sum_half(
    table: np.ndarray,
    histograms: Histograms,
    pixel: int,
    row: int,
    down: float,
    first: int,
    sums: np.ndarray,
    slot: int,
) -> None:
    """The likelihood at half of the nodes, from the `first`, into that slot's row of `sums`."""
    values, repeats, offsets, _, _, zeros = histograms
    last, step = table.shape[1] - 1, table.shape[1] * NODES
    at, h = row * step + first, zeros[pixel]
    a, b, c, d = _between_rows(table, at, step, h * (1 - down), h * down)
    lower = np.float32(min(max(down, 0.0), 1.0))
    for entry in range(unsigned(offsets[pixel]), unsigned(offsets[pixel + unsigned(1)])):
        start, times = at + min(signed(values[entry]), last) * NODES, np.float32(repeats[entry])
        more = _between_rows(table, start, step, times - times * lower, times * lower)
        a, b, c, d = a + more[0], b + more[1], c + more[2], d + more[3]
    place = signed(slot) * NODES + first
    store_vector(sums, place, a)
    store_vector(sums, place + 8, b)
    store_vector(sums, place + 16, c)
    store_vector(sums, place + 24, d)


@inline
def _between_rows(table: np.ndarray, at: int, step: int, upper: Any, lower: Any) -> Any:
    return (
        scaled_vector(table, at, upper) + scaled_vector(table, at + step, lower),
        scaled_vector(table, at + 8, upper) + scaled_vector(table, at + step + 8, lower),
        scaled_vector(table, at + 16, upper) + scaled_vector(table, at + step + 16, lower),
        scaled_vector(table, at + 24, upper) + scaled_vector(table, at + step + 24, lower),
    )
