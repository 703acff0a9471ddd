"""Scan markers to timed lines, in spite of markers that bounce, go missing or come unasked."""

from collections import deque
from statistics import median_low
from typing import NamedTuple

import numpy as np

from pbmstream.instruments.numbering.costs import Gap, Signal

PAUSE_PERIODS = 1.3  # lines that start further apart than this have a gap between them
_TOLERANCE = 0.15  # of a period or a line: how far from its usual time a marker may come
_BOUNCE = 16  # a marker that recurs within 1/16 of a line has bounced, and counts once
_LATE_FRAME = 8  # a frame marker in the first 1/8 of a line belongs to that line's start
_OVERLONG = 1.5  # a line that is this many times too long has lost its stop and the next start
# A start marker that is off by more than this may be replaced by a later one that is on time.
_MISTIMED_PERIODS = 1 / 64
_REMEMBERED_LINES = 9  # the usual length and period are medians over so many
_TRUSTED_LINES = 3  # from so many on, the usual timing may overrule a marker


class Markers(NamedTuple):
    """Bit masks, with 0 for a marker that the scanner lacks."""

    start: int
    stop: int
    frame: int


class Timing(NamedTuple):
    """A usual line's length and period in ticks, with 0 for one that is not known."""

    line: int = 0
    period: int = 0
    fixed: bool = False  # the line's length is stated, and not measured
    shared: bool = False  # one marker both starts and stops a line, by turns


class Line(NamedTuple):
    start: int
    stop: int  # equal to `start` if the line was scanned but can't be timed
    section: int  # how many frame markers have come, not counting those with no line between
    periods: float  # since the line before; 0 for the first line of a section

    @property
    def gap(self) -> Gap | None:
        if self.periods <= PAUSE_PERIODS:
            return None
        lost = whole_periods(self.periods - 1)
        return Gap(Signal.MARKERS, self.periods, lost, whole_periods=lost > 0)


def whole_periods(periods: float) -> int:
    """The nearest whole number, or 0 if `periods` is negative or near none."""
    return max(round(periods), 0) if abs(periods - round(periods)) < _TOLERANCE else 0


