"""The explanations of a recording's two ends and of its gaps, and what each of them costs.

The rarer an explanation is, the more it costs, and one that is ruled out costs infinity. The costs
are judgements and not measurements, so a numbering that wins narrowly is reported as unsure.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

NARROW_MARGIN = 10  # a numbering that costs less than this more than the best fits nearly as well
FEW_LINES = 3  # a fault in sync pulses or markers seldom hides more lines than this
_TWO_LINES_PERIODS = 3.2  # a gap that holds two broken lines is no longer than this


class Edge(Enum):
    """What the scan is doing as a recording, or its part between frame markers, begins or ends."""

    FRAME_MARKER = auto()
    IDLE = auto()
    AT_LINE = auto()  # a line begins just then, as when the scan triggers the recording
    BETWEEN_LINES = auto()
    INSIDE_LINE = auto()
    MAYBE_INSIDE_LINE = auto()  # the signal would look the same if a line were under way


class Signal(Enum):
    RAMP = auto()
    SYNC = auto()
    MARKERS = auto()  # a time tagger's, whose clock runs on through any loss


class Gap(NamedTuple):
    """An irregular interval between the starts of two whole lines, such as a pause or a loss."""

    signal: Signal
    periods: float
    lost: int = 0  # the fewest lines that are missing, if the gap is a loss
    whole_periods: bool = False
    has_fragment: bool = False  # part of a line lies in it
    has_frame_marker: bool = False


class Cause(Enum):
    LOST = auto()  # as few lines as the gap allows
    PAUSE = auto()  # between two frames
    CUT_FRAME = auto()  # a pause between frames, after too few or too many lines
    LOST_MORE = auto()  # as many lines as make the frame whole
    STALL = auto()  # a pause within a frame


def opening_costs(edge: Edge, likeliest_row: int, rows: int) -> np.ndarray:
    """The cost of each row as that of the first whole line."""
    others = {Edge.FRAME_MARKER: np.inf, Edge.IDLE: 60, Edge.AT_LINE: 40, Edge.INSIDE_LINE: 15}
    costs = np.full(rows, others.get(edge, 25), float)
    if edge in (Edge.INSIDE_LINE, Edge.MAYBE_INSIDE_LINE):
        costs[:2] = 9  # the line under way was the last of one frame, or the first of the next
    costs[likeliest_row % rows] = 0
    return costs


def closing_costs(edge: Edge, rows: int) -> np.ndarray:
    """The cost of each row as the one that is due after the last whole line."""
    others = {Edge.FRAME_MARKER: 30, Edge.IDLE: 30, Edge.INSIDE_LINE: 12}
    costs = np.full(rows, others.get(edge, 20), float)
    if edge is Edge.INSIDE_LINE:
        costs[-1] = 1  # the recording stopped just before the end of a frame
    costs[0] = 0
    return costs


def gap_costs(gap: Gap, rows: int, runs: Sequence[int]) -> dict[Cause, float]:
    """The cost of each possible cause of a gap.

    `runs` has the number of consecutive lines before the gap and, if known, the number after it.
    Of causes that tie, the first is taken, so a loss is reported rather than passed over.
    """
    if gap.has_frame_marker:
        return {Cause.PAUSE: 0, Cause.CUT_FRAME: 0}
    if gap.has_fragment or gap.periods < 1:
        losses: dict[Cause, float] = {Cause.LOST: 5, Cause.LOST_MORE: 19}
        pause = 12 if gap.periods < _TWO_LINES_PERIODS else 6
        return losses | ({Cause.PAUSE: pause, Cause.CUT_FRAME: 30} if gap.periods > 1 else {})
    # The run after a pause shows how many lines the scanner really puts in a frame.
    steady = len(runs) == 2 and runs[0] == runs[1] > rows / 2
    pauses = {Cause.PAUSE: 0, Cause.CUT_FRAME: 35 if rows in runs[1:] else 5 if steady else 30}
    if gap.signal is Signal.MARKERS:
        if gap.whole_periods:
            likely_loss = gap.lost <= FEW_LINES and rows not in runs  # not beside a whole frame
            return {Cause.LOST: 5 if likely_loss else 25, **pauses, Cause.STALL: 20}
        # If the scanner pauses every few lines, a pause is no evidence that a frame has ended.
        return {**pauses, Cause.STALL: 0 if max(runs) <= rows / 2 else 20}
    # A scan that has run through the end of a frame doesn't pause between frames.
    stall = {Cause.STALL: 17 if max(runs) >= 1.5 * rows else 35}
    if gap.signal is Signal.SYNC and gap.lost <= FEW_LINES:
        return {Cause.LOST: 10 if gap.whole_periods else 16, **pauses, Cause.LOST_MORE: 33, **stall}
    return {Cause.LOST: 20 if gap.whole_periods else 36, **pauses, Cause.LOST_MORE: 38, **stall}
