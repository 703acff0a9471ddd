"""Timed events and timed lines to rows of counts."""

from collections import deque
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.validation import as_counts
from pbmstream.protocol.scan import Scan

_MOST_LOST, _BEAT_TOLERANCE = 3, 0.15  # lines in a run; and of a period


class RowBlock(NamedTuple):
    """Rows for `Sender.send(counts, frame=frame, row=row)`."""

    frame: int
    row: int
    counts: np.ndarray  # (k, cols, n), in the order acquired


class LineBinner:
    """Times are whole ticks. A line is divided evenly, however long it took."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._frame = self._row = 0
        self._lines: deque[tuple[int, int, int, int]] = deque()
        self._times, self._weights = np.empty(0, np.int64), np.empty(0, np.int64)
        self.unplaced = 0  # counts that fell in no line

    def add_events(self, times: np.ndarray, weights: np.ndarray) -> None:
        self._times = np.concatenate([self._times, times])
        self._weights = np.concatenate([self._weights, weights])

    def add_line(self, start: int, stop: int) -> None:
        if stop > start:
            self._lines.append((self._frame, self._row, start, stop))
        self.skip_line()

    def skip_line(self) -> None:
        """The scan made a line that can't be timed: its row goes missing, and the rest stay put."""
        finished, self._row = divmod(self._row + 1, self._scan.rows)
        self._frame += finished

    def skip_lost(self, periods: float, counted: int) -> None:
        """A line starts `periods` after the last that was seen, and `counted` rows have gone since.

        A whole number of periods too many is lost markers, unless it is the pause between frames.
        """
        lost = round(periods) - counted
        if lost <= _MOST_LOST and abs(periods - round(periods)) < _BEAT_TOLERANCE:
            for _ in range(lost):
                if self._row:
                    self.skip_line()

    def new_frame(self) -> None:
        if self._row:
            self._frame, self._row = self._frame + 1, 0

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
