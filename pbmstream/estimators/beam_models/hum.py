"""Hum on top of wander: a few sinusoids of unknown frequency, in cycles per dwell."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from pbmstream.estimators.beam_models.smoother import Readings
from pbmstream.estimators.beam_models.wander import (
    LINE_TERMS,
    Regression,
    Wander,
    learn_wander,
    regress,
)
from pbmstream.estimators.jit import kernel, unsigned

_MOST_LINES = 4  # mains and its strongest harmonics
_BIN_READINGS = 8  # so the shortest period is 16 readings
_FEWEST_CYCLES, _FEWEST_BINS = 3, 32
_WORTH_FITTING = 6.0  # log-likelihood that a peak must promise, beyond the cost of the search
_CLEARLY_BETTER = 9.0  # log-likelihood that the fitted hum must gain, beyond that cost
_NEAR = 1.5  # cycles per frame: lines nearer than this can't be told apart
_BAND = 8.0  # cycles per frame on each side of a line, above which it must stand


class Hum(NamedTuple):
    frequencies: np.ndarray
    regression: Regression
    log_likelihood: float
    wander: Wander  # of the readings less the hum
    dose: np.ndarray

    @property
    def amplitudes(self) -> np.ndarray:
        return np.hypot(*_by_line(self.regression.coefficients)[:2])

    def figures(self) -> dict[str, float]:
        """Of the strongest line."""
        line = np.argmax(self.amplitudes)
        share = self.amplitudes[line] / self.wander.mean
        return {"hum_frequency": float(self.frequencies[line]), "hum_amplitude": float(share)}

    def refitted(self, readings: Readings) -> "Hum":
        return _fit(readings, self.wander, self.frequencies, self.regression.coefficients)

    def variance(self, readings: Readings) -> np.ndarray:
        """The wander's, and the share of the sinusoids' errors that the wander does not take up."""
        times = _centred_times(readings)
        noise = _noise_density(readings, self.wander, np.ptp(times))
        left = np.square(noise / (noise + self.wander.spectrum(self.frequencies)))
        steady, changing = (_by_line(self.regression.variances) @ left).reshape(2, 2).mean(axis=1)
        return self.wander.variance + steady + changing * np.square(times / times[-1])


def find_hum(readings: Readings, wander: Wander, row_dwells: float, least: float) -> Hum | None:
    """Add lines while each is clearly better than none. `least` is the smallest amplitude."""
    if len(readings.dose) < _BIN_READINGS * _FEWEST_BINS:
        return None
    best, lines, spectrum = None, np.empty(0), _Periodogram(readings, wander, wander.dose)
    while len(lines) < _MOST_LINES:
        frequency, promise, cost = spectrum.strongest_line(lines, row_dwells)
        if promise / spectrum.background(frequency) < cost + _WORTH_FITTING:
            break
        more = np.append(lines, frequency)
        hum = _fit(readings, wander, more, regress(readings, wander.fit, more).coefficients)
        spectrum = _Periodogram(readings, hum.wander, hum.dose)
        # Without the line: under the wander that took it up, and under the one beside it, to which
        # the periodogram's background is relative.
        gain, height = (
            hum.log_likelihood - regress(readings, each.fit, lines).log_likelihood
            for each in (wander, hum.wander)
        )
        height /= spectrum.background(hum.frequencies[-1])
        if min(gain, height) < cost + _CLEARLY_BETTER or hum.amplitudes[-1] < least:
            break
        best, lines, wander = hum, hum.frequencies, hum.wander
    return best


class _Periodogram:
    """The log-likelihood that a line at each frequency would gain: 1 on average, if there is none.

    The weighted residuals of a smoother are the score for anything added to its model.
    """

    def __init__(self, readings: Readings, wander: Wander, dose: np.ndarray) -> None:
        self._bins = len(dose) // _BIN_READINGS
        scores, self._span = _binned_scores(readings, dose, self._bins)
        size = fft.next_fast_len(2 * self._bins, real=True)
        self._cycles = np.arange(size // 2 + 1, dtype=np.float32) * np.float32(self._bins / size)
        noise = _noise_density(readings, wander, self._span)
        density = (wander.spectrum(self._cycles / self._span) + noise) / self._span
        self._gains = np.square(np.abs(fft.rfft(scores, size)) / wander.fit.noise) * density

    def strongest_line(self, known: np.ndarray, row_dwells: float) -> tuple[float, float, float]:
        """Its frequency, its gain, and the cost of the search under a prior even in log frequency.

        The specimen repeats with the rows, or with pairs of them, and may leave a trace in the
        readings, so those frequencies are passed over.
        """
        cycles, repeat = self._cycles, self._span / (2 * row_dwells)
        free = (cycles >= _FEWEST_CYCLES) & (
            np.abs(cycles - np.rint(cycles / repeat) * repeat) > _NEAR
        )
        for frequency in known:
            free &= self._distances(frequency) > _NEAR
        gains, costs = self._gains * free, np.log(np.maximum(cycles, 1) * math.log(self._bins))
        peak = np.argmax(gains - costs)
        return float(cycles[peak]) / self._span, float(gains[peak]), float(costs[peak])

    def background(self, frequency: float) -> float:
        """A beam that is not AR(1), as with 1/f noise, has whole bands of gains above 1."""
        if frequency * self._span < _FEWEST_CYCLES:  # too few frequencies lie below it to tell
            return math.inf
        band = (self._distances(frequency) < _BAND) & (self._cycles > 0)
        for harmonic in (1 / 2, 2 / 3, 1, 3 / 2, 2, 3):
            band &= self._distances(harmonic * frequency) > _NEAR * min(harmonic, 1)
        below = self._cycles < frequency * self._span
        sides = (self._gains[band & side] for side in (below, ~below))
        return max(1.0, *(float(gains.sum()) / max(len(gains), 1) for gains in sides))

    def _distances(self, frequency: float) -> np.ndarray:
        return np.abs(self._cycles - frequency * self._span)


def _fit(readings: Readings, wander: Wander, frequencies: np.ndarray, terms: np.ndarray) -> Hum:
    """Improve on an earlier regression's `terms`. Those in u give a Newton step in frequency."""
    times = _centred_times(readings)
    cos, sin, u_cos, u_sin = _by_line(terms)
    turn = np.clip((sin * u_cos - cos * u_sin) / (cos * cos + sin * sin + 1e-100), -1, 1)
    frequencies = frequencies + turn / (2 * math.pi * times[-1])
    regression = regress(readings, wander.fit, frequencies)
    ripple = _ripple(times, frequencies, regression.coefficients)
    rest = readings._replace(dose=readings.dose - ripple)
    wander, log_likelihood = learn_wander(rest, wander.mean, wander.fit.noise)
    return Hum(frequencies, regression, log_likelihood, wander, wander.dose + ripple)


