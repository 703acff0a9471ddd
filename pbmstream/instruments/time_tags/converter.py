"""A time tagger's events and scan markers to counts."""

from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.errors import InputError
from pbmstream.instruments.binning import RowBlock
from pbmstream.instruments.time_tags.binner import END_OF_TIME, TagBinner
from pbmstream.instruments.time_tags.lines import LineTracker, Markers, Timing
from pbmstream.protocol.scan import Scan

_DISORDER = 4  # records that step back by more than 1/4 of a line have a wrong clock


class TimeTagConverter:
    """Each event on `channels` (all, by default) is one count. Chunks may be cut anywhere.

    `line_start`, `line_stop` and `frame_change` are the markers' bit masks, 0 for one that the
    scanner lacks. A line runs from its start to its stop marker, so it stretches with any jitter.
    With no stop marker it lasts `line_ticks`, or else until the next line starts.
    Each row is held back for `disorder_ticks`, so that records which come that late still count.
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
        disorder_ticks: int = 0,
    ) -> None:
        if line_start < 1:
            raise InputError("time tags can't be placed in pixels without a line start marker")
        if disorder_ticks < 0:
            raise InputError(f"disorder_ticks can't be negative, as {disorder_ticks} is")
        self._tracker = LineTracker(
            Markers(line_start, line_stop, frame_change),
            Timing(line_ticks or 0, fixed=True),
            scan.cols * scan.subacquisitions,
        )
        self._binner = TagBinner(scan, self._tracker, disorder_ticks)
        self._channels, self._disorder_ticks = channels, disorder_ticks
        self._now, self._step_back = -END_OF_TIME, 0

    @property
    def unplaced(self) -> int:
        """Events that fell in no line, as in flyback."""
        return self._binner.unplaced

    def feed(self, times: ArrayLike, channels: ArrayLike, markers: ArrayLike) -> list[RowBlock]:
        """Take records in time order, or nearly so, and return the rows that they complete.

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
        reached = np.maximum(np.maximum.accumulate(ticks), self._now)
        self._now = int(reached[-1])
        self._step_back = max(self._step_back, int((reached - ticks).max()))
        marked = marker != 0
        bits = marker[marked].astype(np.int64)
        return self._checked(self._binner.feed(ticks[events], ticks[marked], bits, self._now))

    def finish(self) -> list[RowBlock]:
        """The last rows. A line whose stop marker never came was cut off, and is left missing."""
        blocks = self._checked(self._binner.finish(END_OF_TIME))
        if not self._tracker.started:
            raise InputError(
                "these time tags have no line markers, so they can't be placed in pixels"
            )
        return blocks

    def _checked(self, blocks: list[RowBlock]) -> list[RowBlock]:
        line = self._tracker.usual
        wrong_clock = line and self._step_back > max(line // _DISORDER, self._disorder_ticks)
        if wrong_clock or self._binner.too_late:
            raise InputError(
                f"time tags run backwards by {self._step_back} ticks: undo the counter's overflow, "
                "and sort them or pass disorder_ticks"
            )
        return blocks
