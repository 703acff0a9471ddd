"""A time tagger's events and scan markers to counts."""

from collections import deque
from collections.abc import Collection
from statistics import median_low

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.errors import InputError
from pbmstream.instruments.binning import LineBinner, RowBlock
from pbmstream.protocol.scan import Scan

_END_OF_TIME = np.iinfo(np.int64).max
_BOUNCE = 16  # a marker that recurs within a line over this is one marker
_OVERLONG = 1.5  # times the usual line: its stop marker and the next start were both lost


class TimeTagConverter:
    """Each event on `channels` (all, by default) is one count. Chunks may be cut anywhere.

    `line_start`, `line_stop` and `frame_change` are the markers' bit masks, 0 for one that the
    scanner lacks. A line runs from its start to its stop marker, so it stretches with any jitter.
    With no stop marker it lasts `line_ticks`, or else until the next line starts.
    """

    def __init__(
        self,
        scan: Scan,
        *,
        channels: Collection[int] | None = None,
        line_start: int = 1,
        line_stop: int = 2,
        frame_change: int = 4,
        line_ticks: int | None = None,
    ) -> None:
        if line_start < 1:
            raise InputError("time tags can't be placed in pixels without a line start marker")
        self._scan, self._channels, self._binner = scan, channels, LineBinner(scan)
        self._start_mask, self._stop_mask, self._frame_mask = line_start, line_stop, frame_change
        self._line_ticks, self._usual_ticks = line_ticks, line_ticks
        self._start: int | None = None  # of the open line
        self._frame_due = False
        self._now = -_END_OF_TIME
        self._marked: dict[int, int] = {}  # when each kind of line marker last came
        self._gaps: deque[int] = deque(maxlen=5)  # between the latest line starts
        self._rows_since_start = 0

    @property
    def unplaced(self) -> int:
        """Events that fell in no line, as in flyback."""
        return self._binner.unplaced

    def feed(self, times: ArrayLike, channels: ArrayLike, markers: ArrayLike) -> list[RowBlock]:
        """Take records in time order, and return the rows that they complete.

        `times` are whole ticks. A record with a channel of 0 or more is an event, and one with
        non-zero `markers` is a marker.
        """
        ticks, channel, marker = (np.asarray(array) for array in (times, channels, markers))
        if ticks.ndim != 1 or not ticks.shape == channel.shape == marker.shape:
            raise InputError("times, channels and markers must be 1-D arrays of one length")
        if len(ticks) and any(array.dtype.kind not in "iu" for array in (ticks, channel, marker)):
            raise InputError("times (in ticks), channels and markers must be integer arrays")
        events = channel >= 0 if self._channels is None else np.isin(channel, list(self._channels))
        used = events | (marker != 0)
        if not used.any():
            return []
        ticks, events, marker = ticks[used].astype(np.int64), events[used], marker[used]
        if ticks[0] < self._now or (np.diff(ticks) < 0).any():
            raise InputError("time tags run backwards: sort them, and undo the counter's overflow")
        self._binner.add_events(ticks[events], np.ones(np.count_nonzero(events), np.int64))
        for index in np.flatnonzero(marker):
            self._mark(int(ticks[index]), int(marker[index]))
        self._now = int(ticks[-1])
        fixed_ticks = 0 if self._stop_mask else self._line_ticks
        if self._start is not None and fixed_ticks and self._start + fixed_ticks <= self._now:
            self._close(self._start + fixed_ticks)
        return self._binner.release(self._now, self._now if self._start is None else self._start)

    def finish(self) -> list[RowBlock]:
        """The last rows. A line whose stop marker never came was cut off, and is left missing."""
        if self._start_mask not in self._marked:
            raise InputError(
                "these time tags have no line markers, so they can't be placed in pixels"
            )
        if self._start is not None and self._usual_ticks and not self._stop_mask:
            self._close(self._start + self._usual_ticks)
        return self._binner.release(_END_OF_TIME, _END_OF_TIME)

    def _mark(self, time: int, marker: int) -> None:
        last_start = self._marked.get(self._start_mask)
        starts, stops = (self._is_new(time, marker, m) for m in (self._start_mask, self._stop_mask))
        if stops and self._start is not None:
            usual = self._usual_ticks
            overlong = usual and time - self._start > _OVERLONG * usual
            self._close(self._start + usual if usual and overlong else time)
        elif stops and last_start is not None and not starts:  # its start marker was lost
            self._begin_row()
            self._binner.skip_line()
            self._rows_since_start += 1
        self._frame_due |= bool(marker & self._frame_mask)
        if starts:
            self._start_line(time, 0 if last_start is None else time - last_start)

    def _is_new(self, time: int, marker: int, mask: int) -> bool:
        if not marker & mask:
            return False
        line = self._usual_ticks or self._scan.cols * self._scan.subacquisitions
        if mask in self._marked and _BOUNCE * (time - self._marked[mask]) < line:
            return False
        self._marked[mask] = time
        return True

    def _start_line(self, time: int, gap: int) -> None:
        periods = gap / median_low(self._gaps) if self._gaps else 1.0
        if self._start is not None:
            self._close_unstopped(time, late=periods > _OVERLONG)
        if not self._frame_due:
            self._binner.skip_lost(periods, self._rows_since_start)
        if gap:
            self._gaps.append(gap)
        self._begin_row()
        self._start, self._rows_since_start = time, 1

    def _begin_row(self) -> None:
        if self._frame_due:
            self._binner.new_frame()
        self._frame_due = False

    def _close_unstopped(self, next_start: int, late: bool) -> None:
        assert self._start is not None
        back_to_back = not (self._stop_mask or self._line_ticks or self._frame_due or late)
        if self._usual_ticks and not back_to_back:
            self._close(min(self._start + self._usual_ticks, next_start))
        elif self._stop_mask:  # the very first stop marker was lost
            self._binner.skip_line()
        else:
            self._close(next_start)

    def _close(self, stop: int) -> None:
        assert self._start is not None
        ticks, scan = stop - self._start, self._scan
        if not self._usual_ticks and ticks < scan.cols * scan.subacquisitions:
            raise InputError(
                f"a pixel lasts {ticks / scan.cols:.4g} ticks, too few for {scan.subacquisitions} "
                "sub-acquisitions: use fewer"
            )
        self._binner.add_line(self._start, stop)
        self._start, self._usual_ticks = None, self._line_ticks or ticks
