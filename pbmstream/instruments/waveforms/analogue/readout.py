"""The analogue readout: each line's samples, summed in boxes above the blanked level."""

import math
from dataclasses import replace

import numpy as np

from pbmstream.estimators.jit import brief_kernel, kernel, unsigned
from pbmstream.instruments.waveforms.analogue.blanking import SHORTEST_FLYBACK, flyback_span
from pbmstream.instruments.waveforms.analogue.survey import SumCalibration
from pbmstream.instruments.waveforms.counted.clipping import lost_between, lost_stretches
from pbmstream.instruments.waveforms.lines.placement import LEFT_OUT, PlacedLine
from pbmstream.instruments.waveforms.lines.timing import LineTiming
from pbmstream.instruments.waveforms.readout import LOST_SAMPLES, Fault, Row
from pbmstream.protocol.scan import Scan

_LARGEST_SUM = 0xFFFF
_FEWEST_CLIPPED = 30  # samples at the highest value, which noise alone seldom reaches again
_MOST_CLIPPED = 1e-3  # of a frame's samples
_LIT_FLYBACK = 4.0  # times a blanked flyback's variance

_CLIPPED = (
    "{value:.1%} of the samples in {frames} are at the end of the digitiser's range. Bright areas "
    "read too dim, and the current is less sure: lower the gain, or widen the range."
)
_RESCALE = Fault(
    "rescale",
    "the signal in {frames} has left the range that its first lines set, so the image and the "
    "current are unreliable. Start again at this gain.",
)


