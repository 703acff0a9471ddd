"""Images reduced for display."""

import math

import numpy as np

PREVIEW_SIDE = 1024
_CONTRAST_SAMPLE = 16384
_NARROWEST_DOSE_SCALE = 0.05  # of the mean, either way
_STEADY_DOSE_SCALE = 4  # times what a steady beam is known to stay within
_LENGTHS = ((1.0, "m"), (1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm"), (1e-12, "pm"))


def thinning_factor(rows: int, cols: int, side: int = PREVIEW_SIDE) -> int:
    return math.ceil(max(rows, cols) / side)


def block_means(image: np.ndarray, down: int, across: int) -> np.ndarray:
    """The mean of each block's finite values, or NaN. Blocks at the far edges may be smaller."""
    if down == across == 1:
        return image
    finite = np.isfinite(image)
    sums, members = np.where(finite, image, np.float32(0)), finite.astype(np.float32)
    for axis, size in enumerate((down, across)):
        starts = np.arange(0, image.shape[axis], size)
        sums, members = (np.add.reduceat(array, starts, axis) for array in (sums, members))
    return sums / np.where(members > 0, members, np.float32(np.nan))


def contrast(image: np.ndarray) -> tuple[float, float]:
    """Display limits that a few extreme pixels don't set."""
    sample = image.ravel()[:: max(1, image.size // _CONTRAST_SAMPLE) | 1]
    if not (finite := sample[np.isfinite(sample)]).size:
        return 0.0, 1.0
    low, high = map(float, np.quantile(finite, (0.005, 0.995)))
    margin = max(0.0, 0.02 * abs(high) - (high - low)) / 2 if high else 0.5  # for a flat image
    return low - margin, high + margin


def scale_bar(cols: int, pixel_size_m: float | None) -> tuple[float, str]:
    """A round length of up to 30% of an image's width: its pixels, and its label."""
    most = max(0.3 * cols, 1) * (pixel_size_m or 1)
    decade = 10.0 ** math.floor(math.log10(most))
    length = decade * max((step for step in (2, 5) if step * decade <= most), default=1)
    if pixel_size_m is None:
        return length, f"{length:g} px"
    size, unit = next((each for each in _LENGTHS if length >= 0.999 * each[0]), _LENGTHS[-1])
    return length / pixel_size_m, f"{length / size:g} {unit}"


def dose_limits(dose: np.ndarray, steady_within: float | None) -> tuple[float, float]:
    """Display limits under which a steady beam looks flat, and its noise is not stretched."""
    low, high = contrast(dose)
    middle = (low + high) / 2
    least = middle * max(_NARROWEST_DOSE_SCALE, _STEADY_DOSE_SCALE * (steady_within or 0))
    return min(low, middle - least), max(high, middle + least)
