"""A detector's tables as a `CountLaw`. A pixel costs the same at any yield or dose."""

import math
from typing import Any, NamedTuple

import numpy as np

from pbmstream.estimators.counts.bursts import above_dark
from pbmstream.estimators.counts.histograms import Histograms, fill_log_mu
from pbmstream.estimators.counts.logarithm import vector_log
from pbmstream.estimators.counts.vectors import lane, scaled_vector, store_vector
from pbmstream.estimators.jit import inline, kernel, signed, unsigned
from pbmstream.estimators.laws.rules import EMPTY_PIXEL_ELECTRONS, is_glitch

NODES, ROWS_PER_LOG = 64, 6
_ROW_GROWTH = math.expm1(1 / ROWS_PER_LOG)
LOWEST_YIELD = 0.01  # under it bursts are single electrons, and the total says all
EFFICIENCY, BIAS, INFORMATION, BETA, SINGLES = range(5)
_BATCH = 256  # pixels whose peaks are found side by side, in vector registers
_HALF = NODES // 2
_BRIGHTEST = 4.0  # times a pixel's mean burst or mean yield: no maximum is likely above it


class TabulatedLaw(NamedTuple):
    """Rows go by log μ, and nodes by log η from LOWEST_YIELD up."""

    log_probabilities: np.ndarray  # [row, y, node], less a constant for each y
    dose_scores: np.ndarray  # [row, y, node]
    sensitivity: np.ndarray  # [row, node, 5]: e, b, I·η/μ, β as for the ideal law; P(1 | y > 0)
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
        _, _, _, totals, bursts, zeros = pools
        mus, lowest, table = self.mus, math.log(self.mus[0]), self.sensitivity
        for index in range(unsigned(len(eta))):  # in a loop of their own, the logarithms vectorise
            surplus[index] = _node(eta[index], self.spacing)
        for index in range(unsigned(len(eta))):
            size, place = bursts[index] + zeros[index], surplus[index]
            surplus[index] = efficiency[index] = 0.0
            dark = size * self.dark_rate
            if not 0 < place < NODES - 1 or not above_dark(totals[index], dark):
                continue
            mu = min(max(dose[index] / size, mus[0]), mus[-1])  # beyond the rows, the nearest one
            row, down = _row(mus, mu, log_mu[index] - lowest)
            score = _sum_near(self.dose_scores, pools, index, row, down, place)[0]
            if _is_censored(pools, index, self.dose_scores.shape[1] - 1) or is_glitch(
                score + dose[index], dose[index], bursts[index], zeros[index]
            ):
                continue
            efficiency[index] = _sensitivity(table, row, down, place, EFFICIENCY)
            score -= _sensitivity(table, row, down, place, BIAS)
            surplus[index] = score + efficiency[index] * (mu * size - dose[index])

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
        return self.sensitivity[row.astype(int), node.astype(int), SINGLES]


@inline
def _row(mus: np.ndarray, mu: float, log_mu_over_lowest: float) -> tuple[int, float]:
    """The row under μ, and μ's share of the way to the next: beyond the table, outside 0 to 1."""
    place = log_mu_over_lowest * ROWS_PER_LOG
    row = int(min(place, len(mus) - 2) if place > 0 else 0.0)
    under = mus[unsigned(row)]
    return row, (mu - under) / (under * _ROW_GROWTH)


@inline
def _node(eta: float, spacing: float) -> float:
    place = vector_log(eta * (1 / LOWEST_YIELD)) / spacing
    return NODES - 1.0 if place > NODES - 1 else place if place > 0 else 0.0


@inline
def _sensitivity(table: np.ndarray, row: int, down: float, place: float, which: int) -> float:
    node, down = unsigned(min(int(place), NODES - 2)), min(max(down, 0.0), 1.0)
    upper, lower, after = unsigned(row), unsigned(row + 1), node + unsigned(1)
    left = table[upper, node, which] * (1 - down) + table[lower, node, which] * down
    right = table[upper, after, which] * (1 - down) + table[lower, after, which] * down
    return left + (place - node) * (right - left)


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
def _sum_near(
    table: np.ndarray, histograms: Histograms, pixel: int, row: int, down: float, place: float
) -> tuple[float, float, float]:
    """Σ h_y·table[μ, y, η] and its derivatives along the nodes, from the five nearest."""
    values, repeats, offsets, _, _, zeros = histograms
    last, middle = table.shape[1] - 1, min(max(int(place + 0.5), 2), NODES - 6)
    at, step = row * table.shape[1] * NODES + middle - 2, table.shape[1] * NODES
    # The zeros' term is linear in μ, so it alone is carried on beyond the rows.
    sums = scaled_vector(table, at, zeros[pixel] * (1 - down))
    sums = sums + scaled_vector(table, at + step, zeros[pixel] * down)
    down = min(max(down, 0.0), 1.0)
    for entry in range(unsigned(offsets[pixel]), unsigned(offsets[pixel + 1])):
        start, h = at + min(signed(values[entry]), last) * NODES, repeats[entry]
        sums = sums + scaled_vector(table, start, h * (1 - down))
        sums = sums + scaled_vector(table, start + step, h * down)
    first = min(max(int(place + 0.5) - middle, 0), 3)  # a vector must not reach beyond the nodes
    a, b, c = lane(sums, first), lane(sums, first + 1), lane(sums, first + 2)
    d, e = lane(sums, first + 3), lane(sums, first + 4)
    return _quartic(float(a), float(b), float(c), float(d), float(e), place - middle - first)


