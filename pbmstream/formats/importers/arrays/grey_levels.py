"""Telling a stack of pictures from counts, whichever axis is taken for the sub-acquisitions.

A sub-acquisition's count has the variance mean·(1 + η), so it is never quieter than Poisson's law,
and it is noisier where the specimen is brighter. Sparse counts are never in doubt.
"""

import math

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.diagnostics.flatness import is_flat

_FEWEST_VALUES = 1000
_LEAST_MEAN = 5  # values with a lower mean are always taken for counts
_LEAST_DISPERSION = 0.8  # the variance of counts is at least this many times their mean
_DENSE = 15  # only if the typical non-zero value is above this are the finer tests made
_BRIGHT = 60  # values above this are suspect in a stack of a few pages
_BEYOND_COUNTS = 1000  # no sub-acquisition typically holds so many electrons
_MEDIAN_STEP = 0.954  # between two normal values, in standard deviations
_MOST_PARTICLES = 25  # in a sub-acquisition, which should hold about one
_HIGHEST_YIELD = 20  # electrons per particle
_FEW_PAGES = range(2, 5)  # as a picture's colour channels are
_LEAST_CONTRAST = 1.2  # between bright and dark areas, for their noise to be compared
_LEAST_GROWTH = 0.4  # the variance of counts grows as the mean to a power of 1 to 2


def refuse_grey_levels(sample: np.ndarray, shape: tuple[int, ...]) -> None:
    """`sample` holds even slices of an array of `shape`."""
    if sample.size < _FEWEST_VALUES or (mean := float(sample.mean(dtype=float))) <= _LEAST_MEAN:
        return
    if seen := _evidence(sample.astype(np.float32), mean, shape):
        raise InputError(
            f"its values average {mean:.3g} and {seen}: they look like a picture's grey levels, "
            "or have an offset. Time-resolved counts are small whole numbers, most of them zero"
        )


def _evidence(values: np.ndarray, mean: float, shape: tuple[int, ...]) -> str:
    axes = [axis for axis in range(values.ndim) if values.shape[axis] > 1]
    noise = {axis: np.square(np.diff(values, axis=axis)).mean(dtype=float) / 2 for axis in axes}
    quietest = min(noise, key=noise.__getitem__)
    if noise[quietest] < _LEAST_DISPERSION * mean:
        return f"vary by only {noise[quietest] ** 0.5:.2g}, less than counted electrons can"
    typical = float(np.median(values[values > 0]))
    if typical > _BEYOND_COUNTS:
        return "are far larger than the electrons of one sub-acquisition"
    if typical < _DENSE:
        return ""
    if (usual := _usual_noise(values, quietest)) ** 2 < _LEAST_DISPERSION**2 * typical:
        return f"mostly vary by only {usual:.2g}, less than counted electrons can"
    if typical > _BRIGHT and min(shape[-3:]) in _FEW_PAGES:
        return f"form only {min(shape[-3:])} bright pages"
    # Any noise fits the law of counts at some yield and dose, but those may be no microscope's.
    eta = noise[quietest] / mean - 1
    if mean > _BRIGHT and min(shape[-3:]) > 1 and not mean / _MOST_PARTICLES < eta < _HIGHEST_YIELD:
        particles = mean / max(eta, 0.01)
        return f"as counts would take a yield of {eta:.2g} and {particles:.0f} particles each"
    if _noise_growth(values, quietest) < _LEAST_GROWTH:
        return "are no noisier where they are brighter, as counted electrons are"
    if len(axes) == values.ndim and not any(is_flat(values, axis) for axis in axes):
        return "differ from page to page by more than their noise, as sub-acquisitions don't"
    return ""


def _usual_noise(values: np.ndarray, axis: int) -> float:
    """The standard deviation by the median step, which a picture's edges don't raise."""
    lines = np.moveaxis(values, axis, -1)
    steps = np.abs(np.diff(lines))[(lines[..., 1:] > 0) & (lines[..., :-1] > 0)]
    return (float(np.median(steps)) + 0.5) / _MEDIAN_STEP if len(steps) else math.inf


def _noise_growth(values: np.ndarray, axis: int) -> float:
    """The power of the mean by which the variance of neighbours along `axis` grows."""
    lines = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    lines = lines[lines.any(axis=1)]
    means, variances = lines.mean(axis=1), np.square(np.diff(lines, axis=1)).mean(axis=1)
    order = np.argsort(means)
    if (quarter := len(order) // 4) < 50:
        return math.inf
    dark, bright = order[:quarter], order[-quarter:]
    contrast = means[bright].mean() / means[dark].mean()
    if contrast < _LEAST_CONTRAST or not (variances[dark].any() and variances[bright].any()):
        return math.inf
    return math.log(variances[bright].mean() / variances[dark].mean()) / math.log(contrast)
