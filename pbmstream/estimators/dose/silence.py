"""The dose's error where no signal was seen, so that the dose is a guess."""

import numpy as np

from pbmstream.estimators.jit import inline, kernel

_ABRUPT_PIXELS = 32  # a dip of the beam does not silence so many, and begin and end at full dose
_FULL_SHARE = 0.6  # of the mean dose, which the beam still has at both ends of an abrupt silence
_ADDED_ERROR = 0.005  # of the dose, added in quadrature for each silent pixel


@inline
def silence_variance(dose: float, silent_pixels: int) -> float:
    """The variance to add that far from the nearest count, up to the dose's own square."""
    return dose * dose * min(_ADDED_ERROR * _ADDED_ERROR * silent_pixels, 1.0)


@kernel
def widen_in_silence(exposed: np.ndarray, dose: np.ndarray, dose_std: np.ndarray) -> bool:
    """Widen `dose_std` in each run of blank pixels. Return whether any was abrupt."""
    pixels, start = len(exposed), 0
    abrupt, mean = False, dose.mean()
    for end in range(pixels + 1):
        if end < pixels and not exposed[end]:
            continue
        if not abrupt and end - start >= _ABRUPT_PIXELS:
            abrupt = min(dose[start], dose[end - 1]) > _FULL_SHARE * mean
        for pixel in range(start, end):
            distance = min(
                pixel - start + 1 if start > 0 else pixels,
                end - pixel if end < pixels else pixels,
            )
            doubt = silence_variance(dose[pixel], distance)
            dose_std[pixel] = np.sqrt(dose_std[pixel] ** 2 + doubt)
        start = end + 1
    return abrupt
