"""What a stretch of counts looks like, in the few numbers that a law is built and judged at."""

import numpy as np

from pbmstream.estimators.counts.bursts import BurstMoments, rough_dose
from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.detector.burst_pairs import largest_usual_count
from pbmstream.estimators.laws.conditions import Conditions
from pbmstream.estimators.laws.detector import Detector
from pbmstream.estimators.laws.moments import ideal_moments, moment_factors

_STRETCH, _YIELDS = 32, 8
_DIMMEST, _BRIGHTEST = 0.02, 200.0


def conditions_of(histograms: Histograms, moments: BurstMoments, detector: Detector) -> Conditions:
    """From the moments of the counts, so that no dose need be known."""
    n, dark = histograms.subacquisitions, detector.dark_counts
    factors = moment_factors(detector.excess_variance, dark, detector.tail, detector.afterpulses, n)
    excess, between = ideal_moments(
        factors, moments.total, moments.excess, moments.between, moments.pixels
    )
    # A tail or dark counts give bursts that took no particle, so they bound the dose less.
    bursts = max(float(histograms.bursts.mean()) - dark, 1e-3) / (1 if detector.is_ideal else 8)
    dose = rough_dose(excess, between, bursts)
    starts = np.arange(0, histograms.pixels, _STRETCH)
    signal = (
        np.add.reduceat(histograms.totals, starts) / np.diff(starts, append=histograms.pixels)
        - dark
    )
    lit = np.sort(signal[signal >= min(3 * np.sqrt(dark / _STRETCH) + 1e-9, signal.max())])
    yields = lit[(2 * np.arange(_YIELDS) + 1) * len(lit) // (2 * _YIELDS)] / dose
    return Conditions(n, dose, yields.clip(_DIMMEST, _BRIGHTEST), largest_usual_count(histograms))
