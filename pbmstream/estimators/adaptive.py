"""The adaptive method's refinement: weigh, learn the beam, smooth, and repeat."""

import math

import numpy as np

from pbmstream.estimators.beam import BeamHints, BeamModel
from pbmstream.estimators.beam_fit import Fit, fit_beam
from pbmstream.estimators.evidence import residual_bias, weigh_range
from pbmstream.estimators.histograms import Histograms
from pbmstream.estimators.jit import kernel
from pbmstream.estimators.likelihood import eta_errors, solve_trml
from pbmstream.estimators.method import Estimate
from pbmstream.estimators.pools import pool_edges, pool_frame
from pbmstream.estimators.smoother import Readings, smooth
from pbmstream.estimators.tables import tables

MOST_ROUNDS = 15
_FIRST_FIT_SAMPLES, _FIT_SAMPLES = 8192, 32768
_SETTLED = 0.02  # a round's relative RMS change. What is left after it is of second order.
_FASTEST_FALL = 0.25  # in one round, which keeps the dose positive


def refine(
    histograms: Histograms,
    steps: np.ndarray,
    cols: int,
    hints: BeamHints,
    start_dose: float,
    most_rounds: int = MOST_ROUNDS,
) -> Estimate:
    """Estimate yield and dose from a frame's histograms and the dwells between its pixels."""
    edges = pool_edges(histograms.bursts, cols)
    count = len(edges) - 1
    pooled = count < histograms.pixels
    pools, pool_steps = pool_frame(histograms, edges, steps) if pooled else (histograms, steps)
    pinned_mean = hints.dose if hints.pin else None
    mean, mean_variance = pinned_mean or start_dose, 0.0
    # One allocation, large enough for huge pages: page faults would cost a fifth of the time.
    space = np.zeros((8, count))
    working, eta, smoothed, variance = space[:4]
    working[:] = mean
    readings = Readings(space[4], space[5], pool_steps)
    fit: Fit | None = None
    converged = False
    for done in range(most_rounds):
        weigh_range(pools, tables(), edges, working, eta, *readings[:2], 0, count)
        fit = fit_beam(readings, mean, hints, _FIT_SAMPLES if fit else _FIRST_FIT_SAMPLES, fit)
        fitted_mean, mean_variance = smooth(
            readings, mean, fit.variance * fit.noise, fit.correlation, fit.noise,
            pinned_mean is None, smoothed, variance, space[6:],
        )  # fmt: skip
        mean = max(fitted_mean, _FASTEST_FALL * mean)
        if converged := _move(working, smoothed) < _SETTLED and done > 0:
            break
    assert fit is not None

    beam = BeamModel(mean, math.sqrt(fit.variance * fit.noise) / mean, fit.correlation)
    if hints.pin and hints.variation is not None:
        beam = BeamModel(mean, hints.variation, fit.correlation)
    bias = residual_bias(pools.bursts.sum() / np.count_nonzero(pools.bursts), count / len(steps))
    variance += np.square(np.multiply(working, bias, out=smoothed), out=smoothed)
    if pooled:
        working, variance, eta = _unpool(
            edges, working, variance, eta, fit.variance, beam.correlation_pixels
        )
    eta = solve_trml(histograms, working, eta)
    eta_std = eta_errors(histograms, eta, working, variance)
    dose_std = np.sqrt(variance, out=variance)
    return Estimate(eta, eta_std, working, dose_std, beam, math.sqrt(mean_variance), converged)


@kernel
def _move(working: np.ndarray, smoothed: np.ndarray) -> float:
    """Adopt the smoothed dose. Return the relative RMS change."""
    change = size = 0.0
    for t in range(len(working)):
        dose = max(smoothed[t], _FASTEST_FALL * working[t])
        change += (dose - working[t]) * (dose - working[t])
        size += dose * dose
        working[t] = dose
    return math.sqrt(change / size)


@kernel
def _unpool(
    edges: np.ndarray,
    dose: np.ndarray,
    variance: np.ndarray,
    eta: np.ndarray,
    beam_variance: float,
    correlation_pixels: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each pixel its pool's values, and the variance of the beam's wander within the pool."""
    pixels = edges[-1]
    doses, variances, starts = np.empty(pixels), np.empty(pixels), np.empty(pixels)
    for index in range(len(dose)):
        lag = (edges[index + 1] - edges[index] - 1) / 3  # the mean distance between its pixels
        within = beam_variance * lag / (lag + correlation_pixels) if lag else 0.0
        for pixel in range(np.uint64(edges[index]), np.uint64(edges[index + 1])):
            doses[pixel], variances[pixel] = dose[index], variance[index] + within
            starts[pixel] = 0.0 if lag else eta[index]
    return doses, variances, starts
