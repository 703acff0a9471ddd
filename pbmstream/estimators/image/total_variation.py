"""Total-variation denoising, by Beck and Teboulle's fast gradient projection on the dual."""

import math

import numpy as np

from pbmstream.estimators.jit import kernel

_STEP = np.float32(1 / 8)  # the inverse of the largest eigenvalue of the image's Laplacian


def total_variation(image: np.ndarray, weight: np.ndarray | float, iterations: int) -> np.ndarray:
    """The u that minimises ½·Σ(u − image)² + Σ weight·|∇u|. `weight` is positive."""
    rows, cols = image.shape
    weights = np.array(np.broadcast_to(weight, image.shape), np.float32, order="C")
    # The dual field has a border of zeros above and to the left, and the answer one opposite.
    down, across, ahead_down, ahead_across, smooth = np.zeros((5, rows + 1, cols + 1), np.float32)
    image, pace = np.ascontiguousarray(image, np.float32), 1.0
    for _ in range(iterations):
        previous, pace = pace, (1 + math.sqrt(1 + 4 * pace * pace)) / 2
        momentum = np.float32((previous - 1) / pace)
        _add_divergence(image, ahead_down, ahead_across, smooth)
        _project(smooth, weights, momentum, down, across, ahead_down, ahead_across)
    _add_divergence(image, down, across, smooth)
    return smooth[:-1, :-1].copy()


@kernel
def _add_divergence(
    image: np.ndarray, down: np.ndarray, across: np.ndarray, smooth: np.ndarray
) -> None:
    """The last row and column are repeated, so that no gradient leaves the image."""
    rows, cols = image.shape
    for row in range(rows):
        for col in range(cols):
            vertical = down[row + 1, col + 1] - down[row, col + 1]
            horizontal = across[row + 1, col + 1] - across[row + 1, col]
            smooth[row, col] = image[row, col] + vertical + horizontal
        smooth[row, cols] = smooth[row, cols - 1]
    for col in range(cols):
        smooth[rows, col] = smooth[rows - 1, col]


@kernel
def _project(
    smooth: np.ndarray,
    weights: np.ndarray,
    momentum: np.float32,
    down: np.ndarray,
    across: np.ndarray,
    ahead_down: np.ndarray,
    ahead_across: np.ndarray,
) -> None:
    """Step the dual field along the gradient, hold it within `weights`, and extrapolate."""
    rows, cols = weights.shape
    new_down, new_across = np.empty(cols, np.float32), np.empty(cols, np.float32)
    for row in range(rows):  # three loops, each with few enough arrays to be vectorised
        for col in range(cols):
            here, limit = smooth[row, col], weights[row, col]
            y = ahead_down[row + 1, col + 1] + _STEP * (smooth[row + 1, col] - here)
            x = ahead_across[row + 1, col + 1] + _STEP * (smooth[row, col + 1] - here)
            size = np.sqrt(y * y + x * x)
            share = limit / (size if size > limit else limit)
            new_down[col], new_across[col] = share * y, share * x
        for col in range(cols):
            y = new_down[col]
            ahead_down[row + 1, col + 1] = y + momentum * (y - down[row + 1, col + 1])
            down[row + 1, col + 1] = y
        for col in range(cols):
            x = new_across[col]
            ahead_across[row + 1, col + 1] = x + momentum * (x - across[row + 1, col + 1])
            across[row + 1, col + 1] = x