class AnalogueReadout:
    unplaced = 0  # it sees no electrons

    def __init__(self, calibration: SumCalibration, timing: LineTiming, scan: Scan) -> None:
        self._calibration, self._timing, self._rows = calibration, timing, scan.rows
        self._conversion, self._level = calibration.conversion, calibration.level
        self._samples, self._position = np.empty(0, np.float32), 0  # of the first that is held
        self._buffer, self._end = self._samples, 0
        self._lost = np.empty((0, 2))
        self._reach = len(calibration.echo.taps) if calibration.echo else 0
        self._lines: list[PlacedLine] = []
        self._frame, self._frame_samples = -1, 0
        self._top = np.array([-np.inf, 0.0])  # the highest sample, and how often this frame had it

    def feed(
        self, voltage: np.ndarray, lines: list[PlacedLine], pending_from: float, last: bool
    ) -> list[Row]:
        self._note_losses(voltage)
        self._hold(voltage)
        self._lines += [each for each in lines if each.place != LEFT_OUT]
        rows, timing, end = [], self._timing, self._position + len(self._samples)
        while self._lines and (
            last or self._lines[0].line.start + timing.period + timing.dwell < end
        ):
            rows.append(self._read(self._lines.pop(0)))
        needed = min([pending_from, *(each.line.start for each in self._lines)])
        before = timing.period - timing.duration + 2 * timing.dwell + self._reach
        spare = min(max(math.floor(needed - before) - self._position, 0), len(self._samples))
        self._samples, self._position = self._samples[spare:], self._position + spare
        self._lost = self._lost[self._lost[:, 1] > self._position]
        return rows

    def _hold(self, voltage: np.ndarray) -> None:
        """The samples are moved only when the buffer's end is reached."""
        held, count = len(self._samples), len(voltage)
        if self._end + count > len(self._buffer):
            if 2 * (held + count) > len(self._buffer):
                self._buffer = np.empty(4 * (held + count), np.float32)
            self._buffer[:held], self._end = self._samples, held
        self._buffer[self._end : self._end + count] = voltage
        self._end += count
        self._samples = self._buffer[self._end - held - count : self._end]

    def _note_losses(self, voltage: np.ndarray) -> None:
        """A lit signal is never constant, but a blanked one may be."""
        if not len(lost := lost_stretches(voltage, True, self._calibration.width)):
            return
        blanked = np.abs(voltage[lost[:, 0]] - self._level) ** 2 <= self._calibration.flyback_power
        stuck = blanked & self._calibration.stuck
        self._lost = np.concatenate(
            [self._lost, lost[~stuck] + self._position + len(self._samples)]
        )

    def _read(self, placed: PlacedLine) -> Row:
        known, timing, (line, place) = self._calibration, self._timing, placed
        boxes = self._conversion.boxes
        assert boxes is not None
        if (frame := place // self._rows) != self._frame:
            self._frame, self._frame_samples, self._top[1] = frame, 0, 0
        gap = timing.period - (line.stop - line.start)
        levels = self._flyback_level(line.start - gap, gap), self._flyback_level(line.stop, gap)
        starts = line.origin + timing.sweeps[line.direction].starts + known.shifts - self._position
        along = (starts - starts[0] + gap / 2) / timing.period
        sums = np.empty((len(starts), known.n), np.uint16)
        raw = cleaned = self._samples
        if known.echo:
            first = max(int(starts[0]) - self._reach, 0)
            raw, starts = raw[first : int(starts[-1] + timing.dwell) + 2], starts - first
            cleaned = known.echo.cancel(raw - levels[0]).astype(np.float32) + np.float32(levels[0])
        highest = _sum_boxes(
            raw,
            cleaned,
            starts,
            known.box,
            levels[0] + (levels[1] - levels[0]) * along,
            known.polarity / (known.box * boxes.volts_per_step),
            boxes.zero,
            self._top,
            sums,
        )
        if lost_between(self._lost, line.start, line.stop) or not math.isfinite(highest):
            return Row(placed, None, self._conversion, (LOST_SAMPLES,))
        faults = list(known.faults)
        self._frame_samples += sums.size * known.box
        if self._top[1] >= _FEWEST_CLIPPED:
            ceiling = float(self._top[0]) - known.polarity * known.level
            if ceiling > 0 and ceiling != boxes.ceiling_volts:
                boxes = replace(boxes, ceiling_volts=ceiling)
                self._conversion = replace(self._conversion, boxes=boxes)
            if (share := self._top[1] / self._frame_samples) > _MOST_CLIPPED and ceiling > 0:
                faults.append(Fault("clipped", _CLIPPED, float(f"{share:.1g}")))
        if highest > _LARGEST_SUM:
            faults.append(_RESCALE)
        return Row(placed, sums, self._conversion, tuple(faults))

    def _flyback_level(self, start: float, gap: float) -> float:
        """The level in the gap that begins at `start` if it is blanked, or else the last known."""
        known, span = self._calibration, flyback_span(start, start + gap)
        if known.follows_flyback and span:
            samples = self._samples[slice(*(max(end - self._position, 0) for end in span))]
            # The trace may begin or end within a flyback.
            if len(samples) >= SHORTEST_FLYBACK and not lost_between(self._lost, *span):
                mean, variance = _mean_and_variance(samples)
                if variance <= _LIT_FLYBACK * known.flyback_power:
                    self._level = mean
        return self._level


@brief_kernel
def _mean_and_variance(samples: np.ndarray) -> tuple[float, float]:
    total = squares = 0.0
    for value in samples:
        total, squares = total + (value - samples[0]), squares + (value - samples[0]) ** 2
    return samples[0] + total / len(samples), squares / len(samples) - (total / len(samples)) ** 2


@kernel
def _sum_boxes(
    raw: np.ndarray,
    samples: np.ndarray,
    starts: np.ndarray,
    box: int,
    levels: np.ndarray,
    scale: float,
    zero: float,
    top: np.ndarray,
    sums: np.ndarray,
) -> float:
    """Fill `sums` (pixels, n), and keep the `top` of `raw`. Return the largest sum, uncut."""
    n, sign = sums.shape[1], np.float32(1 if scale > 0 else -1)
    highest = total = zero
    for pixel in range(len(starts)):
        first = max(min(int(np.rint(starts[pixel])), len(samples) - n * box), 0)
        own = raw[first : first + n * box]
        offset, bar, reached = zero - scale * box * levels[pixel], np.float32(top[0]), 0
        for at in range(unsigned(len(own))):
            reached += sign * own[at] >= bar
        for at in range(unsigned(len(own) if reached else 0)):
            if sign * own[at] > top[0]:
                top[0], top[1] = sign * own[at], 0
            top[1] += sign * own[at] == top[0]
        own = samples[first : first + n * box]
        for index in range(unsigned(len(own) // box)):
            added = np.float32(0)
            for at in range(index * unsigned(box), (index + unsigned(1)) * unsigned(box)):
                added += own[at]
            value = offset + scale * added
            highest, total = max(highest, value), total + value
            sums[pixel, index] = min(max(value + 0.5, 0.0), _LARGEST_SUM)
    return highest if np.isfinite(total) else np.nan
