"""The log posterior of a wander's (log σ², log τ), for several such points in one pass."""

import math

import numpy as np

from pbmstream.estimators.beam_models.model import decay
from pbmstream.estimators.beam_models.smoother import Readings
from pbmstream.estimators.counts.logarithm import vector_log
from pbmstream.estimators.counts.vectors import FLOAT_LANES, scaled_vector, store_vector
from pbmstream.estimators.jit import kernel, unsigned

_LOG_TAU_SPREAD = 2.0
# J is a large-sample value. Unless its few percent of error is fitted, that passes for a white
# flicker of the beam; if the fit were free, a real flicker would pass for that error.
_NOISE_RANGE, _NOISE_PRIOR_SAMPLES = (0.9, 1.1), 1000
_STEPS_PER_LOG = 16  # readings whose J/W are multiplied up. Each may be 1e19.


@kernel
def log_posteriors(
    readings: Readings,
    points: np.ndarray,
    learns_mean: bool,
    usual_variance: float,
    usual_log_tau: float,
) -> tuple[np.ndarray, float]:
    """Also the first point's noise."""
    count = len(points)
    variances, correlations, found = np.empty(count), np.empty(count), np.empty(count)
    for model in range(count):
        variances[model] = math.exp(points[model, 0])
        correlations[model] = math.exp(-math.exp(-points[model, 1]))
    sums, lit = filter_sums(readings, variances, correlations)
    noise = 1.0
    for model in range(count - 1, -1, -1):
        log_spread, squares, used = sums[0, model], sums[1, model], lit
        if learns_mean and lit:
            squares -= sums[3, model] * sums[3, model] / sums[2, model]
            log_spread, used = log_spread + math.log(sums[2, model]), lit - 1
        squares, used = squares + _NOISE_PRIOR_SAMPLES, used + _NOISE_PRIOR_SAMPLES
        noise = min(max(squares / used, _NOISE_RANGE[0]), _NOISE_RANGE[1])
        prior = variances[model] / usual_variance - points[model, 0]
        prior += ((points[model, 1] - usual_log_tau) / _LOG_TAU_SPREAD) ** 2
        found[model] = -0.5 * (log_spread + used * math.log(noise) + squares / noise + prior)
    return found, noise


@kernel
def filter_sums(
    readings: Readings, variances: np.ndarray, correlations: np.ndarray
) -> tuple[np.ndarray, int]:
    """Run one forward filter per model, and return the number of readings with a signal.

    With innovations ν of the readings and ω of a constant 1, and their precision W, each model's
    sums are Σ log(J/W), Σ W·ν², Σ W·ω² and Σ W·ω·ν. The models share a vector, one in each lane.
    """
    values, information, steps = readings
    models = len(variances)
    sums, lanes = np.zeros((4, models + FLOAT_LANES)), np.zeros(FLOAT_LANES)
    for first in range(0, models, FLOAT_LANES):
        count = min(models - first, FLOAT_LANES)
        for lane in range(count):
            lanes[lane] = variances[first + lane]
        spread = variance = scaled_vector(lanes, 0, 1.0)
        x = w = a = squares = precision = shift = 0.0 * variance
        step = np.nan
        for start in range(0, len(values), _STEPS_PER_LOG):
            growth = 0.0 * variance + 1.0
            for t in range(unsigned(start), unsigned(min(start + _STEPS_PER_LOG, len(values)))):
                if steps[t] != step:
                    step = steps[t]
                    for lane in range(count):
                        lanes[lane] = decay(correlations[first + lane], step)
                    a = scaled_vector(lanes, 0, 1.0)
                predicted = a * a * spread + variance * (1.0 - a * a)
                widening = 1.0 + predicted * information[t]
                share = 1.0 / widening
                weight = information[t] * share
                spread = predicted * share
                growth = growth * widening
                gain = spread * information[t]
                surprise, unit_surprise = values[t] - a * x, 1.0 - a * w
                x, w = a * x + gain * surprise, a * w + gain * unit_surprise
                squares = squares + weight * surprise * surprise
                precision = precision + weight * unit_surprise * unit_surprise
                shift = shift + weight * unit_surprise * surprise
            store_vector(lanes, 0, growth)
            for lane in range(unsigned(count)):
                sums[0, unsigned(first) + lane] += vector_log(lanes[lane])
        store_vector(sums[1], first, squares)
        store_vector(sums[2], first, precision)
        store_vector(sums[3], first, shift)
    used = 0
    for t in range(len(values)):
        used += information[t] > 0
    return sums[:, :models], used
