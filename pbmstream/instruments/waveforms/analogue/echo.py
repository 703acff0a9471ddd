"""A cable's echo, found where pulses merge: it ripples the spectrum of their shot noise."""

from collections.abc import Sequence

import numpy as np

from pbmstream.instruments.waveforms.counted.echo import LEAST_ECHO, Echo

_MOST_SAMPLES = 1 << 20
_LONGEST_DELAY = 1024  # samples
_OF_A_DWELL = 0.8  # a stepped beam ripples the spectrum as an echo of one dwell would
_SMOOTH_DEGREE = 5  # of the polynomial that stands for the pulse's own spectrum
_FEWEST_RIPPLES = 3  # in the band: fewer pass for the pulse's own shape, and do no harm
_DEVIATIONS = 6
_BOUNCES = 4
_HIGHEST_TAIL = 0.07  # of a pulse's height, where it stops; a photomultiplier's has 0.03 to 0.04
_TAIL_REACH = 4  # correlation times, within which it stops


def find_echo(lines: np.ndarray, dark: Sequence[np.ndarray], dwell: float) -> Echo | None:
    longest = min(int(_OF_A_DWELL * dwell), _LONGEST_DELAY, lines.shape[1] // 4)
    size = 4 * longest
    if longest < 16:
        return None
    power, noise = _spectrum(lines, size), _spectrum(dark, size)
    angles = np.fft.rfftfreq(size) * 2 * np.pi
    # The specimen rules the lowest frequencies, and the electronics wherever the shot noise ends.
    band = (
        (angles > 4 * np.pi / dwell) & (power > 3 * noise) & (power > 1e-4 * np.median(power[:16]))
    )
    if band.sum() < 8 * _SMOOTH_DEGREE:
        return None
    angles, level = angles[band], np.log(power[band] - noise[band])
    delays = np.arange(int(_FEWEST_RIPPLES * 2 * np.pi / np.ptp(angles)), longest)
    if not len(delays):
        return None
    octaves = np.log2(angles + angles.mean() / 4)
    scaled = np.interp(octaves, octaves[[0, -1]], (-1, 1))
    smooth = np.linalg.qr(np.polynomial.legendre.legvander(scaled, _SMOOTH_DEGREE))[0]
    ripples = 2 * np.cos(np.outer(angles, delays))
    level, ripples = (each - smooth @ (smooth.T @ each) for each in (level, ripples))
    weights = np.square(ripples).sum(axis=0)
    heights = level @ ripples / weights
    best = int(np.argmax(heights**2 * weights))
    height, delay = float(heights[best]), int(delays[best])
    error = (level - height * ripples[:, best]).std() * np.sqrt(2 / weights[best])
    if not max(LEAST_ECHO, _DEVIATIONS * error) < abs(height) < 0.7:
        return None
    return bouncing(height, delay)


def bouncing(height: float, delay: int) -> Echo:
    """Build a filter that cancels one echo. Its DC gain is 1, so it keeps the blanked level."""
    taps = np.zeros(_BOUNCES * delay + 1, np.float32)
    taps[::delay] = (-height) ** np.arange(_BOUNCES + 1)
    return Echo(taps / taps.sum(), height, delay)


def may_be_the_pulses_end(echo: Echo, correlation_time: float) -> bool:
    """Where a pulse's own tail stops, the spectrum ripples as it does for a negative echo."""
    return -_HIGHEST_TAIL < echo.height < 0 and echo.delay < _TAIL_REACH * correlation_time


def _spectrum(stretches: Sequence[np.ndarray] | np.ndarray, size: int) -> np.ndarray:
    """The mean power at each frequency of `size` samples. Shorter stretches are padded."""
    total, count = np.zeros(size // 2 + 1), 0
    for stretch in stretches:
        length = min(size, len(stretch))
        pieces = stretch[: len(stretch) // length * length].reshape(-1, length)[
            : _MOST_SAMPLES // length
        ]
        window = np.hanning(length)
        tapered = (pieces - pieces.mean(axis=1, keepdims=True)) * window / np.linalg.norm(window)
        total += np.square(np.abs(np.fft.rfft(tapered, size))).sum(axis=0)
        if (count := count + len(pieces)) * length >= _MOST_SAMPLES:
            break
    return total / max(count, 1)
