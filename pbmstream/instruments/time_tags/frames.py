"""How many rows a recording's frames have. Frame markers outrank the stated number.

A frame marker fixes the row of the line after it, so each section of lines between two markers is
numbered by itself.
"""

import itertools
from collections import Counter, defaultdict
from statistics import median_high
from typing import NamedTuple

from pbmstream.errors import InputError
from pbmstream.findings import Finding, doubt
from pbmstream.instruments.numbering.costs import (
    FEW_LINES,
    Cause,
    Edge,
    closing_costs,
    opening_costs,
)
from pbmstream.instruments.numbering.numberer import Numbering, Places, number_lines
from pbmstream.instruments.numbering.report import numbering_doubts
from pbmstream.instruments.time_tags.lines import PAUSE_PERIODS, Line, whole_periods

_LISTED_LENGTHS = 6  # in a finding's text


class FramePlan(NamedTuple):
    rows: int  # of the images, which is the length of the longest frame
    places: Places
    confirmed: bool  # by the markers, so that more of the recording is unlikely to change it
    findings: list[Finding]

    @property
    def first_row(self) -> int:
        return self.places.jumps[0]


class _Section:
    """The lines between two frame markers, or between one and an end of the recording."""

    def __init__(self, lines: list[Line], before: list[Line], marked_end: bool) -> None:
        self.marked_start, self.marked_end = lines[0].section > 0, marked_end
        self.gaps = {index: gap for index, line in enumerate(lines) if (gap := line.gap)}
        self.seen, lost = len(lines), [gap.lost for gap in self.gaps.values()]
        self.length = self.seen + sum(each for each in lost if each <= FEW_LINES)
        # The possible line counts, if its short gaps, none of its gaps or all of them hide lines.
        self.lengths = {self.length, self.seen, self.seen + sum(lost)}
        self.delay = 0.0  # line periods since the line before its first; 0 if that is not known
        if before and len(lines) > 1 and lines[1].periods:
            period = (lines[1].start - lines[0].start) / lines[1].periods
            self.delay = (lines[0].start - before[-1].start) / period

    def pauses_after_each(self, rows: int) -> bool:
        """Whether it pauses as several frames of that length would."""
        first = self.seen % rows or rows if self.marked_end and not self.marked_start else rows
        ends = range(first, self.seen, rows)
        return bool(ends) and set(ends) <= self.gaps.keys()

    def holds_several(self, usual: int, stated: int | None, frames_pause: bool) -> bool:
        """Whether it is several usual frames, with the markers between them lost."""
        divides = any(length % usual == 0 for length in self.lengths)
        runs_on = not self.marked_end and self.length >= 2 * usual
        by_count = (divides or runs_on) and not frames_pause and self.length != stated
        too_long = self.length > usual and usual not in self.lengths
        return too_long and (by_count or self.pauses_after_each(usual))


def plan_frames(
    lines: list[Line], stated_rows: int | None, opening: Edge, marked_end: bool
) -> FramePlan:
    """`marked_end` says that a frame marker follows the last line."""
    groups = [list(group) for _, group in itertools.groupby(lines, lambda line: line.section)]
    sections = [
        _Section(group, before, marked_end or group is not groups[-1])
        for before, group in itertools.pairwise([[], *groups])
    ]
    if sections[0].marked_start or sections[0].marked_end:
        return _plan_by_markers(sections, stated_rows, from_top=opening is Edge.IDLE)
    return _plan_by_pauses(sections[0], stated_rows, opening)


def _plan_by_pauses(section: _Section, stated: int | None, opening: Edge) -> FramePlan:
    """With no frame markers, pauses at equal steps give a frame's length."""
    pauses, rows, texts = list(section.gaps), stated, []
    steps = {later - earlier for earlier, later in itertools.pairwise(pauses)}
    if len(steps) == 1 and (len(pauses) > 2 or pauses[0] in steps):
        step = steps.pop()
        if max(pauses[0], section.seen - pauses[-1]) <= step and (not stated or stated % step):
            rows = step
    if rows is None:
        raise InputError("neither its header nor any frame marker gives its rows: give --size")
    if stated and rows != stated:
        texts.append(
            f"there are no frame markers, and the scan pauses after every {rows} lines, where "
            f"{stated} are stated. The images have {rows} rows."
        )
    ends = opening_costs(opening, 0, rows), closing_costs(Edge.INSIDE_LINE, rows)
    numbering = number_lines(section.seen, section.gaps, *ends)
    confirmed = len(pauses) > 1 and all(each.cause is Cause.PAUSE for each in numbering.events)
    return _plan(rows, numbering, confirmed, texts)


