"""A frame's final estimate from its analogue rows."""

import math
from dataclasses import replace

import numpy as np

from pbmstream.estimators.analogue import diagnostics
from pbmstream.estimators.analogue.afterglow import tail_share
from pbmstream.estimators.analogue.bands import MEAN
from pbmstream.estimators.analogue.scale import MOST_ERROR, dose_scale
from pbmstream.estimators.analogue.separation import NoiseFrame, Separation, separate
from pbmstream.estimators.beam_models.choice import choose_beam_model, row_period
from pbmstream.estimators.beam_models.model import BeamHints, BeamModel
from pbmstream.estimators.beam_models.wander import Wander, learn_wander
from pbmstream.estimators.detector.calibration import Calibration
from pbmstream.estimators.diagnostics import misfits
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.methods.interface import UNMEASURED_SPREAD
from pbmstream.findings import Finding


def refine(
    frame: NoiseFrame, hints: BeamHints, calibration: Calibration
) -> tuple[Estimate, np.ndarray, float]:
    """Return the frame's estimate, each pixel's total, and the volts of one electron.

    The totals are in noise-equivalent electrons. If the dose can't be measured, the volts are 0
    and the totals are the signal, times any stated dose.
    """
    spread = diagnostics.blanked_spread(frame.boxes, frame.n)
    lit = diagnostics.lit_signal(frame.noise, spread)
    if finding := diagnostics.obstacle(frame):
        return _signal_alone(frame, hints, finding), lit * (hints.dose or 1), 0.0
    found, by_profile = separate(frame, hints, calibration.noise)
    if found.fit is None or found.fit.error > MOST_ERROR:
        return _signal_alone(frame, hints, diagnostics.FLAT), lit * (hints.dose or 1), 0.0
    tail = 0.0 if calibration.noise else tail_share(frame, found)  # a profile's factor holds it
    scale = dose_scale(found.fit, found.mean, calibration, tail)
    estimate = _at_the_dose(frame, found, _settle_beam(frame, found, hints))
    if hints.pin and hints.dose:
        estimate.rescale(hints.dose / estimate.beam.mean, 0.0)
    else:
        estimate.rescale(scale.factor, scale.std)
    estimate.findings += [
        *diagnostics.check_reading(frame, found, scale, by_profile, bool(calibration.noise)),
        *misfits.check_stated_dose(estimate, hints),
    ]
    return estimate, lit / found.law.electron_volts, found.law.electron_volts


def _printed_error(found: Separation) -> float:
    """Return the dose's relative error from specimen contrast that an inexact law leaks in."""
    assert found.fit is not None
    return found.fit.error * found.contrast_spread


def _settle_beam(frame: NoiseFrame, found: Separation, hints: BeamHints) -> BeamModel:
    """Leave the final dose and its variance in `found`."""
    assert found.beam is not None
    fit, pattern = found.beam, {}
    if not (hints.pin and (hints.variation, hints.correlation) != (None, None)):
        if not found.converged:  # or else its last readings are at nearly this dose
            found.take_readings()
        # At a high current the image is so sharp that following a wander by chance would show.
        found.dose[:] = learn_wander(found.readings, found.mean, fit.noise)[0].dose
        if found.converged:
            pattern = choose_beam_model(
                found.readings,
                Wander(fit, found.mean, found.dose, found.variance),
                np.add.reduceat(frame.noise.values[:, MEAN], found.starts) / found.dose,
                row_period(frame.steps, frame.noise.pixels // len(frame.mirrored)),
                _printed_error(found),
                found.take_readings,
            )
    variation = math.sqrt(fit.variance * fit.noise) / found.mean
    return BeamModel(found.mean, variation, fit.correlation, **pattern)


def _at_the_dose(frame: NoiseFrame, found: Separation, beam: BeamModel) -> Estimate:
    assert found.fit is not None
    law, dose = found.law, found.per_pixel(np.maximum(found.dose, found.mean / 50))
    lag = (found.sizes.mean() - 1) / 3  # the mean distance between a pool's pixels
    within = (beam.variation * beam.mean) ** 2 * lag / (lag + beam.correlation_pixels + 1e-9)
    variance = found.per_pixel(found.variance) + within + np.square(_printed_error(found) * dose)
    eta = frame.noise.values[:, MEAN] / (law.electron_volts * dose)
    at_least = np.maximum(eta, 1 / dose)  # an empty pixel could have had an electron
    eta_std = np.sqrt(
        at_least * (1 + at_least) / dose
        + (law.floor[-1] / law.electron_volts**2 + eta * eta * variance) / (dose * dose)
        + np.square(min(found.fit.yield_error, 1) * eta)
    )
    mean_std = math.sqrt(found.mean_variance)
    return Estimate(eta, eta_std, dose, np.sqrt(variance), beam, mean_std, found.converged)


def _signal_alone(frame: NoiseFrame, hints: BeamHints, finding: Finding) -> Estimate:
    """The conventional image, in the unit of the samples."""
    signal = frame.noise.values[:, MEAN].astype(float)
    dose = np.full(len(signal), hints.dose or math.nan)
    beam = BeamModel(hints.dose or math.nan, math.nan, math.nan)
    estimate = Estimate(
        signal, UNMEASURED_SPREAD * np.abs(signal), dose, UNMEASURED_SPREAD * dose, beam
    )
    return replace(estimate, measured=False, findings=[finding], scale_std=UNMEASURED_SPREAD)
