"""Records that are nearly in time order, to numbered rows of counts."""

import numpy as np

from pbmstream.errors import InputError
from pbmstream.instruments.binning import LineBinner, RowBlock
from pbmstream.instruments.time_tags.lines import Line, LineTracker
from pbmstream.instruments.time_tags.numbering import RowNumbering
from pbmstream.protocol.scan import Scan

END_OF_TIME = int(np.iinfo(np.int64).max)
_KEPT_EVENTS = 1024  # outside any line, in case a start marker is still to come


class TagBinner:
    """A row is held until the records have passed its end by `hold_ticks`."""

    def __init__(
        self, scan: Scan, tracker: LineTracker, numbering: RowNumbering, hold_ticks: int
    ) -> None:
        self._scan, self._tracker, self._numbering = scan, tracker, numbering
        self._binner, self._hold = LineBinner(scan), hold_ticks
        self._marker_times, self._marker_bits = np.empty(0, np.int64), np.empty(0, np.int64)
        self._latest_events = np.empty(0, np.int64)
        self._now = self._binned_until = self._marked_until = self._kept_from = -END_OF_TIME
        self._timed_a_line = False
        self.too_late = 0  # records that came after the rows they bear on had gone

    @property
    def unplaced(self) -> int:
        return self._binner.unplaced

    def feed(
        self, events: np.ndarray, marker_times: np.ndarray, marker_bits: np.ndarray, now: int
    ) -> list[RowBlock]:
        """`now` is the latest time that the tagger is known to have reached."""
        self.too_late += int((events < self._binned_until).sum())
        self._binner.add_events(events, np.ones(len(events), np.int64))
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
        return blocks + self._binner.release(END_OF_TIME, END_OF_TIME)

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
        return self._binner.release(complete, keep_from)

    def _add(self, lines: list[Line]) -> None:
        scan = self._scan
        for line in lines:
            ticks = line.stop - line.start
            if not self._timed_a_line and 0 < ticks < scan.cols * scan.subacquisitions:
                raise too_few_ticks(ticks / scan.cols, scan.subacquisitions)
            self._timed_a_line |= ticks > 0
            self._binner.add_row(*self._numbering.place(line), line.start, line.stop)
            self._binned_until = max(self._binned_until, line.stop)


def too_few_ticks(ticks: float, subacquisitions: int) -> InputError:
    return InputError(
        f"a pixel lasts {ticks:.4g} ticks, too few for {subacquisitions} sub-acquisitions: "
        "use fewer"
    )
