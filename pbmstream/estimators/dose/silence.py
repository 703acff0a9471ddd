"""Stretches with no count at all. Vacuum and a blanked beam look alike, so the dose is a guess."""

import numpy as np

from pbmstream.estimators.counts.bursts import above_dark
from pbmstream.estimators.jit import inline, kernel

_SHORTEST_RUN = 16  # pixels
_MISSED_BURSTS = 30  # expected in a run, so that chance does not explain it
_ABRUPT_RUNS, _FULL_SHARE = 2, 0.6  # of the shortest run, and of the mean dose
_DARK_WINDOW = 400  # the usual signal is then 20 deviations of the dark counts
_ADDED_ERROR = 0.005  # of the dose, added in quadrature for each silent pixel


@inline
def silence_variance(dose: float, silent_pixels: int) -> float:
    """The variance to add that far from the nearest count, up to the dose's own square."""
    return dose * dose * min(_ADDED_ERROR * _ADDED_ERROR * silent_pixels, 1.0)


@kernel
def without_dark_stretches(bursts: np.ndarray, totals: np.ndarray, dark: float) -> np.ndarray:
    """A copy of `bursts`, with 0 wherever a window of pixels has no more than its dark counts."""
    lit, total = bursts.copy(), 0
    signal = max(totals.sum() / len(totals) - dark, 1e-9)
    lit_bursts = max(bursts.sum() / len(totals) - dark, 1e-9)
    # Long enough that even a dim region stands far above the dark counts and its own scatter.
    needed = max(_DARK_WINDOW * dark / (signal * signal), 5 * _MISSED_BURSTS / lit_bursts)
    window = int(min(max(needed, 2 * _SHORTEST_RUN), len(totals)))
    cleared = 0
    for end in range(len(totals)):
        total += totals[end] - (totals[end - window] if end >= window else 0)
        if end >= window - 1 and not above_dark(total, dark * window):
            for pixel in range(max(cleared, end + 1 - window), end + 1):
                lit[pixel] = 0
            cleared = end + 1
    return lit


@kernel
def widen_in_silence(
    bursts: np.ndarray, dose: np.ndarray, dose_std: np.ndarray
) -> tuple[int, bool]:
    """Widen `dose_std` inside runs of empty pixels too long for chance.

    Return their pixels, and whether any began and ended at full dose, as no dip of the beam does.
    """
    pixels = len(bursts)
    shortest = max(_SHORTEST_RUN, _MISSED_BURSTS * pixels / max(bursts.sum(), 1))
    silent = start = 0
    abrupt, mean = False, dose.mean()
    for end in range(pixels + 1):
        if end < pixels and bursts[end] == 0:
            continue
        if end - start >= shortest:
            silent += end - start
            if not abrupt and end - start >= _ABRUPT_RUNS * shortest:
                abrupt = min(dose[start], dose[end - 1]) > _FULL_SHARE * mean
            for pixel in range(start, end):
                distance = min(
                    pixel - start + 1 if start > 0 else pixels,
                    end - pixel if end < pixels else pixels,
                )
                doubt = silence_variance(dose[pixel], distance)
                dose_std[pixel] = np.sqrt(dose_std[pixel] ** 2 + doubt)
        start = end + 1
    return silent, abrupt
