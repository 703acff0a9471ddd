"""The two methods, chosen by name, and what they share: the checks before and after."""

import math
from dataclasses import replace

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.beam_models.model import BeamHints, BeamModel, scaled_beam
from pbmstream.estimators.counts.bursts import BurstMoments, burst_moments
from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.detector.burst_pairs import largest_usual_count
from pbmstream.estimators.detector.calibration import Calibration
from pbmstream.estimators.diagnostics import misfits
from pbmstream.estimators.diagnostics.detector_misfits import not_ideal_warning
from pbmstream.estimators.diagnostics.dwell_profile import is_lopsided
from pbmstream.estimators.dose.flicker import unresolved_variance
from pbmstream.estimators.dose.pool_bias import mixed_yield_bias
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.laws.conditions import MOST_COUNTS
from pbmstream.estimators.laws.detector import ASSUMED_IDEAL
from pbmstream.estimators.methods import detector_choice, sequential
from pbmstream.estimators.methods.interface import (
    UNMEASURED_SPREAD,
    FrameCounts,
    LiveFilter,
    LiveRows,
    hold_nominal,
    live_rows,
)
from pbmstream.estimators.methods.learning_live import LearningLive
from pbmstream.findings import HOT_COUNTS, Finding

_NOTABLE_BIAS = 0.03  # twice what pooled readings always allow for
METHODS = ("adaptive", "sequential")


def as_method(name: str) -> str:
    if name not in METHODS:
        raise InputError(f"method must be {' or '.join(METHODS)}, not {name!r}")
    return name


def missing_hints(method: str, hints: BeamHints) -> list[str]:
    """What `method` must be told and has not been."""
    needed = ("dose", "correlation", "variation") if method == "sequential" else ()
    return [name for name in needed if getattr(hints, name) is None]


def _stated_beam(hints: BeamHints) -> BeamModel:
    stated = (hints.dose, hints.variation, hints.correlation)
    return BeamModel(*(math.nan if value is None else value for value in stated))


def live_filter(
    method: str, cols: int, flyback: float, hints: BeamHints, calibration: Calibration
) -> LiveFilter:
    if method == "sequential":
        return sequential.SequentialLive(cols, flyback, _stated_beam(hints), calibration)
    return LearningLive(cols, flyback, hints, calibration)


def unmeasured_rows(histograms: Histograms, cols: int, hints: BeamHints) -> LiveRows:
    """Live rows for counts that are known to say nothing of the dose."""
    output = np.empty((3, histograms.pixels))
    hold_nominal(histograms, hints.dose or math.nan, 0, histograms.pixels, output)
    return live_rows(output, np.zeros((2, histograms.pixels // cols), np.int64))


def refine(
    method: str, counts: FrameCounts, hints: BeamHints, calibration: Calibration
) -> Estimate:
    """A frame's final estimate, with a warning for each way in which the counts don't fit."""
    histograms, n = counts.histograms, counts.histograms.subacquisitions
    lopsided, bad_counts = is_lopsided(counts.profile, n), [*misfits.check_counts(histograms)]
    if (moments := None if lopsided else burst_moments(histograms)) is None:
        estimate = _keep_nominal(histograms, hints)
        dark = calibration.detector.dark_counts if calibration.detector else 0.0
        estimate.findings += [
            misfits.no_bursts_warning(histograms, lopsided, hints.dose, dark),
            *bad_counts,
        ]
        return estimate
    uneven = [*misfits.check_dwell(counts.profile, n)]
    checked = calibration.detector != ASSUMED_IDEAL
    if calibration.detector is None and not _can_teach(histograms, uneven + bad_counts):
        calibration, checked = replace(calibration, detector=ASSUMED_IDEAL, trusted=True), False
    if method == "sequential":
        estimate = _refine_sequentially(counts, moments, hints, calibration, checked)
    else:
        estimate = detector_choice.refine(counts, moments, hints, calibration)
        if checked:
            _allow_for_flicker(histograms, estimate)
            _allow_for_mixed_pools(histograms, estimate)
    estimate.findings += [
        *uneven,
        *misfits.check_estimate(histograms, estimate, hints),
        *bad_counts,
    ]
    return estimate


def _can_teach(histograms: Histograms, findings: list[Finding]) -> bool:
    """Clipped, scaled or gated counts would teach a wild law. Glitches are passed over."""
    harmless = all(each.kind == HOT_COUNTS for each in findings)
    return harmless and largest_usual_count(histograms) < MOST_COUNTS


def _refine_sequentially(
    counts: FrameCounts,
    moments: BurstMoments,
    hints: BeamHints,
    calibration: Calibration,
    checked: bool,
) -> Estimate:
    factor, scale_std = sequential.correction(calibration)
    beam = scaled_beam(_stated_beam(hints), 1 / factor)
    estimate = sequential.refine(counts.histograms, counts.steps, beam, beam.mean)
    if checked:
        seen = detector_choice.learn_from(counts, moments, estimate).detector
        if not seen.is_ideal:
            estimate.findings.append(not_ideal_warning(seen, counts.histograms.subacquisitions))
    estimate.rescale(factor, scale_std)
    return estimate


def _allow_for_flicker(histograms: Histograms, estimate: Estimate) -> None:
    dose, dose_std, detector = estimate.dose, estimate.dose_std, estimate.detector
    if detector.afterpulses:  # they scatter the bursts as a flicker would, and have their warning
        return
    some = slice(None, None, len(dose) // 256 | 1)
    known = float(np.square(dose_std[some] / dose[some]).mean()) - estimate.scale_std**2
    b = detector.excess_variance
    if variance := unresolved_variance(histograms, estimate.law, b, estimate.beam, known):
        np.sqrt(dose_std**2 + variance * dose**2, out=dose_std)
        estimate.findings.append(misfits.flicker_warning(variance))


def _allow_for_mixed_pools(histograms: Histograms, estimate: Estimate) -> None:
    factor, notable = estimate.dose_factor, max(estimate.scale_std, _NOTABLE_BIAS)
    dose = estimate.dose / factor if factor != 1 else estimate.dose
    beam = scaled_beam(estimate.beam, 1 / factor)
    estimate.rescale(1.0, mixed_yield_bias(histograms, estimate.law, dose, beam, notable))


def _keep_nominal(histograms: Histograms, hints: BeamHints) -> Estimate:
    """The conventional image, for counts that can't tell the dose from the yield."""
    nominal = hints.dose or math.nan
    eta, dose, dose_std, *_ = unmeasured_rows(histograms, histograms.pixels, hints)
    at = np.maximum(eta, 1 / nominal)
    eta_std = np.sqrt(at * (1 + at) / nominal + (UNMEASURED_SPREAD * at) ** 2)
    return Estimate(
        eta,
        eta_std,
        dose,
        dose_std,
        _stated_beam(hints),
        measured=False,
        scale_std=UNMEASURED_SPREAD,
    )
