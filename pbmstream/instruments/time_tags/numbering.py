"""Which frame and row each line is. Frame markers outrank the stated number of rows."""

import itertools
import sys
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pbmstream.errors import InputError
from pbmstream.instruments.binning import MOST_LOST, RowCounter, lines_lost
from pbmstream.instruments.time_tags.lines import Line

_PAUSE = 1.3  # line periods
_GAP_RULES = (MOST_LOST, 0, sys.maxsize)  # the most lines that a gap may hide, by preference
_LISTED = 6


class RunPlan(NamedTuple):
    """How to number a run: the lines between two frame markers."""

    rows: int  # after which a new frame begins without a marker
    first_row: int = 0
    most_lost: int = MOST_LOST


class RowNumbering:
    def __init__(self, rows: int, plans: Mapping[int, RunPlan]) -> None:
        self._default, self._plans = RunPlan(rows), plans
        self._next, self._run = RowCounter(rows), -1

    def place(self, line: Line) -> tuple[int, int]:
        """The frame and row of the next line."""
        plan, counter = self._plans.get(line.run, self._default), self._next
        if line.run != self._run:
            counter.new_frame()
            self._run, counter.rows, counter.row = line.run, plan.rows, plan.first_row
        elif (lost := lines_lost(line.periods)) <= plan.most_lost:
            counter.skip_in_frame(lost)
        place = counter.frame, counter.row
        counter.advance()
        return place


@dataclass
class FramePlan:
    rows: int
    runs: dict[int, RunPlan]
    confirmed: bool  # by the markers, so that more of the recording is unlikely to change it
    warnings: list[str] = field(default_factory=list)

    @property
    def first_row(self) -> int:
        return self.runs[0].first_row if 0 in self.runs else 0

    @property
    def unusual_runs(self) -> dict[int, RunPlan]:
        return {number: run for number, run in self.runs.items() if run != RunPlan(self.rows)}

    def numbering(self) -> RowNumbering:
        return RowNumbering(self.rows, self.runs)


class _Run:
    def __init__(self, lines: list[Line], ended: bool) -> None:
        self.number, self.start, self.ended = lines[0].run, lines[0].start, ended
        self.whole = ended and self.number > 0  # it has a frame marker at each end
        self.pauses = [index for index, line in enumerate(lines) if line.periods > _PAUSE]
        gaps = [lines_lost(lines[index].periods) for index in self.pauses]
        self.lengths = {most: len(lines) + sum(g for g in gaps if g <= most) for most in _GAP_RULES}
        self.seen, self.length = len(lines), self.lengths[MOST_LOST]

    def pauses_after_each(self, rows: int) -> bool:
        """Whether it is several frames with the markers between them lost."""
        first = self.seen % rows or rows if self.ended and not self.number else rows
        ends = range(first, self.seen, rows)
        return bool(ends) and set(ends) <= set(self.pauses)


def plan_frames(
    lines: list[Line], stated_rows: int | None, frame_ended: bool, from_top: bool
) -> FramePlan:
    """`frame_ended`: a frame marker follows the last line. `from_top`: the first line is row 0."""
    groups = [list(group) for _, group in itertools.groupby(lines, lambda line: line.run)]
    runs = [_Run(group, frame_ended or group is not groups[-1]) for group in groups]
    if runs[0].number == 0 and not runs[0].ended:
        plan = _plan_without_markers(runs[0], stated_rows)
    else:
        delays = _delays(runs, groups)
        pausing = bool(delays) and min(delays.values()) > _PAUSE
        plan = _plan_by_markers(runs, stated_rows, from_top, pausing)
        _count_lost_first_lines(plan, runs, delays)
    plan.warnings += _unexplained_pauses(plan, lines, runs)
    return plan


def _delays(runs: list[_Run], groups: list[list[Line]]) -> dict[_Run, float]:
    """The line periods from the start of each run's first line back to that of the line before."""
    delays = {}
    for run, lines, previous in zip(runs[1:], groups[1:], groups, strict=False):
        if len(lines) > 1 and lines[1].periods:
            period = (lines[1].start - run.start) / lines[1].periods
            delays[run] = (run.start - previous[-1].start) / period
    return delays


def _plan_by_markers(
    runs: list[_Run], stated: int | None, from_top: bool, pausing: bool
) -> FramePlan:
    """`pausing`: the scan pauses between frames, so lines without a pause are one frame."""
    usual, confirmed = _usual_length(runs, stated, from_top)
    plans, lengths, joined = {}, [], 0
    for run in runs:
        most = next((most for most, n in run.lengths.items() if n == usual), MOST_LOST)
        length = run.lengths[most]
        divides = any(n % usual == 0 for n in run.lengths.values())
        runs_on = not run.ended and length >= 2 * usual
        by_count = (divides or runs_on) and not pausing and length != stated
        several = length > usual and (by_count or run.pauses_after_each(usual))
        joined += several
        inside = run.number == 0 and not from_top and (several or length < usual)
        first_row = -(run.seen if several else length) % usual if inside else 0
        plans[run.number] = RunPlan(usual if several else max(length, usual), first_row, most)
        if several or length >= usual or (run.ended and not inside):
            lengths.append(usual if several else length)
    plan = FramePlan(max(each.rows for each in plans.values()), plans, confirmed)
    if len(set(lengths)) > 1 or set(lengths) - {stated or usual}:
        plan.warnings.append(_describe_lengths(lengths, stated, plan.rows))
    if joined:
        plan.warnings.append(
            f"frame markers are missing: {joined} run(s) of lines between them were cut into "
            f"frames of {usual} rows."
        )
    if plan.first_row and not confirmed:
        plan.warnings.append(
            f"the first frame marker comes after {runs[0].length} lines, which were taken as the "
            f"last of the {usual} rows stated. If they are a whole frame, give --size."
        )
    return plan


