"""Checks that counts fit the model. Each says what was seen and what it probably means."""

import math
from collections.abc import Iterator

import numpy as np

from pbmstream.estimators.beam_models.model import BeamHints, BeamModel
from pbmstream.estimators.counts.bursts import above_dark, is_hot
from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.diagnostics.dwell_profile import unevenness
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.jit import kernel, unsigned
from pbmstream.findings import (
    DENSE_COUNTS,
    HOT_COUNTS,
    NO_BURSTS,
    NO_SIGNAL,
    POOR_FIT,
    SATURATED,
    UNEVEN_DWELL,
    Finding,
    warning,
)

SCALED = "scaled counts"  # the cause of a poor fit in which all counts share a divisor

_LARGEST_TALLIED = 0xFFFF
_MISSING_TAIL = 15  # counts expected one step above the largest seen; chance gives none in 3e-7
_FEWEST_WITH_ZEROS = 0.02  # of the pixels
_FEWEST_FOR_A_DIVISOR = 30  # non-zero counts
_COARSE_DOSE = 1.5  # particles a sub-acquisition: beyond this and the next, coverage is under 90%
_COARSE_COUNT = 15  # electrons a sub-acquisition
_DOSE_TOLERANCE = 0.2  # the share by which a stated dose may be off with no warning
_NOTABLE_SILENT_SHARE = 0.01  # a deep dip of a beam that is on silences less of a frame
_NOTABLE_SILENT_PIXELS = 1024  # and fewer pixels than this
_SINGLES_TOLERANCE = 0.15  # the share by which the number of counts of 1 may miss the model's
_SINGLES_SAMPLE = 4096  # pixels


def no_bursts_warning(
    histograms: Histograms, lopsided: bool, nominal: float | None, dark: float
) -> Finding:
    outcome = (
        f"The nominal dose of {nominal:g} is kept, unconfirmed, and eta is counts over it."
        if nominal
        else "No dose was stated, so the dose is NaN and eta holds counts per pixel, not yields."
    )
    if not (total := float(histograms.totals.sum())):
        seen = "every count is zero: vacuum, a blanked beam or no detector"
        return warning(NO_SIGNAL, f"{seen}. {outcome}")
    if dark and not above_dark(total, 1.1 * dark * histograms.pixels):
        seen = "there are only dark counts: vacuum or a blanked beam"
        return warning(NO_SIGNAL, f"{seen}. {outcome}")
    if histograms.subacquisitions == 1:
        seen = "with one sub-acquisition per pixel, the counts"
    elif lopsided:
        seen = (
            "nearly all counts fall in one part of the dwell, as when photon counts were saved "
            "by pixel and not by time, and so"
        )
    else:
        seen = (
            "the counts show no more than Poisson scatter, as from photon counts or a counter "
            "that gives one tick a pulse (or there are too few to tell), and so"
        )
    return warning(NO_BURSTS, f"{seen} carry no dose information. {outcome}")


def check_silence(silent: int, abrupt: bool, pixels: int) -> Iterator[Finding]:
    if abrupt or silent >= min(_NOTABLE_SILENT_SHARE * pixels, _NOTABLE_SILENT_PIXELS):
        yield warning(
            NO_SIGNAL,
            f"{silent} pixels ({silent / pixels:.1%}) gave no signal: vacuum or a blanked beam, "
            "which look alike. They are left out of the total, and `dose` there assumes that the "
            "beam was on.",
            share=silent / pixels,
        )


def flicker_warning(variance: float) -> Finding:
    return warning(
        "fast flicker",
        f"the beam seems to flicker by {math.sqrt(variance):.0%} from pixel to "
        "pixel, faster than these counts can follow. The dose is its local mean, and its error "
        "bar includes the flicker. A higher dose per pixel would resolve it.",
    )


def check_dwell(profile: np.ndarray, n: int) -> Iterator[Finding]:
    if spread := unevenness(profile, n):
        yield warning(
            UNEVEN_DWELL,
            f"the count rate varies by {spread:.0%} through a pixel's dwell. The axis order may be "
            "wrong, or the detector is gated for part of each dwell.",
        )


