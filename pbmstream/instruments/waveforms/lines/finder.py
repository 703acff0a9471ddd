"""The whole lines in a digitised ramp or sync signal, and what lies between them."""

import math
from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.jit import brief_kernel
from pbmstream.instruments.numbering.costs import Edge, Gap, Signal
from pbmstream.instruments.waveforms.lines.scan_signal import (
    averaged,
    crossing,
    filled,
    traverses,
    without_spikes,
)
from pbmstream.instruments.waveforms.lines.timing import LineTiming

_CELLS = 32  # per line, in which the fragments of a broken line are looked for
# If a trace opens on less than this share of a line, that may be only the beam's lag.
_SLIVER = 0.02
_LATE_START_PERIODS = 2.2  # a first line that comes later is not explained by one broken line


class Line(NamedTuple):
    origin: float  # in samples; the sweep's times count from here
    direction: int
    start: float
    stop: float
    gap: Gap | None = None  # since the line before, unless this one is the first or comes on time
    # Its ends may be spoilt, so it counts only if its neighbours are on time.
    odd_ends: bool = False
    strays: int = 0  # sync pulses within it, which were ignored


def _line(timing: LineTiming, origin: float, direction: int, odd_ends: bool) -> Line:
    starts = timing.sweeps[direction].starts
    start, stop = origin + starts.item(0), origin + starts.item(-1) + timing.dwell
    return Line(origin, direction, start, stop, None, odd_ends)


class _SyncEdges:
    """Every rise is a line, as far as the signal can tell."""

    def __init__(self, timing: LineTiming) -> None:
        self._timing, self._signal, self._position = timing, np.empty(0, np.float32), 0
        self._first, self._before = not timing.edges.lag, np.empty(0, np.float32)
        self.movements: list[float] = []

    def find(self, points: np.ndarray, last: bool) -> list[Line]:
        timing, size, edges = self._timing, self._timing.averaging, self._timing.edges
        sync = edges.sync(points, self._before if len(self._before) else None)
        if edges.lag and len(points) >= edges.lag:
            self._before = points[-edges.lag :].copy()
        signal = np.concatenate([self._signal, sync])
        firsts, lasts, rising, keep = traverses(signal, timing.low, timing.high)
        lines = []
        for first, end, up in zip(firsts.tolist(), lasts.tolist(), rising, strict=True):
            middle = crossing(signal, first, end, (timing.low + timing.high) / 2)[0]
            time = (self._position + min(max(middle, first), end)) * size + (size - 1) / 2
            if up:
                lines.append(_line(timing, time, 1, True))
            elif self._first and time < (timing.sync_high or 0) + timing.jitter:  # it began high
                lines.append(_line(timing, time - (timing.sync_high or 0), 1, True))
            self._first = False
        keep = max(keep, len(signal) - int(timing.period / size))
        self._signal, self._position = signal[keep:], self._position + keep
        return lines

    def began_in_line(self, first: Line) -> bool:
        return False


