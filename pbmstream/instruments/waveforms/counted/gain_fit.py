"""One electron's height, from the peaks in the histogram of pulse heights."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, special

from pbmstream.errors import InputError
from pbmstream.instruments.waveforms.counted.pulse_shape import PulseShape

FEWEST_TO_FIT = 500
_BINS = 160  # of the histogram of heights
_MOST_ELECTRONS = 40  # in one pulse
_POLISHED = 4  # starting points that are fitted in full
# Broader peaks run together, and a brighter specimen then looks just like a higher gain.
_WIDEST_RESOLVED_SPREAD = 0.35
_FAR_WORSE = 0.1  # in log-likelihood per pulse: no polishing makes up for more
_LEAST_RIPPLE = 3.5  # standard deviations by which the peaks stand out from a smooth curve
_CLEAR_PEAK = 1.2  # One electron's height must exceed the least height sought by this factor.


class GainFit(NamedTuple):
    volts_per_electron: float
    spread: float  # of one electron's height, relative
    edges: np.ndarray  # of the histogram of heights
    seen: np.ndarray
    fitted: np.ndarray

    @property
    def blurred(self) -> bool:
        """Whether the peaks are too broad, too low or too faint to give one electron's height.

        Closely spaced peaks fit any smooth histogram, so a good fit alone is not enough.
        """
        period = self.volts_per_electron / (self.edges[1] - self.edges[0])
        ripples = np.array([self.fitted, self.seen], float)
        for _ in range(2):
            ripples -= ndimage.uniform_filter1d(ripples, int(period) | 1, mode="nearest")
        expected, found = ripples @ (ripples[0] / np.maximum(self.fitted, 1))
        in_view = self.volts_per_electron > _CLEAR_PEAK * self.edges[0]
        shown = expected > _LEAST_RIPPLE**2 and found > expected / 2
        return not (self.spread <= _WIDEST_RESOLVED_SPREAD and in_view and shown)


def fit_gain(shape: PulseShape) -> GainFit:
    """Fit heights as k electrons, each of one mean and spread, with k negative binomial."""
    heights = shape.heights
    if len(heights) < FEWEST_TO_FIT:
        raise InputError(f"{len(heights)} pulses are too few to calibrate on: use a longer trace")
    edges = np.linspace(shape.smallest, np.quantile(heights, 0.995), _BINS + 1)
    seen = np.histogram(heights, edges)[0]
    mean = float(heights.mean())

    @functools.lru_cache(8)  # it is slow, and the steps in η and the size leave it as it is
    def peaks(volts: float, spread: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """Numbers of electrons, and the share of each one's pulses in each bin."""
        k = np.arange(1, min(edges[-1] / volts * (1 + spread) + 4, _MOST_ELECTRONS + 1))[:, None]
        return k, np.diff(special.ndtr((edges / volts - k) / np.sqrt(k * spread**2 + noise**2)))

    def expected(logs: np.ndarray) -> np.ndarray:
        volts, spread, noise, eta, size = np.exp(logs)
        k, in_bins = peaks(volts, spread, noise)
        weights = (
            special.gammaln(k + size) - special.gammaln(k + 1) + k * np.log(eta / (eta + size))
        )
        shares = (np.exp(weights - weights.max()) * in_bins).sum(axis=0) + 1e-12
        return seen.sum() * (0.99 * shares / shares.sum() + 0.01 / _BINS)  # some pulses are odd

    bounds = np.log([(mean / 15, 1.5 * mean), (0.01, 1), (0.01, 0.3), (0.02, 20), (0.5, 500)])

    def loss(logs: np.ndarray) -> float:
        return float(-(seen * np.log(expected(logs))).sum() / seen.sum())

    # The peaks give the loss a minimum near many gains, so the best few of a grid are polished.
    starts = [np.log([mean / k, 0.2, 0.05, k - 0.9, 10]) for k in np.geomspace(1, 10, 120)]
    losses = np.array([np.inf, *map(loss, starts), np.inf])
    dips = np.flatnonzero((losses[1:-1] < losses[:-2]) & (losses[1:-1] <= losses[2:]))
    chosen = dips[np.argsort(losses[dips + 1])[:_POLISHED]]
    chosen = chosen[losses[chosen + 1] < losses.min() + _FAR_WORSE]
    fits = [optimize.minimize(loss, starts[index], bounds=bounds) for index in chosen]
    best = min(fits, key=lambda fit: fit.fun).x
    volts, spread, noise = np.exp(best[:3])
    return GainFit(float(volts), float(np.hypot(spread, noise)), edges, seen, expected(best))
