"""Estimators on whole arrays of counts, for use outside the pipeline."""

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.errors import InputError
from pbmstream.estimators.beam_models.model import BeamModel
from pbmstream.estimators.counts import validation
from pbmstream.estimators.counts.histograms import Histograms, reduce_counts
from pbmstream.estimators.image.closed_forms import lambert_correction
from pbmstream.estimators.image.trml import solve_trml
from pbmstream.estimators.laws.ideal import neyman
from pbmstream.estimators.methods import sequential


def _reduced(counts: ArrayLike) -> tuple[Histograms, tuple[int, ...]]:
    array = validation.as_counts(counts)
    return reduce_counts(array), array.shape[:2]


def _as_yield(eta: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    yields = validation.as_map("eta", eta, shape)
    if yields.min() < 0:
        raise InputError(f"eta can't be negative, and it reaches {yields.min():g}")
    return yields


def conventional(counts: ArrayLike, dose: ArrayLike) -> np.ndarray:
    """η = Y/λ. `counts` is (rows, cols, n); `dose` is a number, or one per pixel."""
    histograms, shape = _reduced(counts)
    return histograms.totals.reshape(shape) / validation.as_dose_map(dose, shape)


def qm(counts: ArrayLike) -> np.ndarray:
    """Quotient mode: Y over the number of sub-acquisitions with a count, or 0 if there is none."""
    histograms, shape = _reduced(counts)
    return (histograms.totals / np.maximum(histograms.bursts, 1)).reshape(shape)


def lqm(counts: ArrayLike) -> np.ndarray:
    """Lambert quotient mode: QM + W(−QM·exp(−QM)), which allows for bursts of no electron."""
    quotients = qm(counts)
    return lambert_correction(quotients.ravel()).reshape(quotients.shape)


def trml(counts: ArrayLike, dose: ArrayLike) -> np.ndarray:
    """The time-resolved maximum-likelihood η. With the true dose of each pixel, the oracle."""
    histograms, shape = _reduced(counts)
    return solve_trml(histograms, validation.as_dose_map(dose, shape).ravel()).reshape(shape)


def reference_dose(counts: ArrayLike, eta: ArrayLike) -> np.ndarray:
    """λ = Y/η, and NaN where η is 0."""
    histograms, shape = _reduced(counts)
    yields = _as_yield(eta, shape)
    return histograms.totals.reshape(shape) / np.where(yields > 0, yields, np.nan)


def sequential_dose(
    counts: ArrayLike,
    eta: ArrayLike,
    eta_variance: float,
    *,
    dose: float,
    correlation: float,
    variation: float,
) -> np.ndarray:
    """The paper's forward and backward passes over a raster scan, fed with any estimate of η.

    `eta_variance` (σ_γ²) is that estimate's mean squared error.
    """
    histograms, shape = _reduced(counts)
    yields = _as_yield(eta, shape).ravel()
    beam = BeamModel(
        validation.as_dose(dose),
        validation.as_variation(variation),
        validation.as_correlation(correlation),
    )
    if (eta_variance := validation.as_number("eta_variance", eta_variance)) < 0:
        raise InputError(f"eta_variance can't be negative, and it is {eta_variance:g}")
    if not yields.any():
        return np.full(shape, beam.mean)
    variance = sequential.filter_variance(beam, float(yields.mean()), eta_variance, beam.mean)
    steps = np.ones(len(yields), np.float32)
    doses = sequential.both_passes(histograms.totals, yields, steps, beam, variance, eta_variance)
    return doses.reshape(shape)


def neyman_pmf(y: ArrayLike, eta: ArrayLike, dose: ArrayLike) -> np.ndarray:
    """The Neyman Type A law: P(y) = exp(−λ)·η^y/y!·Σ_m (λ·exp(−η))^m·m^y/m!. It broadcasts."""
    try:
        y, eta, dose = np.broadcast_arrays(y, eta, dose)
    except ValueError as error:
        raise InputError(f"y, eta and dose must have matching shapes: {error}") from None
    whole = validation.as_counts(y.reshape(1, 1, -1)).ravel().astype(float)
    yields, doses = _as_yield(eta, y.shape), validation.as_dose_map(dose, y.shape)
    return neyman.probabilities(whole, yields.ravel(), doses.ravel()).reshape(y.shape)


def dft_nulling(image: ArrayLike, w: int, h: int) -> np.ndarray:
    """Zero the DFT coefficients with horizontal index |k| ≤ w and vertical index |u| > h."""
    shape = np.shape(image)
    if len(shape) != 2 or 0 in shape:
        raise InputError(f"image must have the shape (rows, cols), not {shape}")
    if validation.as_number("w", w) < 0 or validation.as_number("h", h) < 0:
        raise InputError(f"w and h can't be negative, and they are {w} and {h}")
    spectrum = np.fft.rfft2(validation.as_map("image", image, shape))
    vertical = np.arange(shape[0])
    spectrum[np.minimum(vertical, shape[0] - vertical) > h, : int(w) + 1] = 0
    return np.fft.irfft2(spectrum, shape)
