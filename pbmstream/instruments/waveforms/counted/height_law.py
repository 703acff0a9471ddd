"""The law of a pulse's height where one electron's height spreads widely.

A particle's electrons are negative binomial. The height of k of them has the mean k and the
variance k·spread², in units of one electron. It is a shifted gamma variable, whose `symmetry` is
1 for a photomultiplier's Pólya law and large for a normal one.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pbmstream.estimators.jit import brief_kernel, unsigned

SYMMETRY_RANGE = (0.7, 8)
SYMMETRY_STD = 1.2  # This is the prior's standard deviation for log(symmetry), whose mean is 0.
KEPT = 0.998  # A histogram of heights holds this share of the pulses, without the tallest.
EFFECTIVE_PULSES = 4000  # heights follow no law exactly, so more than these add no weight
_ODD = 0.005  # of the pulses follow no law
_BINS = 80  # of the histogram of heights
_MOST_ELECTRONS = 60  # in one pulse
_FEWEST_PULSES = 1000  # to fit the law to
HALVES = (1.5, 2.5, 3.5, 4.5, 5.5, 6.5)
_DIM = (0.35, 0.52)  # shares of single pulses, between which a specimen goes from bright to dim
_USUAL_SPREAD = 0.35  # assumed where the pulses are too few to tell
_VOLTS_STD = 0.03  # of one electron's height, as it was given or fitted


def share_above(heights: np.ndarray, spread: float, symmetry: float, most: int) -> np.ndarray:
    """(most + 1, heights): of the pulses of 0 to `most` electrons, the share above each height."""
    k = np.arange(1, most + 1)[:, None]
    shifted = np.maximum(heights + k * (symmetry - 1), 0)
    above = special.gammaincc(k * (symmetry / spread) ** 2, shifted * symmetry / spread**2)
    return np.vstack([np.zeros(len(heights)), above])


def electron_law(eta: np.ndarray | float, excess: float, most: int) -> np.ndarray:
    """The probabilities of 0 to `most` electrons, whose variance is η + excess·η²."""
    k, size = np.arange(most + 1), 1 / excess
    ways = special.gammaln(k + size) - special.gammaln(size) - special.gammaln(k + 1)
    return np.exp(ways + k * np.log(eta / (eta + size)) - size * np.log1p(eta / size))


def bin_shares(law: np.ndarray, above: np.ndarray) -> np.ndarray:
    shares = np.maximum(law @ -np.diff(above), 1e-12)
    return (1 - _ODD) * shares / shares.sum(axis=-1, keepdims=True) + _ODD / shares.shape[-1]


class HeightFit(NamedTuple):
    spread: float
    singles: float  # the share of the pulses that are one electron
    borders: tuple[float, ...] = HALVES  # the sizes from which a pulse counts as 2, 3, … electrons

    @property
    def dim(self) -> float:
        """From 0 for a bright specimen to 1 for one whose pulses are mostly single."""
        return float(np.interp(self.singles, _DIM, (0, 1)))


def rounded_heights(sizes: np.ndarray, spread: float) -> HeightFit:
    return HeightFit(spread, float(np.count_nonzero(sizes < HALVES[0]) / max(len(sizes), 1)))


def fit_heights(sizes: np.ndarray, threshold: float) -> HeightFit:
    """Fit the law to the pulses' `sizes`. They and `threshold` are in electrons.

    The yield is read from how the pulses divide into ones, twos and so on. Rounding would move
    more of a common kind into a rare one than the other way, so each border is put where the two
    cancel. On a bright specimen that matters only at the first, and the others stay at halves,
    since moving them would flatten the contrast.
    """
    if len(sizes) < _FEWEST_PULSES:
        return rounded_heights(sizes, _USUAL_SPREAD)
    top = max(float(np.quantile(sizes, KEPT)), 2.5)
    edges = np.linspace(threshold, top, _BINS + 1)
    seen, most = np.histogram(sizes, edges)[0], min(int(1.5 * top) + 8, _MOST_ELECTRONS)
    weight = min(1, EFFECTIVE_PULSES / len(sizes))

    @functools.lru_cache(8)  # it is slow, and the steps in η and the excess leave it as it is
    def at_edges(volts: float, spread: float, symmetry: float) -> np.ndarray:
        return share_above(edges / volts, spread, symmetry, most)

    def parts(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        volts, spread, symmetry, eta, excess = np.exp(logs)
        return electron_law(eta, excess, most), at_edges(volts, spread, symmetry)

    def loss(logs: np.ndarray) -> float:
        pulls = logs[[0, 2]] / (_VOLTS_STD, SYMMETRY_STD)
        misfit = seen @ np.log(bin_shares(*parts(logs)) * seen.sum() / seen.clip(1))
        return float(pulls @ pulls / 2 - weight * misfit)

    bounds = np.log([(0.8, 1.25), (0.03, 1.1), SYMMETRY_RANGE, (0.02, 30), (0.01, 3)])
    eta = min(max(float(sizes.mean()) - 0.8, 0.2), 20)
    start = min((np.log([1, spread, 1.5, eta, 0.2]) for spread in (0.1, 0.2, 0.35, 0.6)), key=loss)
    best = optimize.minimize(loss, start, bounds=bounds, tol=1e-5).x
    volts, spread, symmetry, eta, excess = np.exp(best)
    grid = np.linspace(threshold, most, 40 * most)
    law, above = electron_law(eta, excess, most), share_above(grid / volts, spread, symmetry, most)
    found = law * above[:, 0]
    at_least = np.cumsum(found[::-1])[::-1][2 : 2 + len(HALVES)]
    balanced = np.interp(-at_least, -(law @ above), grid)
    fit = HeightFit(float(spread), float(found[1] / found.sum()))
    moved = np.append(1, np.full(len(HALVES) - 1, fit.dim)) * (balanced - HALVES)
    return fit._replace(borders=tuple(np.maximum.accumulate(HALVES + moved).tolist()))


@brief_kernel
def count_electrons(sizes: np.ndarray, borders: tuple[float, ...]) -> np.ndarray:
    """Return each pulse's electrons: at least 1, as even a small pulse counts for the dose."""
    electrons = 1 + np.floor(np.maximum(sizes - borders[-1], 0))
    for border in borders:
        for at in range(unsigned(len(sizes))):
            electrons[at] += sizes[at] >= border
    return electrons
