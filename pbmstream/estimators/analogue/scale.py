"""What the noise alone can't say of the dose's absolute scale, and what stands in for it."""

import math
from typing import NamedTuple

from pbmstream.estimators.analogue.law_fit import LawFit
from pbmstream.estimators.detector.calibration import Calibration

MOST_ERROR = 0.35  # a reading that is less sure than this is not given
# The dose reads 1/(1 + b) of the truth. This error's 95% interval holds b up to 0.2 with room for
# the frame's own scatter.
BURST_ERROR = 0.12
_TAIL_ERROR = 0.04  # a tail much longer than a pixel adds to the mean, and not to the noise
# This allows for an amplifier that compresses by 1% at the top of its range. It is divided by the
# particles' share of the noise to give the dose's relative error.
_COMPRESSION_ERROR = 0.007
_NOTABLE_TILT = 0.04  # A smaller change from the profile's tilt may be the profile's own error.
_TILT_SIGMAS = 3.0


class Scale(NamedTuple):
    factor: float  # corrects the dose that the law read
    std: float  # relative
    tilt: float  # how much more slow noise there is than the profile had, where that is notable
    tail: float  # the share of a pulse that may lie in a slow tail, if one was seen


def dose_scale(fit: LawFit, dose: float, calibration: Calibration, tail: float = 0.0) -> Scale:
    """`dose` is the mean that the law read."""
    # The noise measures the dose plus about 1, so at a low dose a small error counts for more.
    lever = 1 + float(fit.law.burst[-1]) / dose
    compression = _COMPRESSION_ERROR / fit.share
    factor, errors, tilt = calibration.dose_factor, [calibration.scale_std, fit.error], 0.0
    if profile := calibration.noise:
        tilt = math.expm1(fit.shape.tilt - profile.shape.tilt)
        tilt *= abs(tilt) > max(_NOTABLE_TILT, _TILT_SIGMAS * fit.tilt_error)
        factor *= profile.dose_factor
        errors += [profile.scale_std, compression, _TAIL_ERROR * (lever - 1), tilt]
    elif detector := calibration.detector:
        b = detector.excess_variance
        factor *= 1 + b
        # What counting learned as b holds some of the tube's spread as well.
        known = detector.excess_variance_std + (b / 2 if detector.origin == "profile" else 0)
        errors += [known, compression, _TAIL_ERROR * lever]
    else:
        errors += [BURST_ERROR, compression, _TAIL_ERROR * lever]
    return Scale(factor, math.hypot(*errors, tail), tilt, tail)
