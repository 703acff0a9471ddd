"""Timed events and timed lines to rows of counts."""

from collections import deque
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.validation import as_counts
from pbmstream.protocol.scan import Scan

MOST_LOST, BEAT_TOLERANCE = 3, 0.15  # lines in a run; and of a period


class RowBlock(NamedTuple):
    """Rows for `Sender.send(counts, frame=frame, row=row)`."""

    frame: int
    row: int
    counts: np.ndarray  # (k, cols, n), in the order acquired


def lines_lost(periods: float, counted: int = 1) -> int:
    """How many lines a gap of `periods` hides beyond those `counted`: none, if it is not whole."""
    whole = abs(periods - round(periods)) < BEAT_TOLERANCE
    return max(round(periods) - counted, 0) if whole else 0


class RowCounter:
    """The frame and row that the next line belongs to."""

    def __init__(self, rows: int) -> None:
        self.rows, self.frame, self.row = rows, 0, 0

    def advance(self) -> None:
        finished, self.row = divmod(self.row + 1, self.rows)
        self.frame += finished

    def skip_in_frame(self, lines: int) -> None:
        """A gap that reaches the frame's end is the pause between frames, and goes no further."""
        if self.row + lines >= self.rows:
            self.new_frame()
        elif self.row:
            self.row += lines

    def new_frame(self) -> None:
        if self.row:
            self.frame, self.row = self.frame + 1, 0


class LineBinner:
    """Times are whole ticks. A line is divided evenly, however long it took."""

    def __init__(self, scan: Scan) -> None:
        self._scan, self._next = scan, RowCounter(scan.rows)
        self._lines: deque[tuple[int, int, int, int]] = deque()
        self._times, self._weights = np.empty(0, np.int64), np.empty(0, np.int64)
        self.unplaced = 0  # counts that fell in no line

    def add_events(self, times: np.ndarray, weights: np.ndarray) -> None:
        """Events may come in any order, until their line is released."""
        self._times = np.concatenate([self._times, times])
        self._weights = np.concatenate([self._weights, weights])
        if (self._times[1:] < self._times[:-1]).any():
            order = np.argsort(self._times, kind="stable")
            self._times, self._weights = self._times[order], self._weights[order]

    def add_row(self, frame: int, row: int, start: int, stop: int) -> None:
        """A line that the caller has numbered."""
        if stop > start:
            self._lines.append((frame, row, start, stop))

    def add_line(self, start: int, stop: int) -> None:
        self.add_row(self._next.frame, self._next.row, start, stop)
        self.skip_line()

    def skip_line(self) -> None:
        """The scan made a line that can't be timed: its row goes missing, and the rest stay put."""
        self._next.advance()

    def skip_lost(self, periods: float, counted: int) -> None:
        """A line starts `periods` after the last that was seen, and `counted` rows have gone since.

        A whole number of periods too many is lost markers, unless it is the pause between frames.
        """
        if (lost := lines_lost(periods, counted)) <= MOST_LOST:
            self._next.skip_in_frame(lost)

    def new_frame(self) -> None:
        self._next.new_frame()

    def release(self, complete_before: int, keep_from: int) -> list[RowBlock]:
        """The rows whose events are all in. No line still to be added starts before `keep_from`."""
        blocks = []
        while self._lines and self._lines[0][3] <= complete_before:
            frame, row, start, stop = self._lines.popleft()
            self._drop_before(start)
            blocks.append(RowBlock(frame, row, self._bin(start, stop)))
        self._drop_before(min(keep_from, self._lines[0][2]) if self._lines else keep_from)
        return blocks

    def _take_before(self, time: int) -> tuple[np.ndarray, np.ndarray]:
        cut = np.searchsorted(self._times, time)
        taken = self._times[:cut], self._weights[:cut]
        self._times, self._weights = self._times[cut:], self._weights[cut:]
        return taken

    def _drop_before(self, time: int) -> None:
        self.unplaced += int(self._take_before(time)[1].sum())

    def _bin(self, start: int, stop: int) -> np.ndarray:
        cols, n = self._scan.cols, self._scan.subacquisitions
        times, weights = self._take_before(stop)
        # In whole numbers and two steps: picosecond ticks would outgrow a float, or one product.
        pixel, within = np.divmod((times - start) * cols, stop - start)
        counts = np.bincount(pixel * n + within * n // (stop - start), weights, cols * n)
        return as_counts(counts.reshape(1, cols, n))
