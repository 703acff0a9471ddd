"""What a survey learned of a waveform, which is all that a converter needs."""

import math
from dataclasses import dataclass, field

from pbmstream.instruments.waveforms.analogue.survey import SumCalibration
from pbmstream.instruments.waveforms.counted.calibration import PulseCalibration
from pbmstream.instruments.waveforms.counted.pulse_shape import PulseShape
from pbmstream.instruments.waveforms.lines.mode import PLAIN_SCAN, ScanMode
from pbmstream.instruments.waveforms.lines.placement import Hindsight
from pbmstream.instruments.waveforms.lines.timing import LineTiming
from pbmstream.protocol.scan import Scan


@dataclass(frozen=True)
class WaveformSetup:
    """What `survey_waveform` found. `scan` is the one to give a Sender."""

    scan: Scan
    lines: LineTiming
    detector: PulseCalibration | SumCalibration = field(compare=False, repr=False)
    hindsight: Hindsight = field(repr=False)
    notes: tuple[str, ...] = ()
    mode: ScanMode = PLAIN_SCAN
    mirrored: bool = False  # every other line runs backwards, as the ramp shows or the user says

    @property
    def frame_lines(self) -> int:
        """With the extra ones, which the scan's rows leave out."""
        return self.scan.rows + sum(self.mode.extra_lines)

    @property
    def readout(self) -> str:
        return self.scan.readout

    @property
    def volts_per_electron(self) -> float:
        """NaN in the analogue readout, as is `threshold_volts`."""
        return getattr(self.detector, "volts_per_electron", math.nan)

    @property
    def threshold_volts(self) -> float:
        return getattr(self.detector, "threshold_volts", math.nan)

    @property
    def polarity(self) -> int:
        return self._pulse.polarity

    @property
    def pulse_width(self) -> float:
        """In samples."""
        return self._pulse.width

    @property
    def blanked_level(self) -> tuple[float | None, float]:
        """The blanked level, or None if it was not measured, and the RMS noise at that level."""
        if isinstance(detector := self.detector, PulseCalibration):
            return None, detector.shape.noise
        return detector.level if detector.blanked_in else None, math.sqrt(detector.flyback_power)

    @property
    def _pulse(self) -> PulseShape | SumCalibration:
        return self.detector.shape if isinstance(self.detector, PulseCalibration) else self.detector
