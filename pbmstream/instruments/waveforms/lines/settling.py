"""A straight command, seen through a scan amplifier that settles slowly or rings.

The amplifier's output x follows the command x + lag·dx/dt + inertia·d²x/dt². A line lasts for as
long as that command is straight, and the settled beam is `lag` behind it.

`place` is a ramp's mean shape, from 0 to 1 over `times`, which are its points.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import ndimage, optimize

_LONGEST_LAG = 1 / 6  # of the line: anything slower is a curve, not a delay
_LEAST_PIXELS = 0.1  # a smaller departure from a straight line doesn't matter


class Amplifier(NamedTuple):
    line: Polynomial  # where the beam is once it has settled
    lag: float
    inertia: float
    settled: float  # the time from which the line repeats, whatever came before it


class Settling(NamedTuple):
    line: Polynomial
    start: float  # when a settled beam would be at the two ends of the line
    stop: float
    settled: float


def fit_settling(place: np.ndarray, times: np.ndarray, noise: float, cols: int) -> Settling | None:
    if _LONGEST_LAG * len(times) < 8:
        return None
    least = _LEAST_PIXELS / cols
    amplifier = _fit_lag(place, times, noise, least) or _fit_ringing(place, times, noise, least)
    if amplifier is None:
        return None
    line, lag, inertia, settled = amplifier
    behind = _derivatives(place - line(np.arange(len(place))), max(lag, 2 * np.sqrt(inertia)))
    terms = behind * np.array([[1], [lag], [inertia]])
    off, middle = np.abs(terms.sum(axis=0)), len(place) // 2
    ripple = np.sqrt(np.mean(off[middle : (middle + times[-1]) // 2] ** 2))
    # The lag is known to some percent only, and so is the command while the beam is far behind.
    error = 0.05 * (np.abs(terms).sum(axis=0) + line.coef[1] * lag)
    after = _departure(off[middle:], error[middle:], ripple)
    before = _departure(off[middle::-1], error[middle::-1], ripple)
    if not (before and after):
        return None
    return Settling(line, middle - before + lag, middle + after + lag, settled)


def _departure(off: np.ndarray, error: np.ndarray, ripple: float) -> int:
    """The last point that is on the line, before the first that clearly is not; 0 if none is."""
    clear = int(np.argmax(off > 2 * error + 6 * ripple))
    return int(np.flatnonzero(off[:clear] <= error[:clear] + ripple).max(initial=0))


def _derivatives(values: np.ndarray, scale: float) -> np.ndarray:
    """Smoothed over much less than `scale`: the values, and their first two derivatives."""
    smooth = ndimage.gaussian_filter1d(values, max(scale / 24, 0.5), mode="nearest")
    first = np.gradient(smooth)
    return np.array([smooth, first, np.gradient(first)])


def _fit_lag(place: np.ndarray, times: np.ndarray, noise: float, least: float) -> Amplifier | None:
    """Fit a + b·t + c·exp(−t/lag)."""
    early, longest = times[place[times] < 0.9], _LONGEST_LAG * len(times)

    def solve(log_lag: float) -> tuple[float, np.ndarray]:
        decay = np.exp((early[0] - early) / np.exp(log_lag))
        terms = np.stack([np.ones(len(early)), early, decay], axis=1)
        weights = np.linalg.lstsq(terms, place[early])[0]
        return float(np.std(place[early] - terms @ weights)), weights

    best = optimize.minimize_scalar(lambda x: solve(x)[0], bounds=(0, np.log(longest)))
    lag, (misfit, (offset, slope, excess)) = float(np.exp(best.x)), solve(best.x)
    fits = misfit < max(2 * noise, least) and 2 < lag < 0.9 * longest
    if not (fits and excess > max(least, 5 * noise, 0.4 * slope * lag)):
        return None
    return Amplifier(Polynomial([offset, slope]), lag, 0, times[0] + 4 * lag)


def _fit_ringing(
    place: np.ndarray, times: np.ndarray, noise: float, least: float
) -> Amplifier | None:
    """Where the later half is straight, find the amplifier that explains the swing before it."""
    late, tolerance = times[len(times) // 2 : -len(times) // 10], max(5 * noise, least)
    line = Polynomial.fit(late, place[late], 1).convert()
    behind = place - line(np.arange(len(place)))
    swinging = np.flatnonzero(np.abs(behind[times[0] : late[0]]) > tolerance)
    straight = np.abs(behind[late]).max() < tolerance
    if not straight or len(swinging) < 8 or swinging[-1] > len(times) / 3:
        return None
    reach = np.flatnonzero(np.abs(behind[times[0] : late[0]]) > np.abs(behind[times[0]]) / 10)[-1]
    values, *slopes = _derivatives(behind, 2 * reach)[:, times[0] - reach // 6 : times[0] + reach]
    if len(values) < 6:
        return None
    lag, inertia = np.linalg.lstsq(np.transpose(slopes), -values)[0]
    unexplained = np.std(values + lag * slopes[0] + inertia * slopes[1]) / np.abs(values).max()
    if not (lag > 1 and inertia > 0 and unexplained < 0.1):
        return None
    return Amplifier(line, float(lag), float(inertia), times[0] + swinging[-1])
