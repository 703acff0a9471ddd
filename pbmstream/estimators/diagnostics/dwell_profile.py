"""Where in the dwell the counts fall. Histograms forget that, and the model takes it to be even."""

import numpy as np

from pbmstream.estimators.jit import kernel, unsigned

PARTS = 8
_SAMPLES = 16  # pixels of a row that are looked at, at the least
_LONGEST_STRIDE = 32  # pixels between those
_FEWEST_LOPSIDED = 30  # bursts, before a share of them says that the dwell is lopsided
_FEWEST_A_PART = 100  # bursts in each part, before the parts' rates are compared
_LOPSIDED = 0.9  # the share of the bursts in one part that makes the dwell lopsided
_UNEVEN = 0.08  # the relative spread of the parts' rates that is worth a warning
_ODDS = 1e6  # against so many bursts all falling in one part by chance
_KEPT = 0.999  # from one row to the next, so that a mended detector is noticed
_CHANCE = 3.5  # times a part's own relative error


@kernel
def dwell_profiles(counts: np.ndarray, cols: int, n: int) -> np.ndarray:
    """(rows, PARTS): the bursts in each part of the dwell, over a sample of a row's pixels."""
    parts, profiles = min(PARTS, n), np.zeros((len(counts) // (cols * n), PARTS), np.int64)
    stride = min(max(cols // _SAMPLES, 1), _LONGEST_STRIDE)
    for row in range(len(profiles)):
        for part in range(parts):
            first, last, bursts = part * n // parts, (part + 1) * n // parts, 0
            for start in range(row * cols * n, (row + 1) * cols * n, stride * n):
                for at in range(unsigned(start + first), unsigned(start + last)):
                    bursts += counts[at] != 0
            profiles[row, part] = bursts
    return profiles


@kernel
def is_lopsided(profile: np.ndarray, n: int) -> bool:
    """Whether one part holds nearly all, so that a pixel's whole count would pass for one burst."""
    total = most = 0.0
    for part in range(len(profile)):
        total, most = total + profile[part], max(most, float(profile[part]))
    if most == total and min(PARTS, n) ** (total - 1) > _ODDS:  # which a first row can show
        return n > 1
    return n > 1 and total >= _FEWEST_LOPSIDED and most > _LOPSIDED * total


@kernel
def lopsided_rows(running: np.ndarray, profiles: np.ndarray, n: int) -> np.ndarray:
    """Add each row's profile to the `running` one, and say after which rows that is lopsided."""
    found = np.empty(len(profiles), np.bool_)
    for row in range(len(profiles)):
        for part in range(PARTS):
            running[part] = _KEPT * running[part] + profiles[row, part]
        found[row] = is_lopsided(running, n)
    return found


def unevenness(profile: np.ndarray, n: int) -> float:
    """The relative spread of the parts' rates, or 0 if it is small or may be chance."""
    parts = min(PARTS, n)
    if profile.sum() < _FEWEST_A_PART * parts:
        return 0.0
    rates = profile[:parts] / np.diff(np.arange(parts + 1) * n // parts)
    spread = float(rates.std() / rates.mean())
    return spread if spread > max(_UNEVEN, _CHANCE * (parts / profile.sum()) ** 0.5) else 0.0
