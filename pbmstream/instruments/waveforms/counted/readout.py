"""The counted readout: each line's pulses, as electrons in its pixels' sub-acquisitions."""

import numpy as np

from pbmstream.estimators.counts.validation import as_counts
from pbmstream.estimators.jit import brief_kernel
from pbmstream.instruments.waveforms.counted.calibration import PulseCalibration
from pbmstream.instruments.waveforms.counted.dose_bias import Counting, dose_bias
from pbmstream.instruments.waveforms.counted.line_reader import LineReader, ReadLine
from pbmstream.instruments.waveforms.counted.pulses import Pulses, join
from pbmstream.instruments.waveforms.counted.trace_check import NOISY, PulseTotals, judge
from pbmstream.instruments.waveforms.lines.placement import LEFT_OUT, PlacedLine
from pbmstream.instruments.waveforms.lines.timing import LineTiming
from pbmstream.instruments.waveforms.readout import LOST_SAMPLES, Fault, Row, step_samples
from pbmstream.protocol.conversion import Conversion
from pbmstream.protocol.scan import Scan

_STRETCH_PULSES = 2000  # Pulses are checked in batches this large, to show shares of a few %.
_LONGEST_WAIT = 1 << 22  # samples for which rows wait for that many pulses
_MOST_REVIEWED = 1 << 18  # pulses: a large frame is reviewed on an even sample of so many


class CountedReadout:
    """Rows wait until their stretch has been judged, so that each carries its own faults.

    At each frame's end the calibration is reviewed against that frame's pulses. Its last rows then
    carry the correction of its dose, which is the one that its result takes.
    """

    def __init__(self, calibration: PulseCalibration, timing: LineTiming, scan: Scan) -> None:
        self.calibration, self._timing, self._scan = calibration, timing, scan
        self._reader = LineReader(timing, calibration.shape, calibration.threshold_volts)
        self._conversion, self.unplaced = scan.conversion, 0
        self._step_voltage = np.empty(step_samples(timing), np.float32)
        self._stretch: list[ReadLine] = []
        self._crossings, self._frame, self._frame_ended = 0, 0, False
        self._unreviewed: list[Pulses] = []
        self._step = 1  # `_unreviewed` keeps one pulse in this many.
        self._totals, self._noisy = PulseTotals(), False  # of the unreviewed pulses
        self.counting: Counting | None = None  # as of the last review

    def next_step(self) -> np.ndarray:
        return self._step_voltage

    def feed(
        self, voltage: np.ndarray, lines: list[PlacedLine], pending_from: float, last: bool
    ) -> list[Row]:
        rows: list[Row] = []
        found, strays = self._reader.feed(voltage, lines, pending_from, last)
        for read in found:
            if read.blind or read.placed.place == LEFT_OUT:
                strays.append(read.pulses)
            if read.placed.place == LEFT_OUT:
                continue
            frame, row = divmod(read.placed.place, self._scan.rows)
            final = row == self._scan.rows - 1
            self._frame_ended |= final or (frame != self._frame and row == 0 and self._is_open)
            self._frame = frame
            self._stretch.append(read)
            self._crossings += len(read.pulses.times) + read.dips
            if self._crossings >= (1 if final else 2) * _STRETCH_PULSES:
                rows += self._close_stretch()
        self._frame_ended |= last
        waited = pending_from - self._stretch[0].placed.line.start if self._stretch else 0
        if self._stretch and (last or waited > _LONGEST_WAIT):
            rows += self._close_stretch()
        for pulses in strays:
            self.unplaced += int(self.calibration.electrons(pulses).sum()) if len(pulses[0]) else 0
        return rows

    @property
    def _is_open(self) -> bool:
        """Whether pulses of the frame before have not been reviewed, as when it was cut short."""
        return bool(self._unreviewed or self._stretch)

    def _close_stretch(self) -> list[Row]:
        stretch, self._stretch, self._crossings = self._stretch, [], 0
        faults: list[Fault] = []
        if seen := [read for read in stretch if not read.blind]:
            pulses, totals = join(read.pulses for read in seen), PulseTotals.of(seen)
            faults += judge(totals, pulses, self.calibration.shape)
            self._keep_for_review(pulses)
            self._totals += totals
            self._noisy |= any(fault.cause == NOISY for fault in faults)
        enough = self._totals.pulses >= (_STRETCH_PULSES if self._conversion.scale_std else 1)
        first = self.calibration.heights is None
        if enough and (first or self._frame_ended):
            faults += self._review()
        elif self.calibration.fault:
            faults.append(self.calibration.fault)
        return [
            Row(read.placed, None, self._conversion, (LOST_SAMPLES,))
            if read.blind
            else Row(read.placed, self._bin(read), self._conversion, tuple(faults))
            for read in stretch
        ]

    def _keep_for_review(self, pulses: Pulses) -> None:
        self._unreviewed.append(
            pulses.part(np.arange(0, len(pulses.times), self._step)) if self._step > 1 else pulses
        )
        if self._totals.pulses > _MOST_REVIEWED * self._step:
            self._unreviewed, self._step = [join(self._unreviewed).part(np.s_[::2])], 2 * self._step

    def _review(self) -> list[Fault]:
        pulses, totals, dwell = join(self._unreviewed), self._totals, self._timing.dwell
        calibration, fault = self.calibration.updated(pulses, self._noisy)
        self.calibration, self._reader.threshold = calibration, calibration.threshold_volts
        self._unreviewed, self._step, self._totals = [], 1, PulseTotals()
        self._noisy = self._frame_ended = False
        assert calibration.heights is not None
        width = calibration.shape.width
        self.counting = Counting(
            calibration.heights,
            occupied=totals.pulses * width / totals.samples,
            widths=dwell / self._scan.subacquisitions / width,
            restored=totals.restored / totals.area if totals.area > 0 else 0,
            per_pixel=totals.pulses * dwell / totals.samples,
        )
        factor, scale_std = dose_bias(self.counting)
        thresholds = {
            "volts_per_electron": calibration.volts_per_electron,
            "threshold_volts": calibration.threshold_volts,
            "pulse_width_samples": width,
            **{f"border_{k}": at for k, at in enumerate(calibration.heights.borders, 2)},
        }
        self._conversion = Conversion(round(factor, 4), round(scale_std, 4), thresholds=thresholds)
        return [fault] if fault else []

    def _bin(self, read: ReadLine) -> np.ndarray:
        timing, line, n = self._timing, read.placed.line, self._scan.subacquisitions
        starts, electrons = timing.sweeps[line.direction].starts, self.calibration.electrons
        counts = np.zeros((1, len(starts), n), np.int64)
        times = read.pulses.times - line.origin
        self.unplaced += _bin(times, electrons(read.pulses), starts, timing.dwell, counts[0])
        return (counts.astype(np.uint8) if counts.max() <= 0xFF else as_counts(counts))[0]


@brief_kernel
def _bin(
    times: np.ndarray, electrons: np.ndarray, starts: np.ndarray, dwell: float, counts: np.ndarray
) -> int:
    """Add to `counts` (pixels, n), and return the electrons that fell between two pixels."""
    pixel, n, unplaced = 0, counts.shape[1], 0
    for at in range(len(times)):
        while pixel + 1 < len(starts) and starts[pixel + 1] <= times[at]:
            pixel += 1
        within = (times[at] - starts[pixel]) / dwell
        if within < 1 + 1e-9:
            counts[pixel, int(min(max(within * n, 0), n - 1))] += int(electrons[at])
        else:
            unplaced += int(electrons[at])
    return unplaced
