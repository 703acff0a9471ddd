"""The yield of greatest likelihood under the ideal law, by Newton steps on a tabulated series.

The score in η is Y/η − M, where M = Σ h_y·r_y is the pixel's expected number of particles.
"""

import math

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms, fill_log_mu
from pbmstream.estimators.counts.vectors import lane, scaled_vector
from pbmstream.estimators.jit import inline, kernel, signed, unsigned
from pbmstream.estimators.laws.ideal.global_search import highest_maximum
from pbmstream.estimators.laws.ideal.scan_search import SCRATCH_NODES, scanned_maximum
from pbmstream.estimators.laws.ideal.tables import (
    HIGHEST_U,
    LOWEST_LOG_MU,
    LOWEST_U,
    NODES_PER_U,
    SLACK_ROWS_PER_LOG,
    TERMS,
    UNTABLED_COUNT,
    Tables,
)

_BATCH = 256  # pixels whose Newton steps run side by side, in vector registers and the L1 cache
_MOST_PASSES = 6
_STEEPEST_ZERO_TERM = math.exp(-2)  # the largest (η − 1)·exp(−η)
_SETTLED = 1e-3  # a relative Newton step this small leaves an error of about its square
_ACCURATE_REACH = 0.5  # how far from a table's node a root is accepted
_TRUSTED_REACH = 1.5  # how far from the node a root is looked for
# The bits of a state: Newton's steps have settled; the quick bound allows several maxima.
_FOUND, _IN_DOUBT = 1, 2
_CENTRE, _TOTAL, _ETA, _STATE = range(TERMS, TERMS + 4)  # rows of the batch, after M's series


@kernel
def solve(
    histograms: Histograms,
    tables: Tables,
    dose: np.ndarray,
    eta: np.ndarray,
    log_mu: np.ndarray,
) -> None:
    """Set `eta` to TRML, starting from its value where positive, and fill `log_mu`."""
    totals, bursts, last = histograms.totals, histograms.bursts, len(eta)
    waiting, doubtful = np.empty(_BATCH, np.int64), np.empty(_BATCH, np.int64)
    batch, places = np.empty((_STATE + 1, _BATCH), np.float32), np.empty((2, _BATCH), np.int64)
    scratch = np.empty((2, SCRATCH_NODES), np.float32)
    for start in range(0, last, _BATCH):
        count, doubts = signed(0), 0
        fill_log_mu(histograms, dose, log_mu, start, min(start + _BATCH, last))
        for pixel in range(unsigned(start), unsigned(min(start + _BATCH, last))):
            guess, eta[pixel] = eta[pixel], 0.0
            if totals[pixel] == 0:
                continue
            quotient = totals[pixel] / bursts[pixel]
            if not LOWEST_U + quotient <= log_mu[pixel] <= HIGHEST_U:
                doubtful[doubts] = pixel
                doubts += 1
                continue
            if not guess > 0:  # QM is close at a high yield, and Y/λ at a low one
                share = min(max(quotient - 1, 0.0) / 2, 1.0)
                guess = totals[pixel] / (share * 1.08 * bursts[pixel] + (1 - share) * dose[pixel])
            eta[pixel], waiting[count] = min(guess, quotient), pixel
            count += 1

        for attempt in range(_MOST_PASSES):
            _sum_series(
                histograms,
                tables.series,
                tables.slack,
                dose,
                eta,
                log_mu,
                waiting,
                count,
                places,
                batch,
            )
            _follow_series(batch, count)
            remaining = signed(0)
            for slot in range(unsigned(count)):
                pixel, state = unsigned(waiting[slot]), signed(batch[_STATE, slot])
                eta[pixel] = batch[_ETA, slot]
                if state == _FOUND:
                    continue
                if state == 0 and attempt < _MOST_PASSES - 1:
                    eta[pixel] = min(eta[pixel], totals[pixel] / bursts[pixel])
                    waiting[remaining] = pixel
                    remaining += 1
                else:
                    doubtful[doubts] = pixel
                    doubts += 1
            count = remaining

        for slot in range(doubts):
            hard = doubtful[slot]
            eta[hard] = scanned_maximum(histograms, tables.scan, hard, log_mu[hard], scratch)
            if not eta[hard] > 0:
                eta[hard] = highest_maximum(histograms, tables.exact_series, hard, log_mu[hard])


@inline
def _sum_series(
    histograms: Histograms,
    series: np.ndarray,
    slack: np.ndarray,
    dose: np.ndarray,
    eta: np.ndarray,
    log_mu: np.ndarray,
    waiting: np.ndarray,
    count: int,
    places: np.ndarray,
    batch: np.ndarray,
) -> None:
    """Give each slot M's series at the node nearest its η, and a state of 0 or _IN_DOUBT."""
    values, repeats, offsets, totals, _, zeros = histograms
    for slot in range(unsigned(count)):
        pixel = unsigned(waiting[slot])
        node = int((log_mu[pixel] - eta[pixel] - LOWEST_U) * NODES_PER_U + 0.5)
        row = int((log_mu[pixel] - LOWEST_LOG_MU) * SLACK_ROWS_PER_LOG) + 1
        places[0, slot] = node * (UNTABLED_COUNT + 1)
        places[1, slot] = min(max(row, 0), len(slack) - 1)
        batch[_CENTRE, slot] = log_mu[pixel] - (LOWEST_U + node / NODES_PER_U)
        batch[_TOTAL, slot], batch[_ETA, slot] = totals[pixel], eta[pixel]
    # Apart from the loop above, so that little is redone after each mispredicted end of a pixel.
    for slot in range(unsigned(count)):
        pixel, at, row = unsigned(waiting[slot]), places[0, slot], places[1, slot]
        terms = scaled_vector(series, 8 * at, zeros[pixel])
        # A lower bound on the slope of η·M. If it is positive, Y = η·M has only one root.
        rise = np.float32(-_STEEPEST_ZERO_TERM * dose[pixel])
        for entry in range(unsigned(offsets[pixel]), unsigned(offsets[pixel + unsigned(1)])):
            y, h = min(signed(values[entry]), UNTABLED_COUNT), np.float32(repeats[entry])
            terms = terms + scaled_vector(series, 8 * (at + y), h)
            rise += h * slack[unsigned(row), unsigned(y)]
        for term in range(TERMS):
            batch[term, slot] = lane(terms, term)
        batch[_STATE, slot] = 0 if rise > 0 else _IN_DOUBT


@inline
def _follow_series(batch: np.ndarray, count: int) -> None:
    """Newton steps on Y = η·M, adding _FOUND where they settle. With no branch, it vectorises."""
    single = np.float32
    for slot in range(unsigned(count)):
        centre, total, eta = batch[_CENTRE, slot], batch[_TOTAL, slot], batch[_ETA, slot]
        lowest, highest = centre - single(_TRUSTED_REACH), centre + single(_TRUSTED_REACH)
        lowest = lowest if lowest > eta * single(0.1) else eta * single(0.1)
        step = single(0)
        for _ in range(3):
            d, mean, variance = centre - eta, batch[TERMS - 1, slot], single(0)
            for term in range(TERMS - 2, -1, -1):
                mean, variance = mean * d + batch[term, slot], variance * d + mean
            step = (total - eta * mean) / (mean - eta * variance)
            eta += step
            eta = eta if eta > lowest else lowest
            eta = eta if eta < highest else highest
        settled = (abs(step) < single(_SETTLED) * eta) & (
            abs(centre - eta) < single(_ACCURATE_REACH)
        )
        state = batch[_STATE, slot]
        batch[_ETA, slot], batch[_STATE, slot] = eta, state + single(_FOUND) if settled else state
