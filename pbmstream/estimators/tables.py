"""Tables of the Neyman Type A law, so that the usual pixel needs no exponential."""

import functools
import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.jit import inline, kernel
from pbmstream.estimators.neyman import log_probability, particle_cumulants

# Nodes in u = log μ − η. A Taylor series of the cumulants reaches one node's spacing within 1e-6.
LOWEST_U, HIGHEST_U, NODES_PER_U = -48.0, 6.0, 16
UNTABLED_COUNT = 127  # this count and larger ones take the exact sums
# Rows in log μ of the uniqueness table, and of the sensitivity table.
LOWEST_LOG_MU, SLACK_ROWS_PER_LOG, _SENSITIVITY_ROWS_PER_LOG = -20.0, 4, 8
_HIGHEST_ROOT_ETA, _COLUMNS_PER_ROOT_ETA = 16, 32  # columns go by √η
_SLACK_MARGIN = 0.02  # covers a minimum that falls between two nodes


class Tables(NamedTuple):
    cumulants: np.ndarray  # [node, y, 4]: r, v and the next two derivatives of F
    log_sums: np.ndarray  # [node, y]: F
    slack: np.ndarray  # [row, y]: the least r − η·v over all η, at μ up to the row's
    sensitivity: np.ndarray  # [row, column, 4]: see `sensitivity`; NaN until first needed


@functools.cache
def tables() -> Tables:
    nodes = LOWEST_U + np.arange((HIGHEST_U - LOWEST_U) * NODES_PER_U + 1) / NODES_PER_U
    cumulants = np.full((len(nodes), UNTABLED_COUNT + 1, 4), np.nan)
    log_sums = np.full(cumulants.shape[:2], np.nan)
    _fill_cumulants(nodes, cumulants, log_sums)

    span = HIGHEST_U - LOWEST_LOG_MU
    mean, variance = cumulants[..., 0].copy(), cumulants[..., 1].copy()
    slack = np.empty((int(span * SLACK_ROWS_PER_LOG) + 1, UNTABLED_COUNT + 1))
    for row in range(len(slack)):
        eta = LOWEST_LOG_MU + row / SLACK_ROWS_PER_LOG - nodes
        reach = np.count_nonzero(eta >= 0)
        slack[row] = (mean[:reach] - eta[:reach, None] * variance[:reach]).min(axis=0)

    rows = int(span * _SENSITIVITY_ROWS_PER_LOG) + 2
    columns = _HIGHEST_ROOT_ETA * _COLUMNS_PER_ROOT_ETA + 2
    return Tables(cumulants, log_sums, slack - _SLACK_MARGIN, np.full((rows, columns, 4), np.nan))


@kernel
def _fill_cumulants(nodes: np.ndarray, cumulants: np.ndarray, log_sums: np.ndarray) -> None:
    for node in range(len(nodes)):
        for y in range(UNTABLED_COUNT):
            derivatives = particle_cumulants(float(y), nodes[node])
            log_sums[node, y] = derivatives[0]
            for order in range(4):
                cumulants[node, y, order] = derivatives[order + 1]


@inline
def sensitivity(table: np.ndarray, eta: float, log_mu: float) -> tuple[float, float, float, float]:
    """What one sub-acquisition tells at (η, μ), interpolated.

    With the scores s_η = y/η − r and s_μ = r − μ, I = E[s_η²], β = E[s_η·s_μ]/I and
    z = s_μ − β·s_η, it returns the efficiency e = E[z²]/μ, the bias
    b = −E[z·(s_η² + v − y/η²)]/(2I) of a pixel's dose score at its TRML, I·η/μ, and β.
    """
    across = min(math.sqrt(eta), _HIGHEST_ROOT_ETA) * _COLUMNS_PER_ROOT_ETA
    down = (min(max(log_mu, LOWEST_LOG_MU), HIGHEST_U) - LOWEST_LOG_MU) * _SENSITIVITY_ROWS_PER_LOG
    row, column = max(int(down), 0), max(int(across), 0)  # in range even for NaN
    down, across = down - row, across - column
    efficiency = _between(table, row, column, down, across, 0)
    if math.isnan(efficiency):
        _fill_sensitivity(table, row, column)
        efficiency = _between(table, row, column, down, across, 0)
    return (
        efficiency,
        _between(table, row, column, down, across, 1),
        _between(table, row, column, down, across, 2),
        _between(table, row, column, down, across, 3),
    )


@inline
def _between(table: np.ndarray, row: int, column: int, down: float, across: float, k: int) -> float:
    top, left = np.uint64(row), np.uint64(column)
    bottom, right = np.uint64(row + 1), np.uint64(column + 1)
    upper = table[top, left, k] + across * (table[top, right, k] - table[top, left, k])
    lower = table[bottom, left, k] + across * (table[bottom, right, k] - table[bottom, left, k])
    return upper + down * (lower - upper)


@kernel
def _fill_sensitivity(table: np.ndarray, top: int, left: int) -> None:
    """Compute the four nodes of a cell. Threads that race here write the same numbers."""
    for row in range(top, top + 2):
        for column in range(left, left + 2):
            if math.isnan(table[row, column, 0]):
                eta = (max(column, 0.25) / _COLUMNS_PER_ROOT_ETA) ** 2  # the law is flat at η = 0
                mu = math.exp(LOWEST_LOG_MU + row / _SENSITIVITY_ROWS_PER_LOG)
                node = _exact_sensitivity(eta, mu)
                for k in range(3, -1, -1):  # the first marks the node as filled, so it goes last
                    table[row, column, k] = node[k]


@inline
def _exact_sensitivity(eta: float, mu: float) -> tuple[float, float, float, float]:
    most_particles = mu + 8 * math.sqrt(mu) + 4
    highest = int(most_particles * eta + 8 * math.sqrt(most_particles * eta)) + 8
    stride = 1 + int(math.sqrt(mu * eta) / 4)  # a wide law is smooth over that many counts
    ee = em = mm = e_curve = m_curve = 0.0
    for count in range(0, highest, stride):
        y = float(count)
        log_sum, mean, variance, _, _ = particle_cumulants(y, math.log(mu) - eta)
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
