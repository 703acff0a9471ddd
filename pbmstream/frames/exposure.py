"""A frame's exposed pixels, and its dose read from them alone."""

import math
from dataclasses import replace

import numpy as np

from pbmstream.estimators.diagnostics.misfits import check_silence
from pbmstream.estimators.dose.exposure import Exposure, find_exposure, most_dark_counts
from pbmstream.estimators.dose.silence import widen_in_silence
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.image.trml import eta_errors, solve_trml
from pbmstream.estimators.methods import selection
from pbmstream.estimators.methods.interface import FrameCounts
from pbmstream.frames.settings import Resolved
from pbmstream.protocol.scan import reorder_rows

_NOTABLE_BLANK_SHARE = 0.05  # of the pixels: fewer can't move the dose much
_NOTABLE_MISS_CHANCE = 0.01  # beyond it pixels are pooled, and a pool would take in blank ones


def with_exposure(
    estimate: Estimate,
    counts: FrameCounts | None,
    total: np.ndarray,
    resolved: Resolved,
    noise_counts: float = 0.0,
) -> tuple[Estimate, Exposure, FrameCounts | None]:
    """From an estimate of all the `counts`, which are those of the finite pixels of `total`.

    Also give the exposure as the image is seen, and the counts that the dose was read from.
    Analogue rows have no counts, and their blank pixels have no weight in the `estimate`.
    Their `total` includes `noise_counts` a pixel, which stand for the electronics' noise.
    """
    scan, detector = resolved.scan, estimate.detector
    given, dose = reorder_rows(scan, np.isfinite(total)), np.full(total.shape, np.nan, np.float32)
    if estimate.measured:
        dose[given] = estimate.dose
    dark = detector.dark_counts + noise_counts
    exposure = find_exposure(total, reorder_rows(scan, dose), dark, most_dark_counts(detector))
    exposed = reorder_rows(scan, exposure.exposed)[given]
    if not estimate.measured or exposed.all():
        return estimate, exposure, counts
    if counts and (better := read_exposed(counts, exposure._replace(exposed=exposed), resolved)):
        relative_std = estimate.dose_std / estimate.dose
        estimate, counts = _over_all_pixels(better, counts, exposed), counts.only(exposed)
        if exposure.miss_chance > _NOTABLE_MISS_CHANCE:
            # Which empty pixels had the beam is a guess, so choosing them can't sharpen the track.
            np.fmax(estimate.dose_std, relative_std * estimate.dose, out=estimate.dose_std)
    abrupt = widen_in_silence(exposed, estimate.dose, estimate.dose_std)
    estimate.findings[:0] = check_silence(int(np.count_nonzero(~exposed)), abrupt, len(exposed))
    return estimate, exposure, counts


def is_pattern(exposed: np.ndarray) -> bool:
    return 0 < int(np.count_nonzero(exposed)) < (1 - _NOTABLE_BLANK_SHARE) * len(exposed)


def read_exposed(counts: FrameCounts, exposure: Exposure, resolved: Resolved) -> Estimate | None:
    """The exposed pixels' own estimate, or None if the blank ones do no harm or it has no dose.

    `exposure` is in the order of the `counts`.
    """
    exposed, calibration = exposure.exposed, resolved.calibration
    harmful = exposure.dark_counts > 0 or exposure.miss_chance > _NOTABLE_MISS_CHANCE
    if not (harmful and is_pattern(exposed)):
        return None
    if exposure.dark_counts:
        blank = np.count_nonzero(~exposed)
        dark = exposure.dark_counts, math.sqrt(exposure.dark_counts / blank)
        calibration = replace(calibration, dark_counts=dark)
    chosen = counts.only(exposed)
    estimate = selection.refine(resolved.method, chosen, resolved.hints, calibration)
    return estimate if estimate.measured else None


def _over_all_pixels(estimate: Estimate, counts: FrameCounts, exposed: np.ndarray) -> Estimate:
    """Bridge the dose across the blank pixels, and read their yield at that dose."""
    times, factor = np.cumsum(counts.steps, dtype=float), estimate.dose_factor
    dose, dose_std = (
        np.interp(times, times[exposed], layer) for layer in (estimate.dose, estimate.dose_std)
    )
    read, variance = dose / factor, np.square(dose_std / factor)
    eta = solve_trml(counts.histograms, read, law=estimate.law)
    eta, eta_std = eta / factor, eta_errors(counts.histograms, eta, read, variance, estimate.law)
    eta_std /= factor
    eta[exposed], eta_std[exposed] = estimate.eta, estimate.eta_std
    return replace(estimate, eta=eta, eta_std=eta_std, dose=dose, dose_std=dose_std)
