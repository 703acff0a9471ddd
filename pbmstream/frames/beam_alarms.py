"""Watches one stream's live dose, and raises the alarms for its current and for silence."""

from collections import deque

import numpy as np

from pbmstream.estimators.methods.interface import LiveRows
from pbmstream.frames.alarms import BEAM_CURRENT, HOLD_S, LINGER_S, NO_SIGNAL, AlarmStates
from pbmstream.frames.frame import Frame
from pbmstream.frames.live import Reading
from pbmstream.protocol.scan import Scan

_SAMPLE_PIXELS = 128  # between looks, so that a long message hides nothing
_CERTAINTY = 3.0  # standard deviations by which the dose must be outside the tolerance
_CLEAR_SHARE = 0.8  # of the tolerance, inside which it must come back
_CLEAR_PIXELS = 16384  # in tolerance, which clear an alarm sooner than HOLD_S on a fast scan
_CHATTER = (
    3  # raises within LINGER_S, after which the alarm stays up until the beam is steady as long
)


class BeamAlarms:
    def __init__(self, stream: str, tolerance: float, states: AlarmStates) -> None:
        self._stream, self._tolerance, self._states = stream, tolerance, states
        self._first_mean: float | None = None
        self._first_dwell_s: float | None = None
        self._in_tolerance_pixels = 0.0
        self._raised_at: deque[float] = deque(maxlen=_CHATTER)
        self.reference: float | None = None  # the nominal dose, or else the first frame's mean

    def frame_closed(self, frame: Frame) -> None:
        if self._first_mean is None:
            doses = [block.live[1] for block in frame.blocks if block.live is not None]
            known = sum(np.count_nonzero(np.isfinite(dose)) for dose in doses)
            if known:
                self._first_mean = sum(float(np.nansum(dose)) for dose in doses) / known
                self._first_dwell_s = frame.scan.dwell_s

    def check(
        self,
        scan: Scan,
        rows: LiveRows,
        readings: list[Reading],
        now: float,
        frame: int | None = None,
    ) -> None:
        states, stream = self._states, self._stream
        self.reference = reference = scan.nominal_dose or self._first_dose(scan)
        if not all(reading.signal for reading in readings):
            states.raise_alarm(
                NO_SIGNAL, stream, "no counts: vacuum, a blanked beam or no detector", now, frame
            )
        if readings[-1].signal:
            states.clear_after(NO_SIGNAL, stream, now)
        if reference is None or not readings[-1].measured:
            return
        allowed, pixels = self._tolerance * reference, len(rows.dose)
        looks = slice((pixels - 1) % _SAMPLE_PIXELS, None, _SAMPLE_PIXELS)
        doses, errors = rows.dose[looks].tolist(), rows.dose_std[looks].tolist()
        outside, near_limit, each = None, False, pixels / len(doses)
        for dose, error in zip(doses, errors, strict=True):
            deviation = abs(dose - reference)
            if deviation < _CLEAR_SHARE * allowed:
                self._in_tolerance_pixels += each
                continue
            self._in_tolerance_pixels, near_limit = 0, True
            further = outside is None or deviation > abs(outside - reference)
            if further and deviation - _CERTAINTY * error > allowed:
                outside = dose
        if outside is not None:
            text = self._describe(scan, outside, reference)
            if states.raise_alarm(BEAM_CURRENT, stream, text, now, frame, outside / reference - 1):
                self._raised_at.append(now)
        elif near_limit:
            states.hold(BEAM_CURRENT, stream)
        if self._in_tolerance_pixels:
            states.clear_after(BEAM_CURRENT, stream, now, self._hold_s())

    def _first_dose(self, scan: Scan) -> float | None:
        """The first frame's current, as a dose at this scan's dwell."""
        if self._first_mean and self._first_dwell_s and scan.dwell_s:
            return self._first_mean * scan.dwell_s / self._first_dwell_s
        return self._first_mean

    def _hold_s(self) -> float:
        times = self._raised_at
        if len(times) == _CHATTER and times[-1] - times[0] < LINGER_S:
            return LINGER_S
        return 0.0 if self._in_tolerance_pixels >= _CLEAR_PIXELS else HOLD_S

    def _describe(self, scan: Scan, dose: float, reference: float) -> str:
        scale, unit = scan.picoamps_per_dose or 1, " pA" if scan.dwell_s else " per pixel"
        source = "nominal" if scan.nominal_dose else "first frame's"
        return (
            f"the beam reached {dose * scale:.3g}{unit}, {dose / reference - 1:+.0%} from the "
            f"{source} {reference * scale:.3g} (tolerance {self._tolerance * 100:g}%)"
        )
