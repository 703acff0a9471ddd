"""Which row of which frame each line is.

A scan signal shows lines, not frames. Where a gap between two lines could be a pause between
frames, a stall or lost samples, each explanation has a cost, which is higher the rarer it is.
The explanations with the least sum are taken, so that frames come out whole where they can.
"""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

import numpy as np

LEFT_OUT = -1
_MOST_GAPS_HELD = 2048  # older gaps are settled, which bounds the memory
_NEXT_TO_A_LINE = 3.2  # periods: two broken lines take no longer


class Edge(Enum):
    """What the scan is doing as a trace begins or ends."""

    AT_LINE = auto()
    BETWEEN_LINES = auto()
    INSIDE_LINE = auto()
    UNSEEN = auto()  # a line comes soon, and another may have been under way until then
    IDLE = auto()


class Gap(NamedTuple):
    """From the start of one whole line to that of the next, if that is not one period."""

    periods: float
    lost: int  # the fewest lines that it can have swallowed, if it is no pause
    on_beat: bool  # a whole number of periods
    remains: bool  # it holds part of a line
    sync: bool


class Cause(Enum):
    PAUSE = auto()  # between two frames
    CUT_FRAME = auto()  # a pause between frames, after too few or too many lines
    STALL = auto()  # a pause within a frame
    LOST = auto()  # as few lines as can be
    LOST_MORE = auto()  # as many lines as make the frame whole


class Event(NamedTuple):
    cause: Cause
    gap: Gap
    place: int  # of the first line after it: frame × rows + row
    lines: int  # lost; or in the frame that a pause cut; or since the pause before


class Numbering(NamedTuple):
    places: np.ndarray  # of each line: frame × rows + row, or LEFT_OUT
    events: list[Event]
    anchors: int  # pauses, and the end, that came just where a frame ends


def opening_costs(edge: Edge, lost: int, rows: int) -> np.ndarray:
    """Of each row, that the first whole line is that row."""
    elsewhere = {Edge.INSIDE_LINE: 1.5, Edge.AT_LINE: 4.0, Edge.IDLE: 6.0}
    costs = np.full(rows, elsewhere.get(edge, 2.5))
    if edge in (Edge.INSIDE_LINE, Edge.UNSEEN):
        costs[[0, 1 % rows]] = 0.9
    costs[lost % rows] = 0
    return costs


def closing_costs(edge: Edge, rows: int) -> np.ndarray:
    """Of each row, that it would have come next."""
    costs = np.full(rows, {Edge.INSIDE_LINE: 1.2, Edge.IDLE: 3.0}.get(edge, 2.0))
    if edge is Edge.INSIDE_LINE:
        costs[-1] = 0.1
    costs[0] = 0
    return costs


def _explanations(gap: Gap, rows: int, runs: Sequence[int]) -> Iterator[tuple[Cause, float]]:
    """`runs` are the numbers of lines up to the gaps before and after, where hindsight has them."""
    if gap.remains or gap.periods < 1:
        yield from ((Cause.LOST, 0.5), (Cause.LOST_MORE, 1.9))
        if gap.periods > 1:
            yield Cause.PAUSE, 1.2 if gap.periods < _NEXT_TO_A_LINE else 0.6
            yield Cause.CUT_FRAME, 3.0
        return
    habit = len(runs) == 2 and runs[0] == runs[1] > rows / 2
    yield from ((Cause.PAUSE, 0.0), (Cause.CUT_FRAME, 0.5 if habit else 3.0))
    if gap.sync and gap.lost <= 3:
        yield from ((Cause.LOST, 1.0 if gap.on_beat else 1.6), (Cause.LOST_MORE, 3.3))
    else:
        # Below a trace's ending within a frame (2.0): of the two, only the loss is warned of.
        yield from ((Cause.LOST, 1.95 if gap.on_beat else 3.6), (Cause.LOST_MORE, 3.8))
    # A scan that ran through the end of a frame doesn't pause between frames.
    yield Cause.STALL, 1.7 if max(runs, default=0) >= 1.5 * rows else 3.5


def cross(costs: np.ndarray, gap: Gap, runs: Sequence[int] = ()) -> tuple[np.ndarray, ...]:
    """From the costs of the row that was due, those of the row that comes after a gap.

    Also, for each row that comes, the cause's value and the row that was due.
    """
    rows, cheapest = np.arange(len(costs)), int(np.argmin(costs))
    best, causes, dues = np.full(len(rows), np.inf), np.zeros(len(rows), np.int8), rows
    for cause, cost in _explanations(gap, len(rows), runs):
        due = {
            Cause.LOST: (rows - gap.lost) % len(rows),
            Cause.STALL: rows,
            Cause.PAUSE: np.zeros_like(rows),
        }.get(cause, np.full_like(rows, cheapest))
        total = costs[due] + cost
        if cause in (Cause.PAUSE, Cause.CUT_FRAME):
            total[1:] = np.inf
        better = total < best
        best, dues = np.where(better, total, best), np.where(better, due, dues)
        causes[better] = cause.value
    return best - best.min(), causes, dues.astype(np.int32)


