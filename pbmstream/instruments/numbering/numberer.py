"""The numbering with the least cost, found with hindsight or as the lines come.

A run is a stretch of lines with no gap among them, so the row of its first line places them all.
The search carries a cost for each row from run to run (the Viterbi algorithm). Carrying them
backwards too gives what it would cost to put any one run somewhere else.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pbmstream.instruments.numbering import costs
from pbmstream.instruments.numbering.costs import Cause, Edge, Gap, Signal

LEFT_OUT = -1  # the place of a line that belongs to no row
_LOOK_AHEAD_GAPS = 1024  # gaps further on than this are not weighed, which bounds the memory
_PAUSES = (Cause.PAUSE, Cause.CUT_FRAME)


class Places:
    """The place of each line, which is frame * rows + row.

    Only the jumps in the sequence are stored, as a stream may last for days.
    """

    def __init__(self) -> None:
        self.jumps: dict[int, int] = {}  # by line
        self.count, self._expected = 0, LEFT_OUT - 1

    def add(self, place: int, lines: int = 1) -> None:
        if lines:
            if place != self._expected:
                self.jumps[self.count] = place
            self.count += lines
            self._expected = place if place == LEFT_OUT else place + lines

    def __iter__(self) -> Iterator[int]:
        for start, stop in itertools.pairwise([*self.jumps, self.count]):
            place, lines = self.jumps[start], stop - start
            yield from [place] * lines if place == LEFT_OUT else range(place, place + lines)


class Event(NamedTuple):
    """A gap, as the numbering explains it."""

    cause: Cause
    place: int  # of the first line after it
    lines: int  # lost in it or, for a pause, scanned since the pause before


class Rival(NamedTuple):
    """A run that fits nearly as well somewhere else."""

    place: int
    lines: int
    other_row: int  # of its first line
    is_last: bool


class Numbering(NamedTuple):
    places: Places
    events: list[Event]
    rivals: list[Rival]


def _across(
    by_row: np.ndarray, gap: Gap, causes: Mapping[Cause, float], backwards: bool = False
) -> np.ndarray:
    """Carry the cost of each row across a gap. The result has the shape (causes, rows)."""
    carried = np.full((len(causes), len(by_row)), np.inf)
    for reached, (cause, cost) in zip(carried, causes.items(), strict=True):
        if cause in (Cause.LOST, Cause.STALL):
            lost = gap.lost * (cause is Cause.LOST)
            reached[:] = np.roll(by_row, -lost if backwards else lost) + cost
        else:
            # PAUSE leads from row 0 to row 0, CUT_FRAME from any row to row 0, and LOST_MORE
            # from any row to any row.
            sides = (
                slice(1 if cause is Cause.PAUSE else None),
                slice(1 if cause in _PAUSES else None),
            )
            source, target = sides[::-1] if backwards else sides
            reached[target] = by_row[source].min() + cost
    return carried


def _cheapest(options: np.ndarray, causes: Iterable[Cause]) -> tuple[Cause, int]:
    index, row = divmod(int(np.argmin(options)), options.shape[1])
    return list(causes)[index], row


def _event(cause: Cause, gap: Gap, due: int, row: int, rows: int, paused_at: int) -> Event:
    """Describe a gap after which the place `due` was expected, but the next line is in `row`."""
    skipped = (row - due) % rows
    if cause in _PAUSES:
        return Event(Cause.CUT_FRAME if skipped else Cause.PAUSE, due + skipped, due - paused_at)
    if cause is Cause.LOST and skipped == gap.lost % rows:
        skipped = gap.lost
    return Event(cause, due + skipped, skipped)


def _search(
    runs: list[int], gaps: list[Gap], opening: np.ndarray, closing: np.ndarray
) -> Iterator[tuple[Cause, int, int | None]]:
    """For each run: the cause of the gap before it, its first row, and any rival for that row."""
    rows, so_far, cause, row = len(opening), opening, Cause.PAUSE, 0
    causes = [costs.gap_costs(gap, rows, runs[k : k + 2]) for k, gap in enumerate(gaps)]
    for index in range(len(runs)):
        if index % _LOOK_AHEAD_GAPS == 0:
            last = min(index + 2 * _LOOK_AHEAD_GAPS, len(gaps))
            # The least cost of all that follows, by run and by its first row.
            ahead = {last: np.roll(closing, -runs[last]) * (last == len(gaps))}
            for k in reversed(range(index, last)):
                before_gap = _across(ahead[k + 1], gaps[k], causes[k], backwards=True).min(axis=0)
                ahead[k] = np.roll(before_gap, -runs[k])
        if k := index:
            crossing = gaps[k - 1], causes[k - 1]
            due = costs.opening_costs(Edge.FRAME_MARKER, row + runs[k - 1], rows)
            cause, row = _cheapest(_across(due, *crossing) + ahead[k], causes[k - 1])
            so_far = _across(np.roll(so_far, runs[k - 1]), *crossing).min(axis=0)
        totals = so_far + ahead[index]
        row = row if index else int(np.argmin(totals))
        limit, totals[row] = totals[row] + costs.NARROW_MARGIN, np.inf
        yield cause, row, int(np.argmin(totals)) if totals.min() < limit else None


def number_lines(
    count: int,
    gaps: Mapping[int, Gap],
    opening: np.ndarray,
    closing: np.ndarray,
    ends_idle: bool = False,
) -> Numbering:
    """Number `count` lines with hindsight. `gaps` is keyed by the line that follows each.

    `opening` and `closing` have a cost for each row of a frame. With `ends_idle`, the scan has
    stopped after the last line, which then counts as a pause.
    """
    rows, runs = len(opening), np.diff([0, *gaps, count]).tolist()
    path = list(_search(runs, list(gaps.values()), opening, closing))
    after = [
        (gap, cause, row) for gap, (cause, row, _) in zip(gaps.values(), path[1:], strict=True)
    ]
    after += [(Gap(Signal.RAMP, np.inf), Cause.PAUSE, 0)] * ends_idle
    numbering, place = Numbering(Places(), [], []), path[0][1]
    paused_at = place
    for index, (lines, (_, _, other_row)) in enumerate(zip(runs, path, strict=True)):
        first, left_out = place, 0
        if index < len(after):
            gap, cause, row = after[index]
            event = _event(cause, gap, first + lines, row, rows, paused_at)
            extra = (first + lines) % rows
            if event.cause is Cause.CUT_FRAME and gap.signal is not Signal.MARKERS:
                if count > rows and extra <= min(max(2, rows // 8), lines, rows // 2):
                    # Too few for a frame, so they are a scanner's dummy lines.
                    left_out, event = extra, event._replace(place=event.place - rows)
            elif gap.signal is Signal.SYNC and cause in (Cause.LOST, Cause.LOST_MORE):
                # The loss may have begun inside the line before the gap, which sync pulses can't
                # show. That line is left out, unless the gap is whole periods or has a fragment.
                left_out = int(not (gap.whole_periods or gap.has_fragment))
            numbering.events.append(event)
            place, paused_at = event.place, event.place if cause in _PAUSES else paused_at
        numbering.places.add(first, lines - left_out)
        numbering.places.add(LEFT_OUT, left_out)
        if other_row is not None and lines > left_out:
            numbering.rivals.append(Rival(first, lines - left_out, other_row, index == len(gaps)))
    return numbering


class LineNumberer:
    """Numbers lines as they come, by the explanations that are cheapest so far.

    `known` has the start and the place of each line that was numbered in advance, with hindsight.
    Those places are used until a line's start fails to match, and the rest are then discarded.
    """

    def __init__(self, opening: np.ndarray, known: Iterable[tuple[float, int]] = ()) -> None:
        self._known, self._by_row = iter(known), opening
        self._due = self._paused_at = int(np.argmin(opening))
        self._costed_at = self._due  # the place that was due when `_by_row` was worked out
        self._run = 0  # lines since the last gap
        self.places = Places()

    def place(self, start: float, gap: Gap | None) -> tuple[int, Event | None]:
        """The next line's place, and what its gap is taken for, unless hindsight has said that."""
        rows, event = len(self._by_row), None
        known_start, place = next(self._known, (np.inf, 0))
        if abs(known_start - start) < 1:
            if place not in (LEFT_OUT, self._due) or not self.places.count:
                self._costed_at = self._paused_at = max(place, 0)
                self._by_row = costs.opening_costs(Edge.BETWEEN_LINES, self._costed_at, rows)
        else:
            self._known, place = iter(()), self._due
            if gap:
                causes = costs.gap_costs(gap, rows, [self._run])
                options = _across(np.roll(self._by_row, place - self._costed_at), gap, causes)
                cause, row = _cheapest(options, causes)
                event = _event(cause, gap, place, row, rows, self._paused_at)
                place = self._costed_at = event.place
                self._by_row = options.min(axis=0)
                self._paused_at = place if cause in _PAUSES else self._paused_at
        self._due = self._due if place == LEFT_OUT else place + 1
        self._run = 1 if gap else self._run + 1
        self.places.add(place)
        return place, event
