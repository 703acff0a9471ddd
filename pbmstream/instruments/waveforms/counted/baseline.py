"""A baseline that moves: hum, ripple, a leaking ramp, pickup, or interleaved converters' offsets.

It is a slow part, which is read between the pulses, and a few tones, whose amplitudes and phases
may drift. A signal has its pulses upwards, and is cut into cells of one pulse width.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

_ENVELOPE_CELLS = 25  # even a crowded trace comes down to its baseline within so many
_SMOOTHED_CELLS = 5
_STEADY_CELLS = 96  # A tone that keeps its phase is fitted in segments this long.
_UNSTEADY_CELLS = 12  # A tone whose phase drifts is fitted in segments this long.
_FEWEST_CYCLES = 2  # A segment spans at least this many cycles of its tone.
_ROUNDS = 3  # each finds the pulses better than the last
_PULSE_DEVIATIONS = 3.0  # a cell that stands so far above the others holds a pulse
_LEAST_PULSE = 0.05  # of a tall one: a lower crest is the baseline's, however little the noise
# Spectra are taken over at least this many cells, to show any tone too quick for the slow part.
_SPECTRUM_CELLS = 512
_MOST_TONES = 8
_PEAK_RATIO = 6  # of a tone's power to that at the frequencies around it
_LEAST_GAIN = 0.015  # a tone must take this share off what is left, or it is dropped
_LEAST_MOVEMENT = 0.005  # of a tall pulse: less, or less than the noise, changes no count


class Tone(NamedTuple):
    frequency: float  # cycles per sample
    segment: int  # samples, after which its amplitude and its phase are read anew


class Baseline(NamedTuple):
    cell: int  # samples
    tones: tuple[Tone, ...] = ()

    def without_tones(self, signal: np.ndarray) -> np.ndarray:
        signal = signal.astype(np.float32)
        pulses, clear = np.zeros_like(signal), np.ones_like(signal)
        for done in range(_ROUNDS if self.tones else 0):
            if done:
                rest, clear = _without_slow_part(signal, self.cell)
                pulses = rest * (1 - clear)
            for frequency, segment in self.tones:
                # The pulses are unknown at first, so a tone is read over long enough to hide them.
                length = segment if done else max(segment, _STEADY_CELLS * self.cell)
                level = _stretched(_means(signal - pulses, length), length, len(signal))
                swing = signal - level
                deepest = -swing.min()  # no tone swings further up than the signal does down
                signal -= _tone(np.minimum(swing, deepest), clear, frequency, length)
        return signal

    def removed_from(self, signal: np.ndarray) -> np.ndarray:
        return self._separate(signal)[0] if len(signal) > self.cell else signal

    def _separate(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signal without its baseline, and 1 for each sample that is clear of any pulse."""
        return _without_slow_part(self.without_tones(signal), self.cell)


