"""Checks that counts fit the model. Each says what was seen and what it probably means."""

import math

import numpy as np

from pbmstream.estimators.beam_models.model import BeamHints, BeamModel
from pbmstream.estimators.counts.bursts import above_dark, is_hot
from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.diagnostics.dwell_profile import unevenness
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.jit import kernel, unsigned

# Each warning starts with its kind, which scripts and the alarms may match.
NO_SIGNAL, NO_BURSTS, SATURATED = "no signal", "no bursts", "saturated counter"
POOR_FIT, DOSE_MISMATCH, NO_CONVERGENCE = "poor fit", "dose mismatch", "no convergence"
HOT_COUNTS, DENSE_COUNTS, UNEVEN_DWELL = "hot counts", "dense counts", "uneven dwell"
INSTRUMENT, FAST_FLICKER = "instrument", "fast flicker"
AFTERPULSES, LONG_TAIL, DETECTOR_MISMATCH = "afterpulses", "long tail", "detector mismatch"
MISFITS = (
    INSTRUMENT,
    NO_BURSTS,
    SATURATED,
    POOR_FIT,
    NO_CONVERGENCE,
    HOT_COUNTS,
    DENSE_COUNTS,
    UNEVEN_DWELL,
    AFTERPULSES,
    LONG_TAIL,
    DETECTOR_MISMATCH,
)

_LARGEST_TALLIED = 0xFFFF
_MISSING_TAIL = 15  # counts expected one step above the largest seen; chance gives none in 3e-7
_FEWEST_WITH_ZEROS = 0.02  # of the pixels
_FEWEST_FOR_A_DIVISOR = 30  # non-zero counts
_COARSE_DOSE, _COARSE_COUNT = 1.5, 15  # a sub-acquisition: beyond both, coverage falls under 90%
_DOSE_TOLERANCE = 0.2
_NOTABLE_SILENT_SHARE, _NOTABLE_SILENT_PIXELS = 0.01, 1024  # a deep dip of a live beam gives less
_SINGLES_TOLERANCE, _SINGLES_SAMPLE = 0.15, 4096


def no_bursts_warning(
    histograms: Histograms, lopsided: bool, nominal: float | None, dark: float
) -> str:
    outcome = (
        f"The nominal dose of {nominal:g} is kept, unconfirmed, and eta is counts over it."
        if nominal
        else "No dose was stated, so the dose is NaN and eta holds counts per pixel, not yields."
    )
    if not histograms.totals.any():
        return f"{NO_SIGNAL}: every count is zero: vacuum, a blanked beam or no detector. {outcome}"
    if dark and not above_dark(float(histograms.totals.sum()), 1.1 * dark * histograms.pixels):
        return f"{NO_SIGNAL}: there are only dark counts: vacuum or a blanked beam. {outcome}"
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
    return f"{NO_BURSTS}: {seen} carry no dose information. {outcome}"


def check_silence(silent: int, abrupt: bool, pixels: int) -> list[str]:
    if not abrupt and silent < min(_NOTABLE_SILENT_SHARE * pixels, _NOTABLE_SILENT_PIXELS):
        return []
    return [
        f"{NO_SIGNAL}: {silent} pixels ({silent / pixels:.1%}) lie in stretches with no count: "
        "vacuum or a blanked beam, which look alike. The dose there assumes that the beam was on."
    ]


def flicker_warning(variance: float) -> str:
    return (
        f"{FAST_FLICKER}: the beam seems to flicker by {math.sqrt(variance):.0%} from pixel to "
        "pixel, faster than these counts can follow. The dose is its local mean, and its error "
        "bar includes the flicker. A higher dose per pixel would resolve it."
    )


def check_dwell(profile: np.ndarray, n: int) -> list[str]:
    if not (spread := unevenness(profile, n)):
        return []
    return [
        f"{UNEVEN_DWELL}: the count rate varies by {spread:.0%} through a pixel's dwell. The axis "
        "order may be wrong, or the detector is gated for part of each dwell."
    ]


