"""The dose from pairs of electrons, for a specimen whose yield changes within a pool.

A pool takes its pixels to share one yield, so it misses the particles that fell on its dark ones.
Within a pixel, pairs between sub-acquisitions have the mean λ²η², and the excess of pairs within
them λη². So g = between − λ·excess has the mean 0 at any yield. It is noisier than the likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.bursts import moments
from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.jit import kernel
from pbmstream.estimators.laws.interface import CountLaw, ideal_law
from pbmstream.estimators.laws.moments import MomentFactors, ideal_moments

_SIGNIFICANCE = 3.5
_SMALLEST_SHORTFALL = 0.05  # a beam that flickers too fast to follow gives about as much
FEWEST_GROUPS = 32  # for their scatter to give an error
_REACH = 48  # groups on each side that give a group its weight
_GLITCH = 8.0  # standard deviations, beyond which a group's weight falls


class Pairs(NamedTuple):
    """Sums over groups of consecutive pixels."""

    between: np.ndarray
    excess: np.ndarray


def count_pairs(histograms: Histograms, edges: np.ndarray, law: CountLaw | None = None) -> Pairs:
    """As an ideal detector would have given them."""
    law = law or ideal_law()
    return _count_pairs(histograms, edges, MomentFactors(law.dark_counts, law.together, law.leak))


@kernel
def _count_pairs(histograms: Histograms, edges: np.ndarray, factors: MomentFactors) -> Pairs:
    between, excess = np.empty(len(edges) - 1), np.empty(len(edges) - 1)
    for group in range(len(between)):
        first, last = edges[group], edges[group + 1]
        total, within, apart, _ = moments(histograms, first, last)
        excess[group], between[group] = ideal_moments(factors, total, within, apart, last - first)
    return Pairs(between, excess)


@kernel
def shortfall(between: float, expected: float, scatter: float) -> tuple[float, bool]:
    """The share by which the pairs put the dose higher, and whether that is beyond doubt.

    `expected` is Σ λ·excess at the dose in question, and `scatter` is Σ g² over groups. The share
    is shrunk towards 0 by its own error.
    """
    surplus = between - expected
    if not (expected > 0 and surplus > 0):
        return 0.0, False
    certain = surplus > max(_SIGNIFICANCE * math.sqrt(scatter), _SMALLEST_SHORTFALL * expected)
    return math.sqrt(max(surplus * surplus - scatter, 0.0)) / expected, certain


def frame_shortfall(pairs: Pairs, dose: np.ndarray) -> tuple[float, bool]:
    """`shortfall`, for one dose a group."""
    if len(dose) < FEWEST_GROUPS:
        return 0.0, False
    expected = dose * pairs.excess
    return shortfall(pairs.between.sum(), expected.sum(), np.square(pairs.between - expected).sum())


def read_dose_from_pairs(
    pairs: Pairs,
    working: np.ndarray,
    spread: np.ndarray,
    reading: np.ndarray,
    information: np.ndarray,
) -> None:
    """Each group's reading λ₀ + g/A and its information A²/V.

    A and V are the means of the excess and of g² over its neighbours. A weight that depended on a
    group's own counts would bias the dose. `spread` is the working dose's variance, which adds to
    the mean of λ².
    """
    unresolved = np.minimum(spread / working, _SMALLEST_SHORTFALL * working)
    g = pairs.between - (working + unresolved) * pairs.excess
    slope, variance = _neighbours_mean(pairs.excess), _neighbours_mean(g * g)
    usable = (slope > 0) & (variance > 0)
    variance = np.maximum(variance, np.square(g / _GLITCH))
    if usable.any():  # a mean of so few heavy-tailed squares is mostly too low
        variance *= max(1.0, np.mean(g[usable] ** 2 / variance[usable]))
    reading[:] = working + np.divide(g, slope, out=np.zeros(len(g)), where=usable)
    information[:] = np.divide(slope * slope, variance, out=np.zeros(len(g)), where=usable)


def _neighbours_mean(values: np.ndarray) -> np.ndarray:
    window = np.ones(2 * _REACH + 1)
    window[_REACH] = 0
    sums, members = (np.convolve(v, window)[_REACH:-_REACH] for v in (values, np.ones(len(values))))
    return sums / members