def _plan_by_markers(sections: list[_Section], stated: int | None, from_top: bool) -> FramePlan:
    usual, confirmed = _usual_length(sections, stated, from_top)
    pausing = min((each.delay for each in sections if each.delay), default=0) > PAUSE_PERIODS
    several = {each for each in sections if each.holds_several(usual, stated, pausing)}
    rows_of = {
        each: usual if each in several or usual in each.lengths else max(each.length, usual)
        for each in sections
    }
    rows, texts = max(rows_of.values()), []
    lengths = [
        each.length if each.length < usual and usual not in each.lengths else rows_of[each]
        for each in sections
        if max(each.lengths) == usual
        or each.length >= usual
        or (each.marked_end and (each.marked_start or from_top))
    ]
    if len(set(lengths)) > 1 or set(lengths) - {stated or usual}:
        texts.append(_describe_lengths(lengths, stated, rows))
    if several:
        texts.append(
            f"frame markers are missing: {len(several)} run(s) of lines between them were cut into "
            f"frames of {usual} rows."
        )
    numbering = _number_sections(rows_of, from_top)
    if numbering.places.jumps[0] and not confirmed:
        texts.append(
            f"the first frame marker comes after {sections[0].length} lines, which were taken as "
            f"the last of the {usual} rows stated. If they are a whole frame, give --size."
        )
    return _plan(rows, numbering, confirmed, texts)


def _plan(rows: int, numbering: Numbering, confirmed: bool, texts: list[str]) -> FramePlan:
    # Lines that have lost their markers need no finding here, as a result names its missing rows.
    events = [each for each in numbering.events if each.cause is not Cause.LOST]
    findings = [doubt(text, "frame length") for text in texts]
    findings += numbering_doubts(events, numbering.rivals, rows)
    return FramePlan(rows, numbering.places, confirmed, findings)


def _number_sections(rows_of: dict[_Section, int], from_top: bool) -> Numbering:
    """`rows_of` has the length of the frames in each section."""
    whole, image_rows = Numbering(Places(), [], []), max(rows_of.values())
    delays = [each.delay for each, rows in rows_of.items() if each.delay and each.length == rows]
    usual_delay, frame, after_whole_frame = median_high(delays or [0.0]), 0, False
    for section, rows in rows_of.items():
        edge, late = Edge.FRAME_MARKER if section.marked_start or from_top else Edge.INSIDE_LINE, 0
        short = 0 if rows in section.lengths else rows - section.length
        if delays and after_whole_frame and section.marked_end and 0 < short <= FEW_LINES:
            # A frame that is short and begins late has lost its first lines.
            late = min(whole_periods(section.delay - usual_delay), short)
        closing = closing_costs(Edge.FRAME_MARKER if section.marked_end else Edge.INSIDE_LINE, rows)
        # If the section has a full frame's lines, its gaps can't be losses, so they are ignored.
        gaps = {} if section.seen == rows else section.gaps
        own = number_lines(section.seen, gaps, opening_costs(edge, late, rows), closing)

        def moved(place: int, frame: int = frame, rows: int = rows) -> int:
            return (frame + place // rows) * image_rows + place % rows

        for place in own.places:
            whole.places.add(moved(place))
        whole.events.extend(each._replace(place=moved(each.place)) for each in own.events)
        whole.rivals.extend(
            each._replace(place=moved(each.place), is_last=each.is_last and not section.marked_end)
            for each in own.rivals
        )
        frame, after_whole_frame = frame + place // rows + 1, place % rows == rows - 1
    return whole


def _usual_length(sections: list[_Section], stated: int | None, from_top: bool) -> tuple[int, bool]:
    """The lines of a usual frame, and whether the markers show it.

    Each section votes for its length: twice if it is known to be a whole frame, and else once.
    """
    first, last, longest = sections[0], sections[-1], max(each.length for each in sections)
    one_marker = len(sections) == 2 and not (first.marked_start or last.marked_end)
    if one_marker and first.length + last.length == stated:
        return stated, False  # the recording lasts one frame, and begins inside one
    votes: dict[int, float] = defaultdict(float)
    for each in sections:
        stopped_early = each is last and each.length < longest
        whole = each.marked_end and (each.marked_start or from_top)
        for length in each.lengths:
            votes[length] += 2 if whole and not stopped_early else 1
        if stated and each.pauses_after_each(stated):
            votes[stated] += 2
    if stated in votes:
        # A section that is a multiple of the stated length suggests a lost frame marker.
        votes[stated] += 1.5 if longest % stated == 0 else 0.5
    plain = Counter(each.length for each in sections)
    best = max(votes, key=lambda length: (votes[length], plain[length], length))
    if votes[best] >= 2:
        return best, first.marked_end
    if stated and (longest < stated or (not first.marked_end and longest >= 2 * stated)):
        return stated, False
    return longest, False


def _describe_lengths(lengths: list[int], stated: int | None, rows: int) -> str:
    kinds = [str(length) for length, _ in Counter(lengths).most_common()]
    shown = ", ".join(kinds[:_LISTED_LENGTHS]) + " and more" * (len(kinds) > _LISTED_LENGTHS)
    against = f", where {stated} are stated" if stated else ""
    short = ", and shorter frames lack their last rows" if min(lengths) < rows else ""
    return (
        f"the frame markers show frames of {shown} lines{against}. "
        f"The images have {rows} rows{short}."
    )
