"""A frame's final estimate from its analogue rows."""

import math
from dataclasses import replace

import numpy as np

from pbmstream.estimators.analogue import diagnostics
from pbmstream.estimators.analogue.afterglow import tail_share
from pbmstream.estimators.analogue.bands import MEAN
from pbmstream.estimators.analogue.gain_choice import separate
from pbmstream.estimators.analogue.readings import LEFT_OUT, NoiseLaw
from pbmstream.estimators.analogue.scale import MOST_ERROR, dose_scale
from pbmstream.estimators.analogue.separation import NoiseFrame, Separation
from pbmstream.estimators.beam_models.choice import choose_beam_model, row_period
from pbmstream.estimators.beam_models.model import BeamHints, BeamModel
from pbmstream.estimators.beam_models.wander import Wander, learn_wander
from pbmstream.estimators.detector.calibration import Calibration
from pbmstream.estimators.diagnostics import misfits
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.jit import kernel, unsigned
from pbmstream.estimators.methods.interface import UNMEASURED_SPREAD
from pbmstream.findings import Finding

_ADDED_PARTICLES = 4.0  # about 1.96²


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
    dim = found.dim_errors()
    scale = scale._replace(std=math.hypot(scale.std, dim.mean()))
    estimate = _at_the_dose(frame, found, _settle_beam(frame, found, hints), dim)
    if hints.pin and hints.dose:
        estimate.rescale(hints.dose / estimate.beam.mean, 0.0)
    else:
        estimate.rescale(scale.factor, scale.std)
    estimate.findings += [
        *diagnostics.check_reading(frame, found, scale, by_profile, bool(calibration.noise)),
        *diagnostics.check_dim_areas(dim),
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


def _at_the_dose(
    frame: NoiseFrame, found: Separation, beam: BeamModel, dim: np.ndarray
) -> Estimate:
    assert found.fit is not None
    law, dose = found.law, found.per_pixel(np.maximum(found.dose, found.mean / 50))
    lag = (found.sizes.mean() - 1) / 3  # the mean distance between a pool's pixels
    within = (beam.variation * beam.mean) ** 2 * lag / (lag + beam.correlation_pixels + 1e-9)
    printed = np.maximum(_printed_error(found) * found.dose, dim * found.mean)
    variance = found.per_pixel(found.variance + within + np.square(printed))
    eta, eta_std = _yields(
        frame.noise.values, found.expected, dose, variance, law, min(found.fit.yield_error, 1.0)
    )
    mean_std = math.sqrt(found.mean_variance)
    return Estimate(eta, eta_std, dose, np.sqrt(variance), beam, mean_std, found.converged)


@kernel
def _yields(
    values: np.ndarray,
    expected: np.ndarray,
    dose: np.ndarray,
    dose_variance: np.ndarray,
    law: NoiseLaw,
    unit_error: float,
) -> np.ndarray:
    """Each pixel's η, and its error. `expected` is the signal that its neighbours expect of it.

    A pixel that few particles happened to hit would claim a small error at its own η. So the error
    is taken as if a few more had come at its neighbours' yield, much as Agresti and Coull do.
    """
    out, per_volt = np.empty((2, len(dose))), 1 / law.shot[-1]
    floor = law.floor[-1] * per_volt * per_volt
    for pixel in range(unsigned(len(dose))):
        per_dose = 1 / dose[pixel]
        eta = values[pixel, MEAN] * per_volt * per_dose
        around = eta if expected[pixel] == LEFT_OUT else expected[pixel] * per_volt * per_dose
        at = eta + (around - eta) * _ADDED_PARTICLES / (dose[pixel] + _ADDED_PARTICLES)
        at = max(at, per_dose)  # an empty pixel could have had an electron
        rest = (floor + eta * eta * dose_variance[pixel]) * per_dose
        variance = (at * (1 + at) + rest) * per_dose + (unit_error * eta) ** 2
        out[0, pixel], out[1, pixel] = eta, math.sqrt(variance)
    return out


def _signal_alone(frame: NoiseFrame, hints: BeamHints, finding: Finding) -> Estimate:
    """The conventional image, in the unit of the samples."""
    signal = frame.noise.values[:, MEAN].astype(float)
    dose = np.full(len(signal), hints.dose or math.nan)
    beam = BeamModel(hints.dose or math.nan, math.nan, math.nan)
    estimate = Estimate(
        signal, UNMEASURED_SPREAD * np.abs(signal), dose, UNMEASURED_SPREAD * dose, beam
    )
    return replace(estimate, measured=False, findings=[finding], scale_std=UNMEASURED_SPREAD)
