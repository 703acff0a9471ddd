"""Square patches of an image: cutting them out, and averaging them back into one.

A patch is named by its corner: the index of its top left pixel in the flattened image.
"""

import numpy as np

from pbmstream.estimators.jit import kernel, unsigned

_TAPER = 2.0  # of the Kaiser window, which keeps the patches' borders out of the image


def patch_starts(length: int, side: int, step: int) -> np.ndarray:
    """Starts `step` apart along one axis, and one more if the last pixel needs it."""
    return np.unique(np.append(np.arange(0, length - side + 1, step), length - side))


def cut_patches(image: np.ndarray, corners: np.ndarray, side: int) -> np.ndarray:
    """The patches of a float32 image, shaped (*corners.shape, side²)."""
    patches = np.empty((corners.size, side * side), np.float32)
    _cut(image.ravel(), corners.ravel(), _pixel_offsets(image.shape[1], side), patches)
    return patches.reshape(*corners.shape, -1)


class PatchAverage:
    """The weighted mean of overlapping patches."""

    def __init__(self, shape: tuple[int, ...], side: int) -> None:
        self._shape, self._offsets = shape, _pixel_offsets(shape[1], side)
        self._sums = np.zeros((shape[0] * shape[1], 2), np.float32)
        taper = np.kaiser(side, _TAPER).astype(np.float32)
        self._window = np.outer(taper, taper).ravel()

    def add(self, corners: np.ndarray, patches: np.ndarray, weights: np.ndarray) -> None:
        flat = patches.reshape(corners.size, -1)
        _add(corners.ravel(), self._offsets, flat, weights.ravel(), self._window, self._sums)

    def image(self) -> np.ndarray:
        return (self._sums[:, 0] / self._sums[:, 1]).reshape(self._shape)


def _pixel_offsets(cols: int, side: int) -> np.ndarray:
    return (np.arange(side)[:, None] * cols + np.arange(side)).ravel()


@kernel
def _cut(image: np.ndarray, corners: np.ndarray, offsets: np.ndarray, patches: np.ndarray) -> None:
    for index in range(len(corners)):
        corner = corners[index]
        for pixel in range(len(offsets)):
            patches[index, pixel] = image[unsigned(corner + offsets[pixel])]


@kernel
def _add(
    corners: np.ndarray,
    offsets: np.ndarray,
    patches: np.ndarray,
    weights: np.ndarray,
    window: np.ndarray,
    sums: np.ndarray,
) -> None:
    for index in range(len(corners)):
        corner, weight = corners[index], weights[index]
        for pixel in range(len(offsets)):
            at, share = unsigned(corner + offsets[pixel]), weight * window[pixel]
            value = share * patches[index, pixel]
            sums[at, 0] += value
            sums[at, 1] += share
