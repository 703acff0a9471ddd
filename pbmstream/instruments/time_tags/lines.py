"""Scan markers to timed lines, in spite of markers that bounce, go missing or come unasked."""

from collections import deque
from statistics import median_low
from typing import NamedTuple

import numpy as np

from pbmstream.instruments.binning import BEAT_TOLERANCE

_BOUNCE = 16  # a marker that recurs within a line over this is one marker
_LATE_FRAME = 8  # a frame marker within a line over this, after the start, belongs to that start
_OVERLONG = 1.5  # times the usual line: its stop marker and the next start were both lost
_OFF_BEAT = 1 / 64  # of a period: a start this far out yields to one that is on time
_REMEMBERED, _ENOUGH = 9, 3  # lines: that the usual is taken from; before it overrules a marker


class Markers(NamedTuple):
    """Bit masks, with 0 for a marker that the scanner lacks."""

    start: int
    stop: int
    frame: int


class Timing(NamedTuple):
    """A usual line, in ticks. 0 is not known."""

    line: int = 0
    period: int = 0
    fixed: bool = False  # the line's length is stated, and not measured
    shared: bool = False  # one marker both starts and stops a line, by turns


class Line(NamedTuple):
    start: int
    stop: int  # equal to `start` if the line was scanned but can't be timed
    run: int  # counts up at each frame marker that lines follow; 0 before the first
    periods: float  # since the line before


class LineTracker:
    """Takes markers in time order. `nominal_ticks` is the least that a line can last."""

    def __init__(self, markers: Markers, timing: Timing, nominal_ticks: int) -> None:
        self._markers, self._nominal = markers, nominal_ticks
        self._fixed = timing.line if timing.fixed else 0
        self._shared = timing.shared
        known = _REMEMBERED // 2 + 1
        self._lengths = deque([timing.line] * known if timing.line else [], _REMEMBERED)
        self._gaps = deque([timing.period] * known if timing.period else [], _REMEMBERED)
        self._done: list[Line] = []
        self._open: Line | None = None  # its `stop` holds a stop marker that came too early
        self._starts: deque[int] = deque(maxlen=2)  # of the latest lines
        self._last_start_marker: int | None = None
        self._frame_marker: int | None = None  # one that no line has followed yet
        self.run = 0  # of the latest line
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
        """If not, the marker that opened it was a stop, or else its own stop was lost."""
        if self._open and abs(time - self._open.start - self.usual) < self.usual / _BOUNCE:
            return True
        if self._open and self._off_beat(time - self._open.start) > _OFF_BEAT:
            self._open = None
            self._starts.pop()
            self._last_start_marker = None
        return False

    def _periods(self, ticks: int) -> float:
        return ticks / median_low(self._gaps) if self._gaps else 1.0

    def _off_beat(self, ticks: int) -> float:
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
        elif line.periods or not line.run:  # otherwise it has begun a frame already
            self.run += 1
            self._open = line._replace(run=self.run, periods=0.0)

    def _start(self, time: int) -> None:
        previous = self._last_start_marker
        bounce = previous is not None and self._is_bounce(time - previous)
        if self._open and (bounce or self._is_too_soon(self._open, time)):
            self.ignored += not bounce
            self._prefer_start_on_beat(self._open, time)
        elif not bounce:
            if self._open:
                self._close_unstopped(self._open, time)
            self._open = self._begin(time)
        if not bounce:
            self._gaps.extend([] if previous is None else [time - previous])
            self._last_start_marker = time

    def _is_too_soon(self, line: Line, time: int) -> bool:
        if len(self._gaps) < _ENOUGH or self.frame_ended or self._has_early_stop(line):
            return False
        soon = 1 - BEAT_TOLERANCE
        return self._periods(time - line.start) < soon and time - line.start < self.usual

    def _prefer_start_on_beat(self, line: Line, time: int) -> None:
        if len(self._starts) == 2 and line.periods and len(self._gaps) >= _ENOUGH:
            old, new = (self._off_beat(start - self._starts[0]) for start in (line.start, time))
            if old > _OFF_BEAT and new < old / 4:
                self._open = Line(time, time, line.run, self._periods(time - self._starts[0]))
                self._starts[1] = time

    def _begin(self, start: int) -> Line:
        follows = bool(self._starts) and not self.frame_ended
        periods = self._periods(start - self._starts[-1]) if follows else 0.0
        self.run += self.frame_ended
        self._frame_marker = None
        self._starts.append(start)
        return Line(start, start, self.run, periods)

    def _stop(self, time: int) -> None:
        if (line := self._open) is None:
            self._stop_unstarted(time)
            return
        ticks, usual = time - line.start, self.usual
        trusted = len(self._lengths) >= _ENOUGH
        if self._is_bounce(ticks) and usual:  # of the line before, which ended as this one began
            return
        if trusted and ticks < (1 - BEAT_TOLERANCE) * usual:
            self._open = line._replace(stop=time)
        elif usual and ticks > _OVERLONG * usual and self._off_beat(ticks - usual) < BEAT_TOLERANCE:
            self._close(line.start + usual)
            self._lengths[-1] = ticks  # so that a scan that has slowed down is soon followed
            self._stop_unstarted(time)
        else:
            self.ignored += self._has_early_stop(line)
            self._close(time)

    def _stop_unstarted(self, time: int) -> None:
        """A stop marker a whole line after anything else has lost its start."""
        start = time - self.usual
        since = self._frame_marker if self.frame_ended else next(reversed(self._starts), None)
        if since is None or not self.usual:
            self.began_in_line |= not self._starts
        elif self.frame_ended and 2 * (time - since) > self.usual:
            self._done.append(self._begin(start))
        elif not self.frame_ended and start - since > (1 - BEAT_TOLERANCE) * self.usual:
            if len(self._gaps) < _ENOUGH or self._off_beat(start - since) < BEAT_TOLERANCE:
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
