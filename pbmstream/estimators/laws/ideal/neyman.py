"""The Neyman Type A law: Poisson particles, each with a Poisson burst of electrons.

A sub-acquisition has dose μ = λ/n. With x = μ·exp(−η), and given its count y, the number m of
particles has weights x^m·m^y/m!. Everything here is a function of y and u = log x: the log of
the weights' sum F, and its derivatives in u, which are the mean r and the variance v of m.
"""

import math

import numpy as np

from pbmstream.estimators.jit import helper, inline, kernel

_NEGLIGIBLE_LOG_WEIGHT = -38.0  # below double precision, beside the largest weight


@inline
def _log_ratio(m: float, y: float, u: float) -> float:
    """log(weight[m + 1] / weight[m]), which falls as m grows."""
    return u - math.log(m + 1) + y * math.log1p(1 / m)


@helper
def particle_moments(y: float, u: float) -> tuple[float, float, float]:
    """F, r and v, summed outwards from the largest weight."""
    if y == 0:
        x = math.exp(u)
        return x, x, x
    below, mode = 0.0, 1.0
    while _log_ratio(mode, y, u) > 0:
        below, mode = mode, 2 * mode
    while mode - below > 1:
        middle = (below + mode) // 2
        if _log_ratio(middle, y, u) > 0:
            below = middle
        else:
            mode = middle

    s0, s1, s2 = 1.0, 0.0, 0.0
    for direction in (1.0, -1.0):
        m, log_weight = mode, 0.0
        while m + direction >= 1:
            log_weight += direction * _log_ratio(min(m, m + direction), y, u)
            if not log_weight > _NEGLIGIBLE_LOG_WEIGHT:
                break
            m += direction
            weight, d = math.exp(log_weight), m - mode
            s0 += weight
            s1 += weight * d
            s2 += weight * d * d
    log_sum = mode * u + y * math.log(mode) - math.lgamma(mode + 1) + math.log(s0)
    return log_sum, mode + s1 / s0, s2 / s0 - (s1 / s0) * (s1 / s0)


@inline
def log_probability(y: float, eta: float, dose: float, log_sum: float) -> float:
    """log P(y) = −dose + y·log η − log y! + F."""
    return -dose + y * math.log(eta) - math.lgamma(y + 1) + log_sum


@kernel
def probabilities(y: np.ndarray, eta: np.ndarray, dose: np.ndarray) -> np.ndarray:
    """P(y; η, dose), element by element."""
    result = np.empty(len(y))
    for i in range(len(y)):
        if eta[i] == 0:
            result[i] = y[i] == 0
        else:
            log_sum = particle_moments(y[i], math.log(dose[i]) - eta[i])[0]
            result[i] = math.exp(log_probability(y[i], eta[i], dose[i], log_sum))
    return result
