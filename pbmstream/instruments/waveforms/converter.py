"""A digitiser's two channels, the detector's voltage and the scan signal, to rows."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.errors import InputError
from pbmstream.findings import Finding, without_notes
from pbmstream.instruments.binning import RowBlock
from pbmstream.instruments.waveforms.analogue.readout import AnalogueReadout
from pbmstream.instruments.waveforms.analogue.survey import SumCalibration
from pbmstream.instruments.waveforms.counted.readout import CountedReadout
from pbmstream.instruments.waveforms.lines.finder import Line
from pbmstream.instruments.waveforms.lines.placement import LEFT_OUT, LinePlacer, PlacedLine
from pbmstream.instruments.waveforms.readout import Fault, Readout, Row, step_samples
from pbmstream.instruments.waveforms.row_check import RowCheck
from pbmstream.instruments.waveforms.samples import copy_samples
from pbmstream.instruments.waveforms.setup import WaveformSetup
from pbmstream.protocol.scan import Scan, with_conversion


class DescribedRow(NamedTuple):
    block: RowBlock
    scan: Scan  # with the conversion and the findings of its frame so far
    line: Line


class _Episode(NamedTuple):
    worst: Fault
    first_frame: int
    last_frame: int

    def finding(self) -> Finding:
        first, last = self.first_frame, self.last_frame
        return self.worst.finding(
            f"frame {first}" if first == last else f"frames {first} to {last}"
        )


def as_channels(
    detector: ArrayLike, scan_signal: ArrayLike, kind: type[np.generic] = np.float32
) -> tuple[np.ndarray, np.ndarray]:
    voltage, signal = np.asarray(detector, kind), np.asarray(scan_signal, kind)
    if voltage.ndim != 1 or voltage.shape != signal.shape:
        raise InputError("the detector and scan channels must be 1-D arrays of one length")
    return voltage, signal


class WaveformConverter:
    """Chunks may be cut anywhere.

    Lines that the survey saw keep the rows that it gave them. Others are counted on, and a pause
    in the scan begins a new frame. The converter follows changes of the yield and the gain: `scan`
    describes the rows that it returned last.
    """

    def __init__(self, setup: WaveformSetup) -> None:
        self._setup, self.scan = setup, setup.scan
        self._lines = LinePlacer(setup.lines, setup.frame_lines, setup.hindsight)
        scan, self._order = setup.scan, setup.mode.order
        self._row_check = RowCheck(scan.rows, scan.cols, self._order, setup.mirrored)
        self._readout: Readout = (
            AnalogueReadout(setup.detector, setup.lines, setup.scan)
            if isinstance(setup.detector, SumCalibration)
            else CountedReadout(setup.detector, setup.lines, setup.scan)
        )
        self.step = step_samples(setup.lines)
        self._voltage, self._signal = self._readout.next_step(), np.empty(self.step, np.float32)
        self._filled = 0  # This many samples of `_voltage` and `_signal` are filled.
        self.even_direction = 0  # of a serpentine scan's even rows
        self.newest_lines: list[PlacedLine] = []  # those that the last step showed
        self.cut_off = False  # the samples end, but not the scan, so their end says nothing of it
        self._episodes: dict[str, _Episode] = {}  # by cause
        self._frame_faults: dict[int, dict[str, Fault]] = {}  # by frame and cause
        self._described_by: tuple[object, ...] = ()

    @property
    def unplaced(self) -> int:
        """Electrons that fell in no line, as in flyback."""
        return self._readout.unplaced

    @property
    def findings(self) -> list[Finding]:
        """All that has been wrong with the samples so far, with the frames that it concerns."""
        faults = [episode.finding() for episode in self._episodes.values()]
        return [*faults, *without_notes(self._lines.findings)]

    @property
    def warnings(self) -> list[str]:
        """What has been wrong with the samples fed so far, which the survey may not have seen."""
        return [finding.text for finding in self.findings]

    def feed(self, detector: ArrayLike, scan_signal: ArrayLike) -> list[RowBlock]:
        """Take the next samples of both channels, and return the rows that they complete."""
        return [row.block for row in self._feed(detector, scan_signal)]

    def finish(self) -> list[RowBlock]:
        """The last rows. A line that the trace cuts off is left missing."""
        return [row.block for row in self._finish()]

    def _feed(self, detector: ArrayLike, scan_signal: ArrayLike) -> list[DescribedRow]:
        # Whole numbers are left as they are, as the copy into the step converts them.
        whole = getattr(detector, "dtype", None) == getattr(scan_signal, "dtype", None) == np.int16
        voltage, signal = as_channels(detector, scan_signal, np.int16 if whole else np.float32)
        rows, at = [], 0
        while at < len(voltage):
            taken = min(self.step - self._filled, len(voltage) - at)
            given, free = slice(at, at + taken), slice(self._filled, self._filled + taken)
            copy_samples(voltage[given], signal[given], self._voltage[free], self._signal[free])
            at, self._filled = at + taken, (self._filled + taken) % self.step
            if not self._filled:
                rows += self._convert(self.step, last=False)
        return rows

    def _finish(self) -> list[DescribedRow]:
        count, self._filled = self._filled, 0
        return self._convert(count, last=True)

    def _convert(self, count: int, last: bool) -> list[DescribedRow]:
        before = self._lines.findings
        lines = self.newest_lines = self._lines.find(self._signal[:count], last)
        if self.cut_off:
            self._lines.findings = before
        if any(self._setup.mode.extra_lines):
            lines = [*map(self._without_extra_lines, lines)]
        rows = self._readout.feed(self._voltage[:count], lines, self._lines.pending_from, last)
        self._voltage = self._readout.next_step()
        if not rows:
            return []
        rows = [row if row.values is None else self._checked(row) for row in rows]
        frames = [row.placed.place // self.scan.rows for row in rows]
        self._frame_faults = {frame: self._frame_faults.get(frame, {}) for frame in frames}
        for frame, row in zip(frames, rows, strict=True):
            for fault in row.faults:
                self._record(fault, frame)
        of_lines = without_notes(self._lines.findings)
        return [self._describe(row, of_lines) for row in rows if row.values is not None]

    def _without_extra_lines(self, placed: PlacedLine) -> PlacedLine:
        frame, line = divmod(placed.place, self._setup.frame_lines)
        row, rows = line - self._setup.mode.extra_lines[0], self.scan.rows
        kept = placed.place != LEFT_OUT and 0 <= row < rows
        return placed._replace(place=frame * rows + row if kept else LEFT_OUT)

    def _checked(self, row: Row) -> Row:
        """Reverse the row if it ran against its number's direction. Add any scan-mode fault."""
        assert row.values is not None
        (line, place), values, scan = row.placed, row.values, self._setup.scan
        frame, number = divmod(place, scan.rows)
        if scan.serpentine:  # after an odd number of rows, a frame may begin at the other side
            even_direction = line.direction * (-1) ** number
            self.even_direction = self.even_direction or even_direction
            if even_direction != self.even_direction:
                row = row._replace(values=(values := np.ascontiguousarray(values[::-1])))
        zero = row.conversion.boxes.zero if row.conversion.boxes else 0
        fault = None if scan.no_scan else self._row_check.add(frame, number, values, zero)
        return row._replace(faults=(*row.faults, fault)) if fault else row

    def _record(self, fault: Fault, frame: int) -> None:
        in_frame = self._frame_faults[frame]
        in_frame[fault.cause] = _worse(in_frame.get(fault.cause, fault), fault)
        worst, first, _ = self._episodes.get(fault.cause, (fault, frame, frame))
        self._episodes[fault.cause] = _Episode(_worse(worst, fault), first, frame)

    def _describe(self, row: Row, of_lines: tuple[Finding, ...]) -> DescribedRow:
        assert row.values is not None
        (line, place), values, scan = row.placed, row.values[None], self._setup.scan
        frame, number = divmod(place, scan.rows)
        faults = tuple(self._frame_faults[frame].values())
        # Rows share one Scan while they can, which a processor then need not check again.
        if (described_by := (row.conversion, faults, of_lines)) != self._described_by:
            findings = (*(fault.finding("this frame") for fault in faults), *of_lines)
            changes = vars(replace(row.conversion, findings=findings, line_order=self._order))
            self.scan, self._described_by = with_conversion(scan, **changes), described_by
        return DescribedRow(RowBlock(frame, number, values), self.scan, line)


def _worse(fault: Fault, other: Fault) -> Fault:
    return other if other.value > fault.value else fault


def convert(
    converter: WaveformConverter, chunks: Iterable[tuple[np.ndarray, np.ndarray]]
) -> Iterator[DescribedRow]:
    """All the rows of a trace, each with its own description."""
    for chunk in chunks:
        yield from converter._feed(*chunk)
    yield from converter._finish()
