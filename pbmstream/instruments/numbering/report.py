"""What the user should know about a numbering.

A finding that rows may be misplaced says which in its values: the places from `first_place` to
`last_place`, or to the end if it has no such value.
"""

import itertools
from collections.abc import Iterator, Sequence

from pbmstream.findings import Finding, doubt
from pbmstream.instruments.numbering.costs import Cause
from pbmstream.instruments.numbering.numberer import Event, Places, Rival


def _row(place: int, rows: int) -> str:
    return f"row {place % rows} of frame {place // rows}"


def _where(events: Sequence[Event], rows: int) -> str:
    more = f" and at {len(events) - 1} later place(s)" if len(events) > 1 else ""
    return f"before {_row(events[0].place, rows)}{more}"


def numbering_doubts(
    events: Sequence[Event], rivals: Sequence[Rival], rows: int
) -> Iterator[Finding]:
    if lost := [each for each in events if each.cause in (Cause.LOST, Cause.LOST_MORE)]:
        yield doubt(
            f"samples were dropped, or the scan signal was interrupted, {_where(lost, rows)}. "
            f"That is taken to have cost {sum(each.lines for each in lost)} line(s), whose rows "
            "are missing. If it cost more, the rows after it are too high in the image.",
            "lost lines",
        )
    if stalls := [each for each in events if each.cause is Cause.STALL]:
        yield doubt(
            f"the scan paused within a frame, {_where(stalls, rows)}, and the rows were counted "
            "on. If a new frame began there, check the size.",
            "stall",
        )
    if cuts := [each for each in events if each.cause is Cause.CUT_FRAME]:
        yield doubt(
            f"the scan paused after a run of {cuts[0].lines} lines, and a frame has {rows} rows "
            f"(seen {len(cuts)} time(s)). A new frame is begun after each pause, and a few lines "
            "too many may be left out. Check the size: the rows may be shifted.",
            "frame length",
        )
    if rivals:
        first, last = rivals[0], rivals[-1]
        end = last.place + last.lines - 1
        yield doubt(
            f"a second numbering of the lines fits nearly as well, from {_row(first.place, rows)} "
            f"{'on' if last.is_last else f'to {_row(end, rows)}'}. It puts the first of them in "
            f"row {first.other_row}, so the image may be rolled vertically there. Start recording "
            "before the scan, and let the scan pause between frames.",
            "numbering",
            first_place=first.place,
            **({} if last.is_last else {"last_place": end}),
        )


def misplaced_doubts(given: Places, hindsight: Places, rows: int) -> Iterator[Finding]:
    """Whether the places that were given as the lines came are those that hindsight gives."""
    if differing := given.jumps.items() ^ hindsight.jumps.items():
        place = max(itertools.islice(given, min(differing)[0]), default=-1) + 1
        yield doubt(
            f"later lines show that some rows, from {_row(place, rows)} on, were sent to the wrong "
            "places. Run `pbmstream process` on the file for the right result.",
            "misplaced rows",
            first_place=place,
        )
