"""A flicker of the beam that is too fast for the smoother, from the scatter of nearby pixels.

With K a pixel's bursts and Y its total, W = K − κ·Y follows the dose and, to first order, not the
yield. Half the mean square difference of W between nearby pixels, less its shot noise, is the
beam's variance on that short a time.
"""

import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.beam_models.model import BeamModel
from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.dose.pools import ENOUGH_BURSTS
from pbmstream.estimators.jit import kernel, unsigned
from pbmstream.estimators.laws.interface import CountLaw

_STRETCH, _FEWEST_PIXELS, _MOST_ENTRIES = 128, 4096, 120_000
_GROWTH = (0.3, 1.65)  # of a flicker's scatter, when the lag is doubled
_LARGEST = 0.5  # beyond this, it is specks in vacuum
_SIGNIFICANCE = 3.2
_KAPPA_ERROR = 0.1  # lets the specimen's own variance over that lag leak in
_FRAGMENT_ERROR = 0.05
_YIELDS = np.geomspace(0.01, 100, 64)
_WORTHWHILE = 0.25  # of the dose's variance


class _Scatter(NamedTuple):
    """Relative variances over one lag."""

    unmodelled: float
    error: float
    leak: float  # what the specimen and the detector may have added


def unresolved_variance(
    histograms: Histograms, law: CountLaw, excess_variance: float, beam: BeamModel, known: float
) -> float:
    """Relative to the dose's square, like the variance that is `known`. 0 if it may be chance."""
    if histograms.pixels < _FEWEST_PIXELS or histograms.subacquisitions < 2:
        return 0.0
    # Between pooled pixels, even a flicker that lasts for a few of them is hidden.
    lag = 1 if histograms.bursts[::17].mean() > ENOUGH_BURSTS else 2
    found, error, leak = _scatter(histograms, law, excess_variance, beam, lag)
    if not _LARGEST > found - leak > max(_SIGNIFICANCE * error, _WORTHWHILE * known):
        return 0.0
    # An edge to vacuum takes the bursts away as a dip would, but its scatter grows with the lag.
    further = _scatter(histograms, law, excess_variance, beam, 2 * lag).unmodelled
    return found if _GROWTH[0] < further / found < _GROWTH[1] else 0.0


def _scatter(
    histograms: Histograms, law: CountLaw, excess_variance: float, beam: BeamModel, lag: int
) -> _Scatter:
    starts = _stretch_starts(histograms, lag, _MOST_ENTRIES * lag * lag)
    bursts, totals, kk, ky, yy = _differences(histograms, starts, lag)
    if not bursts.any():
        return _Scatter(0.0, 0.0, 0.0)
    # By the neighbouring stretches, so that no weight depends on a stretch's own counts.
    k, y = ((np.roll(a, 1) + np.roll(a, -1) + a.mean() / 4) / 2.25 for a in (bursts, totals))
    lit = np.minimum(k / (_STRETCH * histograms.subacquisitions), 0.99)
    pile_up = -np.log1p(-lit) / lit
    by_dose = (1 - lit) * pile_up  # d log K/d log λ
    by_yield = _yield_slope(y / k / pile_up * law.bursts_per_particle, excess_variance)
    kappa = by_dose * by_yield * k / y
    scatter = kk - law.fragment_pairs * bursts - 2 * kappa * ky + kappa * kappa * yy
    squares = np.square(by_dose * (1 - by_yield) * k) / _STRETCH
    found = scatter.sum() / squares.sum()
    error = math.sqrt(np.square(scatter - found * squares).sum()) / squares.sum()

    specimen = max(yy.sum() / (np.square(y).sum() / _STRETCH) - found, 0.0)
    extra = law.bursts_per_particle - 1
    gain = np.square(by_dose * k).sum() / _STRETCH / squares.sum()
    leak = gain * specimen * ((_KAPPA_ERROR + excess_variance / 3) ** 2 + extra**2 + specimen / 4)
    doubt = _FRAGMENT_ERROR + 2 * lit.mean()  # fragments also coincide with other bursts
    leak += doubt * law.fragment_pairs * bursts.sum() / squares.sum()
    unmodelled = found - beam.variation**2 * (1 - abs(beam.correlation) ** lag)
    return _Scatter(float(unmodelled), error, float(leak))


def scatter_of_totals(histograms: Histograms, lag: int) -> float:
    """The relative variance of λ·η between pixels that far apart."""
    _, totals, _, _, yy = _differences(
        histograms, _stretch_starts(histograms, lag, _MOST_ENTRIES), lag
    )
    return float(yy.sum() * _STRETCH / max(np.square(totals).sum(), 1.0))


def _stretch_starts(histograms: Histograms, lag: int, most_entries: int) -> np.ndarray:
    every = max(len(histograms.values) / most_entries, 1)
    return _STRETCH * np.arange(0, (histograms.pixels - lag) // _STRETCH, every).astype(np.intp)


def _yield_slope(burst_size: np.ndarray, excess_variance: float) -> np.ndarray:
    """d log K/d log η, at the yield whose bursts have that mean size."""
    b = max(excess_variance, 1e-6)
    unseen = np.exp(-np.log1p(b * _YIELDS) / b)
    slopes = _YIELDS * unseen / (1 + b * _YIELDS) / (1 - unseen)
    return np.interp(burst_size, _YIELDS / (1 - unseen), slopes)


@kernel
def _differences(histograms: Histograms, starts: np.ndarray, lag: int) -> np.ndarray:
    """For each stretch: Σ K, Σ Y, and the products of differences KK, KY and YY less shot noise."""
    values, repeats, offsets, totals, bursts, zeros = histograms
    sums, n = np.zeros((5, len(starts))), bursts[0] + zeros[0]
    for index, start in enumerate(starts):
        k_sum = y_sum = kk = ky = yy = squares = 0.0
        for pixel in range(unsigned(start), unsigned(start + _STRETCH)):
            k, y = float(bursts[pixel]), float(totals[pixel])
            dk, dy = bursts[pixel + unsigned(lag)] - k, totals[pixel + unsigned(lag)] - y
            k_sum, y_sum = k_sum + k, y_sum + y
            # A pixel's shot noise is its scatter over its own sub-acquisitions.
            kk += dk * dk / 2 - k * (n - k) / (n - 1)
            ky += dk * dy / 2 - y * (n - k) / (n - 1)
            yy += dy * dy / 2 + y * y / (n - 1)
        for entry in range(unsigned(offsets[start]), unsigned(offsets[start + _STRETCH])):
            squares += float(values[entry]) * values[entry] * repeats[entry]
        sums[0, index], sums[1, index], sums[2, index] = k_sum, y_sum, kk
        sums[3, index], sums[4, index] = ky, yy - squares * n / (n - 1)
    return sums
