"""TRML, the time-resolved maximum-likelihood yield, and its error. The law is ideal by default."""

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.laws.interface import CountLaw, ideal_law


def solve_trml(
    histograms: Histograms,
    dose: np.ndarray,
    eta: np.ndarray | None = None,
    law: CountLaw | None = None,
) -> np.ndarray:
    """TRML at one dose per pixel. A given `eta` is the starting point, and is overwritten."""
    if eta is None:
        eta = np.zeros(histograms.pixels)
    (law or ideal_law()).maximise(histograms, dose, eta, np.empty(len(eta)))
    return eta


def eta_errors(
    histograms: Histograms,
    eta: np.ndarray,
    dose: np.ndarray,
    dose_variance: np.ndarray,
    law: CountLaw | None = None,
) -> np.ndarray:
    """One standard deviation of TRML, the dose's share included."""
    variances = (law or ideal_law()).yield_variances(histograms, eta, dose, dose_variance)
    _widen_empty_pixels(histograms.totals == 0, eta, dose, variances)
    return np.sqrt(variances, out=variances)


def _widen_empty_pixels(
    empty: np.ndarray, eta: np.ndarray, dose: np.ndarray, variances: np.ndarray
) -> None:
    """A pixel that no particle hit may be as bright as any: add the chance of that, times η²."""
    if 0 < (count := np.count_nonzero(empty)) < len(eta):
        unhit = np.minimum(np.exp(-dose[empty]) * len(eta) / count, 1)
        variances[empty] += unhit * np.square(eta).sum() / (len(eta) - count)
