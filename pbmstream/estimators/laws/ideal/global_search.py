"""TRML for the pixels whose counts or dose are beyond every table.

The log-likelihood is Y·log η + Σ h_y·F_y(log μ − η): a concave term plus a convex one. Over any
interval the convex term lies under its chord, which bounds the likelihood from above, so branch
and bound finds the highest maximum.
"""

import math

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.jit import helper, inline, unsigned
from pbmstream.estimators.laws.ideal.neyman import particle_moments
from pbmstream.estimators.laws.ideal.tables import (
    HIGHEST_U,
    LOWEST_U,
    NODES_PER_U,
    TERMS,
    UNTABLED_COUNT,
)

_ROUNDING = 1e-15  # of the log-likelihood's size: maxima this close can't be told apart
_DEEPEST = 48  # halvings, after which an interval is as narrow as rounding allows
_PRECISION = 1e-8


@helper
def pixel_sums(
    histograms: Histograms, series: np.ndarray, pixel: int, u: float
) -> tuple[float, float, float]:
    """A pixel's sums of F, r and v: the last two are M, its expected particles, and V."""
    values, repeats, offsets, _, _, zeros = histograms
    tabled = LOWEST_U <= u <= HIGHEST_U
    node = unsigned((u - LOWEST_U) * NODES_PER_U + 0.5 if tabled else 0.0)
    d = u - (LOWEST_U + node / NODES_PER_U)
    log_sum = mean = variance = zeros[pixel] * math.exp(u)
    for entry in range(unsigned(offsets[pixel]), unsigned(offsets[pixel + 1])):
        y = values[entry]
        if tabled and y < UNTABLED_COUNT:
            f = r = v = 0.0
            for term in range(TERMS - 1, -1, -1):
                coefficient = series[node, y, term]
                f, r, v = (f + coefficient * (1 / (term + 1))) * d, r * d + coefficient, v * d + r
            f += series[node, y, TERMS]
        else:
            f, r, v = particle_moments(float(y), u)
        log_sum += repeats[entry] * f
        mean += repeats[entry] * r
        variance += repeats[entry] * v
    return log_sum, mean, variance


@helper
def highest_maximum(histograms: Histograms, series: np.ndarray, pixel: int, log_mu: float) -> float:
    """The η of greatest likelihood, for a pixel with at least one count."""
    total = float(histograms.totals[pixel])
    # Each maximum has η = Y/M(η), and M falls from M(0) towards the number of bursts.
    low = total / pixel_sums(histograms, series, pixel, log_mu)[1] * (1 - _PRECISION)
    high = total / histograms.bursts[pixel] * (1 + _PRECISION)
    low_f, low_m, low_v = pixel_sums(histograms, series, pixel, log_mu - low)
    best, best_value = low, total * math.log(low) + low_f
    tie = _ROUNDING * abs(best_value)

    ends = np.empty((_DEEPEST + 1, 4))  # (η, F, M, V) at the upper end of each interval to search
    depth = -1
    while True:
        high_f, high_m, high_v = pixel_sums(histograms, series, pixel, log_mu - high)
        depth += 1
        ends[depth, 0] = high
        ends[depth, 1] = high_f
        ends[depth, 2] = high_m
        ends[depth, 3] = high_v
        if total * math.log(high) + high_f > best_value:
            best, best_value = high, total * math.log(high) + high_f
        while depth >= 0:
            high, high_f = ends[depth, 0], ends[depth, 1]
            high_m, high_v = ends[depth, 2], ends[depth, 3]
            chord = (low_f - high_f) / (high - low)
            peak = min(max(total / chord, low), high)
            bound = total * math.log(peak) + low_f - chord * (peak - low)
            if low * high_m <= total <= high * low_m and bound > best_value + tie:
                # m given y is a Poisson plus Bernoullis, so |dV/du| ≤ V, which caps V in between.
                most_v = math.sqrt(low_v * high_v) * math.exp((high - low) / 2)
                if not high * most_v < high_m and depth < _DEEPEST:
                    break
                if low * low_m <= total <= high * high_m:  # η·M rises through Y exactly once
                    root, f = _root(histograms, series, pixel, log_mu, peak, low, high)
                    if total * math.log(root) + f >= best_value:
                        best, best_value = root, total * math.log(root) + f
            low, low_f, low_m, low_v = high, high_f, high_m, high_v
            depth -= 1
        if depth < 0:
            return best
        high = math.sqrt(low * high)


@inline
def _root(
    histograms: Histograms,
    series: np.ndarray,
    pixel: int,
    log_mu: float,
    eta: float,
    low: float,
    high: float,
) -> tuple[float, float]:
    """Solve Y = η·M by Newton steps inside a bracket. Return η and F there."""
    total, log_sum = float(histograms.totals[pixel]), 0.0
    for _ in range(_DEEPEST):
        log_sum, mean, variance = pixel_sums(histograms, series, pixel, log_mu - eta)
        step = (total - eta * mean) / (mean - eta * variance)
        if abs(step) <= _PRECISION * eta:
            break
        low, high = (eta, high) if eta * mean < total else (low, eta)
        eta = eta + step if low < eta + step < high else (low + high) / 2
    return eta, log_sum