class _RampSweeps:
    """Finds lines in a ramp: sweeps between its low and high levels that match the mean shape."""

    def __init__(self, timing: LineTiming) -> None:
        self._timing, self._points, self._position = timing, np.empty(0, np.float32), 0
        self._opening, self._done = np.empty(0, np.float32), -1
        self._cell = max(1, int(timing.duration / timing.averaging / _CELLS))
        # The points that are needed from before a traverse: the start of its line, and some cells.
        earliest = min(sweep.times[0] for sweep in timing.sweeps.values())
        self._lead = math.ceil(-earliest / timing.averaging) + 4 * self._cell
        self._cells_done = 0
        self.movements: list[float] = []  # times at which the signal moved as a line does

    def find(self, fresh: np.ndarray, last: bool) -> list[Line]:
        timing, size = self._timing, self._timing.averaging
        period = math.ceil(timing.period / size)
        if len(self._opening) < 2 * period:
            self._opening = np.concatenate([self._opening, fresh])
        self._points = np.concatenate([self._points, fresh])
        points, lines = without_spikes(self._points), []
        self._record_movement(points)
        firsts, lasts, rising, needed = traverses(points, timing.low, timing.high)
        for first, end, up in zip(firsts.tolist(), lasts.tolist(), rising.tolist(), strict=True):
            if end + self._position <= self._done:
                continue
            way = 1 if up else -1
            sweep = timing.sweeps.get(way)
            if sweep and 0.5 < (end - first) * size / sweep.traverse < 2:
                middle = crossing(points, first, end, (timing.low + timing.high) / 2)[0]
                if not last and max(middle, end) + sweep.times[-1] / size >= len(points) - 2:
                    needed = first
                    break
                inner, anywhere = sweep.misfits(points, middle, size)
                if inner <= timing.misfit:
                    origin = (self._position + middle) * size + (size - 1) / 2
                    lines.append(_line(timing, origin, way, anywhere > timing.misfit))
            self._done = end + self._position
        spare = max(needed - self._lead, len(points) - 3 * period, 0)
        self._points, self._position = self._points[spare:], self._position + spare
        return lines

    def _record_movement(self, points: np.ndarray) -> None:
        timing, cell = self._timing, self._cell
        first = max(self._cells_done - 2, 0)
        usual = (timing.high - timing.low) * cell * timing.averaging / timing.duration
        cells = averaged(points[first * cell - self._position :], cell)
        self.movements += _moving(cells, usual, timing.direction, first, cell * timing.averaging)
        self._cells_done = first + len(cells)

    def began_in_line(self, first: Line) -> bool:
        """Whether the trace opens on the end of a line, one period before `first`."""
        timing = self._timing
        sweep = timing.sweeps[first.direction if timing.direction else -first.direction]
        origin = first.start - timing.period - sweep.starts[0]
        if origin + sweep.times[-1] < _SLIVER * timing.duration:
            return False
        misfit = sweep.misfits(self._opening, origin / timing.averaging, timing.averaging)[1]
        return bool(misfit <= 2 * timing.misfit)


@brief_kernel
def _moving(cells: np.ndarray, usual: float, way: int, first: int, size: int) -> list[float]:
    """The middles, in samples, of the cells that are entered and left at about the `usual` step."""
    middles, moved = [0.0] * 0, False
    for at in range(1, len(cells)):
        step = (cells[at] - cells[at - 1]) / usual
        moves = 0.5 < (step * way if way else abs(step)) < 1.8
        if moves and moved:
            middles.append((first + at - 0.5) * size)
        moved = moves
    return middles


