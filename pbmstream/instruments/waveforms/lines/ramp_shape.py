"""When the beam is on each pixel, from the mean shape of a ramp.

A shape rises through its middle point, and holds the turn on either side. Times are in its points.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import ndimage

from pbmstream.instruments.waveforms.lines.settling import fit_settling

_STRAIGHT_PIXELS = 0.3  # a ramp that bends by less is straight
_STRAIGHT_SWING = 0.003  # a digitiser itself bends a ramp by this share of its swing
_ASTRAY_PIXELS = 0.75  # a beam that is further from its column shows another one
_DEGREE = 9  # follows half a sine to a millionth
# A ramp whose ripple at the pixel rate exceeds this may be a staircase. Square steps give 1/π.
_STAIRS_PIXELS = 0.15


class PixelTimes(NamedTuple):
    starts: np.ndarray  # of the stretch that is counted in each pixel
    dwell: float  # the length of every such stretch
    duration: float  # of the whole line
    repeats_from: float  # before this, the shape depends on where the beam came from
    astray: int  # columns in whose time the beam is somewhere else
    staircase: bool = False


def pixel_times(shape: np.ndarray, cols: int) -> PixelTimes:
    """Fits the ramp as a straight command that lags, a staircase, a straight line or a curve."""
    noise = 1.48 * float(np.median(np.abs(np.diff(shape[::2], 2)))) / np.sqrt(6)
    first, last, low, high = _extent(shape, noise)
    place, noise = (shape - low) / (high - low), noise / (high - low)
    times = np.arange(first, last + 1)
    tolerance = max(_STRAIGHT_PIXELS / cols, _STRAIGHT_SWING)
    if settling := fit_settling(place, times, noise, cols):
        return _even(place, *settling, cols)
    body = times[(place[times] > 0.03) & (place[times] < 0.97)]
    line = Polynomial.fit(body, place[body], 1).convert()
    start, stop = ((level - line.coef[0]) / line.coef[1] for level in (0, 1))
    ripple = np.mean((place[body] - line(body)) * np.exp(2j * np.pi * (cols - 1) * line(body)))
    if cols > 1 and 2 * abs(ripple) * cols > _STAIRS_PIXELS:
        bend = np.abs(place[body] - line(body)).max() * (cols - 1)
        if bend < 1:  # the levels of a staircase are the middles of its outer pixels
            half = (stop - start) / (cols - 1) / 2
            return _even(place, line, start - half, stop + half, start, cols)._replace(
                staircase=True
            )
    degree = min(_DEGREE, len(body) // 4)
    if np.abs(Chebyshev.fit(body, place[body], degree)(body) - line(body)).max() < tolerance:
        return _even(place, line, start, stop, start, cols)
    return _along_curve(place, times, Chebyshev.fit(times, place[times], degree)(times), cols)


def _extent(shape: np.ndarray, noise: float) -> tuple[int, int, float, float]:
    """Where the ramp leaves its lowest level and reaches its highest, and those levels."""
    middle = len(shape) // 2
    after, high = _top(shape[middle:], noise)
    before, low = _top(-shape[middle::-1], noise)
    return middle - before, middle + after, -low, high


def _top(half: np.ndarray, noise: float) -> tuple[int, float]:
    """Where a rising ramp ends, and its level there. It is smoothed, or noise would set both."""
    reached = np.maximum.accumulate(half)
    back = np.flatnonzero(reached - half > (reached[-1] - half[0]) / 2)
    half = half[: back[0]] if len(back) else half
    slope = max((half.max() - half[0]) / len(half), 1e-30)
    width = int(np.clip((4 * noise / slope) ** (2 / 3), 1, len(half) / 20 + 1))
    smooth, band = ndimage.uniform_filter1d(half, width, mode="nearest"), 6 * noise / np.sqrt(width)
    near = np.flatnonzero(smooth >= smooth.max() - band)
    rests = len(near) > 3 * band * near[0] / max(smooth.max() - half[0], band, 1e-30) + 4
    level = float(np.median(smooth[near]) if rests else smooth.max())
    return int(np.argmax(smooth >= level - band / 6)), level


def _even(
    place: np.ndarray, line: Polynomial, start: float, stop: float, settled: float, cols: int
) -> PixelTimes:
    dwell = (stop - start) / cols
    starts = start + dwell * np.arange(cols)
    astray = _count_astray(place, starts + dwell / 2, line(starts + dwell / 2), cols)
    return PixelTimes(starts, dwell, stop - start, settled, astray)


def _along_curve(place: np.ndarray, times: np.ndarray, curve: np.ndarray, cols: int) -> PixelTimes:
    """Counts are comparable only over equal times, so each pixel gets that of the quickest."""
    curve = np.maximum.accumulate(curve)
    levels = np.linspace(curve[0], curve[-1], 2 * cols + 1)
    marks = np.interp(levels, curve, times)
    edges, middles = marks[::2], marks[1::2]
    dwell = float(np.diff(edges).min())
    starts = np.clip(middles - dwell / 2, edges[:-1], edges[1:] - dwell)
    astray = _count_astray(place, starts + dwell / 2, levels[1::2], cols)
    return PixelTimes(starts, dwell, float(edges[-1] - edges[0]), float(starts[0]), astray)


def _count_astray(place: np.ndarray, times: np.ndarray, wanted: np.ndarray, cols: int) -> int:
    found = np.interp(times, np.arange(len(place)), place)
    off = np.abs(found - wanted)
    allowed = max(_ASTRAY_PIXELS / cols, 2 * _STRAIGHT_SWING, 6 * float(np.median(off)))
    return int(np.count_nonzero(off > allowed))
