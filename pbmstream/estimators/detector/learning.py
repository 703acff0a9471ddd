"""From counts to the detector that gave them. Only a departure that is beyond doubt is kept."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pbmstream.estimators.counts.bursts import BurstMoments
from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.detector.burst_fit import AFTERPULSES, DARK, BurstFit, fit_bursts
from pbmstream.estimators.detector.burst_pairs import spread_over_specimen, tally_pairs
from pbmstream.estimators.detector.sample import conditions_of
from pbmstream.estimators.detector.scale import ScaleSlopes, errors_of, scale_slopes
from pbmstream.estimators.detector.tail import Timing, fit_timing
from pbmstream.estimators.laws.conditions import Conditions
from pbmstream.estimators.laws.detector import PARAMETERS, Detector

_TEST_ENTRIES, _FIT_ENTRIES = 60_000, 1_000_000
_SUSPECT = 9.0  # χ² of two parameters, under which the detector is taken as ideal unfitted
_CERTAIN = 16.0  # χ² of two parameters, beyond which a fitted departure is kept
_SECOND_CERTAIN = 9.0  # χ² that a second departure must add to the first
_GROSS = 50.0
_SMALLEST_SHIFT = 0.003  # of the dose: a departure that moves it less is not worth a law
# What is usual of b and of the lone counts per particle, for where the counts can't say.
_USUAL_ERRORS = np.array([0.25, 0.05])
_MOST_OVERLAP = 0.35  # particles within one decay time, beyond which burst sizes say nothing
# No family of laws is the truth. This many times b·(the share of unseen particles) covers the
# dose's error under the simulator's other laws.
_FAMILY_ERROR = 0.35
_NOTABLE_MISFIT = 0.005  # of the bursts' sizes to the fitted law, beyond which it warns
_NOTABLE_SPREAD = 0.04  # of the excess variance over the specimen, beyond which it warns
_DEFICIT_ERROR = 3.5  # of the dose, for each missing share of the pairs at lag 1


class Evidence(NamedTuple):
    """Counts, with a sample of the doses that were read from them under some law."""

    histograms: Histograms
    lags: np.ndarray
    moments: BurstMoments
    dose: np.ndarray
    dose_std: np.ndarray


class Learned(NamedTuple):
    detector: Detector
    scale_std: float = 0.0
    misfit: bool = False  # the bursts fit no law of the family
    resolved: bool = True  # false where the bursts' sizes could not be fitted
    deficit: float = 0.0


def learn_detector(
    evidence: Evidence, dark_counts: tuple[float, float] | None = None, *, read_under: Detector
) -> Learned:
    """`dark_counts` are a blanked scan's, and their error."""
    histograms, lags, moments, dose, dose_std = evidence
    timing = fit_timing(lags, histograms.subacquisitions)
    dark, dark_std = dark_counts or (0.0, 0.0)
    errors = {
        "dark_counts_std": dark_std,
        "tail_std": timing.tail_std,
        "afterpulses_std": timing.afterpulses_std,
    }
    given = Detector(
        0, dark, timing.tail, afterpulses=timing.afterpulses, origin="learned", **errors
    )
    surprise = math.inf
    if given.is_ideal and read_under.is_ideal and not timing.deficit:
        test = fit_bursts(tally_pairs(histograms, dose, dose_std, _TEST_ENTRIES), given, test=True)
        conditions = conditions_of(histograms, moments, given)
        if test is None:
            return _untested(given, conditions)
        surprise = math.inf if test.misfit else _chi_square(test)
        if surprise < _SUSPECT:
            missed = _missed_error(test, scale_slopes(given, conditions).slopes)
            return Learned(_with_fit(given, DARK, np.zeros(3), test), missed)

    lone = AFTERPULSES if timing.afterpulses or dark_counts else DARK
    conditions = conditions_of(histograms, moments, given)
    table = tally_pairs(histograms, dose, dose_std, _FIT_ENTRIES)
    overlap = conditions.dose / conditions.n * timing.tail
    if overlap > _MOST_OVERLAP or (fit := fit_bursts(table, given, lone=lone)) is None:
        if surprise < _GROSS:  # too few kinds of burst to fit, and no clear sign of a departure
            return _untested(given, conditions)
        return _unresolved(given, conditions, timing)
    kept = _keep_significant(fit, keep_lone=bool(timing.afterpulses))
    detector = _with_fit(given, lone, kept, fit)
    conditions = conditions_of(histograms, moments, detector)
    slopes, misfit = scale_slopes(detector, conditions), fit.misfit > _NOTABLE_MISFIT
    fitted = slopes.slopes[[0, PARAMETERS.index(lone), PARAMETERS.index("tail")]]
    if given.is_ideal and not misfit and np.abs(fitted * kept).sum() < _SMALLEST_SHIFT:
        detector = _with_fit(given, lone, np.zeros(3), fit)
        missed = _missed_error(fit, fitted)
        scale_std = math.hypot(missed, _DEFICIT_ERROR * timing.deficit)
        return Learned(detector, scale_std, deficit=timing.deficit)

    spread = spread_over_specimen(histograms, table, fit.influence)
    usual = np.append(_USUAL_ERRORS * (1, conditions.dose if lone == DARK else 1), timing.tail_std)
    scale_std = math.hypot(
        _fit_error(fit, kept, fitted, usual),
        slopes.slopes[0] * spread,
        slopes.slopes[1] * dark_std,
        _family_error(detector, slopes),
        _DEFICIT_ERROR * timing.deficit,
    )
    return Learned(
        detector, min(scale_std, 1.0), misfit or spread > _NOTABLE_SPREAD, deficit=timing.deficit
    )


