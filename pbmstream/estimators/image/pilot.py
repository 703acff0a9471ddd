"""A first denoised image, which guides the final one: the best blend of three simple denoisers."""

import numpy as np
from scipy import fft

from pbmstream.estimators.image.patches import PatchAverage, cut_patches, patch_starts
from pbmstream.estimators.image.total_variation import total_variation

_SIDE = 8  # pixels: the side of a patch of the sliding DCT
_STEP = 2  # pixels between patches
_THRESHOLD = 2.7  # standard deviations: the usual one for hard thresholding
# (weight in standard deviations, iterations): one for texture, and one for flat areas with edges.
_TOTAL_VARIATIONS = ((0.5, 15), (1.3, 50))
_PROBE = 0.2  # standard deviations: enough to carry some coefficients across the threshold
_BLEND_STEPS = 10


def pilot_image(image: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Blend by Stein's unbiased estimate of the risk, which needs no truth.

    In units of `std`, the risk is |estimate − image|² + 2·divergence, plus a constant. Each
    denoiser's divergence is measured by its response to a fixed random probe.
    """
    probe = np.random.default_rng(0).standard_normal(image.shape, np.float32)
    estimates = _candidates(image, std)
    responses = _candidates(image + _PROBE * std * probe, std) - estimates
    divergences = (responses * (probe / std)).mean(axis=(1, 2), dtype=float) / _PROBE
    residuals = (estimates - image) / std
    products = np.array([(residuals * each).mean(axis=(1, 2), dtype=float) for each in residuals])
    shares = np.indices([_BLEND_STEPS + 1] * len(estimates)).reshape(len(estimates), -1).T
    blends = shares[shares.sum(axis=1) == _BLEND_STEPS] / _BLEND_STEPS
    risks = (blends @ products * blends).sum(axis=1) + 2 * blends @ divergences
    return np.einsum("k,kij->ij", blends[np.argmin(risks)].astype(np.float32), estimates)


def _candidates(image: np.ndarray, std: np.ndarray) -> np.ndarray:
    flattened = (total_variation(image, weight * std, count) for weight, count in _TOTAL_VARIATIONS)
    return np.stack([_threshold_dct(image, std), *flattened])


def _threshold_dct(image: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Drop each patch's small DCT coefficients. A patch that keeps fewer weighs more."""
    basis = fft.dct(np.eye(_SIDE, dtype=np.float32), axis=0, norm="ortho")
    transform = np.kron(basis, basis)
    tops, lefts = (patch_starts(length, _SIDE, _STEP) for length in image.shape)
    average = PatchAverage(image.shape, _SIDE)
    for top in tops:
        corners = top * image.shape[1] + lefts
        coefficients = cut_patches(image, corners, _SIDE) @ transform.T
        kept = np.abs(coefficients) > _THRESHOLD * std[top + _SIDE // 2, lefts + _SIDE // 2, None]
        kept[:, 0] = True
        gains = kept.astype(np.float32)
        average.add(corners, (coefficients * gains) @ transform, 1 / np.einsum("ij->i", gains))
    return average.image()
