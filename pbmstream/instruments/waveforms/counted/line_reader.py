"""The pulses that fell in each line."""

from typing import NamedTuple

import numpy as np

from pbmstream.instruments.waveforms.counted.baseline import learn_baseline
from pbmstream.instruments.waveforms.counted.clipping import lost_between
from pbmstream.instruments.waveforms.counted.pulse_shape import (
    PulseShape,
    Repaired,
    is_noisier,
    repair,
)
from pbmstream.instruments.waveforms.counted.pulses import NONE, PulseFinder, Pulses, join
from pbmstream.instruments.waveforms.lines.placement import PlacedLine
from pbmstream.instruments.waveforms.lines.timing import LineTiming
from pbmstream.instruments.waveforms.readout import BLOCK

_SMOOTHING_DIP = 0.15  # of the pulse's height, at most
# If the noise exceeds the surveyed noise by this factor, the baseline is learned again.
_NOISIER = 1.5
_PROBE_STEP = 127  # samples: odd, so that it meets each of several interleaved converters
_RETRY_SAMPLES = 32 * BLOCK  # Learning the baseline is slow, so tries are this far apart.


class ReadLine(NamedTuple):
    placed: PlacedLine
    pulses: Pulses
    dips: int  # crossings of the threshold the wrong way
    restored: np.ndarray  # the area that each clipped pulse was given back
    blind: bool  # the detector's samples were lost in part of it


class LineReader:
    def __init__(self, timing: LineTiming, shape: PulseShape, threshold: float) -> None:
        self._timing, self._shape, self.threshold = timing, shape, threshold
        self._finder = PulseFinder(threshold, 1, shape.width)
        self._position = self._retry_at = 0
        self._before = np.empty(0, np.float32)
        self._lines: list[PlacedLine] = []
        self._pulses = self._dips = NONE
        self._clipped, self._lost = np.empty((2, 0)), np.empty((0, 2))

    def feed(
        self, voltage: np.ndarray, lines: list[PlacedLine], pending_from: float, last: bool
    ) -> tuple[list[ReadLine], list[Pulses]]:
        """As `Readout.feed`. Return the complete lines, and the pulses that fell in none."""
        self._finder.threshold = self.threshold
        pulses = [self._pulses]
        for at in range(0, max(len(voltage), 1), BLOCK):
            pulses.append(
                self._search(voltage[at : at + BLOCK], last and at + BLOCK >= len(voltage))
            )
        self._pulses = join(pulses)
        self._lines += lines
        # A pulse that never ends is a step in the baseline, and must not hold the lines back.
        complete = np.inf if last else max(self._finder.complete_before, self._position - BLOCK)
        done, strays = [], []
        while self._lines and self._lines[0].line.stop <= complete:
            strays.append(self._take_before(self._lines[0].line.start)[0])
            done.append(self._read(self._lines.pop(0)))
        needed = min([pending_from, *(each.line.start for each in self._lines)])
        return done, [*strays, self._take_before(np.inf if last else needed)[0]]

    def _search(self, block: np.ndarray, last: bool) -> Pulses:
        """Return a block's pulses, and note its dips, its clipping and its losses."""
        signal, lost, clipped_at, restored = self._repair(block)
        pulses, dips = self._finder.find_with_dips(signal, last)
        if len(dips.times):
            self._dips = join([self._dips, dips])
        if len(restored):
            clipped = np.stack([clipped_at + self._position, restored])
            self._clipped = np.append(self._clipped, clipped, axis=1)
        if len(lost):
            self._lost = np.concatenate([self._lost, lost + self._position])
        self._position += len(block)
        return pulses

    def _repair(self, voltage: np.ndarray) -> Repaired:
        shape, known = self._shape, len(self._before)
        if shape.echo:
            voltage = np.concatenate([self._before, voltage])
            self._before = voltage[-len(shape.echo.taps) :]
        repaired = repair(voltage, shape, known)
        noisier = is_noisier(repaired.signal[::_PROBE_STEP], _NOISIER * shape.noise)
        if noisier and self._position >= self._retry_at:
            self._retry_at = self._position + _RETRY_SAMPLES
            centred = repair(voltage, shape._replace(baseline=None), known).signal
            if moving := learn_baseline(centred, shape.width):
                self._shape = shape._replace(baseline=moving)
                return repair(voltage, self._shape, known)
        return repaired

    def _take_before(self, time: float) -> tuple[Pulses, Pulses, np.ndarray]:
        pulses, self._pulses = self._pulses.split(time)
        (dips, self._dips), restored = self._dips.split(time), NONE.areas
        if self._clipped.size:
            cut = self._clipped[0].searchsorted(time)
            restored, self._clipped = self._clipped[1, :cut], self._clipped[:, cut:]
        if len(self._lost):
            self._lost = self._lost[self._lost[:, 1] > time]
        return pulses, dips, restored

    def _read(self, placed: PlacedLine) -> ReadLine:
        unseen = lost_between(self._lost, placed.line.start, placed.line.stop)
        pulses, dips, restored = self._take_before(placed.line.stop)
        real = _count_real(dips, pulses, self._shape.width)
        return ReadLine(placed, pulses, real, restored, unseen > self._timing.dwell / 4)


def _count_real(dips: Pulses, pulses: Pulses, width: float) -> int:
    """Count the dips, except the shallow ones that smoothing puts just before a steep pulse."""
    if not len(dips.times):
        return 0
    following = np.searchsorted(pulses.times, dips.times)
    times, heights = np.append(pulses.times, np.inf), np.append(pulses.heights, 0)
    close = times[following] - dips.times < width
    return int(np.count_nonzero(~close | (dips.heights > _SMOOTHING_DIP * heights[following])))
