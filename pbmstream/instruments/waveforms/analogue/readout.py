"""The analogue readout: each line's samples, summed in boxes above the blanked level."""

import math
from dataclasses import replace

import numpy as np

from pbmstream.estimators.jit import brief_kernel, inline, kernel, unsigned
from pbmstream.instruments.waveforms.analogue.blanking import SHORTEST_FLYBACK, flyback_span
from pbmstream.instruments.waveforms.analogue.survey import SumCalibration
from pbmstream.instruments.waveforms.counted.clipping import lost_between, lost_stretches
from pbmstream.instruments.waveforms.lines.placement import LEFT_OUT, PlacedLine
from pbmstream.instruments.waveforms.lines.timing import LineTiming
from pbmstream.instruments.waveforms.readout import LOST_SAMPLES, Fault, Row, step_samples
from pbmstream.protocol.scan import Scan

_LARGEST_SUM = 0xFFFF
_BUFFER_TURNS = 6  # times the samples that are held: a larger buffer would leave the cache
_USUAL_BOX = 5  # samples: 50 ns at 100 MS/s
_FEWEST_CLIPPED = 30  # samples at the highest value, which noise alone seldom reaches again
_MOST_CLIPPED = 1e-3  # of a frame's samples
_LIT_FLYBACK = 4.0  # A flyback is lit if its variance is over this many times a blanked one's.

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
        self._buffer, self._end, self._step = self._samples, 0, step_samples(timing)
        self._lost = np.empty((0, 2))
        self._reach = len(calibration.echo.taps) if calibration.echo else 0
        self._starts = {
            way: each.starts + calibration.shifts for way, each in timing.sweeps.items()
        }
        self._lines: list[PlacedLine] = []
        self._frame, self._frame_samples = -1, 0
        self._top = np.array([-np.inf, 0.0])  # the highest sample, and how often this frame had it

    def next_step(self) -> np.ndarray:
        """The samples that are held are moved only when the buffer's end is reached."""
        if self._end + self._step > len(self._buffer):
            held = len(self._samples)
            if 2 * (held + self._step) > len(self._buffer):
                self._buffer = np.empty(_BUFFER_TURNS * (held + self._step), np.float32)
            self._buffer[:held], self._end = self._samples, held
            self._samples = self._buffer[:held]
        return self._buffer[self._end : self._end + self._step]

    def feed(
        self, voltage: np.ndarray, lines: list[PlacedLine], pending_from: float, last: bool
    ) -> list[Row]:
        self._note_losses(voltage)
        self._end += len(voltage)
        self._samples = self._buffer[self._end - len(voltage) - len(self._samples) : self._end]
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

    def _note_losses(self, voltage: np.ndarray) -> None:
        """Record NaN or constant stretches as lost, except where a blanked signal is constant."""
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
        slope = (levels[1] - levels[0]) / timing.period
        starts = self._starts[line.direction] + (line.origin - self._position)
        sums = np.empty((len(starts), known.n), np.uint16)
        raw = cleaned = self._samples
        if known.echo:
            first = max(int(starts[0]) - self._reach, 0)
            raw, starts = raw[first : int(starts[-1] + timing.dwell) + 2], starts - first
            cleaned = known.echo.cancel(raw - levels[0]).astype(np.float32) + np.float32(levels[0])
        too_high, broken = _sum_boxes(
            raw,
            cleaned,
            starts,
            known.box,
            levels[0] + slope * gap / 2,
            slope,
            known.polarity / (known.box * boxes.volts_per_step),
            boxes.zero,
            self._top,
            sums,
        )
        if lost_between(self._lost, line.start, line.stop) or broken:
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
        if too_high:
            faults.append(_RESCALE)
        return Row(placed, sums, self._conversion, tuple(faults))

    def _flyback_level(self, start: float, gap: float) -> float:
        """The level in the gap that begins at `start` if it is blanked, or else the last known."""
        known, span = self._calibration, flyback_span(start, start + gap)
        if known.follows_flyback and span:
            first, last = span[0] - self._position, span[1] - self._position
            samples = self._samples[max(first, 0) : max(last, 0)]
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
    level: float,
    slope: float,
    scale: float,
    zero: float,
    top: np.ndarray,
    sums: np.ndarray,
) -> tuple[bool, bool]:
    """Fill `sums` (pixels, n), and keep the `top` of `raw`. Return whether any sum was too high
    for its 16 bits, and whether any was not a number.

    The blanked `level` is that at the first pixel, and changes by `slope` with each sample.
    """
    n, single = sums.shape[1], np.float32
    sign, added = single(np.sign(scale)), np.empty(n, single)
    too_high = broken = False
    for pixel in range(len(starts)):
        first = max(min(int(np.rint(starts[pixel])), len(samples) - n * box), 0)
        own, bar, reached = raw[first : first + n * box], single(top[0]), False
        for at in range(unsigned(len(own))):
            reached |= sign * own[at] >= bar
        for at in range(unsigned(len(own) if reached else 0)):
            if sign * own[at] > top[0]:
                top[0], top[1] = sign * own[at], 0
            top[1] += sign * own[at] == top[0]
        own = samples[first : first + n * box]
        if box == _USUAL_BOX:  # a loop of a known length is three times as quick
            _add_boxes(own, _USUAL_BOX, added)
        else:
            _add_boxes(own, box, added)
        offset = zero + 0.5 - scale * box * (level + slope * (starts[pixel] - starts[0]))
        for index in range(unsigned(len(own) // box)):
            value = offset + scale * added[index]
            too_high |= value > _LARGEST_SUM + 0.5
            broken |= not abs(value) < np.inf
            sums[pixel, index] = np.int32(min(max(value, 0.0), _LARGEST_SUM))
    return too_high, broken


@inline
def _add_boxes(samples: np.ndarray, box: int, added: np.ndarray) -> None:
    for index in range(unsigned(len(samples) // box)):
        total = np.float32(0)
        for at in range(unsigned(box)):
            total += samples[index * unsigned(box) + at]
        added[index] = total
