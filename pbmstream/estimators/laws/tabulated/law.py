"""A detector's tables as a `CountLaw`. A pixel costs the same at any yield or dose.

The processor can't predict where a pixel's entries end, and redoes whatever follows in that loop.
So a batch of pixels is located in the tables, summed, and finished in three loops.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pbmstream.estimators.counts.bursts import above_dark
from pbmstream.estimators.counts.histograms import Histograms, fill_log_mu
from pbmstream.estimators.counts.logarithm import vector_log
from pbmstream.estimators.counts.vectors import FLOAT_LANES, bilinear, scaled_vector, store_vector
from pbmstream.estimators.jit import helper, inline, kernel, signed, unsigned
from pbmstream.estimators.laws.rules import EMPTY_PIXEL_ELECTRONS, is_glitch

NODES, ROWS_PER_LOG = 64, 6
_ROW_GROWTH = math.expm1(1 / ROWS_PER_LOG)
LOWEST_YIELD = 0.01  # under it bursts are single electrons, and the total says all
_BATCH = 64  # pixels whose sums stay in the L1 cache
_HALF = NODES // 2
_BRIGHTEST = 4.0  # times a pixel's mean burst or mean yield: no maximum is likely above it


class TabulatedLaw(NamedTuple):
    """Rows go by log μ, and nodes by log η from LOWEST_YIELD up."""

    log_probabilities: np.ndarray  # [row, y, node], less a constant for each y
    dose_scores: np.ndarray  # [row, y, node]
    sensitivity: np.ndarray  # [row, node, 4]: e, b, I·η/μ and β, as for the ideal law
    singles: np.ndarray  # [row, node]: P(1 | y > 0)
    mus: np.ndarray  # of the rows
    spacing: float  # of the nodes
    dark_rate: float  # per sub-acquisition
    dark_counts: float
    together: float
    leak: float
    bursts_per_particle: float
    fragment_pairs: float

    def maximise(
        self, histograms: Histograms, dose: np.ndarray, eta: np.ndarray, log_mu: np.ndarray
    ) -> None:
        _maximise(self, histograms, dose, eta, log_mu)

    def score_dose(
        self,
        pools: Histograms,
        dose: np.ndarray,
        eta: np.ndarray,
        log_mu: np.ndarray,
        surplus: np.ndarray,
        efficiency: np.ndarray,
    ) -> None:
        _score_dose(self, pools, dose, eta, log_mu, surplus, efficiency)

    def score_yield(
        self, histograms: Histograms, dose: np.ndarray, eta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return _score_yield(self, histograms, dose, eta)

    def yield_variances(
        self, histograms: Histograms, eta: np.ndarray, dose: np.ndarray, dose_variance: np.ndarray
    ) -> np.ndarray:
        return _yield_variances(self, histograms, eta, dose, dose_variance)

    def single_shares(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        row = np.rint(np.log(mu / self.mus[0]) * ROWS_PER_LOG).clip(0, len(self.mus) - 1)
        node = np.rint(np.log(np.maximum(eta / LOWEST_YIELD, 1)) / self.spacing).clip(0, NODES - 1)
        return self.singles[row.astype(int), node.astype(int)]


@inline
def _row(mus: np.ndarray, mu: float, log_mu_over_lowest: float) -> tuple[int, float]:
    """The row under μ, and μ's share of the way to the next: beyond the table, outside 0 to 1."""
    place = log_mu_over_lowest * ROWS_PER_LOG
    row = int(min(place, len(mus) - 2) if place > 0 else 0.0)
    under = mus[unsigned(row)]
    return row, (mu - under) / (under * _ROW_GROWTH)


@inline
def _node(eta: float, spacing: float) -> float:
    place = vector_log(eta * (1 / LOWEST_YIELD)) * (1 / spacing)
    return NODES - 1.0 if place > NODES - 1 else place if place > 0 else 0.0


@inline
def _sensitivity(table: np.ndarray, row: int, down: float, place: float) -> Any:
    node = min(int(place), NODES - 2)
    return bilinear(table, row, node, min(max(down, 0.0), 1.0), place - node)


