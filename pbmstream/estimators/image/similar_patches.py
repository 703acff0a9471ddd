"""Denoise each patch as a linear combination of the patches near it that look alike.

With a group's pilot patches as the rows of X, and each one's noise energy on the diagonal of N, the
combinations of least expected error are Θ = I − N·(X·Xᵀ + N)⁻¹. Θ is applied to the noisy patches,
so the pilot chooses the weights and adds no values. This is the second step of NL-Ridge
(Herbreteau and Kervrann), for noise that varies over the image.
"""

import numpy as np
from scipy import ndimage

from pbmstream.estimators.image.patches import PatchAverage, cut_patches, patch_starts
from pbmstream.estimators.jit import kernel, unsigned

SMALLEST_SIDE = 16  # of an image in which every patch finds a whole group
_SIDE, _STEP, _REACH, _GROUP = 7, 4, 12, 32
_SPAN = 2 * _REACH + 1
_SLOT_BITS = (1 << (_SPAN * _SPAN).bit_length()) - 1
_PILOT_CONTRAST = 0.5  # the share of the true detail's energy that a pilot is taken to keep
_ROUNDING = 1e-6  # of a group's energy: keeps float32 stable, and errs towards the noisy patch
_LEAST_KEPT_NOISE = 1 / (10 * _GROUP)  # limits a flat patch's weight in the average


def combine_similar_patches(
    image: np.ndarray, pilot: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """All three are float32 images. `variance` is that of `image`'s noise, and is positive."""
    energy = ndimage.uniform_filter(variance, _SIDE, origin=-(_SIDE // 2))  # by a patch's corner
    energy = np.maximum(energy, variance.min()).ravel() * np.float32(_PILOT_CONTRAST * _SIDE**2)
    tops, lefts = (patch_starts(length, _SIDE, _STEP) for length in image.shape)
    average = PatchAverage(image.shape, _SIDE)
    for top in tops:
        corners = _find_groups(pilot, top, lefts)
        noisy, guide = (cut_patches(each, corners, _SIDE) for each in (image, pilot))
        level, noise = _remove_level(noisy), energy[corners]
        _remove_level(guide)
        weights = guide @ np.ascontiguousarray(guide.transpose(0, 2, 1))
        _solve_weights(weights, noise)
        kept_noise = (np.square(weights) @ noise[..., None])[..., 0]
        trust = 1 / np.maximum(kept_noise, _LEAST_KEPT_NOISE * noise)
        average.add(corners, weights @ noisy + level, trust)
    return average.image()


def _remove_level(groups: np.ndarray) -> np.ndarray:
    level = np.einsum("gkp->g", groups)[:, None, None] / np.float32(groups[0].size)
    groups -= level
    return level


def _find_groups(pilot: np.ndarray, top: int, lefts: np.ndarray) -> np.ndarray:
    """The corners of the patches most like each one of a row, itself included."""
    distances = np.full((len(lefts), _SPAN * _SPAN), np.inf, np.float32)
    _measure_distances(pilot, top, lefts, distances)
    distances[:, _SPAN * _SPAN // 2] = -1
    # Floats that are not negative sort as their bits do. With its slot in a key's lowest bits, no
    # two keys tie, and `partition` is several times quicker than `argpartition`.
    keys = distances.view(np.int32) & ~_SLOT_BITS | np.arange(_SPAN * _SPAN, dtype=np.int32)
    keys.partition(_GROUP - 1)
    nearest = np.sort(keys[:, :_GROUP] & _SLOT_BITS).astype(np.intp)
    down, across = np.divmod(nearest, _SPAN)
    return (top + down - _REACH) * pilot.shape[1] + lefts[:, None] + across - _REACH


@kernel
def _measure_distances(
    pilot: np.ndarray, top: int, lefts: np.ndarray, distances: np.ndarray
) -> None:
    """Squared distances to the patches within reach. Patches that overlap share column sums."""
    rows, cols = pilot.shape
    columns = np.empty(cols, np.float32)
    for other in range(max(top - _REACH, 0), min(top + _REACH, rows - _SIDE) + 1):
        for across in range(-_REACH, _REACH + 1):
            first, last = max(-across, 0), min(cols - across, cols)
            for col in range(first, last):
                total = np.float32(0)
                for row in range(_SIDE):
                    gap = (
                        pilot[unsigned(top + row), unsigned(col)]
                        - pilot[unsigned(other + row), unsigned(col + across)]
                    )
                    total += gap * gap
                columns[unsigned(col)] = total
            slot = unsigned((other - top + _REACH) * _SPAN + across + _REACH)
            for index in range(len(lefts)):
                left, total = lefts[index], np.float32(0)
                if first <= left <= last - _SIDE:
                    for col in range(_SIDE):
                        total += columns[unsigned(left + col)]
                    distances[index, slot] = total


@kernel
def _solve_weights(matrices: np.ndarray, noise: np.ndarray) -> None:
    """Turn each X·Xᵀ into Θ, by Gauss–Jordan: at this size LAPACK takes several times as long."""
    size = noise.shape[1]
    pivot_row, factors = np.empty(size, np.float32), np.empty(size, np.float32)
    for group in range(len(matrices)):
        matrix, trace = matrices[group], 0.0
        for i in range(size):
            trace += matrix[i, i]
        for i in range(size):
            matrix[i, i] += noise[group, i] + _ROUNDING * trace
        for k in range(size):
            scale = np.float32(1) / matrix[k, k]
            for i in range(size):
                factors[i], matrix[i, k] = matrix[i, k], i == k
            for j in range(_GROUP):
                pivot_row[j] = scale * matrix[k, j]
            for i in range(size):
                factor = factors[i]
                for j in range(size):
                    matrix[i, j] -= factor * pivot_row[j]
            for j in range(_GROUP):
                matrix[k, j] = pivot_row[j]
        for i in range(size):
            factor = -noise[group, i]
            for j in range(size):
                matrix[i, j] *= factor
            matrix[i, i] += 1