def check_counts(histograms: Histograms) -> list[str]:
    """Look at the upper end of the counts, which should thin out gradually."""
    largest = min(int(histograms.values.max(initial=0)), _LARGEST_TALLIED)
    tally = _tally(histograms.values, histograms.repeats, np.zeros(largest + 1, np.int64))
    seen = np.flatnonzero(tally)
    if len(seen) == 0 or (top := int(seen[-1])) < 2:
        return []
    dense = np.count_nonzero(histograms.zeros) < _FEWEST_WITH_ZEROS * histograms.pixels
    if dense and histograms.subacquisitions > 1:
        return [
            f"{DENSE_COUNTS}: hardly any sub-acquisition is empty. These may be grey levels, or "
            "have an offset. If they are counts, they say little of the dose: split the dwell more."
        ]
    if (divisor := int(np.gcd.reduce(seen))) > 1 and tally.sum() >= _FEWEST_FOR_A_DIVISOR:
        return [
            f"{POOR_FIT}: every count is a multiple of {divisor}, so they were probably scaled or "
            f"shifted left when saved. Yield and dose are wrong: divide the counts by {divisor}."
        ]
    pile, below = int(tally[top]), int(tally[top - 1])
    at_type_limit = top in (0xFF, 0xFFFF) and pile > max(2, 2 * below)
    if at_type_limit or pile * min(1.0, pile / max(below, 1)) >= _MISSING_TAIL:
        return [
            f"{SATURATED}: {pile} sub-acquisitions count {top} and none count more, so the "
            "counter probably clips there. Yield and dose are biased where it does."
        ]
    gaps = np.flatnonzero(is_hot(seen[1:], seen[:-1]))
    if len(gaps) and (hot := int(tally[seen[gaps[0] + 1] :].sum())) * 1000 < tally.sum():
        return [
            f"{HOT_COUNTS}: {hot} sub-acquisitions count {seen[gaps[0] + 1]} or more, and all "
            f"others at most {seen[gaps[0]]}: probably glitches. Their pixels are too bright."
        ]
    return []


def check_estimate(histograms: Histograms, estimate: Estimate, hints: BeamHints) -> list[str]:
    warnings = []
    if not estimate.converged:
        warnings.append(
            f"{NO_CONVERGENCE}: the dose was still moving in the last round, so the counts may not "
            "fit the model, or the beam's parameters are wrong. Don't trust the error bars."
        )
    stride = max(1, histograms.pixels // _SINGLES_SAMPLE) | 1  # odd, to visit every column
    seen, expected, bursts = _singles(histograms, estimate, stride)
    # Where bursts are large, few single electrons are expected, and their number says little.
    allowed = _SINGLES_TOLERANCE * expected + 6 * math.sqrt(expected + 1) + 0.005 * bursts
    if abs(seen - expected) > allowed and bursts * stride > 2 * histograms.pixels:
        warnings.append(
            f"{POOR_FIT}: {seen / bursts:.0%} of the non-zero counts are 1 where the model expects "
            f"{expected / bursts:.0%}. The detector's gain or threshold may be wrong, or it adds "
            "dark counts. Yield and dose are biased."
        )
    fitted, n = float(estimate.dose.mean()), histograms.subacquisitions
    if fitted > _COARSE_DOSE * n and histograms.totals.mean() > _COARSE_COUNT * n:
        warnings.append(
            f"{DENSE_COUNTS}: a sub-acquisition holds {fitted / n:.2g} particles. At such a "
            "yield, eta reads high and the error bars are too tight. Split the dwell more."
        )
    if hints.dose is not None:
        allowed = max(
            _DOSE_TOLERANCE * hints.dose,
            4 * estimate.mean_std,
            3 * estimate.scale_std * fitted,
            3 * hints.dose * _stated_wander(hints, histograms.pixels),
        )
        if abs(fitted - hints.dose) > allowed:
            warnings.append(
                f"{DOSE_MISMATCH}: the counts give a mean dose of {fitted:.3g} and "
                f"{hints.dose:.3g} was stated. The beam current or the dwell is not as stated, or "
                "the detector's gain is off."
            )
    return warnings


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
    eta, dose = (
        estimate.eta[pixels] * estimate.dose_factor,
        estimate.dose[pixels] / estimate.dose_factor,
    )
    shares = estimate.law.single_shares(eta, dose / histograms.subacquisitions)
    return float(seen), float((bursts * shares).sum()), float(bursts.sum())
