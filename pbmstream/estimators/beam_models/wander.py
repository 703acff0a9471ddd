"""The AR(1) wander as one part of a beam: what is left when levels or hum are taken out."""

import cmath
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pbmstream.estimators.beam_models.model import BeamHints, BeamModel, decay
from pbmstream.estimators.beam_models.smoother import Readings, smooth
from pbmstream.estimators.beam_models.wander_fit import Fit, fit_beam
from pbmstream.estimators.jit import kernel

_FIT_SAMPLES = 8192
_DOUBT = 4.0  # in log-likelihood: the cost of a wander's two parameters
LINE_TERMS = 4  # for each frequency: cos, sin, u·cos and u·sin, where u runs from −1 to 1


class Wander(NamedTuple):
    """A fitted wander, and the dose that it gives at each reading."""

    fit: Fit
    mean: float
    dose: np.ndarray
    variance: np.ndarray

    @property
    def correlation_dwells(self) -> float:
        return BeamModel(1, 0, self.fit.correlation).correlation_pixels

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """Its two-sided power density, at frequencies in cycles per dwell."""
        tau, power = self.correlation_dwells, self.fit.variance * self.fit.noise
        return 2 * power * tau / (1 + np.square(2 * math.pi * tau * frequencies))


def learn_wander(readings: Readings, mean: float, noise: float) -> tuple[Wander, float]:
    """Also its log-likelihood. `noise` is kept as it is, so that those of models can be compared.

    Often no wander is left, and following one would only add noise. So the dose moves in
    proportion to the chance that it is real, while the variance allows for all of it.
    """
    fit = fit_beam(readings, mean, BeamHints(), _FIT_SAMPLES)
    fit = Fit(fit.variance * fit.noise / noise, fit.correlation, noise)
    space = np.empty((4, len(readings.dose)))
    mean, _ = smooth(
        readings, mean, fit.variance * noise, fit.correlation, noise, True,
        space[0], space[1], space[2:],
    )  # fmt: skip
    log_likelihood = regress(readings, fit).log_likelihood
    level = np.average(readings.dose, weights=readings.information)
    steady = -(readings.information * np.square(readings.dose - level)).sum() / (2 * noise)
    chance = special.expit(log_likelihood - steady - _DOUBT)
    return Wander(fit, mean, mean + chance * (space[0] - mean), space[1]), log_likelihood


class Regression(NamedTuple):
    log_likelihood: float  # at the best coefficients, less a constant of the readings' information
    coefficients: np.ndarray  # the mean, then LINE_TERMS for each frequency
    variances: np.ndarray


def regress(readings: Readings, fit: Fit, frequencies: np.ndarray | None = None) -> Regression:
    """Generalised least squares for a mean and sinusoids, under the wander and the noise."""
    lines = np.empty(0) if frequencies is None else frequencies
    products, log_spread = _whitened_products(readings, fit, lines)
    products = np.tril(products) + np.tril(products, -1).T
    covariance = np.linalg.pinv(products[1:, 1:], hermitian=True)
    coefficients = covariance @ products[0, 1:]
    squares = products[0, 0] - coefficients @ products[0, 1:]
    return Regression(-(log_spread + squares) / 2, coefficients, np.diag(covariance))


@kernel
def _whitened_products(
    readings: Readings, fit: Fit, frequencies: np.ndarray
) -> tuple[np.ndarray, float]:
    """Filter the readings and each regressor alike. Return the lower triangle of their
    innovations' weighted products, and Σ log(1 + predicted variance × information)."""
    values, information, steps = readings
    size, half = 2 + LINE_TERMS * len(frequencies), 0.0
    for t in range(len(steps)):
        half += steps[t] / 2
    states, surprises, products = np.zeros(size), np.empty(size), np.zeros((size, size))
    spread = variance = fit.variance * fit.noise
    now, step, a, growth, log_spread = -half, -1.0, 0.0, 1.0, 0.0
    waves = np.empty(len(frequencies), np.complex128)  # turned at each step, to spare the sines
    turns = np.empty_like(waves)
    for t in range(len(values)):
        if steps[t] != step:
            step = steps[t]
            a = decay(fit.correlation, step)
            for line in range(len(frequencies)):
                rate = 2j * math.pi * frequencies[line]
                waves[line], turns[line] = cmath.exp(rate * now), cmath.exp(rate * step)
        now += step
        surprises[0], surprises[1] = values[t], 1.0
        for line in range(len(frequencies)):
            waves[line] = wave = waves[line] * turns[line]
            at, u = 2 + LINE_TERMS * line, now / half
            surprises[at], surprises[at + 1] = wave.real, wave.imag
            surprises[at + 2], surprises[at + 3] = u * wave.real, u * wave.imag
        predicted, weight = a * a * spread + variance * (1 - a * a), information[t] / fit.noise
        widening = 1 + predicted * weight
        spread, weight, growth = predicted / widening, weight / widening, growth * widening
        if growth > 1e100:
            growth, log_spread = 1.0, log_spread + math.log(growth)
        for i in range(size):
            surprises[i] -= a * states[i]
            states[i] = a * states[i] + predicted * weight * surprises[i]
            for j in range(i + 1):
                products[i, j] += weight * surprises[i] * surprises[j]
    return products, log_spread + math.log(growth)
