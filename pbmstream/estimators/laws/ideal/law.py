"""The ideal law as a `CountLaw`."""

import functools
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms, fill_log_mu
from pbmstream.estimators.jit import signed
from pbmstream.estimators.laws.ideal.scores import dose_scores, yield_scores, yield_variances
from pbmstream.estimators.laws.ideal.solver import solve
from pbmstream.estimators.laws.ideal.tables import Tables, fill_sensitivity, tables


class IdealLaw(NamedTuple):
    """`Tables` and `MomentFactors`, laid flat: a nested tuple is slow to pass to a kernel."""

    exact_series: np.ndarray
    series: np.ndarray
    slack: np.ndarray
    scan: np.ndarray
    sensitivity: np.ndarray
    dark_counts: float = 0.0
    together: float = 1.0
    leak: float = 0.0
    bursts_per_particle: float = 1.0
    fragment_pairs: float = 0.0

    def maximise(
        self, histograms: Histograms, dose: np.ndarray, eta: np.ndarray, log_mu: np.ndarray
    ) -> None:
        solve(
            histograms,
            Tables(self.exact_series, self.series, self.slack, self.scan, self.sensitivity),
            dose,
            eta,
            log_mu,
        )

    def score_dose(
        self,
        pools: Histograms,
        dose: np.ndarray,
        eta: np.ndarray,
        log_mu: np.ndarray,
        surplus: np.ndarray,
        efficiency: np.ndarray,
    ) -> None:
        done = signed(0)
        while done < len(eta):
            done = dose_scores(
                pools, self.sensitivity, dose, eta, log_mu, surplus, efficiency, done
            )
            if done < len(eta):
                fill_sensitivity(self.sensitivity, eta[done], log_mu[done])

    def score_yield(
        self, histograms: Histograms, dose: np.ndarray, eta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return yield_scores(histograms, self.exact_series, dose, eta)

    def yield_variances(
        self, histograms: Histograms, eta: np.ndarray, dose: np.ndarray, dose_variance: np.ndarray
    ) -> np.ndarray:
        totals, table, variances, done = histograms.totals, self.sensitivity, np.empty(len(eta)), 0
        fill_log_mu(histograms, dose, variances, 0, len(eta))
        while True:
            done, at = yield_variances(totals, table, eta, dose, dose_variance, done, variances)
            if done == len(eta):
                return variances
            fill_sensitivity(table, at, variances[done])

    def single_shares(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        unseen = np.exp(-eta)
        return mu * eta * unseen / np.expm1(mu * (1 - unseen))


@functools.cache
def ideal_law() -> IdealLaw:
    return IdealLaw(*tables())