def _usual_length(runs: list[_Run], stated: int | None, from_top: bool) -> tuple[int, bool]:
    """The lines of a usual frame, and whether the markers show it. The ends count for less."""
    longest = max(run.length for run in runs)
    if len(runs) == 2 and not any(r.whole for r in runs) and sum(r.length for r in runs) == stated:
        return stated, False  # the recording lasts one frame, and begins inside one
    votes: dict[int, float] = defaultdict(float)
    for run in runs:
        stopped_early = run is runs[-1] and run.length < longest
        whole = run.whole or (run.ended and from_top)
        for length in set(run.lengths.values()):
            votes[length] += 2 if whole and not stopped_early else 1
        if stated and run.pauses_after_each(stated):
            votes[stated] += 2
    if stated in votes:
        votes[stated] += 1.5 if longest % stated == 0 else 0.5  # as after a lost frame marker
    plain = Counter(run.length for run in runs)
    best = max(votes, key=lambda length: (votes[length], plain[length], length))
    if votes[best] >= 2:
        return best, any(run.ended for run in runs)
    if stated and (longest < stated or (not runs[0].ended and longest >= 2 * stated)):
        return stated, False
    return longest, False


def _describe_lengths(lengths: list[int], stated: int | None, rows: int) -> str:
    kinds = [str(length) for length, _ in Counter(lengths).most_common()]
    shown = ", ".join(kinds[:_LISTED]) + (" and more" if len(kinds) > _LISTED else "")
    against = f", where {stated} are stated" if stated else ""
    short = ", and shorter frames lack their last rows" if min(lengths) < rows else ""
    return (
        f"the frame markers show frames of {shown} lines{against}. "
        f"The images have {rows} rows{short}."
    )


def _count_lost_first_lines(plan: FramePlan, runs: list[_Run], delays: dict[_Run, float]) -> None:
    """A frame that is short by as many lines as it begins late has lost its first lines."""
    usual = sorted(
        delay for run, delay in delays.items() if run.length == plan.runs[run.number].rows
    )
    for before, run in itertools.pairwise(runs) if usual else ():
        each, earlier = plan.runs[run.number], plan.runs[before.number]
        short = each.rows - run.lengths[each.most_lost]
        after_whole = earlier.first_row + before.lengths[earlier.most_lost] == earlier.rows
        if run.whole and run in delays and after_whole and 0 < short <= MOST_LOST:
            late = min(lines_lost(delays[run] - usual[len(usual) // 2], 0), short)
            plan.runs[run.number] = each._replace(first_row=late)


def _plan_without_markers(run: _Run, stated: int | None) -> FramePlan:
    """A scanner's pauses between frames serve as frame markers, if they come like clockwork."""
    pauses, rows = run.pauses, stated
    steps = {later - earlier for earlier, later in itertools.pairwise(pauses)}
    if len(steps) == 1 and (len(pauses) > 2 or pauses[0] in steps):
        step = steps.pop()
        if max(pauses[0], run.seen - pauses[-1]) <= step and (not stated or stated % step):
            rows = step
    if rows is None:
        raise InputError("neither its header nor any frame marker gives its rows: give --size")
    regular = bool(pauses) and pauses == list(range(pauses[0] % rows or rows, run.seen, rows))
    regular = regular and (len(pauses) > 1 or run.seen - pauses[0] == rows)
    plan = FramePlan(rows, {0: RunPlan(rows, -pauses[0] % rows if regular else 0)}, regular)
    if stated and rows != stated:
        plan.warnings.append(
            f"there are no frame markers, and the scan pauses after every {rows} lines, where "
            f"{stated} are stated. The images have {rows} rows."
        )
    return plan


def _unexplained_pauses(plan: FramePlan, lines: list[Line], runs: list[_Run]) -> list[str]:
    """Where no frame marker checks the count, a gap may hide any number of lines."""
    unchecked = {run.number for run in runs if run.pauses and not run.whole}
    unchecked -= {run.number for run in runs if plan.rows in run.lengths.values()}
    numbering, before = plan.numbering(), (0, 0)
    for line in lines if unchecked else ():
        frame, row = numbering.place(line)
        if line.run in unchecked and line.periods > _PAUSE and (frame, row - 1) == before:
            return [
                f"the line markers stop for {line.periods:.3g} line periods before row {row} of "
                f"frame {frame}. If the scan went on meanwhile, the rows are misplaced."
            ]
        before = frame, row
    return []
