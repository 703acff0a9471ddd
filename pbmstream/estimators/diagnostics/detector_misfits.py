"""What learning the detector saw and could not correct, and what to do about it."""

import math
from collections.abc import Iterator

from pbmstream.estimators.detector.learning import Learned
from pbmstream.estimators.laws.detector import Detector, describe_detector
from pbmstream.findings import DETECTOR_MISMATCH, POOR_FIT, Finding, warning

_CALIBRATE = "measure the current with a Faraday cup, and run `pbmstream calibrate`"
_LONG_TAIL = 0.6  # sub-acquisitions: up to this the dose is as good as with no tail
_GOOD_TAIL = 0.3  # sub-acquisitions: the tail that the advice aims at
_GOOD_DOSE = 0.3  # particles a sub-acquisition: the dose that the advice aims at
_NOTABLE_DEFICIT = 0.03


def check_learned(learned: Learned, n: int, dose: float) -> Iterator[Finding]:
    detector = learned.detector
    if long := detector.tail > _LONG_TAIL or (detector.tail and not learned.resolved):
        yield _long_tail(detector.tail, n, dose)
    if detector.afterpulses:
        yield warning(
            "afterpulses",
            f"about {detector.afterpulses:.1%} of the electrons are followed by a "
            "lone count some sub-acquisitions later, from afterpulses or an afterglow. They are "
            "allowed for, but they can't be told from dark counts, so the dose may be off by more "
            f"than its error bar. Lower the detector's voltage, or {_CALIBRATE}.",
        )
    if learned.deficit > _NOTABLE_DEFICIT:
        yield warning(
            POOR_FIT,
            f"counts seldom follow one another directly, as after a dead time longer "
            "than a sub-acquisition. The dose reads low. Use longer sub-acquisitions, or "
            f"{_CALIBRATE}.",
        )
    elif learned.misfit and not (long or detector.afterpulses):
        yield warning(
            POOR_FIT,
            f"the sizes of the bursts fit no detector that can be learned. The beam's "
            "changes still hold, but the dose's scale may be off by more than its error bar. "
            f"Check the detector's gain and threshold, or {_CALIBRATE}.",
        )


def _long_tail(tail: float, n: int, dose: float) -> Finding:
    longer = math.ceil(tail / _GOOD_TAIL)
    weaker = dose / n * longer / _GOOD_DOSE
    dwell = max(weaker, 4 * longer / n)
    slower = f"1/{dwell:.2g} of the current and a dwell {dwell:.2g} times as long"
    longer_ones = f"Make the sub-acquisitions {longer} times as long"
    if weaker > 1.2 or n < 4 * longer:
        advice = f"{longer_ones}, with {slower}" if longer > 1 else f"Scan with {slower}"
    elif longer > 1:
        advice = f"{longer_ones} (n = {n // longer}), at the same current and dwell"
    else:
        advice = f"The sub-acquisitions are long enough, so {_CALIBRATE}"
    return warning(
        "long tail",
        f"the detector's signal decays over {tail:.2g} sub-acquisitions, so bursts "
        f"run into one another and the dose may be off by more than its error bar. {advice}.",
    )


def mismatch_warning(seen: Detector, n: int, shift: float) -> Finding:
    return warning(
        DETECTOR_MISMATCH,
        f"the counts show another detector than the one given: "
        f"{describe_detector(seen, None, n)}. That would move the dose by about {shift:+.0%}, and "
        "the error bars are widened to match. Check the dwell, or calibrate again.",
    )


def not_ideal_warning(seen: Detector, n: int) -> Finding:
    return warning(
        DETECTOR_MISMATCH,
        f"the sequential method takes the detector as ideal, and the counts "
        f"show {describe_detector(seen, None, n)}. The dose is biased: use the adaptive method.",
    )