def _ripple(times: np.ndarray, frequencies: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    ripple = np.zeros(len(times))
    for frequency, cos, sin in zip(frequencies, *_by_line(coefficients)[:2], strict=True):
        phase = (2 * math.pi * (frequency * times % 1)).astype(np.float32)
        ripple += cos * np.cos(phase) + sin * np.sin(phase)
    return ripple


def _by_line(terms: np.ndarray) -> np.ndarray:
    return terms[1:].reshape(-1, LINE_TERMS).T


def _centred_times(readings: Readings) -> np.ndarray:
    times = np.cumsum(readings.steps, dtype=float)
    return times - times[-1] / 2


def _noise_density(readings: Readings, wander: Wander, span: float) -> float:
    return wander.fit.noise * span / max(float(readings.information.sum()), 1e-30)


@kernel
def _binned_scores(readings: Readings, dose: np.ndarray, bins: int) -> tuple[np.ndarray, float]:
    """Σ information × residual in even bins of time, and the dwells that they span."""
    values, information, steps = readings
    scores, span, now = np.zeros(bins, np.float32), 0.0, 0.0
    for t in range(len(steps)):
        span += steps[t]
    per_dwell = bins / span
    for t in range(len(steps)):
        now += steps[t]
        scores[unsigned(min(now * per_dwell, bins - 1))] += information[t] * (values[t] - dose[t])
    return scores, span