def check_counts(histograms: Histograms) -> Iterator[Finding]:
    """Look at the upper end of the counts, which should thin out gradually."""
    largest = min(int(histograms.values.max(initial=0)), _LARGEST_TALLIED)
    tally = _tally(histograms.values, histograms.repeats, np.zeros(largest + 1, np.int64))
    seen = np.flatnonzero(tally)
    if len(seen) == 0 or (top := int(seen[-1])) < 2:
        return
    dense = np.count_nonzero(histograms.zeros) < _FEWEST_WITH_ZEROS * histograms.pixels
    pile, below = int(tally[top]), int(tally[top - 1])
    at_type_limit = top in (0xFF, 0xFFFF) and pile > max(2, 2 * below)
    gaps = np.flatnonzero(is_hot(seen[1:], seen[:-1]))
    if dense and histograms.subacquisitions > 1:
        yield warning(
            DENSE_COUNTS,
            "hardly any sub-acquisition is empty. These may be grey levels, or have an offset. If "
            "they are counts, they say little of the dose: split the dwell more.",
        )
    elif (divisor := int(np.gcd.reduce(seen))) > 1 and tally.sum() >= _FEWEST_FOR_A_DIVISOR:
        yield warning(
            POOR_FIT,
            f"every count is a multiple of {divisor}, so they were probably scaled or shifted left "
            f"when saved. Yield and dose are wrong: divide the counts by {divisor}.",
            SCALED,
        )
    elif at_type_limit or pile * min(1.0, pile / max(below, 1)) >= _MISSING_TAIL:
        yield warning(
            SATURATED,
            f"{pile} sub-acquisitions count {top} and none count more, so the counter probably "
            "clips there. Yield and dose are biased where it does.",
        )
    elif len(gaps) and (hot := int(tally[seen[gaps[0] + 1] :].sum())) * 1000 < tally.sum():
        yield warning(
            HOT_COUNTS,
            f"{hot} sub-acquisitions count {seen[gaps[0] + 1]} or more, and all others at most "
            f"{seen[gaps[0]]}: probably glitches. Their pixels are too bright.",
        )


def check_estimate(
    histograms: Histograms, estimate: Estimate, hints: BeamHints
) -> Iterator[Finding]:
    if not estimate.converged:
        yield warning(
            "no convergence",
            "the dose was still moving in the last round, so the counts may not "
            "fit the model, or the beam's parameters are wrong. Don't trust the error bars.",
        )
    stride = max(1, histograms.pixels // _SINGLES_SAMPLE) | 1  # odd, to visit every column
    seen, expected, bursts = _singles(histograms, estimate, stride)
    # Where bursts are large, few single electrons are expected, and their number says little.
    allowed = _SINGLES_TOLERANCE * expected + 6 * math.sqrt(expected + 1) + 0.005 * bursts
    if abs(seen - expected) > allowed and bursts * stride > 2 * histograms.pixels:
        yield warning(
            POOR_FIT,
            f"{seen / bursts:.0%} of the non-zero counts are 1 where the model expects "
            f"{expected / bursts:.0%}. The detector's gain or threshold may be wrong, or it adds "
            "dark counts. Yield and dose are biased.",
        )
    fitted, n = float(estimate.dose.mean()), histograms.subacquisitions
    if fitted > _COARSE_DOSE * n and histograms.totals.mean() > _COARSE_COUNT * n:
        yield warning(
            DENSE_COUNTS,
            f"a sub-acquisition holds {fitted / n:.2g} particles. At such a "
            "yield, eta reads high and the error bars are too tight. Split the dwell more.",
        )
    yield from check_stated_dose(estimate, hints)


def check_stated_dose(estimate: Estimate, hints: BeamHints) -> Iterator[Finding]:
    if hints.dose is not None:
        fitted = float(estimate.dose.mean())
        allowed = max(
            _DOSE_TOLERANCE * hints.dose,
            4 * estimate.mean_std,
            3 * estimate.scale_std * fitted,
            3 * hints.dose * _stated_wander(hints, len(estimate.dose)),
        )
        if abs(fitted - hints.dose) > allowed:
            yield warning(
                "dose mismatch",
                f"the counts give a mean dose of {fitted:.3g} and "
                f"{hints.dose:.3g} was stated. The beam current or the dwell is not as stated, or "
                "the detector's gain is off.",
            )


def _stated_wander(hints: BeamHints, pixels: int) -> float:
    """The relative spread of a frame's mean dose under the stated beam."""
    if hints.variation is None or hints.correlation is None:
        return 0.0
    tau = BeamModel(1.0, hints.variation, hints.correlation).correlation_pixels
    return hints.variation * math.sqrt(min(1.0, 2 * tau / pixels))


@kernel
def _tally(values: np.ndarray, repeats: np.ndarray, tally: np.ndarray) -> np.ndarray:
    for entry in range(len(values)):
        tally[unsigned(min(values[entry], len(tally) - 1))] += repeats[entry]
    return tally


def _singles(histograms: Histograms, estimate: Estimate, stride: int) -> tuple[float, float, float]:
    """Over a sample of pixels: sub-acquisitions that count 1, the number expected, and bursts."""
    pixels = np.arange(0, histograms.pixels, stride)
    pixels = pixels[histograms.bursts[pixels] > 0]
    bursts, lowest = histograms.bursts[pixels], histograms.offsets[pixels]
    seen = histograms.repeats[lowest][histograms.values[lowest] == 1].sum()
    eta = estimate.eta[pixels] * estimate.dose_factor
    dose = estimate.dose[pixels] / estimate.dose_factor
    shares = estimate.law.single_shares(eta, dose / histograms.subacquisitions)
    return float(seen), float((bursts * shares).sum()), float(bursts.sum())