class LineFinder:
    """Takes consecutive blocks whose length is a multiple of the timing's averaging.

    A line is given out once the next has shown whether samples were lost between them.
    """

    def __init__(self, timing: LineTiming) -> None:
        self._timing, self._sync = timing, timing.sync_high is not None
        self._source = _SyncEdges(timing) if self._sync else _RampSweeps(timing)
        self._waiting: list[Line] = []
        self._position, self._last_seen = 0, -math.inf
        self._previous: Line | None = None
        self._broken = False  # whether a line was rejected since the previous one
        self._half_pixel = timing.duration / timing.cols / 2
        self.opening = self.closing = Edge.BETWEEN_LINES
        self.lost_at_start = 0

    @property
    def pending_from(self) -> float:
        """No line that is still to come starts before this sample."""
        earliest = self._position - 3 * self._timing.period
        return min(earliest, self._waiting[0].start) if self._waiting else earliest

    def find(self, block: np.ndarray, last: bool = False) -> list[Line]:
        if not np.isfinite(points := averaged(block, self._timing.averaging)).all():
            points = averaged(filled(block, self._timing.low), self._timing.averaging)
        self._waiting += self._source.find(points, last)
        self._position += len(block)
        timing, lines = self._timing, []
        seen_at_start = self._sync and not timing.edges.lag
        wait = timing.period * (1 if seen_at_start else 2.2) + timing.jitter + timing.wait
        while self._waiting and (
            last
            or self._position > self._waiting[0].start + wait + self._half_pixel
            or self._waiting[-1].start > self._waiting[0].start + timing.period - timing.jitter
        ):
            line = self._waiting.pop(0)
            if not last and line.stop > self._position:
                self._waiting.insert(0, line)
                break
            waiting = len(self._waiting)
            if self._is_whole(line):
                strays = waiting - len(self._waiting)
                lines.append(self._after_previous(line._replace(strays=strays) if strays else line))
            else:
                self._broken = True
            self._last_seen = line.start
        if last and self._previous:
            self.closing = self._closing(self._previous)
        return lines

    def _is_whole(self, line: Line) -> bool:
        timing = self._timing
        if line.start < -self._half_pixel or line.stop > self._position + self._half_pixel:
            return False
        late = [each.start - line.start - timing.period for each in self._waiting[:8]]
        on_time = [index for index, each in enumerate(late) if timing.on_time(each)]
        if on_time:
            del self._waiting[: on_time[0]]  # stray pulses on the sync signal
        before = line.start - self._last_seen - timing.period
        if self._sync:
            cut_short = not on_time and bool(late) and late[0] < 0
            return not (cut_short or (before < -timing.jitter and bool(late) and not on_time))
        off_before = before < math.inf and not timing.on_time(before)
        return not (line.odd_ends and (off_before or (bool(late) and not on_time)))

    def _has_fragment(self, after: float, before: float) -> bool:
        movements, margin = self._source.movements, self._timing.duration / _CELLS
        found, self._broken = self._broken, False
        found |= bisect_right(movements, after + margin) < bisect_left(movements, before - margin)
        del movements[: bisect_left(movements, before)]
        return found

    def _after_previous(self, line: Line) -> Line:
        timing, previous = self._timing, self._previous
        self._previous = line
        fragment = self._has_fragment(previous.stop if previous else -math.inf, line.start)
        if previous is None:
            self._judge_opening(line, fragment)
            return line
        periods, slack = (
            (line.start - previous.start) / timing.period,
            timing.jitter / timing.period,
        )
        turned = timing.direction != 0 or line.direction != previous.direction
        if (
            timing.on_time((periods - 1) * timing.period)
            and turned
            and not (fragment and timing.wait)
        ):
            return line
        on_time = abs(periods - round(periods)) <= min(slack, 0.15)
        lost = max((round(periods) if on_time else math.ceil(periods)) - 1, 0)
        if not timing.direction and lost % 2 == turned:
            lost += 1
        signal = Signal.SYNC if self._sync else Signal.RAMP
        return line._replace(gap=Gap(signal, periods, lost, on_time, fragment))

    def _judge_opening(self, first: Line, fragment: bool) -> None:
        timing = self._timing
        flyback = timing.period - (first.stop - first.start)
        if first.start > _LATE_START_PERIODS * timing.period:
            # Fragments before a late first line show a scan that was not simply waiting.
            self.opening = Edge.BETWEEN_LINES if fragment else Edge.IDLE
        elif fragment or self._source.began_in_line(first):
            self.opening = Edge.INSIDE_LINE
            self.lost_at_start = max(1, math.ceil((first.start - timing.jitter) / timing.period))
        elif first.start <= 2 * self._half_pixel:
            self.opening = Edge.AT_LINE
        elif first.start <= flyback + timing.jitter:
            self.opening = Edge.BETWEEN_LINES
        elif first.start < (timing.period if self._sync else flyback + 2 * _SLIVER * timing.period):
            self.opening = Edge.MAYBE_INSIDE_LINE
        else:
            self.opening = Edge.IDLE

    def _closing(self, final: Line) -> Edge:
        timing = self._timing
        beyond = (self._position - final.start) / timing.period - 1
        if beyond <= (timing.jitter + timing.wait) / timing.period:
            return Edge.BETWEEN_LINES
        unfinished = self._has_fragment(final.stop, math.inf)
        too_short_to_tell = not self._sync and beyond < 5 / _CELLS
        return Edge.INSIDE_LINE if unfinished or too_short_to_tell else Edge.IDLE