def _without_slow_part(signal: np.ndarray, cell: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the signal less its slow baseline, and 1 for each sample clear of any pulse.

    The baseline starts as the lower envelope, which keeps a step sharp. The cells between the
    pulses then correct it.
    """
    means = _means(signal, cell)
    slow = ndimage.grey_opening(means, _ENVELOPE_CELLS, mode="nearest")
    slow = ndimage.median_filter(slow, _ENVELOPE_CELLS, mode="nearest")  # without brief dips
    tall = np.quantile(means - slow, 0.998)
    for _ in range(2):
        left = means - slow
        low, middle = np.quantile(left[::3], (0.1, 0.4))  # one deviation apart, in noise
        limit = middle + max(_PULSE_DEVIATIONS * (middle - low), _LEAST_PULSE * tall)
        quiet = ~ndimage.maximum_filter1d(left > limit, 3)
        places = np.flatnonzero(quiet) if quiet.any() else np.array([np.argmin(left)])
        bridged = np.interp(np.arange(len(left)), places, left[places])
        slow += ndimage.uniform_filter1d(bridged, _SMOOTHED_CELLS)
    clear = np.repeat(quiet.astype(np.float32), cell)[: len(signal)]
    return signal - _stretched(slow, cell, len(signal)), clear


def learn_baseline(signal: np.ndarray, width: float) -> Baseline | None:
    """Fit a moving baseline to a block centred on 0. Return None if a constant one will do."""
    best = Baseline(max(round(width), 1))
    if len(signal) < _ENVELOPE_CELLS * _SMOOTHED_CELLS * best.cell:
        return None
    rest, clear = best._separate(signal)
    size = min(1 << (_SPECTRUM_CELLS * best.cell).bit_length(), len(signal) // 8 * 2)
    for frequency in _peaks(signal - rest * (1 - clear), size):
        others, fewest = best.tones, round(_FEWEST_CYCLES / frequency)
        for cells in (_STEADY_CELLS, _UNSTEADY_CELLS):
            tone = Tone(frequency, max(cells * best.cell, fewest))
            left, between = (trial := best._replace(tones=(*others, tone)))._separate(signal)
            if unrest(left) < (1 - _LEAST_GAIN) * unrest(rest):
                best, rest, clear = trial, left, between
    if not clear.any():
        return None
    least = max(rest[clear > 0].std(), _LEAST_MOVEMENT * np.quantile(rest, 0.9995))
    return best if np.quantile(np.abs(signal - rest)[clear > 0], 0.9) > least else None


def unrest(signal: np.ndarray) -> float:
    """How far it strays from zero, with little weight on the few samples in tall pulses."""
    return float(np.sqrt(np.abs(signal)).mean())


def _peaks(signal: np.ndarray, size: int) -> list[float]:
    """The frequencies that stand out of a signal's spectrum, the strongest first."""
    pieces = np.diff(signal, prepend=signal[0])[: len(signal) // size * size].reshape(-1, size)
    power = np.mean(np.abs(np.fft.rfft(pieces * np.hanning(size))) ** 2, axis=0)
    # The differences keep hum from leaking across the spectrum, and this undoes their tilt.
    power[1:] /= np.sin(np.pi * np.arange(1, len(power)) / size) ** 2
    highest = power == ndimage.maximum_filter1d(power, 9, mode="mirror")
    around = ndimage.median_filter(power, size // 16 + 1, mode="mirror")
    bins = np.flatnonzero(highest & (power > _PEAK_RATIO * around))
    return [int(k) / size for k in sorted(bins[bins > 1], key=lambda k: -power[k])[:_MOST_TONES]]


def _in_rows(signal: np.ndarray, length: int, mode: str = "constant") -> np.ndarray:
    return np.pad(signal, (0, -len(signal) % length), mode).reshape(-1, length)  # type: ignore[call-overload]


def _means(signal: np.ndarray, cell: int) -> np.ndarray:
    return _in_rows(signal, cell, "edge") @ np.full(cell, 1 / cell, np.float32)


def _neighbours(values: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return two matrices whose product interpolates `values` between the segments' middles."""
    along, padded = (np.arange(length) + 0.5) / length - 0.5, np.pad(values, 1, "edge")
    shares = np.maximum([-along, 1 - np.abs(along), along], 0)
    return np.stack([padded[:-2], values, padded[2:]], axis=1), shares


def _stretched(values: np.ndarray, length: int, samples: int) -> np.ndarray:
    near, shares = _neighbours(values, length)
    return (near.astype(np.float32) @ shares.astype(np.float32)).ravel()[:samples]


def _tone(signal: np.ndarray, weights: np.ndarray, tone: float, length: int) -> np.ndarray:
    """The part of a signal near one frequency, from the weighted samples of three segments."""
    rows, wave = _in_rows(signal * weights, length), np.exp(2j * np.pi * tone * np.arange(length))
    phases = np.exp(2j * np.pi * tone * length * np.arange(len(rows)))
    sums = (rows @ np.array([wave.real, wave.imag], np.float32).T) @ [1, -1j] / phases
    counts = _in_rows(weights, length) @ np.ones(length, np.float32)
    sums, counts = (np.convolve(each, [1, 2, 1])[1:-1] for each in (sums, counts))
    # Near half the sample rate a tone and its mirror image are one, and mustn't count twice.
    images = 2 if (0.5 - tone) * length > 0.25 else 1
    near, shares = _neighbours(images * sums / np.maximum(counts, length), length)
    near, shares = near * phases[:, None], shares * wave
    factors = np.hstack([near.real, -near.imag]), np.vstack([shares.real, shares.imag])
    return np.matmul(*(each.astype(np.float32) for each in factors)).ravel()[: len(signal)]
