"""Learn the beam's spread and correlation by maximising the filter's marginal likelihood.

The search is in (log σ², log τ), where τ = −1/log a; the mean is integrated out. The work is
bounded: a slow beam is fitted on merged readings, and a fast one on evenly spread stretches.
"""

import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.beam_models.model import BeamHints, BeamModel, decay
from pbmstream.estimators.beam_models.smoother import Readings
from pbmstream.estimators.jit import kernel, unsigned

_STRETCHES = 32
_MERGES_PER_MEMORY = 3  # merging more than a third of the filter's memory blurs what is fitted
_SURVEY_SAMPLES = 2048
# Weak priors, which only a tiny frame feels: σ/mean is half-normal, and τ log-normal.
_USUAL_VARIATION, _USUAL_TAU, _LOG_TAU_SPREAD = 0.3, 1000.0, 2.0
_SHORTEST_TAU = 0.25  # dwells: a = 0.02, white for all purposes
# J is a large-sample value. Unless its few percent of error is fitted, that passes for a white
# flicker of the beam; if the fit were free, a real flicker would pass for that error.
_NOISE_RANGE, _NOISE_PRIOR_SAMPLES = (0.9, 1.1), 1000
_STENCIL = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1)], float)
_DIFFERENCE, _LONGEST_STEP, _MOST_STEPS = 0.02, 1.5, 20
_WORTHWHILE_GAIN = 0.5  # in log-likelihood: one standard error


class Fit(NamedTuple):
    variance: float  # σ²
    correlation: float
    noise: float  # the readings' variance over what their information says, within its range


def fit_beam(
    readings: Readings,
    mean: float,
    hints: BeamHints,
    samples: int,
    start: Fit | None = None,
    shortest_tau: float = 0.0,
) -> Fit:
    """Fit on at most `samples` readings, from `start` or else from a coarse survey."""
    objective = _Objective(readings, mean, hints, max(shortest_tau, _SHORTEST_TAU))
    if start is None:
        merge = math.ceil(len(readings.dose) / _SURVEY_SAMPLES)
        point = objective.survey(merge)
        while (finer := objective.safe_merge(point, merge)) < merge / 2:
            merge = finer
            point = objective.survey(merge)
    else:
        point = np.log([start.variance + 1e-100, _tau(start.correlation)])
    merge = objective.safe_merge(point, math.ceil(len(readings.dose) / (samples / 4)))
    objective.use(merge, samples)
    return objective.fit_at(_climb(objective, objective.clip(point)))


def _tau(correlation: float) -> float:
    return max(BeamModel(1, 0, correlation).correlation_pixels, _SHORTEST_TAU)


