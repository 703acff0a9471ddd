"""Watches one stream's live dose, and trips the alarms for its current and for silence."""

import numpy as np

from pbmstream.estimators.method import LiveRows
from pbmstream.stream.alarms import BEAM_CURRENT, NO_SIGNAL, AlarmBoard
from pbmstream.stream.frame import Frame
from pbmstream.stream.live import Reading
from pbmstream.stream.scan import Scan

_SAMPLE_PIXELS = 128  # between looks, so that a long message hides nothing
_CERTAINTY = 3.0  # standard deviations by which the dose must be outside the tolerance
_CLEAR_SHARE = 0.8  # of the tolerance, inside which it must come back
_CLEAR_PIXELS = 16384  # of calm, which clear an alarm sooner than the board's hold on a fast scan


class BeamGuard:
    def __init__(self, stream: str, tolerance: float, board: AlarmBoard) -> None:
        self._stream, self._tolerance, self._board = stream, tolerance, board
        self._first_mean: float | None = None
        self._calm_pixels = 0
        self.reference: float | None = None  # the nominal dose, or else the first frame's mean

    def frame_closed(self, frame: Frame) -> None:
        if self._first_mean is None:
            doses = [block.live[1] for block in frame.blocks if block.live is not None]
            known = sum(np.count_nonzero(np.isfinite(dose)) for dose in doses)
            if known:
                self._first_mean = sum(float(np.nansum(dose)) for dose in doses) / known

    def check(self, scan: Scan, rows: LiveRows, reading: Reading, now: float) -> None:
        board, stream = self._board, self._stream
        self.reference = reference = scan.nominal_dose or self._first_mean
        if reading.signal:
            board.calm(NO_SIGNAL, stream, now)
        else:
            board.trip(NO_SIGNAL, stream, "no counts: vacuum, a blanked beam or no detector", now)
        if reference is None or not reading.measured:
            return
        allowed = self._tolerance * reference
        doses = rows.dose[::-_SAMPLE_PIXELS][::-1].tolist()
        errors = rows.dose_std[::-_SAMPLE_PIXELS][::-1].tolist()
        outside = None
        for dose, error in zip(doses, errors, strict=True):
            deviation = abs(dose - reference)
            if deviation - _CERTAINTY * error > allowed:
                outside = dose
            calm = deviation < _CLEAR_SHARE * allowed
            self._calm_pixels = self._calm_pixels + _SAMPLE_PIXELS if calm else 0
        if outside is not None:
            board.trip(BEAM_CURRENT, stream, self._describe(scan, outside, reference), now)
        elif self._calm_pixels < len(doses) * _SAMPLE_PIXELS:
            board.hold(BEAM_CURRENT, stream)
        if self._calm_pixels >= _CLEAR_PIXELS:
            board.calm(BEAM_CURRENT, stream, now, hold_s=0)
        elif self._calm_pixels:
            board.calm(BEAM_CURRENT, stream, now)

    def _describe(self, scan: Scan, dose: float, reference: float) -> str:
        scale, unit = scan.picoamps_per_dose or 1, " pA" if scan.dwell_s else " a pixel"
        source = "nominal" if scan.nominal_dose else "first frame's"
        return (
            f"the beam is at {dose * scale:.3g}{unit}, {dose / reference - 1:+.0%} from the "
            f"{source} {reference * scale:.3g} (tolerance {self._tolerance * 100:g}%)"
        )