@inline
def _sum_half(
    table: np.ndarray,
    histograms: Histograms,
    pixel: int,
    row: int,
    down: float,
    first: int,
    sums: np.ndarray,
) -> None:
    """The likelihood at half of the nodes, from the `first`."""
    values, repeats, offsets, _, _, zeros = histograms
    last, step = table.shape[1] - 1, table.shape[1] * NODES
    at, h = row * step + first, zeros[pixel]
    a, b, c, d = _between_rows(table, at, step, h * (1 - down), h * down)
    lower = np.float32(min(max(down, 0.0), 1.0))
    for entry in range(unsigned(offsets[pixel]), unsigned(offsets[pixel + 1])):
        start, times = at + min(signed(values[entry]), last) * NODES, np.float32(repeats[entry])
        more = _between_rows(table, start, step, times - times * lower, times * lower)
        a, b, c, d = a + more[0], b + more[1], c + more[2], d + more[3]
    store_vector(sums, first, a)
    store_vector(sums, first + 8, b)
    store_vector(sums, first + 16, c)
    store_vector(sums, first + 24, d)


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
    sums, near = np.empty(NODES, np.float32), np.zeros((5, _BATCH), np.float32)
    ranks, peaks, places = sums.view(np.uint32), np.empty(_BATCH, np.int32), np.empty(_BATCH)
    for start in range(0, len(eta), _BATCH):
        count = unsigned(min(_BATCH, len(eta) - start))
        for slot in range(count):
            pixel = unsigned(start) + slot
            top = _BRIGHTEST * totals[pixel] / min(bursts[pixel] + 1e-9, dose[pixel] + 1e-9)
            places[slot] = vector_log(top / LOWEST_YIELD) / law.spacing
        for slot in range(count):
            pixel, peaks[slot] = unsigned(start) + slot, 0
            if totals[pixel] == 0:
                continue
            mu = dose[pixel] / (bursts[pixel] + zeros[pixel])
            row, down = _row(mus, mu, log_mu[pixel] - lowest)
            first = int(min(places[slot] - _HALF, _HALF)) if places[slot] > _HALF else 0
            _sum_half(table, histograms, pixel, row, down, first, sums)
            peak = _highest(ranks, first, _HALF)
            if not first + 2 <= peak < first + _HALF - 2:
                for half in (0, _HALF):
                    _sum_half(table, histograms, pixel, row, down, half, sums)
                peak = _highest(ranks, 0, NODES)
            peaks[slot], middle = peak, min(max(peak, 2), NODES - 3)
            for offset in range(5):
                near[offset, slot] = sums[unsigned(middle - 2 + offset)]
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


@inline
def _is_censored(histograms: Histograms, pixel: int, last: int) -> bool:
    if histograms.totals[pixel] < last:
        return False
    largest = 0
    for entry in range(
        unsigned(histograms.offsets[pixel]), unsigned(histograms.offsets[pixel + 1])
    ):
        largest = max(largest, signed(histograms.values[entry]))
    return largest >= last


@kernel
def _score_yield(
    law: TabulatedLaw, histograms: Histograms, dose: np.ndarray, eta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n, mus = histograms.bursts[0] + histograms.zeros[0], law.mus
    scores, slopes = np.zeros(len(eta)), np.zeros(len(eta))
    for pixel in range(len(eta)):
        place = _node(eta[pixel], law.spacing)
        if 0 < place < NODES - 1:
            row, down = _row(mus, dose[pixel] / n, math.log(dose[pixel] / n / mus[0]))
            _, slope, curve = _sum_near(law.log_probabilities, histograms, pixel, row, down, place)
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
    lowest = math.log(mus[0])
    for pixel in range(unsigned(len(eta))):
        size, per_dose = bursts[pixel] + zeros[pixel], 1 / dose[pixel]
        dark = size * law.dark_rate
        if totals[pixel] > dark and eta[pixel] > 0:
            per_particle = (eta[pixel] + dark * per_dose) / totals[pixel]
            at = eta[pixel] + per_particle
        else:
            per_particle, at = per_dose, EMPTY_PIXEL_ELECTRONS * per_dose
        row, down = _row(mus, dose[pixel] / size, variances[pixel] - lowest)
        place = _node(at, law.spacing)
        beta = _sensitivity(table, row, down, place, BETA)
        if 0 < place < NODES - 1:
            own = at * per_particle / _sensitivity(table, row, down, place, INFORMATION)
        else:  # the variance of the total over the dose
            beta, own = at, (at + at * at + dark * per_dose) * per_dose
        variances[pixel] = own + beta * beta * per_dose * per_dose * dose_variance[pixel]
    return variances