class LineTracker:
    """Takes markers in time order. `nominal_ticks` is the least that a line can last."""

    def __init__(self, markers: Markers, timing: Timing, nominal_ticks: int) -> None:
        self._markers, self._nominal = markers, nominal_ticks
        self._fixed = timing.line if timing.fixed else 0
        self._shared = timing.shared
        known = _REMEMBERED_LINES // 2 + 1
        self._lengths = deque([timing.line] * known if timing.line else [], _REMEMBERED_LINES)
        self._spacings = deque([timing.period] * known if timing.period else [], _REMEMBERED_LINES)
        self._done: list[Line] = []
        self._open: Line | None = None  # its `stop` holds a stop marker that came too early
        self._starts: deque[int] = deque(maxlen=2)  # of the latest lines
        self._last_start_marker: int | None = None
        self._frame_marker: int | None = None  # one that no line has followed yet
        self.section = 0  # of the latest line
        self.ignored = 0  # line markers that fit no line, other than bounces
        self.began_in_line = False  # the first line marker was a stop

    @property
    def started(self) -> bool:
        return bool(self._starts)

    @property
    def open_since(self) -> int | None:
        return None if self._open is None else self._open.start

    @property
    def frame_ended(self) -> bool:
        return self._frame_marker is not None

    @property
    def usual(self) -> int:
        """The ticks of a usual line, or 0 before the first."""
        return self._fixed or (median_low(self._lengths) if self._lengths else 0)

    def feed(self, times: np.ndarray, bits: np.ndarray, now: int) -> list[Line]:
        """The lines that end by `now`, which is the time up to which all markers are in."""
        start, stop, frame = self._markers
        used = bits & (start | stop | frame) != 0
        times, firsts = np.unique(times[used], return_index=True)
        merged = np.bitwise_or.reduceat(bits[used], firsts) if len(firsts) else firsts
        for time, marker in zip(times.tolist(), merged.tolist(), strict=True):
            starts = bool(marker & start)
            stops = bool(marker & stop and (self._open or not starts))
            if starts and self._shared:
                stops = self._ends_open_line(time)
                starts = not stops
            if stops:
                self._stop(time)
            if marker & frame:
                self._frame(time)
            if starts:
                self._start(time)
        if self._open and self._fixed and not stop and self._open.start + self._fixed <= now:
            self._close(self._open.start + self._fixed)
        done, self._done = self._done, []
        return done

    def finish(self, recorded_until: int) -> list[Line]:
        """The last line, unless the recording ended inside it."""
        if line := self._open:
            unstopped = self.frame_ended or not self._markers.stop
            if self._has_early_stop(line):
                self._close(line.stop)
            elif unstopped and 0 < self.usual <= recorded_until - line.start:
                self._close(line.start + self.usual)
        return self._done

    def _ends_open_line(self, time: int) -> bool:
        """Whether a marker that serves as both start and stop is the stop of the open line.

        If it is on time for neither that stop nor a later start, the marker that opened the line
        must really have been a stop, so the open line is dropped.
        """
        if self._open and abs(time - self._open.start - self.usual) < self.usual / _BOUNCE:
            return True
        if self._open and self._mistiming(time - self._open.start) > _MISTIMED_PERIODS:
            self._open = None
            self._starts.pop()
            self._last_start_marker = None
        return False

    def _periods(self, ticks: int) -> float:
        return ticks / median_low(self._spacings) if self._spacings else 1.0

    def _mistiming(self, ticks: int) -> float:
        """How far a time is from a whole number of line periods, in periods."""
        periods = self._periods(ticks)
        return abs(periods - max(round(periods), 1))

    def _is_bounce(self, ticks: int) -> bool:
        return _BOUNCE * ticks < (self.usual or self._nominal)

    def _has_early_stop(self, line: Line) -> bool:
        return not self._is_bounce(line.stop - line.start)

    def _frame(self, time: int) -> None:
        line = self._open
        if line is None or _LATE_FRAME * (time - line.start) >= (self.usual or self._nominal):
            self._frame_marker = time
        elif line.periods or not line.section:  # otherwise it has begun a frame already
            self.section += 1
            self._open = line._replace(section=self.section, periods=0.0)

    def _start(self, time: int) -> None:
        previous = self._last_start_marker
        bounce = previous is not None and self._is_bounce(time - previous)
        if self._open and (bounce or self._is_too_soon(self._open, time)):
            self.ignored += not bounce
            self._prefer_start_on_time(self._open, time)
        elif not bounce:
            if self._open:
                self._close_unstopped(self._open, time)
            self._open = self._begin(time)
        if not bounce:
            self._spacings.extend([] if previous is None else [time - previous])
            self._last_start_marker = time

    def _is_too_soon(self, line: Line, time: int) -> bool:
        if len(self._spacings) < _TRUSTED_LINES or self.frame_ended or self._has_early_stop(line):
            return False
        soon = 1 - _TOLERANCE
        return self._periods(time - line.start) < soon and time - line.start < self.usual

    def _prefer_start_on_time(self, line: Line, time: int) -> None:
        if len(self._starts) == 2 and line.periods and len(self._spacings) >= _TRUSTED_LINES:
            old, new = (self._mistiming(start - self._starts[0]) for start in (line.start, time))
            if old > _MISTIMED_PERIODS and new < old / 4:
                self._open = Line(time, time, line.section, self._periods(time - self._starts[0]))
                self._starts[1] = time

    def _begin(self, start: int) -> Line:
        follows = bool(self._starts) and not self.frame_ended
        periods = self._periods(start - self._starts[-1]) if follows else 0.0
        self.section += self.frame_ended
        self._frame_marker = None
        self._starts.append(start)
        return Line(start, start, self.section, periods)

    def _stop(self, time: int) -> None:
        if (line := self._open) is None:
            self._stop_unstarted(time)
            return
        ticks, usual = time - line.start, self.usual
        trusted = len(self._lengths) >= _TRUSTED_LINES
        # A stop that comes just after a start belongs to the previous line.
        if self._is_bounce(ticks) and usual:
            return
        if trusted and ticks < (1 - _TOLERANCE) * usual:
            self._open = line._replace(stop=time)
        elif usual and ticks > _OVERLONG * usual and self._mistiming(ticks - usual) < _TOLERANCE:
            self._close(line.start + usual)
            self._lengths[-1] = ticks  # so that a scan that has slowed down is soon followed
            self._stop_unstarted(time)
        else:
            self.ignored += self._has_early_stop(line)
            self._close(time)

    def _stop_unstarted(self, time: int) -> None:
        """Take a stop with no open line. If a whole line fits before it, its start was lost."""
        start = time - self.usual
        since = self._frame_marker if self.frame_ended else next(reversed(self._starts), None)
        if since is None or not self.usual:
            self.began_in_line |= not self._starts
        elif self.frame_ended and 2 * (time - since) > self.usual:
            self._done.append(self._begin(start))
        elif not self.frame_ended and start - since > (1 - _TOLERANCE) * self.usual:
            if len(self._spacings) < _TRUSTED_LINES or self._mistiming(start - since) < _TOLERANCE:
                self._done.append(self._begin(start))
                self._last_start_marker = start
        else:
            self.ignored += not self._is_bounce(
                abs(start - self._starts[-1]) if self._starts else 0
            )

    def _close_unstopped(self, line: Line, next_start: int) -> None:
        ticks, usual = next_start - line.start, self.usual
        late = self._periods(ticks) > _OVERLONG
        back_to_back = not (self._markers.stop or self._fixed or self.frame_ended or late)
        if self._has_early_stop(line):
            self._close(line.stop)
        elif usual and not back_to_back:
            self._close(line.start + min(usual, ticks))
        elif self._markers.stop:  # the very first stop marker was lost
            self._done.append(line._replace(stop=line.start))
        else:
            self._close(next_start)

    def _close(self, stop: int) -> None:
        assert self._open is not None
        self._done.append(self._open._replace(stop=stop))
        self._lengths.append(stop - self._open.start)
        self._open = None
