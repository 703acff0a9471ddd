"""A digitiser's two channels, as lines with the pulses that fell in each."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.errors import InputError
from pbmstream.instruments.waveforms.line_timing import LineTiming
from pbmstream.instruments.waveforms.lines import Line, LineFinder
from pbmstream.instruments.waveforms.pulse_shape import PulseShape, repair
from pbmstream.instruments.waveforms.pulses import BLOCK, PulseFinder, Pulses, join

_SMOOTHING_DIP = 0.15  # of the pulse's height, at most


class ReadLine(NamedTuple):
    line: Line
    pulses: Pulses
    dips: int  # crossings of the threshold the wrong way
    restored: np.ndarray  # the area that each clipped pulse was given back
    blind: bool  # the detector's samples were lost in part of it


def as_channels(detector: ArrayLike, scan_signal: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    voltage, signal = (np.asarray(each, np.float32) for each in (detector, scan_signal))
    if voltage.ndim != 1 or voltage.shape != signal.shape:
        raise InputError("the detector and scan channels must be 1-D arrays of one length")
    return voltage, signal


def filled(signal: np.ndarray, level: float | None = None) -> np.ndarray:
    """A scan signal that stands still where its samples are not numbers."""
    finite = np.isfinite(signal)
    if finite.all():
        return signal
    if level is None:
        level = float(signal[finite].min()) if finite.any() else 0.0
    return np.where(finite, signal, np.float32(level))


class LineReader:
    """Chunks may be cut anywhere: they are read in fixed blocks, so the cuts change nothing."""

    def __init__(self, timing: LineTiming, shape: PulseShape, threshold: float) -> None:
        self._timing, self._shape, self.finder = timing, shape, LineFinder(timing)
        self._up, self._down = (PulseFinder(threshold, way, shape.width) for way in (1, -1))
        self._block, self._filled, self._position = np.empty((2, BLOCK), np.float32), 0, 0
        self._lines: list[Line] = []
        self._pulses = self._dips = Pulses(*np.empty((4, 0)))
        self._clipped, self._lost = np.empty((2, 0)), np.empty((0, 2))
        self.strays: list[Pulses] = []  # that fell in no line during the last call

    def feed(self, detector: ArrayLike, scan_signal: ArrayLike) -> list[ReadLine]:
        voltage, signal = as_channels(detector, scan_signal)
        lines, at, self.strays = [], 0, []
        while at < len(voltage):
            taken = min(BLOCK - self._filled, len(voltage) - at)
            for buffer, channel in zip(self._block, (voltage, signal), strict=True):
                buffer[self._filled : self._filled + taken] = channel[at : at + taken]
            at, self._filled = at + taken, (self._filled + taken) % BLOCK
            if not self._filled:
                lines += self._take(self._block)
        return lines

    def finish(self) -> list[ReadLine]:
        self.strays = []
        samples, self._filled = self._block[:, : self._filled], 0
        return self._take(samples, last=True)

    def read_all(self, chunks: Iterable[tuple[np.ndarray, np.ndarray]]) -> Iterator[ReadLine]:
        for chunk in chunks:
            yield from self.feed(*chunk)
        yield from self.finish()

    def _take(self, samples: np.ndarray, last: bool = False) -> list[ReadLine]:
        signal, lost, clipped_at, restored = repair(samples[0], self._shape)
        self._pulses = join([self._pulses, self._up.find(signal, last, centred=True)])
        self._dips = join([self._dips, self._down.find(signal, last, centred=True)])
        self._clipped = np.append(self._clipped, [clipped_at + self._position, restored], axis=1)
        self._lost = np.concatenate([self._lost, lost + self._position])
        self._lines += self.finder.find(filled(samples[1], self._timing.low), last)
        self._position += samples.shape[1]
        # A pulse that never ends is a step in the baseline, and must not hold the lines back.
        complete = np.inf if last else max(self._up.complete_before, self._position - BLOCK)
        done = []
        while self._lines and self._lines[0].stop <= complete:
            done.append(self._read(self._lines.pop(0)))
        needed = min([self.finder.pending_from, *(line.start for line in self._lines)])
        self.strays.append(self._take_before(np.inf if last else needed)[0])
        return done

    def _take_before(self, time: float) -> tuple[Pulses, Pulses, np.ndarray]:
        pulses, dips, clipped = self._pulses, self._dips, self._clipped
        up, down, cut = (np.searchsorted(each[0], time) for each in (pulses, dips, clipped))
        self._pulses, self._dips = pulses.part(np.s_[up:]), dips.part(np.s_[down:])
        self._clipped, self._lost = clipped[:, cut:], self._lost[self._lost[:, 1] > time]
        return pulses.part(np.s_[:up]), dips.part(np.s_[:down]), clipped[1, :cut]

    def _read(self, line: Line) -> ReadLine:
        self.strays.append(self._take_before(line.start)[0])
        unseen = np.diff(self._lost.clip(line.start, line.stop)).sum()
        pulses, dips, restored = self._take_before(line.stop)
        real = _count_real(dips, pulses, self._shape.width)
        return ReadLine(line, pulses, real, restored, unseen > self._timing.dwell / 4)


def _count_real(dips: Pulses, pulses: Pulses, width: float) -> int:
    """Smoothing itself puts a shallow dip just before a steep pulse."""
    if not len(dips.times):
        return 0
    following = np.searchsorted(pulses.times, dips.times)
    times, heights = np.append(pulses.times, np.inf), np.append(pulses.heights, 0)
    close = times[following] - dips.times < width
    return int(np.count_nonzero(~close | (dips.heights > _SMOOTHING_DIP * heights[following])))
