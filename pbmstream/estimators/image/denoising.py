"""The yield with less shot noise, from the image and its error bars alone.

A pixel's error grows with its own noisy η, so weighting by 1/eta_std² would darken the image. Each
error is turned into the particles m that would give it, from variance = (η + 1/m)/(m·efficiency).
Those are the weights, and the noise that goes with them is taken at the pilot's η.
"""

import numpy as np
from scipy import ndimage

from pbmstream.estimators.image.pilot import pilot_image
from pbmstream.estimators.image.similar_patches import SMALLEST_SIDE, combine_similar_patches

_NEIGHBOURHOOD = 7  # pixels on a side, over which the particles are averaged
_ANSCOMBE = 3 / 8  # electrons: with these added, the root of a count has a nearly even noise
_HEAVIEST = 2.5  # a pixel's weight over its neighbours' mean
_OUTLIER = (4.6, 5.6)  # standard deviations, between which a pixel regains its own value
_LEAST_NOISE_SHARE = 0.01  # of the variance, when the scale's error is taken out
_FINEST_ERROR = 1e-6  # of the brightest yield: float32 holds no more


def denoise(
    eta: np.ndarray,
    eta_std: np.ndarray | None,
    scale_std: float = 0.0,
    excess_variance: float = 0.0,
    analogue_dose: np.ndarray | None = None,
) -> np.ndarray:
    """A float32 image, NaN where `eta` is.

    Up to (scale_std·η)² of each variance is common to all pixels, and so is not noise. With no
    `eta_std`, the noise is taken to be that of counts, at the level that the image shows. With an
    `analogue_dose`, the noise follows from that alone. `excess_variance` is the detector's b.
    """
    known = np.isfinite(eta)
    image = np.where(known, np.maximum(eta, 0), 0).astype(np.float32, order="C")
    if image.any():
        padding = [(0, max(SMALLEST_SIDE - length, 0)) for length in eta.shape]
        if analogue_dose is None:
            variance = _noise_variance(image, known, eta_std, scale_std)
            if (b := np.float32(excess_variance)) > 0:
                # Wide bursts raise the variance by 1 + b·η. A bright pixel must not weigh less.
                variance *= (1 + b * _local_mean(image, known, _NEIGHBOURHOOD)) / (1 + b * image)
            particles = _particles(image, variance, known)
        else:
            particles = _analogue_particles(image, analogue_dose, known)
        padded = (np.pad(each, padding, "symmetric") for each in (_lifted(image), particles))
        smooth = _denoise_weighted(*padded)[: eta.shape[0], : eta.shape[1]]
        image = _keep_outliers(image, np.maximum(smooth, 0), particles)
    return np.where(known, image, np.float32(np.nan))


def _noise_variance(
    image: np.ndarray, known: np.ndarray, eta_std: np.ndarray | None, scale_std: float
) -> np.ndarray:
    if eta_std is None or not np.isfinite(eta_std[known]).any():
        seen, expected = _finest_detail(image, known, image)
        per_particle = seen / expected if expected else 0.0
        return (image + per_particle) * per_particle
    variance = np.square(eta_std, dtype=np.float32)
    if scale_std > 0:
        common = np.square(np.float32(scale_std) * image)
        seen, stated, most = _finest_detail(image, known & np.isfinite(variance), variance, common)
        share = min(max((stated - seen) / most, 0.0), 1.0) if most else 0.0
        variance = np.maximum(variance - share * common, _LEAST_NOISE_SHARE * variance)
    return variance


def _finest_detail(image: np.ndarray, known: np.ndarray, *variances: np.ndarray) -> list[float]:
    """The energy of the image's finest detail, then what noise of each variance would give it."""

    def filtered(array: np.ndarray, middle: float) -> np.ndarray:
        array = np.where(known, array, np.nan)
        array = array[:-2] + middle * array[1:-1] + array[2:] if len(array) > 2 else array
        return array[:, :-2] + middle * array[:, 1:-1] + array[:, 2:]

    energies = (np.square(filtered(image, -2)), *(filtered(each, 4) for each in variances))
    return [float(np.nansum(each, dtype=float)) for each in energies]