def _fit_error(fit: BurstFit, kept: np.ndarray, slopes: np.ndarray, usual: np.ndarray) -> float:
    """The scale's error with all values free, which is never more than is usual of them."""
    # What was set to 0 may yet be there. Negative lone counts are not, but hint at another law.
    left_out = slopes @ (fit.values - kept) * (0.5 if fit.values[1] < 0 else 1.0)
    measured, unmeasured = slopes @ fit.covariance @ slopes, np.square(slopes * usual).sum()
    return math.sqrt((measured + left_out**2) * unmeasured / (unmeasured + measured))


def _missed_error(fit: BurstFit, slopes: np.ndarray) -> float:
    """The scale's error from a b or from lone counts that are too small to be beyond doubt.

    Each is fitted with the other at 0, as a law would take it up. Lone counts are never negative.
    """
    values = _without(fit, 1)[0], max(_without(fit, 0)[1], 0.0)
    variances = 1 / np.linalg.inv(fit.covariance[:2, :2]).diagonal()
    return min(float(np.max(np.abs(slopes[:2]) * np.sqrt(np.square(values) + variances))), 1.0)


def stated_scale_std(detector: Detector, conditions: Conditions, errors: np.ndarray) -> float:
    """What these errors of PARAMETERS leave unsure, taken as independent."""
    slopes = scale_slopes(detector, conditions)
    family = _family_error(detector, slopes) * (detector.origin == "learned")
    return min(math.hypot(*slopes.slopes * errors, family), 1.0)


def _chi_square(fit: BurstFit) -> float:
    """Of b and the lone counts against 0."""
    return float(fit.values[:2] @ np.linalg.solve(fit.covariance[:2, :2], fit.values[:2]))


def _without(fit: BurstFit, *zeroed: int) -> np.ndarray:
    """Set these values to 0, and move the others as that implies."""
    gone = list(zeroed)
    shift = np.linalg.solve(fit.covariance[np.ix_(gone, gone)], fit.values[gone])
    values = fit.values - fit.covariance[:, gone] @ shift
    values[gone] = 0
    return values


def _keep_significant(fit: BurstFit, keep_lone: bool) -> np.ndarray:
    """Set to 0 what may be chance, of b and the lone counts."""
    (b, lone, _), chi_squares = fit.values, fit.values**2 / fit.covariance.diagonal()
    # Chance errors run along narrower bursts with more lone counts, so that takes more evidence.
    both = _SECOND_CERTAIN if b > 0 else 2 * _CERTAIN
    if lone > 0 and chi_squares[0] > both and (keep_lone or chi_squares[1] > both):
        return fit.values
    only_lone = _without(fit, 0)
    if only_lone[1] > 0 and lone > 0 and (keep_lone or chi_squares[0] < chi_squares[1]):
        kept, gain = only_lone, math.inf if keep_lone else _chi_square(fit) - chi_squares[0]
    else:
        kept, gain = _without(fit, 1), _chi_square(fit) - chi_squares[1]
    return kept if gain > _CERTAIN else _without(fit, 0, 1)


def _with_fit(given: Detector, lone: str, values: np.ndarray, fit: BurstFit) -> Detector:
    errors = np.sqrt(fit.covariance.diagonal())
    changes: dict[str, Any] = {
        "excess_variance": np.clip(values[0], -0.15, 2.5),
        "excess_variance_std": errors[0],
    }
    changes |= {
        lone: min(values[1], 1.0 if lone == AFTERPULSES else math.inf),
        f"{lone}_std": errors[1],
    }
    if given.tail:
        changes |= {
            "tail": np.clip(values[2], given.tail / 2, 2 * given.tail),
            "tail_std": errors[2],
        }
    return replace(given, **changes)


def _with_usual_errors(given: Detector, dose: float) -> Detector:
    dark_std = given.dark_counts_std or _USUAL_ERRORS[1] * dose
    return replace(given, excess_variance_std=_USUAL_ERRORS[0], dark_counts_std=dark_std)


def _untested(given: Detector, conditions: Conditions) -> Learned:
    """The counts can't show a departure, so any usual one may be there."""
    detector = _with_usual_errors(given, conditions.dose)
    errors = errors_of(detector) * (1, 1, 0, 0)
    return Learned(detector, stated_scale_std(detector, conditions, errors), resolved=False)


def _unresolved(given: Detector, conditions: Conditions, timing: Timing) -> Learned:
    detector = _with_usual_errors(given, conditions.dose)
    errors = errors_of(detector)
    errors[2] *= bool(timing.tail)
    scale_std = stated_scale_std(detector, conditions, errors)
    return Learned(
        detector, scale_std, misfit=not timing.tail, resolved=False, deficit=timing.deficit
    )


def _family_error(detector: Detector, slopes: ScaleSlopes) -> float:
    return _FAMILY_ERROR * abs(detector.excess_variance) * slopes.unseen
