"""PicoQuant .ptu time tags, T2 or T3, as frames.

A first pass over the records finds the scan, and a second bins them. Neither holds the file.
"""

import itertools
import logging
import math
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pbmstream.errors import InputError
from pbmstream.findings import Severity, note
from pbmstream.formats.importers.ptu.file import HeaderIncomplete, PtuFile
from pbmstream.formats.importers.ptu.layout import Layout, NoLinesYet, stated_size
from pbmstream.formats.importers.ptu.reader import RecordReader
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.instruments.binning import RowBlock
from pbmstream.instruments.time_tags.alignment import STEPS, Alignment, align, begins_at_top
from pbmstream.instruments.time_tags.binner import TagBinner
from pbmstream.instruments.time_tags.survey import RecordingEnd, Records, Survey
from pbmstream.number_text import prefixed
from pbmstream.protocol.scan import Scan, with_findings

log = logging.getLogger(__name__)

PATIENCE_S = 10.0  # for a growing file's markers to confirm its header, before rows go anyway
STALL_S = 1.0  # without growth, before the rows held for late records go
_MARKER_BYTES = 200  # of memory, for each marker and the line that it may begin


class PtuSource:
    """With `wait`, the file is followed as it grows.

    `wait` is called whenever all that is there has been read. It pauses, and returns whether more
    may come. Given the file already `opened`, it reads that, and so outlasts a rename.
    """

    frame_count: int | None = None

    def __init__(
        self,
        path: Path,
        options: ImportOptions,
        wait: Callable[[], bool] | None = None,
        opened: BinaryIO | None = None,
    ) -> None:
        self._path, self._options, self._wait, self._opened = path, options, wait, opened
        self._first_pass: RecordReader | None = None
        deadline, tried = math.inf, None
        while True:
            try:
                first_pass = self._read_on()
                last_try = not self._wait or time.monotonic() > deadline
                if last_try or first_pass.position != tried:
                    tried = first_pass.position
                    if self._lay_out(first_pass, last_try):
                        return
                    deadline = min(deadline, time.monotonic() + PATIENCE_S)
            except (FileNotFoundError, HeaderIncomplete, NoLinesYet):
                if not self._wait:
                    raise
            self._more_may_come()

    def blocks(self, frame: int | None = None) -> Iterator[RowBlock]:
        followed = self._wait is not None
        binner = yield from self._bin(
            self._follow(RecordReader(self._file)), self.scan, self._lag_ticks
        )
        if followed:
            self._review(binner)

    def close(self) -> None:
        """The file is open only while a piece of it is read."""

    def _more_may_come(self) -> None:
        if self._wait and not self._wait():
            self._wait = None

    def _read_on(self) -> RecordReader:
        """Read the header afresh, as its writer may have changed it, and survey the new records."""
        self._file = file = PtuFile(self._opened or self._path)
        if file.number("ImgHdr_SinCorrection"):
            raise InputError("its scan is sinusoidal, so its pixels have unequal dwells")
        rows, cols = stated_size(file, self._options)
        self._options.limits.check_frame(rows or 1, cols or 1, self._options.subacquisitions or 1)
        if not (self._first_pass and self._first_pass.continues_in(file)):
            self._first_pass, self._survey = RecordReader(file), Survey()
        for records in self._first_pass.read(last=not self._wait):
            self._survey.add(records)
            needed = self._survey.marker_count * _MARKER_BYTES
            self._options.limits.check("memory_bytes", needed, "the size in bytes of its markers")
        return self._first_pass

    def _lay_out(self, first_pass: RecordReader, last_try: bool) -> bool:
        """Describe the scan. Unless `last_try`, give False if more records may well change it."""
        finished = self._wait is None
        try:
            self._layout = layout = Layout(self._file, self._survey, self._options)
        except NoLinesYet as error:
            shortfall = first_pass.shortfall()
            raise NoLinesYet(
                f"it is cut short ({shortfall}): {error}" if shortfall else error
            ) from None
        if not (last_try or (layout.frames.confirmed and layout.timed)):
            return False
        scan = self._options.describe(layout.scan())
        placed = self._place_first_frame(scan)
        alignment = align(self._coarse(scan, STEPS), scan, self._options.lag_s is None)
        scan = self._orient(scan, alignment)
        self._lag_ticks = self._choose_lag(scan, alignment)
        binned = (
            f"binned channel(s) {layout.channels} into {scan.subacquisitions} "
            f"sub-acquisitions of a {layout.timing.line / scan.cols:.6g}-tick dwell"
        )
        findings = [
            note(binned),
            *first_pass.findings(self._survey, layout.timing.line, layout.cols, finished),
            *layout.findings,
            *layout.frames.findings,
        ]
        if self._lag_ticks:
            scan = replace(scan, meta=scan.meta | {"lag_s": self._lag_ticks * self._file.tick_s})
        self.scan = with_findings(scan, findings)
        self.notes = [each for each in findings if each.severity is Severity.NOTE]
        return last_try or (placed and alignment.settled)

    def _coarse(self, scan: Scan, steps: int) -> Iterator[RowBlock]:
        """The rows so far, with few sub-acquisitions and no lag corrected."""
        records = RecordReader(self._file).read(last=True)
        if self._layout.timing.line >= 2 * steps * scan.cols:
            yield from self._bin(records, replace(scan, subacquisitions=steps), 0)

    def _place_first_frame(self, scan: Scan) -> bool:
        """A short first frame began mid-frame, unless its image shows otherwise."""
        layout = self._layout
        if not (first_row := layout.frames.first_row):
            return True
        images = np.full((2, scan.rows, scan.cols), np.nan, np.float32)
        for frame, row, counts in itertools.takewhile(lambda b: b.frame < 2, self._coarse(scan, 1)):
            images[frame, row] = counts.ravel()
        if begins_at_top(images[0], images[1], first_row):
            layout.frames = layout.plan(from_top=True)
        if first_row := layout.frames.first_row:
            layout.note(f"the recording begins mid-frame, at row {first_row}")
        return len(layout.lines) >= 2 * scan.rows - first_row

    def _orient(self, scan: Scan, alignment: Alignment) -> Scan:
        found = alignment.serpentine
        if found is None or found == scan.serpentine:
            return scan
        seen = f"neighbouring lines run {'in opposite directions' if found else 'the same way'}"
        if "serpentine" in self._options.scan_fields:
            self._layout.doubt("serpentine", f"{seen}, so --serpentine seems to be wrong.")
            return scan
        read_as = f"the scan was read as {'serpentine' if found else 'a raster'}"
        if self._file.states("ImgHdr_BiDirect"):
            self._layout.doubt("serpentine", f"{seen}, so {read_as}, against its header.")
        else:
            self._layout.note(f"{seen}, so {read_as}")
        return replace(scan, serpentine=found)

    def _choose_lag(self, scan: Scan, alignment: Alignment) -> int:
        layout, stated_s, lag = self._layout, self._options.lag_s, alignment.lag
        dwell = layout.timing.line / scan.cols  # in ticks
        if stated_s:
            if not scan.dwell_s:
                raise InputError("its header gives no time resolution, so --lag needs --dwell")
            pixels = stated_s / (dwell * self._file.tick_s or scan.dwell_s)
            if not abs(pixels) < scan.cols:
                raise InputError(f"a --lag of {stated_s:g} s is longer than a line: give its unit")
            how = "as stated"
        elif stated_s is not None or not scan.serpentine:
            return 0
        elif lag.significant:
            pixels, how = lag.pixels, f"estimated to ±{lag.error:.2f} pixels; --lag states it"
        else:
            if not lag.measured:
                layout.doubt(
                    "lag",
                    "the image has too little detail to show the serpentine lag, so none was "
                    "corrected, and odd and even rows may be out of line. State it with --lag.",
                )
            return 0
        seconds = (
            f" ({'-' * (pixels < 0)}{prefixed(abs(pixels) * scan.dwell_s, 's')})"
            if scan.dwell_s
            else ""
        )
        layout.note(f"corrected a lag of {pixels:.2f} pixels{seconds}, {how}")
        return round(pixels * dwell)

    def _follow(self, reading: RecordReader) -> Iterator[Records | None]:
        """The records as they are written, with None where the writer has stalled."""
        stall_at = None
        while self._wait:
            for records in reading.read(last=False):
                stall_at = time.monotonic() + STALL_S
                yield records
            if stall_at and time.monotonic() > stall_at:
                stall_at = None
                yield reading.flush()
                yield None
            self._more_may_come()
        yield from reading.read(last=True)

    def _bin(
        self, pieces: Iterable[Records | None], scan: Scan, lag: int
    ) -> Generator[RowBlock, None, TagBinner]:
        layout, end = self._layout, RecordingEnd()
        counted = np.zeros(256, bool) if self._options.channels else np.ones(256, bool)
        counted[list(self._options.channels)], counted[layout.clock_channels] = True, False
        hold = max(self._survey.step_back, layout.timing.line // 4) + max(lag, 0) + 1
        known = zip((line.start for line in layout.lines), layout.frames.places, strict=True)
        binner = TagBinner(scan, layout.tracker(), hold, known)
        for records in pieces:
            if records is None:
                yield from binner.flush(lag)
                continue
            end.add(records)
            events = records.times[counted[records.channels]] - lag
            yield from binner.feed(events, records.marker_times, records.marker_bits, records.now)
        yield from binner.finish(end.recorded_until(layout.timing.line))
        return binner

    def _review(self, binner: TagBinner) -> None:
        """Say what the whole of a followed file shows that its start did not."""
        try:
            whole = PtuSource(self._path, self._options, opened=self._opened)
        except InputError as error:
            log.warning("%s: now that it is finished, it can't be read: %s", self._path, error)
            return
        for finding in whole.scan.conversion.findings:
            if finding not in self.scan.conversion.findings:
                log.warning("%s: %s", self._path, finding.text)
        renumbered = binner.numberer.places.jumps != whole._layout.frames.places.jumps
        if binner.too_late or renumbered or whole._placement() != self._placement():
            log.warning(
                "%s: its later records show that some counts were sent to the wrong pixels. "
                "Run `pbmstream process` on the file for the right result.",
                self._path,
            )

    def _placement(self) -> tuple[object, ...]:
        """All that decides which count goes where, but for the lines' numbers."""
        layout = self._layout
        return self.scan.geometry, self._lag_ticks, layout.markers, layout.clock_channels
