"""Learn the beam's spread and correlation by maximising the filter's marginal likelihood.

The search is in (log σ², log τ), where τ = −1/log a; the mean is integrated out. The work is
bounded: a slow beam is fitted on merged readings, and a fast one on evenly spread stretches.
"""

import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.beam_models.model import BeamHints, BeamModel
from pbmstream.estimators.beam_models.smoother import Readings
from pbmstream.estimators.beam_models.wander_posterior import log_posteriors
from pbmstream.estimators.jit import kernel, unsigned

_STRETCHES = 32
_MERGES_PER_MEMORY = 3  # merging more than a third of the filter's memory blurs what is fitted
_SURVEY_SAMPLES = 2048
# Weak priors, which only a tiny frame feels: σ/mean is half-normal, and τ log-normal.
_USUAL_VARIATION, _USUAL_TAU = 0.3, 1000.0
_SHORTEST_TAU = 0.25  # dwells: a = 0.02, white for all purposes
_STENCIL = ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1))
_DIFFERENCE, _LONGEST_STEP, _MOST_STEPS = 0.02, 1.5, 20
_WORTHWHILE_GAIN = 0.5  # in log-likelihood: one standard error

_Point = tuple[float, float]  # plain floats, as NumPy is slow on so few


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
        point = math.log(start.variance + 1e-100), math.log(_tau(start.correlation))
    merge = objective.safe_merge(point, math.ceil(len(readings.dose) / (samples / 4)))
    objective.use(merge, samples)
    return objective.fit_at(_climb(objective, objective.clip(*point)))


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
        self.lowest = np.log([(1e-5 * mean) ** 2, shortest_tau]).tolist()
        self.highest = np.log([(10 * mean) ** 2, longest_tau]).tolist()
        if hints.pin and hints.variation is not None:
            self.lowest[0] = self.highest[0] = math.log((hints.variation * mean) ** 2 + 1e-100)
        if hints.pin and hints.correlation is not None:
            self.lowest[1] = self.highest[1] = math.log(self._usual_tau)
        self.noise = 1.0

    def use(self, merge: int, samples: int) -> None:
        self._thinned = Readings(*_thin(self._all, self._mean, merge, samples))

    def clip(self, log_variance: float, log_tau: float) -> _Point:
        return (
            min(max(log_variance, self.lowest[0]), self.highest[0]),
            min(max(log_tau, self.lowest[1]), self.highest[1]),
        )

    def survey(self, merge: int) -> _Point:
        """The best point of a coarse grid, improved, at one scale of time."""
        self.use(merge, _SURVEY_SAMPLES)
        variances = np.log((self._mean * np.array([0.003, 0.03, 0.2])) ** 2)
        taus = np.log(merge * self._step * np.array([1, 8, 64, 512]))
        grid = [self.clip(v, t) for v in variances.tolist() for t in taus.tolist()]
        return _climb(self, grid[np.argmax(self(grid))])

    def safe_merge(self, point: _Point, most: int) -> int:
        variance, tau = np.exp(point)
        rate = self._step / tau
        memory = 1 / math.sqrt(rate * (rate + 2 * variance * self._information))
        return max(1, min(most, int(memory / _MERGES_PER_MEMORY)))

    def fit_at(self, point: _Point) -> Fit:
        variance, tau = np.exp(point)
        if self._hints.pin and self._hints.correlation is not None:
            return Fit(float(variance), self._hints.correlation, self.noise)
        return Fit(float(variance), math.exp(-1 / tau), self.noise)

    def __call__(self, points: list[_Point]) -> list[float]:
        """Also sets `noise`, for the first point."""
        learns_mean = not (self._hints.pin and self._hints.dose is not None)
        usual = (_USUAL_VARIATION * self._mean) ** 2, math.log(self._usual_tau)
        found, self.noise = log_posteriors(self._thinned, np.array(points), learns_mean, *usual)
        return found.tolist()


def _climb(objective: _Objective, point: _Point) -> _Point:
    """Newton steps in a trust region. One pass over the readings gives a whole stencil."""
    best, best_value, reach = point, -math.inf, _LONGEST_STEP
    for _ in range(_MOST_STEPS):
        x, y = point
        f = objective([(x + _DIFFERENCE * dx, y + _DIFFERENCE * dy) for dx, dy in _STENCIL])
        if not (f[0] > best_value and math.isfinite(sum(f))):
            point, reach = ((x + best[0]) / 2, (y + best[1]) / 2), reach / 2
            continue
        best, best_value = point, f[0]
        slopes = (f[1] - f[2]) / (2 * _DIFFERENCE), (f[3] - f[4]) / (2 * _DIFFERENCE)
        x_free, y_free = (
            at < highest if slope > 0 else at > lowest
            for slope, at, lowest, highest in zip(
                slopes, point, objective.lowest, objective.highest, strict=True
            )
        )
        xx, yy = (f[1] + f[2] - 2 * f[0]) * x_free, (f[3] + f[4] - 2 * f[0]) * y_free
        xy = (f[5] - f[1] - f[3] + f[0]) * x_free * y_free
        gain = longest = 0.0
        for dx, dy in _principal_axes(xx, xy, yy):
            strength = abs(xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy) / _DIFFERENCE**2
            along = slopes[0] * x_free * dx + slopes[1] * y_free * dy
            step = min(max(along / max(strength, 1e-9), -reach), reach)
            x = x + step * dx
            y = y + step * dy
            gain = gain + along * step
            longest = max(longest, abs(step))
        point = objective.clip(x, y)
        if gain < 2 * _WORTHWHILE_GAIN and longest < reach:
            return point
    return best


def _principal_axes(xx: float, xy: float, yy: float) -> tuple[_Point, _Point]:
    if xy == 0:  # exactly, or rounding would move a parameter off its bound
        return (1.0, 0.0), (0.0, 1.0)
    angle = math.atan2(2 * xy, xx - yy) / 2
    return (math.cos(angle), math.sin(angle)), (-math.sin(angle), math.cos(angle))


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
