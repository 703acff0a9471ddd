"""Where in the dwell the counts fall. Histograms forget that, and the model takes it to be even."""

import numpy as np

from pbmstream.estimators.jit import kernel, unsigned

PARTS = 8
_EVERY = 32  # pixels of a row
_FEWEST_BURSTS = 100
_LOPSIDED, _UNEVEN = 0.9, 0.3


@kernel
def dwell_profiles(counts: np.ndarray, cols: int, n: int) -> np.ndarray:
    """(rows, PARTS): the bursts in each part of the dwell, over a sample of a row's pixels."""
    parts, profiles = min(PARTS, n), np.zeros((len(counts) // (cols * n), PARTS), np.int64)
    for row in range(len(profiles)):
        for part in range(parts):
            first, last, bursts = part * n // parts, (part + 1) * n // parts, 0
            for start in range(row * cols * n, (row + 1) * cols * n, _EVERY * n):
                for at in range(unsigned(start + first), unsigned(start + last)):
                    bursts += counts[at] != 0
            profiles[row, part] = bursts
    return profiles


def is_lopsided(profile: np.ndarray, n: int) -> bool:
    """Whether one part holds nearly all, so that a pixel's whole count would pass for one burst."""
    parts = profile.tolist()
    return n > 1 and sum(parts) >= _FEWEST_BURSTS and max(parts) > _LOPSIDED * sum(parts)


def unevenness(profile: np.ndarray, n: int) -> float:
    """The relative spread of the parts' rates, or 0 if it is small or may be chance."""
    parts = min(PARTS, n)
    if profile.sum() < _FEWEST_BURSTS * parts:
        return 0.0
    rates = profile[:parts] / np.diff(np.arange(parts + 1) * n // parts)
    spread = float(rates.std() / rates.mean())
    return spread if spread > _UNEVEN else 0.0
