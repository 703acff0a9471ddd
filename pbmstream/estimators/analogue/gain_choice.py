"""Whether a frame's own contrast or a profile gives the detector's gain."""

from pbmstream.estimators.analogue.law_fit import SHARE_RANGE
from pbmstream.estimators.analogue.scale import MOST_ERROR
from pbmstream.estimators.analogue.separation import NoiseFrame, Separation
from pbmstream.estimators.beam_models.model import BeamHints
from pbmstream.estimators.detector.calibration import NoiseProfile

_CLEAR_CONTRAST = 0.04  # an error of the dose below which the frame needs no help from a profile
ROUGH_ERROR = 0.1  # and one above which its own reading is rough
_FLAT_ROWS = 0.05  # a relative spread of the signal, under which rows show no contrast
_SAME_GAIN_SIGMAS = 3.0


def separate(
    frame: NoiseFrame, hints: BeamHints, profile: NoiseProfile | None
) -> tuple[Separation, bool]:
    """Return the separation, and whether it took the profile's gain for want of contrast."""
    own = Separation(frame, hints, profile.shape if profile else None)
    # With no scan, the contrast behind a rough reading may be nothing but a step of the beam.
    if own.fit and own.fit.error > (ROUGH_ERROR if frame.boxes.unscanned else MOST_ERROR):
        own.fit = None
    if not profile:
        return own, False
    # Contrast that lies only between rows may be the beam's.
    banded = own.fit is not None and own.contrast_along_rows() < _FLAT_ROWS
    if own.fit and own.converged and own.fit.error < _CLEAR_CONTRAST and not banded:
        return own, False
    dwell_s = frame.n * frame.boxes.duration_s
    given = Separation(frame, hints, profile.shape, profile.electron_volt_seconds / dwell_s)
    if given.fit is None or given.fit.share >= SHARE_RANGE[1]:  # no yield suits the profile's gain
        return own, False
    if own.fit is None or banded:
        return given, True
    # The share is compared as it was fitted: a flat specimen's may be anything from 0 to 1.
    allowed = _SAME_GAIN_SIGMAS * own.fit.error * own.fit.share
    # If `own` never converged, a change of the beam would explain its contrast just as well.
    if abs(given.fit.share - own.fit.share) < allowed or given.converged > own.converged:
        return given, True
    return own, False
