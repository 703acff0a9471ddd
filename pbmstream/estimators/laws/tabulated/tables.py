"""Tables of a detector's law over μ, y and η. All but the probabilities follow by differences."""

import math

import numpy as np

from pbmstream.estimators.laws.conditions import Conditions
from pbmstream.estimators.laws.detector import Detector
from pbmstream.estimators.laws.moments import moment_factors
from pbmstream.estimators.laws.tabulated.law import TabulatedLaw
from pbmstream.estimators.laws.tabulated.lookup import LOWEST_YIELD, NODES, ROWS_PER_LOG
from pbmstream.estimators.laws.tabulated.probabilities import (
    compound_poisson,
    fragment_rates,
    fragments,
    lag_covariances,
    split_rates,
    with_singles,
)

LONGEST_TAIL = 10.0  # sub-acquisitions: a longer one is tabulated as this
_ROWS_BELOW = 18  # the tables reach down to a twentieth of the usual μ
_ROWS_ABOVE = 12  # and up to seven times the usual μ
_COVARIANCE_STRIDE = 5  # rows: the covariances over μ change slowly
_SMALLEST = 1e-150


def tabulate(detector: Detector, conditions: Conditions) -> TabulatedLaw:
    """The table's last count stands for all greater ones too."""
    n, dose, counts = conditions.n, conditions.dose, conditions.counts
    spacing = math.log(counts / 2 / LOWEST_YIELD) / (NODES - 1)
    # One more node and row on each side, for the differences.
    eta = LOWEST_YIELD * np.exp(spacing * np.arange(-2, NODES + 2))
    mus = dose / n * np.exp(np.arange(-_ROWS_BELOW - 1, _ROWS_ABOVE + 2) / ROWS_PER_LOG)
    b = detector.excess_variance
    split = fragments(min(detector.tail, LONGEST_TAIL))
    dark = detector.dark_counts / n
    rates = with_singles(fragment_rates(eta, b, split, counts), detector.afterpulses * eta)
    laws = np.stack([_closed(compound_poisson(with_singles(mu * rates, dark))) for mu in mus])
    logs = np.log(np.maximum(laws, _SMALLEST))

    # The scores in log η and log μ, and z, which is the part of the second that η can't explain.
    law, mu = laws[1:-1, :, 1:-1], mus[1:-1, None]
    yield_score = _centred(law, _slope(logs[1:-1], spacing))
    dose_score = _centred(law, (logs[2:, :, 1:-1] - logs[:-2, :, 1:-1]) * (ROWS_PER_LOG / 2))
    information = np.maximum(_mean(law, yield_score, yield_score), _SMALLEST)
    beta = _mean(law, yield_score, dose_score) / information
    z = dose_score - beta[:, None] * yield_score
    z_slope = _slope(z, spacing)
    law, yield_score, z, information, beta = (
        a[..., 1:-1] for a in (law, yield_score, z, information, beta)
    )
    z_variance = np.maximum(_mean(law, z, z), _SMALLEST)

    # A tail makes neighbouring sub-acquisitions dependent, which widens both scores.
    lagged = np.zeros((3, 3, *information.shape))
    if detector.tail:
        splits = split_rates(eta[2:-2], b, split, counts, n)
        lagged = mu * _lagged(law, splits, np.stack([z, yield_score, z_slope], axis=1))
    weight = 1 / np.maximum(1 + lagged[0, 0] / z_variance, 0.5)
    widening = np.maximum(1 + lagged[1, 1] / information, 0.5)
    bias = _mean(law, z_slope, yield_score) * (1 - widening / 2) + lagged[2, 1]
    bias = (weight * bias + np.gradient(weight, spacing, axis=1) * lagged[0, 1]) / information

    inner = eta[2:-2]
    sensitivity = (
        weight * z_variance / mu,
        bias,
        information / widening / (mu * inner),
        beta * inner,
    )
    logs = logs[1:-1, :, 2:-2]
    return TabulatedLaw(
        np.ascontiguousarray(
            logs - logs.max(axis=2, keepdims=True) * (np.arange(counts) > 0)[:, None], np.float32
        ),
        np.ascontiguousarray(weight[:, None] * z, np.float32),
        np.stack(sensitivity, axis=-1),
        law[:, 1] / np.maximum(1 - law[:, 0], _SMALLEST),
        mus[1:-1].copy(),
        spacing,
        dark,
        *moment_factors(b, detector.dark_counts, detector.tail, detector.afterpulses, n),
        *_extra_bursts(detector, conditions),
    )


def _extra_bursts(detector: Detector, conditions: Conditions) -> tuple[float, float]:
    """The law's `bursts_per_particle` and `fragment_pairs`, at the usual yields."""
    b = detector.excess_variance
    eta = conditions.yields
    split = fragments(min(detector.tail, LONGEST_TAIL))
    seen = fragment_rates(eta, b, fragments(0.0), 1).mean()
    bursts = (
        fragment_rates(eta, b, split, 1) + detector.afterpulses * eta
    ).mean() + detector.dark_counts / conditions.dose
    pairs = (
        2 * split_rates(eta, b, split, conditions.counts, conditions.n).sum() / len(eta)
        if detector.tail
        else 0.0
    )
    return float(bursts / seen), float(pairs / bursts)


def _closed(law: np.ndarray) -> np.ndarray:
    """Make the last count stand for all from it up, where rounding lets that be seen."""
    rest = 1 - law.sum(axis=0)
    law[-1] += np.where(rest > 1e-10, rest, 0)
    return law


def _slope(values: np.ndarray, spacing: float) -> np.ndarray:
    return (values[..., 2:] - values[..., :-2]) / (2 * spacing)


def _mean(law: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ryn,ryn,ryn->rn", law, first, second)


def _centred(law: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A difference is not quite a derivative, but a score's mean must be exactly 0."""
    return values - np.einsum("ryn,ryn->rn", law, values)[:, None]


def _lagged(law: np.ndarray, splits: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """`lag_covariances` as [f, g, row, node], from a few of the rows."""
    known = np.stack(
        [
            lag_covariances(
                np.ascontiguousarray(law[row]), splits, np.ascontiguousarray(functions[row])
            )
            for row in range(0, len(law), _COVARIANCE_STRIDE)
        ],
        axis=2,
    )
    place = np.arange(len(law)) / _COVARIANCE_STRIDE
    below = np.minimum(place.astype(int), known.shape[2] - 2)
    share = (place - below)[:, None]
    return known[:, :, below] * (1 - share) + known[:, :, below + 1] * share