class _Objective:
    """The log posterior of points (log σ², log τ), on a thinned copy of the readings."""

    def __init__(
        self, readings: Readings, mean: float, hints: BeamHints, shortest_tau: float
    ) -> None:
        self._all = self._thinned = readings
        self._mean, self._hints = mean, hints
        self._step = float(readings.steps[1:].mean()) if len(readings.steps) > 1 else 1.0
        self._information = float(readings.information.mean())
        self._usual_tau = _USUAL_TAU if hints.correlation is None else _tau(hints.correlation)
        longest_tau = max(10 * self._step * len(readings.dose), self._usual_tau)
        self.lowest = np.log([(1e-5 * mean) ** 2, shortest_tau])
        self.highest = np.log([(10 * mean) ** 2, longest_tau])
        if hints.pin and hints.variation is not None:
            self.lowest[0] = self.highest[0] = math.log((hints.variation * mean) ** 2 + 1e-100)
        if hints.pin and hints.correlation is not None:
            self.lowest[1] = self.highest[1] = math.log(self._usual_tau)
        self.noise = 1.0

    def use(self, merge: int, samples: int) -> None:
        self._thinned = Readings(*_thin(self._all, self._mean, merge, samples))

    def clip(self, points: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(points, self.lowest), self.highest)

    def survey(self, merge: int) -> np.ndarray:
        """The best point of a coarse grid, improved, at one scale of time."""
        self.use(merge, _SURVEY_SAMPLES)
        variances = np.log((self._mean * np.array([0.003, 0.03, 0.2])) ** 2)
        taus = np.log(merge * self._step * np.array([1, 8, 64, 512]))
        grid = self.clip(np.array([(v, t) for v in variances for t in taus]))
        return _climb(self, grid[np.argmax(self(grid))])

    def safe_merge(self, point: np.ndarray, most: int) -> int:
        variance, tau = np.exp(point)
        rate = self._step / tau
        memory = 1 / math.sqrt(rate * (rate + 2 * variance * self._information))
        return max(1, min(most, int(memory / _MERGES_PER_MEMORY)))

    def fit_at(self, point: np.ndarray) -> Fit:
        variance, tau = np.exp(point)
        if self._hints.pin and self._hints.correlation is not None:
            return Fit(float(variance), self._hints.correlation, self.noise)
        return Fit(float(variance), math.exp(-1 / tau), self.noise)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Also sets `noise`, for the first point."""
        variances, taus = np.exp(points.T.copy())
        sums, used = _filter_sums(self._thinned, variances, np.exp(-1 / taus))
        log_spread, squares, precision, shift = sums
        if not (self._hints.pin and self._hints.dose is not None) and used:
            squares = squares - shift * shift / precision
            log_spread, used = log_spread + np.log(precision), used - 1
        squares, used = squares + _NOISE_PRIOR_SAMPLES, used + _NOISE_PRIOR_SAMPLES
        noise = np.minimum(np.maximum(squares / used, _NOISE_RANGE[0]), _NOISE_RANGE[1])
        self.noise = float(noise[0])
        prior = (
            variances / (_USUAL_VARIATION * self._mean) ** 2
            - points[:, 0]
            + ((points[:, 1] - math.log(self._usual_tau)) / _LOG_TAU_SPREAD) ** 2
        )
        return -0.5 * (log_spread + used * np.log(noise) + squares / noise + prior)


def _climb(objective: _Objective, point: np.ndarray) -> np.ndarray:
    """Newton steps in a trust region. One pass over the readings gives a whole stencil."""
    best, best_value, reach = point, -math.inf, _LONGEST_STEP
    for _ in range(_MOST_STEPS):
        f = objective(point + _DIFFERENCE * _STENCIL)
        if not f[0] > best_value:
            point, reach = (point + best) / 2, reach / 2
            continue
        best, best_value = point, f[0]
        slope = np.array([f[1] - f[2], f[3] - f[4]]) / (2 * _DIFFERENCE)
        cross = f[5] - f[1] - f[3] + f[0]
        curve = np.array([[f[1] + f[2] - 2 * f[0], cross], [cross, f[3] + f[4] - 2 * f[0]]])
        free = np.where(slope > 0, point < objective.highest, point > objective.lowest)
        strengths, axes = np.linalg.eigh(curve * np.outer(free, free) / _DIFFERENCE**2)
        along = (slope * free) @ axes
        step = np.clip(along / np.maximum(np.abs(strengths), 1e-9), -reach, reach)
        point = objective.clip(point + axes @ step)
        if along @ step < 2 * _WORTHWHILE_GAIN and np.abs(step).max() < reach:
            return point
    return best


@kernel
def _thin(
    readings: Readings, mean: float, merge: int, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge readings `merge` at a time, less `mean`, and keep at most `most` in even stretches."""
    values, information, steps = readings
    groups = len(values) // merge
    stretches = 1 if groups <= most else _STRETCHES
    length = min(groups, most) // stretches
    size = stretches * length
    merged, weights, merged_steps = np.empty(size), np.empty(size), np.empty(size, np.float32)
    at = 0
    for index in range(size):
        start = (index // length * (groups // stretches) + index % length) * merge
        gap = weight = total = 0.0
        for t in range(unsigned(at), unsigned(start + 1)):
            gap += steps[t]
        at = start + 1
        for t in range(unsigned(start), unsigned(start + merge)):
            weight += information[t]
            total += information[t] * (values[t] - mean)
        merged[index] = total / weight if weight > 0 else 0.0
        weights[index], merged_steps[index] = weight, gap
    return merged, weights, merged_steps


@kernel
def _filter_sums(
    readings: Readings, variances: np.ndarray, correlations: np.ndarray
) -> tuple[np.ndarray, int]:
    """Run one forward filter a model, and return the number of readings with a signal.

    With innovations ν of the readings and ω of a constant 1, and their precision W, each model's
    sums are Σ log(J/W), Σ W·ν², Σ W·ω² and Σ W·ω·ν.
    """
    values, information, steps = readings
    models = len(variances)
    sums = np.zeros((4, models))
    for model in range(models):
        variance, correlation = variances[model], correlations[model]
        x = w = log_spread = squares = precision = shift = 0.0
        # The filter's variance is top/bottom, so that no division waits for the one before.
        top, bottom, step, a = variance, 1.0, 1.0, correlation
        for t in range(len(values)):
            if steps[t] != step:
                step = steps[t]
                a = decay(correlation, step)
            top = a * a * top + variance * (1 - a * a) * bottom
            grown = bottom + top * information[t]
            scale = information[t] / grown
            weight, gain, bottom = bottom * scale, top * scale, grown
            if bottom > 1e100:
                log_spread += math.log(bottom)
                top, bottom = top / bottom, 1.0
            surprise, unit_surprise = values[t] - a * x, 1 - a * w
            kept = a - a * gain
            x, w = kept * x + gain * values[t], kept * w + gain
            squares += weight * surprise * surprise
            precision += weight * unit_surprise * unit_surprise
            shift += weight * unit_surprise * surprise
        sums[0, model], sums[1, model] = log_spread + math.log(bottom), squares
        sums[2, model], sums[3, model] = precision, shift
    used = 0
    for t in range(len(values)):
        used += information[t] > 0
    return sums, used
