"""Records that are nearly in time order, to numbered rows of counts."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_counts
from pbmstream.instruments.binning import RowBlock
from pbmstream.instruments.numbering.costs import Edge, Gap, Signal, opening_costs
from pbmstream.instruments.numbering.numberer import LineNumberer
from pbmstream.instruments.time_tags.lines import Line, LineTracker
from pbmstream.protocol.scan import Scan

END_OF_TIME = int(np.iinfo(np.int64).max)
_FRAME_MARKER = Gap(Signal.MARKERS, 0, has_frame_marker=True)
_KEPT_EVENTS = 1024  # outside any line, in case a start marker is still to come


class TagBinner:
    """Divides each line evenly, once the records have passed its end by `hold_ticks`.

    `known` has the start and the place of each line that was numbered with hindsight.
    """

    def __init__(
        self,
        scan: Scan,
        tracker: LineTracker,
        hold_ticks: int,
        known: Iterable[tuple[int, int]] = (),
    ) -> None:
        self._scan, self._tracker, self._section = scan, tracker, 0
        self.numberer = LineNumberer(opening_costs(Edge.FRAME_MARKER, 0, scan.rows), known)
        self._hold, self._events = hold_ticks, np.empty(0, np.int64)  # in time order
        self._waiting: deque[tuple[int, Line]] = deque()  # lines to be binned, with their places
        self._marker_times, self._marker_bits = np.empty(0, np.int64), np.empty(0, np.int64)
        self._latest_events = np.empty(0, np.int64)
        self._now = self._binned_until = self._marked_until = self._kept_from = -END_OF_TIME
        self._timed_a_line = False
        self.too_late = 0  # records that came after the rows they bear on had gone
        self.unplaced = 0  # events that fell in no line

    def feed(
        self, events: np.ndarray, marker_times: np.ndarray, marker_bits: np.ndarray, now: int
    ) -> list[RowBlock]:
        """`now` is the latest time that the tagger is known to have reached."""
        self.too_late += int((events < self._binned_until).sum())
        self._events = np.concatenate([self._events, events])
        if (self._events[1:] < self._events[:-1]).any():
            self._events.sort(kind="stable")
        latest = np.concatenate([self._latest_events, events[-_KEPT_EVENTS:]])
        self._latest_events = latest[-_KEPT_EVENTS:]
        in_time = marker_times >= max(self._marked_until, self._kept_from)
        self.too_late += int((~in_time).sum())
        times = np.concatenate([self._marker_times, marker_times[in_time]])
        bits = np.concatenate([self._marker_bits, marker_bits[in_time]])
        order = np.argsort(times, kind="stable")
        self._marker_times, self._marker_bits = times[order], bits[order]
        self._now = max(self._now, now)
        return self._release(max(self._now - self._hold, -END_OF_TIME))

    def flush(self, lag: int = 0) -> list[RowBlock]:
        """The rows that are only being held, for when the tagger has gone quiet."""
        return self._release(self._now - max(lag, 0))

    def finish(self, recorded_until: int) -> list[RowBlock]:
        blocks = self.flush()
        self._add(self._tracker.finish(recorded_until))
        return blocks + self._bin_lines(END_OF_TIME, END_OF_TIME)

    def _release(self, complete: int) -> list[RowBlock]:
        cut = np.searchsorted(self._marker_times, complete, "right")
        times, self._marker_times = np.split(self._marker_times, [cut])
        bits, self._marker_bits = np.split(self._marker_bits, [cut])
        self._marked_until = int(times[-1]) if cut else self._marked_until
        self._add(self._tracker.feed(times, bits, complete))
        keep_from = self._tracker.open_since
        if keep_from is None:
            enough = len(self._latest_events) == _KEPT_EVENTS
            keep_from = min(complete, int(self._latest_events.min())) if enough else -END_OF_TIME
        self._kept_from = max(self._kept_from, keep_from)
        return self._bin_lines(complete, keep_from)

    def _add(self, lines: list[Line]) -> None:
        scan = self._scan
        for line in lines:
            ticks = line.stop - line.start
            if not self._timed_a_line and 0 < ticks < scan.cols * scan.subacquisitions:
                raise too_few_ticks(ticks / scan.cols, scan.subacquisitions)
            self._timed_a_line |= ticks > 0
            marked, self._section = line.section != self._section, line.section
            place, _ = self.numberer.place(line.start, _FRAME_MARKER if marked else line.gap)
            if ticks > 0:  # a line that can't be timed leaves its row missing
                self._waiting.append((place, line))
            self._binned_until = max(self._binned_until, line.stop)

    def _bin_lines(self, complete: int, keep_from: int) -> list[RowBlock]:
        """The rows that end by `complete`. No line still to come starts before `keep_from`."""
        cols, n = self._scan.cols, self._scan.subacquisitions
        blocks, waiting = [], self._waiting
        while waiting and waiting[0][1].stop <= complete:
            place, (start, stop, *_) = waiting.popleft()
            self.unplaced += len(self._take_before(start))
            # In whole numbers and two steps: picosecond ticks would outgrow a float or one product.
            pixel, within = np.divmod((self._take_before(stop) - start) * cols, stop - start)
            counts = np.bincount(pixel * n + within * n // (stop - start), minlength=cols * n)
            frame, row = divmod(place, self._scan.rows)
            blocks.append(RowBlock(frame, row, as_counts(counts.reshape(1, cols, n))))
        keep_from = min(keep_from, waiting[0][1].start) if waiting else keep_from
        self.unplaced += len(self._take_before(keep_from))
        return blocks

    def _take_before(self, time: int) -> np.ndarray:
        cut = np.searchsorted(self._events, time)
        taken, self._events = self._events[:cut], self._events[cut:]
        return taken


def too_few_ticks(ticks: float, subacquisitions: int) -> InputError:
    return InputError(
        f"a pixel lasts {ticks:.4g} ticks, too few for {subacquisitions} sub-acquisitions: "
        "use fewer"
    )
