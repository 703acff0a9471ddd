"""Images reduced for display."""

import math

import numpy as np

PREVIEW_SIDE = 1024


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
