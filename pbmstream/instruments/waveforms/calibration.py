"""The detector's polarity, pulse width and one-electron height, from a trace."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pbmstream.errors import InputError
from pbmstream.instruments.waveforms.pulses import baseline, find_all

_FEWEST_PULSES, _FEWEST_TO_FIT = 20, 500
_NOISE_MARGIN = 3.5  # deviations of the raw noise, which is about 6 once it is smoothed
_BINS, _MOST_ELECTRONS, _POLISHED = 160, 40, 4
# Broader peaks run together, and a brighter specimen then looks just like a higher gain.
_WIDEST_RESOLVED_SPREAD = 0.35


class PulseShape(NamedTuple):
    polarity: int
    width: float  # a lone pulse's area over its height, in samples
    heights: np.ndarray  # of the pulses that stand alone and clear of the noise
    smallest: float  # the least height that was looked for


class GainFit(NamedTuple):
    volts_per_electron: float
    spread: float  # of one electron's height, relative
    edges: np.ndarray  # of the histogram of heights
    seen: np.ndarray
    fitted: np.ndarray

    @property
    def blurred(self) -> bool:
        return self.spread > _WIDEST_RESOLVED_SPREAD


def survey_pulses(voltage: np.ndarray) -> PulseShape:
    centred = voltage - np.float32(baseline(voltage))
    low, high = np.quantile(centred, (0.0005, 0.9995))
    polarity = 1 if high >= -low else -1
    tallest = max(high, -low)
    quiet_side = centred[centred * polarity < 0]
    noise = 1.48 * float(np.median(np.abs(quiet_side))) if len(quiet_side) else 0.0
    smallest = max(_NOISE_MARGIN * noise, tallest / 60)
    width = 4.0
    for _ in range(2):  # the second pass smooths as the first one's width asks
        pulses = find_all(voltage, smallest, polarity, width)
        lone = pulses.shared == 0
        if np.count_nonzero(pulses.heights[lone] > 2 * smallest) < _FEWEST_PULSES:
            raise InputError("the detector channel shows no pulses clear of its noise")
        heights, widths = pulses.heights[lone], (pulses.areas / pulses.heights)[lone]
        # Tall pulses lose least of their tails under the edge; the narrower of them are unmerged.
        width = float(np.quantile(widths[heights >= np.median(heights)], 0.4))
    return PulseShape(polarity, width, heights, smallest)


def fit_gain(shape: PulseShape) -> GainFit:
    """Fit heights as k electrons, each of one mean and spread, with k negative binomial."""
    heights = shape.heights
    if len(heights) < _FEWEST_TO_FIT:
        raise InputError(f"{len(heights)} pulses are too few to calibrate on: use a longer trace")
    edges = np.linspace(shape.smallest, np.quantile(heights, 0.995), _BINS + 1)
    seen = np.histogram(heights, edges)[0]
    k = np.arange(1, _MOST_ELECTRONS + 1)[:, None]
    mean = float(heights.mean())

    def expected(logs: np.ndarray) -> np.ndarray:
        volts, spread, noise, eta, size = np.exp(logs)
        weights = (
            special.gammaln(k + size) - special.gammaln(k + 1) + k * np.log(eta / (eta + size))
        )
        below = special.ndtr((edges / volts - k) / np.sqrt(k * spread**2 + noise**2))
        shares = (np.exp(weights - weights.max()) * np.diff(below)).sum(axis=0) + 1e-12
        return seen.sum() * (0.99 * shares / shares.sum() + 0.01 / _BINS)  # some pulses are odd

    bounds = np.log([(mean / 15, 1.5 * mean), (0.01, 1), (0.01, 0.3), (0.02, 20), (0.5, 500)])

    def loss(logs: np.ndarray) -> float:
        return float(-(seen * np.log(expected(logs))).sum() / seen.sum())

    # The peaks give the loss a minimum near many gains, so the best few of a grid are polished.
    starts = [np.log([mean / k, 0.2, 0.05, k - 0.9, 10]) for k in np.geomspace(1, 10, 120)]
    losses = np.array([np.inf, *map(loss, starts), np.inf])
    dips = np.flatnonzero((losses[1:-1] < losses[:-2]) & (losses[1:-1] <= losses[2:]))
    chosen = dips[np.argsort(losses[dips + 1])[:_POLISHED]]
    fits = [optimize.minimize(loss, starts[index], bounds=bounds) for index in chosen]
    best = min(fits, key=lambda fit: fit.fun).x
    volts, spread, noise = np.exp(best[:3])
    return GainFit(float(volts), float(np.hypot(spread, noise)), edges, seen, expected(best))
