"""What counts say of the dose and of the yield under the ideal law, at a given yield."""

import math

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.jit import helper, kernel, signed, unsigned
from pbmstream.estimators.laws.ideal.global_search import pixel_sums
from pbmstream.estimators.laws.ideal.tables import fill_sensitivity, sensitivity
from pbmstream.estimators.laws.rules import EMPTY_PIXEL_ELECTRONS, is_glitch


@helper
def dose_scores(
    pools: Histograms,
    table: np.ndarray,
    dose: np.ndarray,
    eta: np.ndarray,
    log_mu: np.ndarray,
    surplus: np.ndarray,
    efficiency: np.ndarray,
    first: int,
) -> int:
    """The surplus is M − λ − b, with M = Y/η̂. Stop at a pool whose table cell is not filled."""
    _, _, _, totals, bursts, zeros = pools
    for index in range(unsigned(first), unsigned(len(eta))):
        particles = totals[index] / eta[index] if totals[index] else 0.0
        if totals[index] == 0 or is_glitch(particles, dose[index], bursts[index], zeros[index]):
            surplus[index] = efficiency[index] = 0.0
            continue
        efficiency[index], bias, _, _ = sensitivity(table, eta[index], log_mu[index])
        if math.isnan(efficiency[index] + bias):
            return signed(index)
        surplus[index] = particles - dose[index] - bias
    return len(eta)


@kernel
def yield_scores(
    histograms: Histograms, series: np.ndarray, dose: np.ndarray, eta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Y − η·M, and M − η·V."""
    n = histograms.bursts[0] + histograms.zeros[0]
    scores, slopes = np.empty(len(eta)), np.empty(len(eta))
    for pixel in range(len(eta)):
        u = math.log(dose[pixel] / n) - eta[pixel]
        _, mean, variance = pixel_sums(histograms, series, pixel, u)
        scores[pixel] = histograms.totals[pixel] - eta[pixel] * mean
        slopes[pixel] = mean - eta[pixel] * variance
    return scores, slopes


@kernel
def yield_variances(
    totals: np.ndarray,
    table: np.ndarray,
    eta: np.ndarray,
    dose: np.ndarray,
    dose_variance: np.ndarray,
    first: int,
    variances: np.ndarray,
) -> tuple[int, float]:
    """Replace each log μ in `variances` by λ/(M·n·I) + β²·var(λ)/λ², in `sensitivity`'s terms.

    λ/M trades the particles expected for those that this pixel got. One electron is added to
    the pixel's own, as a low count would otherwise claim a small error. Stop at the first pixel
    whose table cell is not filled, and say which η it needs.
    """
    for pixel in range(unsigned(first), unsigned(len(eta))):
        per_dose = 1 / dose[pixel]
        if totals[pixel]:
            per_particle = eta[pixel] / totals[pixel]
            at = eta[pixel] + per_particle
        else:
            per_particle, at = per_dose, EMPTY_PIXEL_ELECTRONS * per_dose
        _, _, information, beta = sensitivity(table, at, variances[pixel])
        if math.isnan(information + beta):
            return signed(pixel), at
        from_dose = beta * per_dose * beta * per_dose * dose_variance[pixel]
        variances[pixel] = at * per_particle / information + from_dose
    return len(eta), 0.0


@kernel
def fisher_variance(table: np.ndarray, eta: float, dose: float, n: int) -> float:
    """1/(n·I): TRML's variance at a known dose."""
    eta, log_mu = eta or EMPTY_PIXEL_ELECTRONS / dose, math.log(dose / n)
    fill_sensitivity(table, eta, log_mu)
    return eta / (dose * sensitivity(table, eta, log_mu)[2])
