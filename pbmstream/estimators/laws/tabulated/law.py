"""A detector's tables as a `CountLaw`. A pixel costs the same at any yield or dose."""

import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.bursts import above_dark
from pbmstream.estimators.counts.histograms import Histograms, fill_log_mu
from pbmstream.estimators.counts.vectors import lane, scaled_vector
from pbmstream.estimators.jit import inline, kernel, signed, unsigned
from pbmstream.estimators.laws.rules import EMPTY_PIXEL_ELECTRONS, is_glitch

NODES, ROWS_PER_LOG = 64, 6
LOWEST_YIELD = 0.01  # under it bursts are single electrons, and the total says all
EFFICIENCY, BIAS, INFORMATION, BETA, SINGLES = range(5)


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
        for index in range(len(eta)):
            surplus[index] = efficiency[index] = 0.0
            size, place = bursts[index] + zeros[index], _node(eta[index], self.spacing)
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
    return row, (mu - mus[row]) / (mus[row + 1] - mus[row])


@inline
def _node(eta: float, spacing: float) -> float:
    place = math.log(eta / LOWEST_YIELD) / spacing if eta > LOWEST_YIELD else 0.0
    return min(place, NODES - 1.0)


@inline
def _sensitivity(table: np.ndarray, row: int, down: float, place: float, which: int) -> float:
    node, down = min(int(place), NODES - 2), min(max(down, 0.0), 1.0)
    left = table[row, node, which] + down * (table[row + 1, node, which] - table[row, node, which])
    right = table[row, node + 1, which] + down * (
        table[row + 1, node + 1, which] - table[row, node + 1, which]
    )
    return left + (place - node) * (right - left)


@inline
def _quartic(
    a: float, b: float, c: float, d: float, e: float, x: float
) -> tuple[float, float, float]:
    """The value, slope and curvature at x of the curve through five values at −2 to 2."""
    first, second = (a - 8 * b + 8 * d - e) / 12, (16 * (b + d) - a - e - 30 * c) / 12
    third, fourth = (e - a) / 2 + b - d, a + e - 4 * (b + d) + 6 * c
    return (
        c + x * (first + x * (second / 2 + x * (third / 6 + x * fourth / 24))),
        first + x * (second + x * (third / 2 + x * fourth / 6)),
        second + x * (third + x * fourth / 2),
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


@kernel
def _maximise(
    law: TabulatedLaw, histograms: Histograms, dose: np.ndarray, eta: np.ndarray, log_mu: np.ndarray
) -> None:
    """The likelihood at every node, which finds the highest maximum, and a curve through that."""
    values, repeats, offsets, totals, bursts, zeros = histograms
    table, mus, last = law.log_probabilities, law.mus, law.log_probabilities.shape[1] - 1
    fill_log_mu(histograms, dose, log_mu, 0, len(eta))
    sums, lowest, single = np.empty(NODES, np.float32), math.log(mus[0]), np.float32
    ranks = sums.view(np.uint32)
    for pixel in range(len(eta)):
        eta[pixel], size = 0.0, bursts[pixel] + zeros[pixel]
        if totals[pixel] == 0:
            continue
        row, down = _row(mus, dose[pixel] / size, log_mu[pixel] - lowest)
        upper, lower = single(zeros[pixel] * (1 - down)), single(zeros[pixel] * down)
        for node in range(unsigned(NODES)):
            sums[node] = upper * table[row, 0, node] + lower * table[row + 1, 0, node]
        down = min(max(down, 0.0), 1.0)
        for entry in range(unsigned(offsets[pixel]), unsigned(offsets[pixel + 1])):
            y = min(signed(values[entry]), last)
            upper, lower = single(repeats[entry] * (1 - down)), single(repeats[entry] * down)
            for node in range(unsigned(NODES)):
                sums[node] += upper * table[row, y, node] + lower * table[row + 1, y, node]
        # No sum is positive, so the least bit pattern is the greatest. Its last bits hold its node.
        best = np.uint32(0xFFFFFFFF)
        for node in range(unsigned(NODES)):
            best = min(best, np.uint32(ranks[node] & np.uint32(0xFFFFFFC0) | np.uint32(node)))
        peak = signed(best) % NODES
        if peak in (0, NODES - 1):
            mean = max(totals[pixel] - size * law.dark_rate, 0.0) / dose[pixel]
            eta[pixel] = (
                max(mean, totals[pixel] / bursts[pixel]) if peak else min(mean, LOWEST_YIELD)
            )
            continue
        middle = min(max(peak, 2), NODES - 3)
        a, b, c = float(sums[middle - 2]), float(sums[middle - 1]), float(sums[middle])
        d, e, x = float(sums[middle + 1]), float(sums[middle + 2]), float(peak - middle)
        for _ in range(2):
            _, slope, curve = _quartic(a, b, c, d, e, x)
            if curve < 0:
                x = min(max(x - slope / curve, peak - middle - 1.0), peak - middle + 1.0)
        eta[pixel] = LOWEST_YIELD * math.exp((middle + x) * law.spacing)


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
    for pixel in range(len(eta)):
        size, per_dose = bursts[pixel] + zeros[pixel], 1 / dose[pixel]
        dark = size * law.dark_rate
        if totals[pixel] > dark and eta[pixel] > 0:
            per_particle = (eta[pixel] + dark * per_dose) / totals[pixel]
            at = eta[pixel] + per_particle
        else:
            per_particle, at = per_dose, EMPTY_PIXEL_ELECTRONS * per_dose
        row, down = _row(mus, dose[pixel] / size, math.log(dose[pixel] / size / mus[0]))
        place = _node(at, law.spacing)
        beta = _sensitivity(table, row, down, place, BETA)
        if 0 < place < NODES - 1:
            own = at * per_particle / _sensitivity(table, row, down, place, INFORMATION)
        else:  # the variance of the total over the dose
            beta, own = at, (at + at * at + dark * per_dose) * per_dose
        variances[pixel] = own + beta * beta * per_dose * per_dose * dose_variance[pixel]
    return variances
