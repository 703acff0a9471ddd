"""The detected yield, from the noise in a picture's flat patches.

With m the grey level above black, λ particles in a pixel and g grey levels for an electron, a
pixel's variance is g·m + m²/λ. The contrast between patches gives g and the black level.
"""

from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError

_PATCH = 16  # pixels a side: enough to know a patch's variance to about 13%
_BINS = 24  # of grey level
_FEWEST_PATCHES = 8  # in a bin
_FLATTEST = 0.4  # the share of each bin's patches that is used
_MOST_CLIPPED = 0.02  # of a patch's pixels: more would narrow its noise
_LINEAR_TOP = 0.6  # of the range. Brighter pixels may have been clipped before they were averaged.
_MOST_MISFIT = 0.15  # the scatter of the variances about the fit, which is 3 to 7% in real pictures
_LEAST_RISE = 1.2  # of the variance over the bins: with less, the line's slope is mostly chance


class NoiseCurve(NamedTuple):
    levels: np.ndarray  # of each bin
    variances: np.ndarray  # of a pixel, with what it shares with its neighbours in the row
    fitted: np.ndarray  # which bins are taken to be linear
    usual_level: float  # the median of the flat patches
    row_correlation: float  # between neighbours in a row
    column_correlation: float  # between neighbours in a column, which a plain scan doesn't have
    clipped: float  # the share of all pixels


class NoiseFit(NamedTuple):
    black: float
    levels_per_electron: float


def _power(patches: np.ndarray, lag: int) -> np.ndarray:
    """The variance that second differences down each patch show. They ignore a gradient."""
    second = patches[:, 2 * lag :] - 2 * patches[:, lag:-lag] + patches[:, : -2 * lag]
    return np.square(second).mean(axis=(1, 2)) / 6


def measure_noise(grey: np.ndarray) -> NoiseCurve:
    rows, cols = (side // _PATCH for side in grey.shape)
    tiles = grey[: rows * _PATCH, : cols * _PATCH].reshape(rows, _PATCH, cols, _PATCH)
    patches = tiles.swapaxes(1, 2).reshape(-1, _PATCH, _PATCH).astype(np.float32)
    patches = patches[np.isfinite(patches).all(axis=(1, 2))]
    low, high = patches.min(initial=np.inf), patches.max(initial=-np.inf)
    clipped = ((patches == low) | (patches == high)).mean(axis=(1, 2))
    patches = patches[clipped <= _MOST_CLIPPED]
    if len(patches) < 3 * _FEWEST_PATCHES:
        raise InputError(
            "too little of it is neither black nor white to measure its noise: use a picture of "
            "256² pixels or more, with less contrast"
        )
    means, down = patches.mean(axis=(1, 2)), _power(patches, 1)
    powers = np.array([down, _power(patches.swapaxes(1, 2), 1), _power(patches, 2)])
    # Means of 4×4 pixels show the specimen's detail, and choosing by them hardly selects the noise.
    detail = patches.reshape(-1, 4, _PATCH // 4, 4, _PATCH // 4).mean(axis=(2, 4)).var(axis=(1, 2))
    darkest, brightest = np.quantile(means, (0.002, 0.998))
    bins = np.digitize(means, np.linspace(darkest, brightest, _BINS + 1))
    table = []
    for members in (np.flatnonzero(bins == each) for each in range(1, _BINS + 1)):
        if len(members) >= _FEWEST_PATCHES:
            flat = members[np.argsort(detail[members])[: int(_FLATTEST * len(members))]]
            table.append([means[flat].mean(), *np.median(powers[:, flat], axis=1)])
    if len(table) < 3 or not np.min(np.array(table)[:, 1:]) > 0:
        raise InputError("it shows too little noise, or too few grey levels, to measure")
    levels, down, along, two_down = np.array(table, float).T
    # A correlation ρ between neighbours takes 4ρ/3 off their second differences.
    row, column = (0.75 * (1 - float(np.median(r))) for r in (along / down, down / two_down))
    full_range = np.iinfo(grey.dtype).max if grey.dtype.kind == "u" else high
    fitted = levels <= max(_LINEAR_TOP * full_range, np.median(levels))
    # Noise alone gives those means a sixteenth of a pixel's variance.
    plain = means[detail < 2 * powers[0] / 16]
    usual = float(np.median(plain if len(plain) >= _FEWEST_PATCHES else means))
    variances = down * (1 + 2 * max(row, 0))
    return NoiseCurve(levels, variances, fitted, usual, row, column, float(clipped.mean()))


def fit_noise(curve: NoiseCurve, particles: float) -> NoiseFit | str:
    """The fit, or why there is none."""
    levels, variances = curve.levels[curve.fitted], curve.variances[curve.fitted]
    if np.polyval(np.polyfit(levels, variances, 1), levels[-1]) < _LEAST_RISE * variances[0]:
        return "its noise hardly rises with its grey level: take a specimen with more contrast"
    slope, intercept = np.polyfit(levels, variances - levels**2 / particles, 1, w=1 / variances)
    misfit = np.std((levels**2 / particles + slope * levels + intercept) / variances)
    if (squared_gain := slope**2 - 4 * intercept / particles) <= 0 or misfit > _MOST_MISFIT:
        return (
            "its noise is not that of the stated beam: it may be averaged or filtered, or the "
            "current or the dwell may be higher than stated"
        )
    gain = float(np.sqrt(squared_gain))
    if (black := particles * (gain - float(slope)) / 2) >= curve.usual_level:
        return "most of it is black: take a specimen that fills the view"
    return NoiseFit(black, gain)
