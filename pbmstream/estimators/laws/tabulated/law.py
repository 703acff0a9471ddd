"""A detector's tables as a `CountLaw`. A pixel costs the same at any yield or dose.

The processor can't predict where a pixel's entries end, and redoes whatever follows in that loop.
So a batch of pixels is located in the tables, summed, and finished in three loops.
"""

import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.bursts import above_dark
from pbmstream.estimators.counts.histograms import Histograms, fill_log_mu
from pbmstream.estimators.counts.vectors import FLOAT_LANES, store_vector
from pbmstream.estimators.jit import helper, inline, kernel, signed, unsigned
from pbmstream.estimators.laws.rules import EMPTY_PIXEL_ELECTRONS, is_glitch
from pbmstream.estimators.laws.tabulated.lookup import (
    HALF,
    LOWEST_YIELD,
    NODES,
    ROWS_PER_LOG,
    curve_near,
    first_near,
    place_of,
    quartic,
    row_of,
    sensitivity_at,
    sum_half,
    sum_near,
    within_rows,
)

_BATCH = 64  # pixels whose sums stay in the L1 cache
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
    mus, lowest = law.mus, math.log(law.mus[0])
    places, downs = surplus, efficiency  # until a pool's outputs are known, they hold its place
    sums, cells = np.empty((_BATCH, FLOAT_LANES), np.float32), np.empty((3, _BATCH), np.int64)
    rows, firsts, censored = cells[0], cells[1], cells[2]
    for index in range(unsigned(len(eta))):  # in a loop of their own, the logarithms vectorise
        places[index] = place_of(eta[index], law.spacing)
    for start in range(0, len(eta), _BATCH):
        count = unsigned(min(_BATCH, len(eta) - start))
        for slot in range(count):
            index = unsigned(start) + slot
            mu = within_rows(mus, dose[index] / (bursts[index] + zeros[index]))
            rows[slot], downs[index] = row_of(mus, mu, log_mu[index] - lowest)
            firsts[slot] = first_near(places[index])
        for slot in range(count):
            index = unsigned(start) + slot
            near, censored[slot] = sum_near(
                law.dose_scores, pools, index, rows[slot], downs[index], firsts[slot]
            )
            store_vector(sums, slot * FLOAT_LANES, near)
        for slot in range(count):
            index = unsigned(start) + slot
            size, place = bursts[index] + zeros[index], places[index]
            score = curve_near(sums[slot], place)[0]
            share, bias, _, _ = sensitivity_at(law.sensitivity, rows[slot], downs[index], place)
            beyond = within_rows(mus, dose[index] / size) * size - dose[index]
            surplus[index], efficiency[index] = score - bias + share * beyond, share
            if (
                censored[slot]
                or not 0 < place < NODES - 1
                or not above_dark(totals[index], size * law.dark_rate)
                or is_glitch(score + dose[index], dose[index], bursts[index], zeros[index])
            ):
                surplus[index] = efficiency[index] = 0.0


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
            firsts[slot] = max(place_of(top, law.spacing) - HALF, 0.0)
        for slot in range(count):
            pixel = unsigned(start) + slot
            mu = dose[pixel] / (bursts[pixel] + zeros[pixel])
            rows[slot], downs[slot] = row_of(mus, mu, log_mu[pixel] - lowest)
        for slot in range(count):
            pixel = unsigned(start) + slot
            sum_half(table, histograms, pixel, rows[slot], downs[slot], firsts[slot], sums, slot)
        for slot in range(count):
            pixel, first = unsigned(start) + slot, signed(firsts[slot])
            peak = _highest(ranks[slot], first, HALF)
            if totals[pixel] == 0:
                peak = 0
            elif not first + 2 <= peak < first + HALF - 2:
                for half in (0, HALF):
                    sum_half(table, histograms, pixel, rows[slot], downs[slot], half, sums, slot)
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
            _, slope, curve = quartic(a, b, c, d, e, x)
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
        place = place_of(eta[pixel], law.spacing)
        if 0 < place < NODES - 1:
            row, down = row_of(mus, dose[pixel] / n, math.log(dose[pixel] / n / mus[0]))
            table, first = law.log_probabilities, first_near(place)
            store_vector(sums, 0, sum_near(table, histograms, pixel, row, down, first)[0])
            _, slope, curve = curve_near(sums, place)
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
                place_of(at, law.spacing),
            )
        for slot in range(count):
            pixel, at, place = unsigned(start) + slot, yields[0, slot], places[slot]
            size, per_dose = bursts[pixel] + zeros[pixel], 1 / dose[pixel]
            row, down = row_of(mus, dose[pixel] / size, variances[pixel] - lowest)
            _, _, information, beta = sensitivity_at(table, row, down, place)
            own = at * yields[1, slot] / information
            if not 0 < place < NODES - 1:  # the variance of the total over the dose
                beta, own = at, (at + at * at + size * law.dark_rate * per_dose) * per_dose
            variances[pixel] = own + beta * beta * per_dose * per_dose * dose_variance[pixel]
    return variances
