"""Tables of the Neyman Type A law, so that the usual pixel needs no exponential."""

import functools
import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.vectors import bilinear
from pbmstream.estimators.jit import inline, kernel
from pbmstream.estimators.laws.ideal.neyman import log_probability, particle_moments

# Nodes in u = log μ − η. r has no pole within π of the real axis, so TERMS of its Taylor series
# reach half a unit from a node within about 1e-6.
LOWEST_U, HIGHEST_U, NODES_PER_U, TERMS = -48.0, 3.25, 4, 7
UNTABLED_COUNT = 127  # this count and larger ones take the exact sums
SCAN_NODES, SCAN_COUNTS = 1088, 1024  # the scan table reaches a yield of about 250
_MOST_PARTICLES = 150  # that matter anywhere in the table
# Rows in log μ of the slack table, and of the sensitivity table.
LOWEST_LOG_MU, SLACK_ROWS_PER_LOG = -20.0, 4
_HIGHEST_LOG_MU, _SENSITIVITY_ROWS_PER_LOG = 6.0, 8
_HIGHEST_ROOT_ETA = 16.0  # √η of the sensitivity table's last column
_COLUMNS_PER_ROOT_ETA = 32  # its columns are evenly spaced in √η


class Tables(NamedTuple):
    exact_series: np.ndarray  # [node, y, 8]: the TERMS coefficients of r's series, and then F
    series: np.ndarray  # the same in float32
    slack: np.ndarray  # [row, y]: the least r − η·v over all η, at μ up to the row's
    scan: np.ndarray  # [y, r or v, node], from the highest u down; 0 until first needed
    sensitivity: np.ndarray  # [row, column, 4]: see `sensitivity`; NaN until first needed


@functools.cache
def tables() -> Tables:
    nodes = LOWEST_U + np.arange((HIGHEST_U - LOWEST_U) * NODES_PER_U + 1) / NODES_PER_U
    series = np.full((len(nodes), UNTABLED_COUNT + 1, TERMS + 1), np.nan)
    for node, u in enumerate(nodes):
        series[node, :-1] = _series(u)

    log_mus = np.arange(LOWEST_LOG_MU, HIGHEST_U + 0.01, 1 / SLACK_ROWS_PER_LOG)
    mean, variance = series[..., 0].copy(), series[..., 1].copy()
    slack = np.empty((len(log_mus), UNTABLED_COUNT + 1), np.float32)
    for row, log_mu in enumerate(log_mus):
        eta = (log_mu - nodes)[nodes <= log_mu, None]
        eta = 1.01 * eta + 0.03  # covers a minimum that falls between two nodes
        slack[row] = (mean[: len(eta)] - eta * variance[: len(eta)]).min(axis=0)

    rows = int((_HIGHEST_LOG_MU - LOWEST_LOG_MU) * _SENSITIVITY_ROWS_PER_LOG) + 2
    columns = int(_HIGHEST_ROOT_ETA * _COLUMNS_PER_ROOT_ETA) + 2
    short = np.where(np.abs(series) < 1e-30, 0, series).astype(np.float32)  # denormals are slow
    scan = np.zeros((SCAN_COUNTS, 2, SCAN_NODES), np.float32)
    return Tables(series, short, slack, scan, np.full((rows, columns, 4), np.nan, np.float32))


