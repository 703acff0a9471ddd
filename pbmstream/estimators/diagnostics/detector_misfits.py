"""What learning the detector saw and could not correct, and what to do about it."""

import math

from pbmstream.estimators.detector.learning import Learned
from pbmstream.estimators.diagnostics.misfits import (
    AFTERPULSES,
    DETECTOR_MISMATCH,
    LONG_TAIL,
    POOR_FIT,
)
from pbmstream.estimators.laws.detector import Detector, describe_detector

_CALIBRATE = "measure the current with a Faraday cup, and run `pbmstream calibrate`"
_LONG_TAIL = 0.6  # sub-acquisitions: up to this the dose is as good as with no tail
_GOOD_TAIL, _GOOD_DOSE = 0.3, 0.3  # in and per sub-acquisition
_NOTABLE_DEFICIT = 0.03


def check_learned(learned: Learned, n: int, dose: float) -> list[str]:
    detector, warnings = learned.detector, []
    if detector.tail > _LONG_TAIL or (detector.tail and not learned.resolved):
        warnings.append(_long_tail(detector.tail, n, dose))
    if detector.afterpulses:
        warnings.append(
            f"{AFTERPULSES}: about {detector.afterpulses:.1%} of the electrons are followed by a "
            "lone count some sub-acquisitions later, from afterpulses or an afterglow. They are "
            "allowed for, but they can't be told from dark counts, so the dose may be off by more "
            f"than its error bar. Lower the detector's voltage, or {_CALIBRATE}."
        )
    if learned.deficit > _NOTABLE_DEFICIT:
        warnings.append(
            f"{POOR_FIT}: counts seldom follow one another directly, as after a dead time longer "
            "than a sub-acquisition. The dose reads low. Use longer sub-acquisitions, or "
            f"{_CALIBRATE}."
        )
    elif learned.misfit and not warnings:
        warnings.append(
            f"{POOR_FIT}: the sizes of the bursts fit no detector that can be learned. The beam's "
            "changes still hold, but the dose's scale may be off by more than its error bar. "
            f"Check the detector's gain and threshold, or {_CALIBRATE}."
        )
    return warnings


def _long_tail(tail: float, n: int, dose: float) -> str:
    longer = math.ceil(tail / _GOOD_TAIL)
    weaker = dose / n * longer / _GOOD_DOSE
    if weaker > 1.2 or n < 4 * longer:
        dwell = max(weaker, 4 * longer / n)
        advice = f", with 1/{dwell:.2g} of the current and a dwell {dwell:.2g} times as long"
    else:
        advice = f" (n = {n // longer}), at the same current and dwell"
    return (
        f"{LONG_TAIL}: the detector's signal decays over {tail:.2g} sub-acquisitions, so bursts "
        "run into one another and the dose may be off by more than its error bar. Make the "
        f"sub-acquisitions {longer} times as long{advice}."
    )


def mismatch_warning(seen: Detector, n: int, shift: float) -> str:
    return (
        f"{DETECTOR_MISMATCH}: the counts show another detector than the one given: "
        f"{describe_detector(seen, None, n)}. That would move the dose by about {shift:+.0%}, and "
        "the error bars are widened to match. Check the dwell, or calibrate again."
    )


def not_ideal_warning(seen: Detector, n: int) -> str:
    return (
        f"{DETECTOR_MISMATCH}: the sequential method takes the detector as ideal, and the counts "
        f"show {describe_detector(seen, None, n)}. The dose is biased: use the adaptive method."
    )
