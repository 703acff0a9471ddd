"""Watches one stream's live dose, and raises the alarms for its current and for silence."""

import math
from collections import deque

import numpy as np

from pbmstream.estimators.methods.interface import LiveRows
from pbmstream.frames.alarms import BEAM_CURRENT, HOLD_S, LINGER_S, NO_SIGNAL, AlarmStates
from pbmstream.frames.frame import Frame
from pbmstream.frames.live import Reading
from pbmstream.protocol.scan import Scan, same_settings

_SAMPLE_PIXELS = 128  # between looks, so that a long message hides nothing
_CERTAINTY = 3.0  # standard deviations by which the dose must be outside the tolerance
_CLEAR_SHARE = 0.8  # of the tolerance, inside which it must come back
_UNSURE_SCALE = 0.02  # with a larger scale error, an unchanged beam is allowed that error too
_CLEAR_PIXELS = 16384  # in tolerance, which clear an alarm sooner than HOLD_S on a fast scan
# So many raises within LINGER_S, and the alarm stays up until the beam is steady for as long.
_CHATTER = 3


class _FirstFrame:
    """The first frame's mean current, kept comparable as the live filter learns the detector."""

    def __init__(self) -> None:
        self._sum = self._rows = 0.0  # of the rows' mean dose/scale
        self._scan: Scan | None = None
        self._scale = 1.0
        self.closed = False
        self.same_scale = True  # until the settings change, and a new filter starts afresh

    def add(self, scan: Scan, rows: LiveRows, readings: list[Reading]) -> None:
        if self._scan is not None and not same_settings(scan, self._scan):
            self.same_scale = False
        if not self.closed and not (self.same_scale and self._rows):
            self._scan, self.same_scale, self._sum, self._rows = scan, True, 0.0, 0.0
        if self.same_scale:
            self._scale = readings[-1].scale
        if not self.closed:
            means = rows.dose.reshape(len(readings), -1).mean(axis=1).tolist()
            for mean, reading in zip(means, readings, strict=True):
                if reading.measured and reading.signal and math.isfinite(mean):
                    self._sum, self._rows = self._sum + mean / reading.scale, self._rows + 1

    def close(self) -> None:
        self.closed = self._rows > 0

    def dose(self, scan: Scan) -> float | None:
        """As a dose at this scan's dwell, and on the filter's present scale."""
        if not self.closed or self._scan is None:
            return None
        dwells = scan.dwell_s / self._scan.dwell_s if scan.dwell_s and self._scan.dwell_s else 1
        return self._sum / self._rows * self._scale * dwells


class BeamAlarms:
    def __init__(self, stream: str, tolerance: float, states: AlarmStates) -> None:
        self._stream, self._tolerance, self._states = stream, tolerance, states
        self._first = _FirstFrame()
        self._in_tolerance_pixels = 0.0
        self._raised_at: deque[float] = deque(maxlen=_CHATTER)
        self.reference: float | None = None  # the nominal dose, or else the first frame's mean

    def frame_closed(self, frame: Frame) -> None:
        self._first.close()

    def check(
        self,
        scan: Scan,
        rows: LiveRows,
        readings: list[Reading],
        now: float,
        frame: int | None = None,
    ) -> None:
        states, stream = self._states, self._stream
        self._first.add(scan, rows, readings)
        self.reference = reference = scan.nominal_dose or self._first.dose(scan)
        if not all(reading.signal for reading in readings):
            states.raise_alarm(
                NO_SIGNAL, stream, "no counts: vacuum, a blanked beam or no detector", now, frame
            )
        if readings[-1].signal:
            states.clear_after(NO_SIGNAL, stream, now)
        if reference is None or not readings[-1].measured:
            return
        outside, near_limit = self._look(scan, rows, readings, reference)
        if outside is not None:
            text = self._describe(scan, outside, reference)
            if states.raise_alarm(BEAM_CURRENT, stream, text, now, frame, outside / reference - 1):
                self._raised_at.append(now)
        elif near_limit:
            states.hold(BEAM_CURRENT, stream)
        if self._in_tolerance_pixels:
            states.clear_after(BEAM_CURRENT, stream, now, self._hold_s())

    def _look(
        self, scan: Scan, rows: LiveRows, readings: list[Reading], reference: float
    ) -> tuple[float | None, bool]:
        """The furthest dose that is surely outside the tolerance, and whether any came near it.

        The scale's error cancels against the first frame, so a change since then is sure even
        where the level is too unsure to be held against the nominal.
        """
        allowed, pixels, scale = self._tolerance * reference, len(rows.dose), readings[-1].scale
        first = self._first.dose(scan) if self._first.same_scale else None
        looks = slice((pixels - 1) % _SAMPLE_PIXELS, None, _SAMPLE_PIXELS)
        row = np.arange(looks.start, pixels, looks.step) // scan.cols
        factors, scale_std = scale / rows.scale[row], rows.scale_std[row]
        dose, error = rows.dose[looks] * factors, rows.dose_std[looks] * factors
        deviation, common = np.abs(dose - reference), scale_std * dose
        change = np.abs(dose / (first or math.nan) - 1)
        excused = (change < _CLEAR_SHARE * self._tolerance) & (scale_std > _UNSURE_SCALE)
        near_limit = ~(deviation - _CERTAINTY * common * excused < _CLEAR_SHARE * allowed)
        if not near_limit.any():
            self._in_tolerance_pixels += pixels
            return None, False
        self._in_tolerance_pixels = int(near_limit[::-1].argmax()) * pixels / len(dose)
        noise = np.sqrt(np.maximum(error * error - common * common, 0.0))
        changed = change - _CERTAINTY * noise / (first or 1) > self._tolerance
        sure = (deviation - _CERTAINTY * error > allowed) | (changed & (deviation > allowed))
        furthest = np.where(sure & near_limit, deviation, 0).argmax()
        return float(dose[furthest]) if (sure & near_limit)[furthest] else None, True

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