@inline
def _quartic(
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
def _first_near(place: float) -> int:
    """The first of a vector of nodes that holds the five nearest, and ends within the table."""
    return min(max(int(place + 0.5) - 2, 0), NODES - FLOAT_LANES)


@inline
def _sum_near(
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
def _curve_near(sums: np.ndarray, place: float) -> tuple[float, float, float]:
    """The value of `_sum_near` at a place, and its derivatives along the nodes."""
    middle = min(max(int(place + 0.5), 2), NODES - 3)
    at = middle - _first_near(place)
    a, b, c = sums[unsigned(at - 2)], sums[unsigned(at - 1)], sums[unsigned(at)]
    d, e = sums[unsigned(at + 1)], sums[unsigned(at + 2)]
    return _quartic(float(a), float(b), float(c), float(d), float(e), place - middle)


@helper
def _score_dose(
    law: TabulatedLaw,
    pools: Histograms,
    dose: np.ndarray,
    eta: np.ndarray,
    log_mu: np.ndarray,
    surplus: np.ndarray,
    efficiency: np.ndarray,
) -> None:
    _, _, _, totals, bursts, zeros = pools
    mus, lowest, places, downs = law.mus, math.log(law.mus[0]), surplus, efficiency
    sums, cells = np.empty((_BATCH, FLOAT_LANES), np.float32), np.empty((3, _BATCH), np.int64)
    rows, firsts, censored = cells[0], cells[1], cells[2]
    for index in range(unsigned(len(eta))):  # in a loop of their own, the logarithms vectorise
        places[index] = _node(eta[index], law.spacing)
    for start in range(0, len(eta), _BATCH):
        count = unsigned(min(_BATCH, len(eta) - start))
        for slot in range(count):
            index = unsigned(start) + slot
            mu = _within(mus, dose[index] / (bursts[index] + zeros[index]))
            rows[slot], downs[index] = _row(mus, mu, log_mu[index] - lowest)
            firsts[slot] = _first_near(places[index])
        for slot in range(count):
            index = unsigned(start) + slot
            near, censored[slot] = _sum_near(
                law.dose_scores, pools, index, rows[slot], downs[index], firsts[slot]
            )
            store_vector(sums, slot * FLOAT_LANES, near)
        for slot in range(count):
            index = unsigned(start) + slot
            size, place = bursts[index] + zeros[index], places[index]
            score = _curve_near(sums[slot], place)[0]
            share, bias, _, _ = _sensitivity(law.sensitivity, rows[slot], downs[index], place)
            beyond = _within(mus, dose[index] / size) * size - dose[index]
            surplus[index], efficiency[index] = score - bias + share * beyond, share
            if (
                censored[slot]
                or not 0 < place < NODES - 1
                or not above_dark(totals[index], size * law.dark_rate)
                or is_glitch(score + dose[index], dose[index], bursts[index], zeros[index])
            ):
                surplus[index] = efficiency[index] = 0.0


@inline
def _within(mus: np.ndarray, mu: float) -> float:
    """Beyond the rows, the nearest one."""
    return min(max(mu, mus[0]), mus[-1])


@inline
def _sum_half(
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


@inline
def _highest(ranks: np.ndarray, first: int, count: int) -> int:
    """No sum is positive, so the least bit pattern is the greatest. Its last bits hold its node."""
    best = np.uint32(0xFFFFFFFF)
    for node in range(unsigned(count)):
        rank = ranks[unsigned(first) + node] & np.uint32(0xFFFFFFC0)
        best = min(best, np.uint32(rank | np.uint32(node)))
    return first + signed(best) % NODES


@kernel
def _maximise(
    law: TabulatedLaw, histograms: Histograms, dose: np.ndarray, eta: np.ndarray, log_mu: np.ndarray
) -> None:
    """The likelihood at the nodes, which finds the highest maximum, and a curve through that."""
    totals, bursts, zeros = histograms.totals, histograms.bursts, histograms.zeros
    table, mus, lowest = law.log_probabilities, law.mus, math.log(law.mus[0])
    fill_log_mu(histograms, dose, log_mu, 0, len(eta))
    sums, near = np.empty((_BATCH, NODES), np.float32), np.empty((5, _BATCH), np.float32)
    cells, places, downs = np.empty((3, _BATCH), np.int32), np.empty(_BATCH), np.empty(_BATCH)
    ranks, rows, firsts, peaks = sums.view(np.uint32), cells[0], cells[1], cells[2]
    for start in range(0, len(eta), _BATCH):
        count = unsigned(min(_BATCH, len(eta) - start))
        for slot in range(count):
            pixel = unsigned(start) + slot
            top = _BRIGHTEST * totals[pixel] / min(bursts[pixel] + 1e-9, dose[pixel] + 1e-9)
            firsts[slot] = max(_node(top, law.spacing) - _HALF, 0.0)
        for slot in range(count):
            pixel = unsigned(start) + slot
            mu = dose[pixel] / (bursts[pixel] + zeros[pixel])
            rows[slot], downs[slot] = _row(mus, mu, log_mu[pixel] - lowest)
        for slot in range(count):
            pixel = unsigned(start) + slot
            _sum_half(table, histograms, pixel, rows[slot], downs[slot], firsts[slot], sums, slot)
        for slot in range(count):
            pixel, first = unsigned(start) + slot, signed(firsts[slot])
            peak = _highest(ranks[slot], first, _HALF)
            if totals[pixel] == 0:
                peak = 0
            elif not first + 2 <= peak < first + _HALF - 2:
                for half in (0, _HALF):
                    _sum_half(table, histograms, pixel, rows[slot], downs[slot], half, sums, slot)
                peak = _highest(ranks[slot], 0, NODES)
            peaks[slot], middle = peak, min(max(peak, 2), NODES - 3)
            for offset in range(5):
                near[offset, slot] = sums[slot, unsigned(middle - 2 + offset)]
        _place_peaks(near, peaks, count, places)
        for slot in range(count):
            pixel = unsigned(start) + slot
            if 0 < peaks[slot] < NODES - 1:
                eta[pixel] = LOWEST_YIELD * math.exp(places[slot] * law.spacing)
                continue
            dark = (bursts[pixel] + zeros[pixel]) * law.dark_rate
            mean = max(totals[pixel] - dark, 0.0) / dose[pixel] if totals[pixel] else 0.0
            eta[pixel] = (
                max(mean, totals[pixel] / bursts[pixel]) if peaks[slot] else min(mean, LOWEST_YIELD)
            )


@inline
def _place_peaks(near: np.ndarray, peaks: np.ndarray, count: int, places: np.ndarray) -> None:
    """Newton steps on the curve through the five `near` values. With no branch, it vectorises."""
    for slot in range(count):
        a, b, c = np.float64(near[0, slot]), np.float64(near[1, slot]), np.float64(near[2, slot])
        d, e, peak = np.float64(near[3, slot]), np.float64(near[4, slot]), np.float64(peaks[slot])
        middle = 2.0 if peak < 2 else NODES - 3.0 if peak > NODES - 3 else peak
        x = peak - middle
        low, high = x - 1, x + 1
        for _ in range(2):
            _, slope, curve = _quartic(a, b, c, d, e, x)
            x = x - slope / curve if curve < 0 else x
            x = low if x < low else high if x > high else x
        places[slot] = middle + x


@kernel
def _score_yield(
    law: TabulatedLaw, histograms: Histograms, dose: np.ndarray, eta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n, mus = histograms.bursts[0] + histograms.zeros[0], law.mus
    scores, slopes = np.zeros(len(eta)), np.zeros(len(eta))
    sums = np.empty(FLOAT_LANES, np.float32)
    for pixel in range(unsigned(len(eta))):
        place = _node(eta[pixel], law.spacing)
        if 0 < place < NODES - 1:
            row, down = _row(mus, dose[pixel] / n, math.log(dose[pixel] / n / mus[0]))
            table, first = law.log_probabilities, _first_near(place)
            store_vector(sums, 0, _sum_near(table, histograms, pixel, row, down, first)[0])
            _, slope, curve = _curve_near(sums, place)
            scores[pixel] = slope / law.spacing
            slopes[pixel] = -curve / (law.spacing * law.spacing * eta[pixel])
    return scores, slopes


@kernel
def _yield_variances(
    law: TabulatedLaw,
    histograms: Histograms,
    eta: np.ndarray,
    dose: np.ndarray,
    dose_variance: np.ndarray,
) -> np.ndarray:
    """As for the ideal law: at the particles that the pixel got, and with one electron added."""
    _, _, _, totals, bursts, zeros = histograms
    variances, mus, table = np.empty(len(eta)), law.mus, law.sensitivity
    fill_log_mu(histograms, dose, variances, 0, len(eta))
    lowest, places, yields = math.log(mus[0]), np.empty(_BATCH), np.empty((2, _BATCH))
    for start in range(0, len(eta), _BATCH):
        count = unsigned(min(_BATCH, len(eta) - start))
        for slot in range(count):  # with no table to read, this loop vectorises
            pixel = unsigned(start) + slot
            per_dose, dark = 1 / dose[pixel], (bursts[pixel] + zeros[pixel]) * law.dark_rate
            lit = (totals[pixel] > dark) & (eta[pixel] > 0)
            per_particle = (eta[pixel] + dark * per_dose) / totals[pixel] if lit else per_dose
            at = eta[pixel] + per_particle if lit else EMPTY_PIXEL_ELECTRONS * per_dose
            yields[0, slot], yields[1, slot], places[slot] = (
                at,
                per_particle,
                _node(at, law.spacing),
            )
        for slot in range(count):
            pixel, at, place = unsigned(start) + slot, yields[0, slot], places[slot]
            size, per_dose = bursts[pixel] + zeros[pixel], 1 / dose[pixel]
            row, down = _row(mus, dose[pixel] / size, variances[pixel] - lowest)
            _, _, information, beta = _sensitivity(table, row, down, place)
            own = at * yields[1, slot] / information
            if not 0 < place < NODES - 1:  # the variance of the total over the dose
                beta, own = at, (at + at * at + size * law.dark_rate * per_dose) * per_dose
            variances[pixel] = own + beta * beta * per_dose * per_dose * dose_variance[pixel]
    return variances
