"""TRML, the time-resolved maximum-likelihood yield, and its error.

The score in η is Y/η − M, where M = Σ h_y·r_y is the pixel's expected number of particles.
"""

import math

import numpy as np

from pbmstream.estimators.global_search import highest_maximum
from pbmstream.estimators.histograms import Histograms
from pbmstream.estimators.jit import inline, kernel
from pbmstream.estimators.tables import (
    HIGHEST_U,
    LOWEST_LOG_MU,
    LOWEST_U,
    NODES_PER_U,
    SLACK_ROWS_PER_LOG,
    UNTABLED_COUNT,
    Tables,
    sensitivity,
    tables,
)

_BATCH = 256  # pixels whose Newton steps run side by side, in vector registers and the L1 cache
_MOST_PASSES = 6
_STEEPEST_ZERO_TERM = math.exp(-2)  # the largest (η − 1)·exp(−η)
_SETTLED = 1e-4  # a relative Newton step this small leaves an error of about its square
_TRUSTED_REACH = 1.0  # how far in η one node's series is followed
_EMPTY_PIXEL_ELECTRONS = 2.3  # no count at all allows up to 3 = 1.96·√2.3, at 95%


def solve_trml(
    histograms: Histograms, dose: np.ndarray, eta: np.ndarray | None = None
) -> np.ndarray:
    """TRML at one dose a pixel. A given `eta` is the starting point, and is overwritten."""
    if eta is None:
        eta = np.zeros(histograms.pixels)
    solve_range(histograms, tables(), dose, eta, np.empty(len(eta)), 0, len(eta))
    return eta