def _series(u: float) -> np.ndarray:
    """One node of `exact_series`. The derivatives of r are the cumulants of m."""
    y = np.arange(1, UNTABLED_COUNT)[:, None]
    m = np.arange(1.0, _MOST_PARTICLES if u > -8 else _MOST_PARTICLES // 5)
    logs = m * u - np.log(m).cumsum() + y * np.log(m)
    largest = logs.max(axis=1, keepdims=True)
    weights = np.exp(np.maximum(logs - largest, -200))
    total = weights.sum(axis=1)
    mean = (weights * m).sum(axis=1) / total
    moments, offsets = [], m - mean[:, None]
    for _ in range(TERMS + 1):
        moments.append(weights.sum(axis=1) / total)
        weights *= offsets
    cumulants = {1: mean}
    for n in range(2, TERMS + 1):
        lower = (math.comb(n - 1, k - 1) * cumulants[k] * moments[n - k] for k in range(2, n - 1))
        cumulants[n] = moments[n] - sum(lower)
    derivatives = np.column_stack([*cumulants.values(), largest[:, 0] + np.log(total)])
    with_zero = np.vstack([np.full(TERMS + 1, math.exp(u)), derivatives])
    return with_zero / [*map(math.factorial, range(TERMS)), 1]


@inline
def sensitivity(table: np.ndarray, eta: float, log_mu: float) -> tuple[float, float, float, float]:
    """What one sub-acquisition tells at (η, μ), interpolated; NaN until `fill_sensitivity`.

    With the scores s_η = y/η − r and s_μ = r − μ, I = E[s_η²], β = E[s_η·s_μ]/I and
    z = s_μ − β·s_η, it returns the efficiency e = E[z²]/μ, the bias
    b = −E[z·(s_η² + v − y/η²)]/(2I) of a pixel's dose score at its TRML, I·η/μ, and β.
    """
    row, column, down, across = _cell(eta, log_mu)
    return bilinear(table, row, column, down, across)


@inline
def _cell(eta: float, log_mu: float) -> tuple[int, int, float, float]:
    """Written so that NaN, too, falls inside the table."""
    root = math.sqrt(eta)
    across = (root if root < _HIGHEST_ROOT_ETA else _HIGHEST_ROOT_ETA) * _COLUMNS_PER_ROOT_ETA
    log_mu = log_mu if log_mu < _HIGHEST_LOG_MU else _HIGHEST_LOG_MU
    down = (log_mu - LOWEST_LOG_MU if log_mu > LOWEST_LOG_MU else 0.0) * _SENSITIVITY_ROWS_PER_LOG
    return int(down), int(across), down - int(down), across - int(across)


@kernel
def fill_sensitivity(table: np.ndarray, eta: float, log_mu: float) -> None:
    """Compute the four nodes around (η, μ). Threads that race here write the same numbers."""
    top, left, _, _ = _cell(eta, log_mu)
    for row in range(top, top + 2):
        for column in range(left, left + 2):
            known = table[row, column]
            if math.isnan(known[0] + known[1] + known[2] + known[3]):
                root = (column or 0.25) / _COLUMNS_PER_ROOT_ETA  # the law is flat at η = 0
                mu = math.exp(LOWEST_LOG_MU + row / _SENSITIVITY_ROWS_PER_LOG)
                known[0], known[1], known[2], known[3] = _exact_sensitivity(root * root, mu)


@inline
def _exact_sensitivity(eta: float, mu: float) -> tuple[float, float, float, float]:
    most_particles = mu + 8 * math.sqrt(mu) + 4
    highest = int(most_particles * eta + 8 * math.sqrt(most_particles * eta)) + 8
    stride = 1 + int(math.sqrt(mu * eta) / 4)  # a wide law is smooth over that many counts
    ee = em = mm = e_curve = m_curve = 0.0
    for count in range(0, highest, stride):
        y = float(count)
        log_sum, mean, variance = particle_moments(y, math.log(mu) - eta)
        weight = stride * math.exp(log_probability(y, eta, mu, log_sum))
        eta_score, mu_score = y / eta - mean, mean - mu
        curve = eta_score * eta_score + variance - y / (eta * eta)
        ee += weight * eta_score * eta_score
        em += weight * eta_score * mu_score
        mm += weight * mu_score * mu_score
        e_curve += weight * eta_score * curve
        m_curve += weight * mu_score * curve
    beta = em / ee
    efficiency = max((mm - beta * em) / mu, 1e-12)
    return efficiency, -(m_curve - beta * e_curve) / (2 * ee), ee * eta / mu, beta
