"""How the dose's absolute scale depends on the detector's law."""

from typing import NamedTuple

import numpy as np

from pbmstream.estimators.laws.conditions import Conditions
from pbmstream.estimators.laws.detector import PARAMETERS, Detector
from pbmstream.estimators.laws.tabulated.probabilities import (
    compound_poisson,
    fragment_rates,
    fragments,
    with_singles,
)
from pbmstream.estimators.laws.tabulated.tables import LONGEST_TAIL

_STEP = 1e-3


class ScaleSlopes(NamedTuple):
    slopes: np.ndarray  # of the log of the dose that is read, along each of PARAMETERS
    unseen: float  # the share of the particles that give no count

    def shift(self, old: Detector, new: Detector) -> float:
        return float(self.slopes @ (parameters_of(new) - parameters_of(old)))


def parameters_of(detector: Detector) -> np.ndarray:
    return np.array([getattr(detector, name) for name in PARAMETERS])


def errors_of(detector: Detector) -> np.ndarray:
    return np.array([getattr(detector, f"{name}_std") for name in PARAMETERS])


def scale_slopes(detector: Detector, conditions: Conditions) -> ScaleSlopes:
    """−E[z·s]/E[z²] for each parameter's score s; z is the dose's score with η projected out."""
    n, dose, eta, _ = conditions

    def law(point: np.ndarray) -> np.ndarray:
        b, dark, tail, afterpulses, log_dose, log_eta = point
        yields = eta * np.exp(log_eta)
        rates = with_singles(
            fragment_rates(yields, b, fragments(tail), conditions.counts), afterpulses * yields
        )
        return compound_poisson(with_singles(rates * (dose * np.exp(log_dose) / n), dark / n)).clip(
            1e-150
        )

    point = np.append(parameters_of(detector), (0, 0))
    point[2] = min(point[2], LONGEST_TAIL)
    steps, weights = _STEP * np.array([1, dose, 1, 1, 1, 1]), law(point)
    *scores, dose_score, yield_score = (
        np.log(law(point + step) / weights) / step.sum() for step in np.diag(steps)
    )
    beta = (weights * dose_score * yield_score).sum(axis=0) / (weights * yield_score**2).sum(
        axis=0
    ).clip(1e-150)
    z = dose_score - beta * yield_score
    slopes = -np.array([(weights * z * score).sum() for score in scores]) / (weights * z * z).sum()
    seen = fragment_rates(eta, detector.excess_variance, fragments(0.0), 1)[0]
    return ScaleSlopes(slopes, float(np.average(1 - seen, weights=(weights * z * z).sum(axis=0))))
