"""What the readings, TRML and the diagnostics ask of the law of a sub-acquisition's count."""

from typing import Any, Protocol

import numpy as np
from numba import types
from numba.extending import overload_method

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.laws.conditions import Conditions
from pbmstream.estimators.laws.detector import Detector
from pbmstream.estimators.laws.ideal.law import ideal_law
from pbmstream.estimators.laws.tabulated.tables import tabulate

__all__ = ["CountLaw", "ideal_law", "law_for"]


class CountLaw(Protocol):
    """P(y | η, μ), where μ is the dose per sub-acquisition.

    A law is a named tuple of tables, so that kernels can take it and call its first two methods.
    Each array has one value for each histogram, and `dose` is a whole histogram's.
    """

    # The law's `MomentFactors`.
    @property
    def dark_counts(self) -> float: ...
    @property
    def together(self) -> float: ...
    @property
    def leak(self) -> float: ...

    @property
    def bursts_per_particle(self) -> float:
        """Non-zero counts for each particle that is seen: a tail or dark counts give more."""

    @property
    def fragment_pairs(self) -> float:
        """What a tail adds to the variance of a pixel's bursts, over their mean."""

    def maximise(
        self, histograms: Histograms, dose: np.ndarray, eta: np.ndarray, log_mu: np.ndarray
    ) -> None:
        """Set `eta` to the yield of greatest likelihood, and fill `log_mu`.

        A positive `eta` is a starting point. A histogram with no count gets 0.
        """

    def score_dose(
        self,
        pools: Histograms,
        dose: np.ndarray,
        eta: np.ndarray,
        log_mu: np.ndarray,
        surplus: np.ndarray,
        efficiency: np.ndarray,
    ) -> None:
        """For kernels, after `maximise`: surplus/efficiency estimates the true dose less `dose`.

        Its variance is dose/efficiency. The efficiency is the share of the dose's information that
        survives not knowing η. It is 0 for a pool with no count, or with a glitch.
        """

    def score_yield(
        self, histograms: Histograms, dose: np.ndarray, eta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The score in log η, and how fast it falls with η. Both add up over frames."""

    def yield_variances(
        self, histograms: Histograms, eta: np.ndarray, dose: np.ndarray, dose_variance: np.ndarray
    ) -> np.ndarray:
        """The variance of each `eta`, the dose's share included."""

    def single_shares(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """The chance that a non-zero count is 1."""


def law_for(detector: Detector, conditions: Conditions) -> CountLaw:
    """A law that serves doses from a twentieth of the usual one to seven times it."""
    return ideal_law() if detector.is_ideal else tabulate(detector, conditions)


# These let a kernel call a law's methods, by compiling the methods' own bodies.
_OPTIONS: dict[str, Any] = {"strict": False, "jit_options": {"error_model": "numpy"}}


@overload_method(types.BaseNamedTuple, "maximise", **_OPTIONS)
def _maximise(law: Any, histograms: Any, dose: Any, eta: Any, log_mu: Any) -> Any:
    return law.instance_class.maximise


@overload_method(types.BaseNamedTuple, "score_dose", **_OPTIONS)
def _score_dose(
    law: Any, pools: Any, dose: Any, eta: Any, log_mu: Any, surplus: Any, efficiency: Any
) -> Any:
    return law.instance_class.score_dose
