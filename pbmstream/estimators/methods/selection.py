"""The two methods, chosen by name, and what they share: the checks before and after."""

import math

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.counts.bursts import moment_dose
from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.diagnostics import misfits
from pbmstream.estimators.diagnostics.dwell_profile import is_lopsided
from pbmstream.estimators.dose.beam_model import BeamHints, BeamModel
from pbmstream.estimators.dose.silence import widen_in_silence
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.laws.interface import ideal_law
from pbmstream.estimators.methods import adaptive, sequential
from pbmstream.estimators.methods.adaptive_live import AdaptiveLive
from pbmstream.estimators.methods.interface import (
    UNMEASURED_SPREAD,
    LiveFilter,
    LiveRows,
    hold_nominal,
)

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


def live_filter(method: str, cols: int, flyback: float, hints: BeamHints) -> LiveFilter:
    if method == "sequential":
        return sequential.SequentialLive(cols, flyback, _stated_beam(hints))
    return AdaptiveLive(cols, flyback, hints)


def unmeasured_rows(histograms: Histograms, cols: int, hints: BeamHints) -> LiveRows:
    """Live rows for counts that are known to say nothing of the dose."""
    estimate, flags = (
        _keep_nominal(histograms, hints),
        np.zeros(histograms.pixels // cols, np.int64),
    )
    return LiveRows(estimate.eta, estimate.dose, estimate.dose_std, flags, flags)


def refine(
    method: str,
    histograms: Histograms,
    profile: np.ndarray,
    steps: np.ndarray,
    cols: int,
    hints: BeamHints,
) -> Estimate:
    """A frame's final estimate, with a warning for each way in which the counts don't fit."""
    lopsided = is_lopsided(profile, histograms.subacquisitions)
    start_dose = None if lopsided else moment_dose(histograms)
    if start_dose is None:
        estimate = _keep_nominal(histograms, hints)
        estimate.warnings.append(misfits.no_bursts_warning(histograms, lopsided, hints.dose))
    else:
        if method == "sequential":
            beam = _stated_beam(hints)
            estimate = sequential.refine(histograms, steps, beam, beam.mean)
        else:
            estimate = adaptive.refine(histograms, steps, cols, hints, start_dose)
        silent, abrupt = widen_in_silence(histograms.bursts, estimate.dose, estimate.dose_std)
        estimate.warnings += misfits.check_silence(silent, abrupt, histograms.pixels)
        estimate.warnings += misfits.check_dwell(profile, histograms.subacquisitions)
        estimate.warnings += misfits.check_estimate(histograms, ideal_law(), estimate, hints)
    estimate.warnings += misfits.check_counts(histograms)
    return estimate


def _keep_nominal(histograms: Histograms, hints: BeamHints) -> Estimate:
    """The conventional image, for counts that can't tell the dose from the yield."""
    nominal = hints.dose or math.nan
    output = np.empty((3, histograms.pixels))
    hold_nominal(histograms, nominal, 0, histograms.pixels, output)
    eta, dose, dose_std = output
    at = np.maximum(eta, 1 / nominal)
    eta_std = np.sqrt(at * (1 + at) / nominal + (UNMEASURED_SPREAD * at) ** 2)
    return Estimate(eta, eta_std, dose, dose_std, _stated_beam(hints), measured=False)