def _particles(image: np.ndarray, variance: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Zero for a pixel that says nothing."""
    usable = known & np.isfinite(variance)
    variance = np.maximum(np.where(usable, variance, 1), np.square(_FINEST_ERROR * image.max()))
    ideal = variance * _efficiency(image + variance / (image + np.sqrt(variance)))
    particles = (image + np.sqrt(np.square(image) + 4 * ideal)) / (2 * ideal)
    return np.where(usable, particles, 0).astype(np.float32)


def _analogue_particles(image: np.ndarray, dose: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The signal over the dose has the variance η·(1 + η)/λ, whatever particles the pixel got.

    η is taken from the neighbourhood, so that a pixel's weight does not follow its own noise.
    """
    level = _local_mean(image, known, _NEIGHBOURHOOD)
    particles = dose / ((1 + level) * _efficiency(level))
    return np.where(known & (dose > 0), particles, 0).astype(np.float32)


def _efficiency(eta: np.ndarray) -> np.ndarray:
    """The share of the information on η that survives the particles that give no electron."""
    return 1 - eta * np.exp(-eta)


def _denoise_weighted(image: np.ndarray, particles: np.ndarray) -> np.ndarray:
    blurred = _local_mean(image, particles, 3)
    particles = _weigh_empty_pixels(image, particles, blurred)
    usual = _local_mean(particles, particles > 0, _NEIGHBOURHOOD)
    weights = np.minimum(particles / usual, _HEAVIEST)

    start = blurred + np.minimum(weights, 1) * (image - blurred)  # a heavier one would sharpen
    offset, useful = _ANSCOMBE / np.median(usual), usual * _efficiency(blurred)
    root = pilot_image(2 * np.sqrt(np.maximum(start, 0) + offset), 1 / np.sqrt(useful))
    pilot = np.maximum(np.square(root) / 4 - offset, 0)

    # Scaling each residual by its weight makes a plain mean of pixels their weighted mean.
    evened = pilot + weights * (image - pilot)
    variance = (np.maximum(ndimage.uniform_filter(pilot, 3), 0) + _ANSCOMBE / usual) / useful
    return combine_similar_patches(evened, pilot, variance)


def _lifted(image: np.ndarray) -> np.ndarray:
    """A pixel that very few particles hit passes for a dark one, with a small error."""
    ring = np.arange(9).reshape(3, 3) != 4
    return np.maximum(image, ndimage.minimum_filter(image, footprint=ring) / 2)


def _keep_outliers(image: np.ndarray, smooth: np.ndarray, particles: np.ndarray) -> np.ndarray:
    """A pinhole or a speck resembles no other patch. Put back what noise can't have made."""
    seen, expected = (np.sqrt(particles * each + _ANSCOMBE) for each in (image, smooth))
    # Only its total, with the particles' own shot noise, proves a pixel dark.
    precision = np.where(seen > expected, _efficiency(smooth), 1 / (1 + smooth))
    deviation = 2 * np.abs(seen - expected) * np.sqrt(precision)
    low, high = _OUTLIER
    return smooth + np.clip((deviation - low) / (high - low), 0, 1) * (image - smooth)


def _weigh_empty_pixels(
    image: np.ndarray, particles: np.ndarray, blurred: np.ndarray
) -> np.ndarray:
    """An empty pixel's error is an upper limit. It got the particles that gave no electron."""
    empty = (image == 0) & (particles > 0)
    if not empty.any() or not particles[~empty].any():
        return particles
    dose = _local_mean(particles, (particles > 0) & ~empty, _NEIGHBOURHOOD)
    return np.where(empty, np.maximum(particles, dose * np.exp(-blurred)), particles)


def _local_mean(values: np.ndarray, weights: np.ndarray, side: int) -> np.ndarray:
    """The weighted mean over a square, or the nearest such mean where nothing has weight."""
    ones = np.ones(side)

    def summed(array: np.ndarray) -> np.ndarray:  # not a running sum, which would leave rounding
        return ndimage.correlate1d(ndimage.correlate1d(array, ones, 0), ones, 1)

    total = summed(weights.astype(np.float32))
    mean = summed(values * weights) / np.where(total > 0, total, 1)
    if total.all():
        return mean
    nearest = ndimage.distance_transform_edt(
        total == 0, return_distances=False, return_indices=True
    )
    return mean[tuple(nearest)]
