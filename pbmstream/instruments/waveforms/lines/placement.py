"""The lines stage: a scan signal goes in, and lines come out with their places in the frames.

A place is frame × rows + row, or LEFT_OUT.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.findings import Finding, doubt, note
from pbmstream.instruments.numbering.costs import Cause, Edge, Gap, closing_costs, opening_costs
from pbmstream.instruments.numbering.numberer import (
    LEFT_OUT,
    Event,
    LineNumberer,
    Numbering,
    number_lines,
)
from pbmstream.instruments.numbering.report import misplaced_doubts, numbering_doubts
from pbmstream.instruments.waveforms.lines.finder import Line, LineFinder
from pbmstream.instruments.waveforms.lines.timing import NO_LINES, LineTiming

__all__ = ["LEFT_OUT", "Hindsight", "LinePlacer", "PlacedLine", "number_with_hindsight"]

_OPEN_END = 0.6  # If the trace may go on, the closing costs get only this weight.
_FEWEST_WAITS = 4  # A warning needs this many late lines, beyond two for each frame.
_LEAST_COUNTED = 0.95  # of a line's time: with less, the dose differs enough to say so


class PlacedLine(NamedTuple):
    line: Line
    place: int


class Hindsight(NamedTuple):
    """The lines of a stretch that was read to its end before any was numbered."""

    starts: tuple[float, ...] = ()  # in samples
    places: tuple[int, ...] = ()
    findings: tuple[Finding, ...] = ()
    paused: tuple[bool, ...] = ()  # whether the scan rested before each
    # For a stretch that follows another, this maps the first line's start to its row, or to None.
    first_row: Callable[[float], int | None] | None = None


def number_with_hindsight(
    timing: LineTiming,
    rows: int,
    blocks: Iterable[np.ndarray],
    whole: bool,
    first_row: int | None = None,
) -> Hindsight:
    """`blocks` are the scan signal, as `LinePlacer` takes it. `whole`: the trace ends with them."""
    finder = LineFinder(timing)
    lines = [line for block in blocks for line in finder.find(block)]
    lines += finder.find(np.empty(0, np.float32), last=True)
    if not lines:
        raise InputError(timing.doubts[0].text if timing.doubts else NO_LINES)
    gaps = {index: line.gap for index, line in enumerate(lines) if line.gap}
    opening = opening_costs(finder.opening, finder.lost_at_start, rows)
    if first_row is not None:
        opening = opening_costs(Edge.FRAME_MARKER, first_row, rows)
    numbering = _number(finder, opening, len(lines), gaps, whole)
    starts = tuple(line.start for line in lines)
    findings = tuple(_findings(timing, numbering, rows, gaps))
    paused = tuple(bool(line.gap and not line.gap.has_fragment) for line in lines)
    known = None if first_row is None else lambda _: first_row
    return Hindsight(starts, tuple(numbering.places), findings, paused, known)


def _number(
    finder: LineFinder, opening: np.ndarray, count: int, gaps: dict[int, Gap], whole: bool
) -> Numbering:
    about_a_frame = count >= (rows := len(opening)) - 2
    idle = finder.closing is Edge.IDLE and (whole or about_a_frame)
    weight = 1 if whole or idle else _OPEN_END * about_a_frame
    return number_lines(count, gaps, opening, weight * closing_costs(finder.closing, rows), idle)


def _findings(
    timing: LineTiming, numbering: Numbering, rows: int, gaps: dict[int, Gap]
) -> Iterator[Finding]:
    yield from timing.doubts
    waits = sum(not gap.has_fragment for gap in gaps.values())
    if waits >= _FEWEST_WAITS + 2 * numbering.places.count / rows:
        yield doubt(
            f"{waits} lines start late, though none before them is broken. If lines wait for the "
            "mains, give the longest wait, as in --line-wait 20ms.",
            "late lines",
        )
    if timing.counted < _LEAST_COUNTED:
        yield doubt(
            "the ramp is curved, so the beam stays longer on some pixels than on others. Each "
            f"pixel is counted for the shortest of those times, {timing.counted:.0%} of the line "
            "in all. The image and the current hold, but the specimen received more particles "
            "than the dose shows. If an AC-coupled channel bends it, give --scan-edge flyback.",
            "curved ramp",
        )
    if timing.astray:
        yield doubt(
            f"the ramp settles slowly, so in {timing.astray} of the {timing.cols} columns, at the "
            "ends of a line, the beam is not where it should be, and they show nearby places "
            "instead. Crop them, or let the scan settle for longer.",
            "slow ramp",
        )
    places, events, rivals = numbering
    yield from numbering_doubts(events, rivals, rows)
    if (first := places.jumps[0]) > 0:
        yield note(f"the first whole line is row {first}")
    if pauses := sum(each.cause is Cause.PAUSE for each in events):
        yield note(f"the scan rests {pauses} time(s) at the end of a frame")
    elif not events and (first + places.count) % rows:
        yield note(
            "the trace ends within a frame, and no pause shows where one begins: rows are "
            "counted from the first line"
        )


class LinePlacer:
    """Takes consecutive blocks of float32, whose length is a multiple of the timing's averaging.

    Lines that `hindsight` saw keep the places that it gave them, and later ones are numbered as
    they come.
    """

    def __init__(self, timing: LineTiming, rows: int, hindsight: Hindsight) -> None:
        self._timing, self._rows, self._hindsight = timing, rows, hindsight
        self._finder = LineFinder(timing)
        self._numberer: LineNumberer | None = None  # until the first line shows how the trace opens
        self._gaps: dict[int, Gap] = {}
        self._faults: list[Event] = []
        self._reported = 0  # of the faults
        # These findings cover all the lines so far. After the last block the whole trace is
        # numbered again, which replaces them and adds one if any row was given the wrong place.
        self.findings = list(hindsight.findings)

    @property
    def pending_from(self) -> float:
        """No line that is still to come starts before this sample."""
        return self._finder.pending_from

    def find(self, block: np.ndarray, last: bool = False) -> list[PlacedLine]:
        rows = self._rows
        lines = self._finder.find(block, last)
        placed = [PlacedLine(line, self._place(line)) for line in lines]
        if last and self._numberer:
            given = self._numberer.places
            whole = _number(self._finder, self._opening, given.count, self._gaps, whole=True)
            misplaced = misplaced_doubts(given, whole.places, rows)
            self.findings = [*_findings(self._timing, whole, rows, self._gaps), *misplaced]
        elif len(self._faults) > self._reported and lines and not lines[-1].gap:
            # Until a line comes on time again, these may be the lines of another scan.
            self._reported = len(self._faults)
            self.findings = [*self._hindsight.findings, *numbering_doubts(self._faults, (), rows)]
        return placed

    def _place(self, line: Line) -> int:
        if self._numberer is None:
            (starts, places, *_, first_row), finder = self._hindsight, self._finder
            self._opening = opening_costs(finder.opening, finder.lost_at_start, self._rows)
            if first_row and (row := first_row(line.start)) is not None:
                self._opening = opening_costs(Edge.FRAME_MARKER, row, self._rows)
            self._numberer = LineNumberer(self._opening, zip(starts, places, strict=True))
        if line.gap:
            self._gaps[self._numberer.places.count] = line.gap
        place, event = self._numberer.place(line.start, line.gap)
        if event and event.cause is not Cause.PAUSE:
            self._faults.append(event)
        return place