def number_lines(
    count: int, gaps: dict[int, Gap], opening: np.ndarray, closing: np.ndarray, idle_end: bool
) -> Numbering:
    """Number `count` lines with hindsight. `gaps` is keyed by the line that follows each."""
    rows, bounds = len(opening), [0, *gaps, count]
    runs, costs = np.diff(bounds).tolist(), opening
    chosen: list[tuple[Cause, int]] = []  # for each gap, its cause and the row after it
    held: list[tuple[np.ndarray, ...]] = []
    first_rows = []

    def settle(row: int) -> None:
        path = []
        for index in reversed(range(len(held))):
            causes, dues = held[index]
            path.append((Cause(causes[row]), row))
            row = (int(dues[row]) - runs[len(chosen) + index]) % rows
        first_rows.append(row)
        chosen.extend(reversed(path))
        held.clear()

    for index, gap in enumerate(gaps.values()):
        costs, *back = cross(np.roll(costs, runs[index]), gap, runs[index : index + 2])
        held.append(tuple(back))
        if len(held) == _MOST_GAPS_HELD:
            settle(row := int(np.argmin(costs)))
            costs = np.where(np.arange(rows) == row, 0, np.inf)
    settle(int(np.argmin(costs + np.roll(closing, -runs[-1]))))
    steps = [(gap, *choice) for gap, choice in zip(gaps.values(), chosen, strict=True)]
    if idle_end:
        steps.append((Gap(np.inf, 0, False, False, False), Cause.CUT_FRAME, 0))
    return _lay_out(bounds, first_rows[0], steps, rows)


def _lay_out(
    bounds: Sequence[int], place: int, steps: list[tuple[Gap, Cause, int]], rows: int
) -> Numbering:
    places, events, anchors, paused_at = np.empty(bounds[-1], np.int64), [], 0, place
    for index, (start, stop) in enumerate(pairwise(bounds)):
        places[start:stop] = place + np.arange(stop - start)
        place += stop - start
        if index == len(steps):
            anchors += place % rows == 0
            break
        gap, cause, row = steps[index]
        over, lines = place % rows, (row - place) % rows
        if cause in (Cause.PAUSE, Cause.CUT_FRAME):
            cause, lines = Cause.CUT_FRAME if over else Cause.PAUSE, place - paused_at
            anchors += not over
            if over <= min(max(2, rows // 8), stop - start, rows // 2) and bounds[-1] > rows:
                places[stop - over : stop] = LEFT_OUT  # too few for a frame: a scan's dummy lines
                place -= over
            place = paused_at = place + -place % rows
        else:
            lines = gap.lost if cause is Cause.LOST else lines
            place += lines
            if gap.sync and cause is not Cause.STALL and not (gap.on_beat or gap.remains):
                places[stop - 1] = LEFT_OUT  # the loss began somewhere in this line
        events.append(Event(cause, gap, place, lines))
    return Numbering(places, events, anchors)


class RowCounter:
    """Numbers lines as they come, by the explanation that is cheapest so far."""

    def __init__(self, opening: np.ndarray) -> None:
        self._costs, self._since = opening, 0
        self._next = self._paused_at = int(np.argmin(opening))

    def resume(self, place: int) -> None:
        """The next line is known to be `place`, unless a gap comes first."""
        self._costs = opening_costs(Edge.BETWEEN_LINES, place, len(self._costs))
        self._since, self._next = 0, place

    def take(self, gap: Gap | None) -> tuple[int, Event | None]:
        rows, event = len(self._costs), None
        if gap:
            self._costs, causes, _ = cross(np.roll(self._costs, self._since), gap)
            row, self._since = int(np.argmin(self._costs)), 0
            cause, lines = Cause(causes[row]), (row - self._next) % rows
            place = self._next + lines
            if cause in (Cause.PAUSE, Cause.CUT_FRAME):
                cause = Cause.CUT_FRAME if lines else Cause.PAUSE
                lines, self._paused_at = self._next - self._paused_at, place
            self._next, event = place, Event(cause, gap, place, lines)
        self._since, self._next = self._since + 1, self._next + 1
        return self._next - 1, event