@kernel
def solve_range(
    histograms: Histograms,
    tables: Tables,
    dose: np.ndarray,
    eta: np.ndarray,
    log_mu: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Set eta[first:last] to TRML, starting from its value where positive, and fill `log_mu`."""
    values, repeats, offsets, totals, bursts, zeros = histograms
    cumulants, _, slack, _ = tables
    waiting = np.empty(_BATCH, np.uint64)
    series = np.empty((7, _BATCH))  # M's Taylor series at a node, η at that node, Y, and η
    settled = np.empty(_BATCH, np.bool_)
    doubtful = np.empty(_BATCH, np.int64)

    for batch in range(first, last, _BATCH):
        count = doubts = 0
        for pixel in range(np.uint64(batch), np.uint64(min(batch + _BATCH, last))):
            log_mu[pixel] = math.log(dose[pixel] / (bursts[pixel] + zeros[pixel]))
            if totals[pixel] == 0:
                eta[pixel] = 0.0
                continue
            quotient = totals[pixel] / bursts[pixel]
            if log_mu[pixel] > HIGHEST_U or log_mu[pixel] - quotient < LOWEST_U:
                doubtful[doubts] = pixel
                doubts += 1
                continue
            start = eta[pixel]
            if not start > 0:  # QM is close at a high yield, and Y/λ at a low one
                start = 0.93 * quotient if quotient > 2 else totals[pixel] / dose[pixel]
            eta[pixel] = min(start, quotient)
            waiting[count] = pixel
            count += 1

        for attempt in range(_MOST_PASSES):
            for slot in range(count):
                pixel = waiting[slot]
                node = np.uint64((log_mu[pixel] - eta[pixel] - LOWEST_U) * NODES_PER_U + 0.5)
                row = np.uint64(max((log_mu[pixel] - LOWEST_LOG_MU) * SLACK_ROWS_PER_LOG, 0.0))
                row = min(row + np.uint64(1), np.uint64(len(slack) - 1))
                k1 = k2 = k3 = k4 = zeros[pixel] * cumulants[node, 0, 0]
                rise = -_STEEPEST_ZERO_TERM * dose[pixel]
                end = offsets[pixel + np.uint64(1)]
                for entry in range(np.uint64(offsets[pixel]), np.uint64(end)):
                    y = np.uint64(min(np.int64(values[entry]), UNTABLED_COUNT))
                    h = float(repeats[entry])
                    k1 += h * cumulants[node, y, 0]
                    k2 += h * cumulants[node, y, 1]
                    k3 += h * cumulants[node, y, 2]
                    k4 += h * cumulants[node, y, 3]
                    rise += h * slack[row, y]
                # `rise` bounds the slope of η·M from below: if positive, Y = η·M has one root.
                series[0, slot] = k1 if rise > 0 else math.nan
                series[1, slot], series[2, slot], series[3, slot] = k2, k3, k4
                series[4, slot] = log_mu[pixel] - (LOWEST_U + node / NODES_PER_U)
                series[5, slot], series[6, slot] = totals[pixel], eta[pixel]
            _follow_series(series, settled, count)

            remaining = 0
            for slot in range(count):
                pixel = waiting[slot]
                if math.isnan(series[0, slot]) or attempt == _MOST_PASSES - 1:
                    doubtful[doubts] = pixel
                    doubts += 1
                    continue
                eta[pixel] = min(series[6, slot], series[5, slot] / bursts[pixel])
                waiting[remaining] = pixel
                remaining += not settled[slot]
            count = remaining

        for slot in range(doubts):
            hard = doubtful[slot]
            eta[hard] = highest_maximum(histograms, tables, hard, log_mu[hard])


@inline
def _follow_series(series: np.ndarray, settled: np.ndarray, count: int) -> None:
    """Three Newton steps on Y = η·M for each slot. There are no branches, so it vectorises."""
    for slot in range(np.uint64(count)):
        k1, k2, k3, k4 = series[0, slot], series[1, slot], series[2, slot], series[3, slot]
        centre, total, eta = series[4, slot], series[5, slot], series[6, slot]
        lowest, highest = max(eta / 4, centre - _TRUSTED_REACH), centre + _TRUSTED_REACH
        step = 0.0
        for _ in range(3):
            d = centre - eta
            mean = k1 + d * (k2 + d * (k3 * 0.5 + d * (k4 * (1 / 6))))
            variance = k2 + d * (k3 + d * (k4 * 0.5))
            step = (total - eta * mean) / (mean - eta * variance)
            eta += step
            eta = eta if eta > lowest else lowest
            eta = eta if eta < highest else highest
        series[6, slot] = eta
        settled[slot] = (abs(step) < _SETTLED * eta) & (abs(centre - eta) < 1 / NODES_PER_U)


def eta_errors(
    histograms: Histograms, eta: np.ndarray, dose: np.ndarray, dose_variance: np.ndarray
) -> np.ndarray:
    """One standard deviation of TRML: √(λ/(M·n·I) + β²·var(λ)/λ²), in `sensitivity`'s terms.

    λ/M trades the particles expected for those that this pixel got. One electron is added to
    the pixel's own, as a low count would otherwise claim a small error.
    """
    return _eta_errors(histograms, tables().sensitivity, eta, dose, dose_variance)


@kernel
def _eta_errors(
    histograms: Histograms,
    table: np.ndarray,
    eta: np.ndarray,
    dose: np.ndarray,
    dose_variance: np.ndarray,
) -> np.ndarray:
    _, _, _, totals, bursts, zeros = histograms
    errors = np.empty(len(eta))
    for pixel in range(len(eta)):
        per_dose = 1 / dose[pixel]
        if totals[pixel]:
            per_particle = eta[pixel] / totals[pixel]
            at = eta[pixel] + per_particle
        else:
            per_particle, at = per_dose, _EMPTY_PIXEL_ELECTRONS * per_dose
        log_mu = math.log(dose[pixel] / (bursts[pixel] + zeros[pixel]))
        _, _, information, beta = sensitivity(table, at, log_mu)
        from_dose = (beta * per_dose) ** 2 * dose_variance[pixel]
        errors[pixel] = math.sqrt(at * per_particle / information + from_dose)
    return errors


@kernel
def fisher_variance(table: np.ndarray, eta: float, dose: float, n: int) -> float:
    """1/(n·I): TRML's variance at a known dose."""
    eta = max(eta, _EMPTY_PIXEL_ELECTRONS / dose)
    return eta / (dose * sensitivity(table, eta, math.log(dose / n))[2])
