"""The adaptive method under the detector's law: learned from the frame, or given and checked."""

import math
from dataclasses import replace

import numpy as np

from pbmstream.estimators.beam_models.model import BeamHints
from pbmstream.estimators.counts.bursts import BurstMoments
from pbmstream.estimators.detector.calibration import Calibration
from pbmstream.estimators.detector.learning import (
    Evidence,
    Learned,
    learn_detector,
    stated_scale_std,
)
from pbmstream.estimators.detector.sample import conditions_of
from pbmstream.estimators.detector.scale import errors_of, scale_slopes
from pbmstream.estimators.detector.tail import fit_timing
from pbmstream.estimators.diagnostics import detector_misfits
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.laws.detector import ASSUMED_IDEAL, Detector
from pbmstream.estimators.laws.interface import law_for
from pbmstream.estimators.methods import adaptive
from pbmstream.estimators.methods.interface import FrameCounts

_MISMATCH, _MISMATCH_SIGNIFICANCE = 0.03, 4.0


def refine(
    counts: FrameCounts, moments: BurstMoments, hints: BeamHints, calibration: Calibration
) -> Estimate:
    """A given detector is used even where the counts disagree, but the result then says so."""
    factor, given = calibration.dose_factor, calibration.detector
    hints = replace(hints, dose=hints.dose and hints.dose / factor)
    scale_std = 0.0
    if given is None:
        estimate, learned = _under_learned(counts, moments, hints, calibration.dark_counts)
        estimate.detector, scale_std = learned.detector, learned.scale_std
        estimate.findings += detector_misfits.check_learned(
            learned, counts.histograms.subacquisitions, estimate.beam.mean
        )
    else:
        estimate = _under(given, counts, moments, hints)
        if not calibration.trusted:
            scale_std = _check_given(given, counts, moments, estimate)
    estimate.rescale(factor, math.hypot(scale_std, calibration.scale_std))
    return estimate


def _under_learned(
    counts: FrameCounts,
    moments: BurstMoments,
    hints: BeamHints,
    dark_counts: tuple[float, float] | None,
) -> tuple[Estimate, Learned]:
    histograms = counts.histograms
    if fit_timing(counts.lags, histograms.subacquisitions).departs:
        # The ideal law can't hold, and fitting another needs only the spread of the doses.
        doses = adaptive.rough_doses(histograms, counts.steps, counts.cols, hints, moments.dose)
        evidence = Evidence(histograms, counts.lags, moments, *doses)
        learned = learn_detector(evidence, dark_counts, read_under=ASSUMED_IDEAL)
    else:
        estimate = _under(ASSUMED_IDEAL, counts, moments, hints)
        if (learned := learn_from(counts, moments, estimate, dark_counts)).detector.is_ideal:
            return estimate, learned
    return _under(learned.detector, counts, moments, hints), learned


def learn_from(
    counts: FrameCounts,
    moments: BurstMoments,
    estimate: Estimate,
    dark_counts: tuple[float, float] | None = None,
) -> Learned:
    some = adaptive.sampled_pixels(len(estimate.dose))
    evidence = Evidence(
        counts.histograms, counts.lags, moments, estimate.dose[some], estimate.dose_std[some]
    )
    return learn_detector(evidence, dark_counts, read_under=estimate.detector)


def _under(
    detector: Detector, counts: FrameCounts, moments: BurstMoments, hints: BeamHints
) -> Estimate:
    histograms, law, start = counts.histograms, None, moments.dose
    if not detector.is_ideal:
        conditions = conditions_of(histograms, moments, detector)
        law, start = law_for(detector, conditions), conditions.dose
    estimate = adaptive.refine(histograms, counts.steps, counts.cols, hints, start, law=law)
    estimate.detector = detector
    return estimate


def _check_given(
    given: Detector, counts: FrameCounts, moments: BurstMoments, estimate: Estimate
) -> float:
    """Warn if the counts show another detector. Return the scale's error."""
    conditions = conditions_of(counts.histograms, moments, given)
    # A profile's own errors were calibrated away with the scale.
    errors = errors_of(given) * (given.origin != "profile")
    scale_std = stated_scale_std(given, conditions, errors) if errors.any() else 0.0
    learned = learn_from(counts, moments, estimate)
    slopes = scale_slopes(given, conditions)
    shift = slopes.shift(given, learned.detector)
    chance = math.hypot(*slopes.slopes * np.hypot(errors_of(given), errors_of(learned.detector)))
    if abs(shift) < max(_MISMATCH, _MISMATCH_SIGNIFICANCE * chance):
        return scale_std
    estimate.findings.append(
        detector_misfits.mismatch_warning(learned.detector, conditions.n, shift)
    )
    return min(math.hypot(scale_std, shift), 1.0)
