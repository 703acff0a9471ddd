"""What a pixel's neighbours say of its brightness, which its own noise can't sway."""

import math

import numpy as np

from pbmstream.estimators.jit import inline, kernel, unsigned

_NEIGHBOUR_PARTICLES = 100  # that a pixel's neighbourhood holds, so that it shows the contrast
_FURTHEST_NEIGHBOUR = 8  # pixels


def neighbour_reach(dose: float) -> int:
    """In pixels, to each side."""
    return min(max(round(math.sqrt(_NEIGHBOUR_PARTICLES / dose) / 2), 1), _FURTHEST_NEIGHBOUR)


@kernel
def contrast_of(brightness: np.ndarray, typical: float) -> np.ndarray:
    """Map brightness to 0–1, falling with the yield as the electrons' share of the noise does."""
    return typical / (typical + np.maximum(brightness, 0))


@kernel
def neighbour_means(image: np.ndarray, reach: int, own_row: bool) -> np.ndarray:
    """Return two means for each pixel: of all its neighbours, and of those in other rows.

    With `own_row`, both are the mean of its neighbours in the same row.
    """
    rows, cols = image.shape
    means, padded, width = np.empty((2, rows, cols)), np.empty(cols + 2 * reach), unsigned(cols)
    beside, others, column = np.empty(cols), np.empty(cols), np.empty(cols)
    for row in range(rows):
        first, last = max(row - reach, 0), min(row + reach + 1, rows)
        column[:] = 0
        for other in range(first, last):
            for col in range(width if other != row else unsigned(0)):
                column[col] += image[other, col]
        _sum_along(column, reach - 1, padded, others)
        _sum_along(image[row], reach, padded, beside)
        count = (2 * reach - 1) * (last - first - 1)
        per_member, per_other = 1 / (2 * reach + count), 1 / max(count, 1)
        for col in range(width):
            near = beside[col] - image[row, col]
            if own_row:
                means[0, row, col] = means[1, row, col] = near / (2 * reach)
            else:
                means[0, row, col] = (near + others[col]) * per_member
                means[1, row, col] = others[col] * per_other
    return means


@inline
def _sum_along(row: np.ndarray, half: int, padded: np.ndarray, sums: np.ndarray) -> None:
    """Within `half` of each place. The row is mirrored beyond its ends."""
    cols = len(row)
    for col in range(unsigned(cols)):
        padded[unsigned(half) + col], sums[col] = row[col], 0
    for out in range(half):
        inside = min(out, cols - 1)
        padded[half - 1 - out], padded[half + cols + out] = row[inside], row[cols - 1 - inside]
    for shift in range(unsigned(2 * half + 1)):
        for col in range(unsigned(cols)):
            sums[col] += padded[shift + col]
