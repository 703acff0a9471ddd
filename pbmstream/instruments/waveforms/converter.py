"""A digitiser's two channels, the detector's voltage and the scan signal, to counts."""

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.estimators.counts.validation import as_counts
from pbmstream.instruments.binning import RowBlock
from pbmstream.instruments.waveforms import scan_check
from pbmstream.instruments.waveforms.height_law import count_electrons
from pbmstream.instruments.waveforms.line_reader import LineReader, ReadLine
from pbmstream.instruments.waveforms.lines import Line
from pbmstream.instruments.waveforms.numbering import (
    LEFT_OUT,
    Cause,
    Event,
    RowCounter,
    opening_costs,
)
from pbmstream.instruments.waveforms.pulses import Pulses
from pbmstream.instruments.waveforms.survey import WaveformSetup, survey_waveform
from pbmstream.instruments.waveforms.trace_check import TraceCheck

__all__ = ["WaveformConverter", "survey_waveform"]


class WaveformConverter:
    """Chunks may be cut anywhere.

    Lines that the survey saw keep the rows that it gave them. Others are counted on, and a pause
    in the scan begins a new frame.
    """

    def __init__(self, setup: WaveformSetup) -> None:
        self._setup = setup
        self._reader = LineReader(setup.lines, setup.shape, setup.threshold_volts)
        self._check = TraceCheck(setup.shape)
        self._counter: RowCounter | None = None
        self._events: list[Event] = []
        self._surveyed: int | None = 0  # how many lines have been the survey's, while all have
        self._even_way = 0  # the direction of a serpentine scan's even rows
        self._unplaced = 0

    @property
    def unplaced(self) -> int:
        """Electrons that fell in no line, as in flyback."""
        return self._unplaced

    @property
    def warnings(self) -> list[str]:
        """What has been wrong with the samples fed so far, which the survey may not have seen."""
        rows = self._setup.scan.rows
        faults = self._check.warnings(lambda place: place // rows)
        return faults + scan_check.check_events(self._events, rows)

    def feed(self, detector: ArrayLike, scan_signal: ArrayLike) -> list[RowBlock]:
        """Take the next samples of both channels, and return the rows that they complete."""
        return self._rows(self._reader.feed(detector, scan_signal))

    def finish(self) -> list[RowBlock]:
        """The last rows. A line that the trace cuts off is left missing."""
        blocks = self._rows(self._reader.finish())
        self._check.close_stretch()
        return blocks

    def _rows(self, lines: list[ReadLine]) -> list[RowBlock]:
        blocks, strays = [], list(self._reader.strays)
        for read in lines:
            place = self._place(read.line)
            if place != LEFT_OUT:
                self._check.add(read, place)
            if place == LEFT_OUT or read.blind:
                strays.append(read.pulses)
            else:
                frame, row = divmod(place, self._setup.scan.rows)
                blocks.append(RowBlock(frame, row, self._bin(read, row)))
        self._unplaced += sum(
            int(self._electrons(each).sum()) for each in strays if len(each.times)
        )
        return blocks

    def _place(self, line: Line) -> int:
        setup, finder, seen = self._setup, self._reader.finder, self._surveyed
        if self._counter is None:
            opening = opening_costs(finder.opening, finder.lost_at_start, setup.scan.rows)
            self._counter = RowCounter(opening)
        if (
            seen is not None
            and seen < len(setup.starts)
            and abs(setup.starts[seen] - line.start) < 1
        ):
            self._surveyed, place = seen + 1, setup.places[seen]
            if place != LEFT_OUT:
                self._counter.resume(place + 1)
            return place
        self._surveyed = None
        place, event = self._counter.take(line.gap)
        if event and (event.cause is not Cause.PAUSE or event.gap.remains):
            self._events.append(event)
        return place

    def _electrons(self, pulses: Pulses) -> np.ndarray:
        setup = self._setup
        return count_electrons(
            pulses.sizes(setup.pulse_width) / setup.volts_per_electron, setup.borders
        )

    def _bin(self, read: ReadLine, row: int) -> np.ndarray:
        scan, timing, line = self._setup.scan, self._setup.lines, read.line
        starts, n = timing.sweeps[line.direction].starts, scan.subacquisitions
        times, sizes = read.pulses.times - line.origin, self._electrons(read.pulses)
        pixels = np.maximum(np.searchsorted(starts, times, "right") - 1, 0)
        within = (times - starts[pixels]) / timing.dwell
        counted = within < 1 + 1e-9
        self._unplaced += int(sizes[~counted].sum())
        slots = pixels * n + np.clip(within * n, 0, n - 1).astype(int)
        counts = np.bincount(slots[counted], sizes[counted], scan.cols * n)
        counts = counts.reshape(1, scan.cols, n)
        if scan.serpentine:  # after an odd number of rows, a frame may begin at the other side
            even_way = line.direction * (-1) ** row
            self._even_way = self._even_way or even_way
            counts = counts if even_way == self._even_way else counts[:, ::-1]
        return as_counts(counts)
