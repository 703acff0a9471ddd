"""What the user should know about a trace's lines and frames."""

from collections.abc import Sequence

from pbmstream.instruments.waveforms.line_timing import LineTiming
from pbmstream.instruments.waveforms.numbering import LEFT_OUT, Cause, Edge, Event, Numbering

_LEAST_COUNTED = 0.95  # of a line's time
_MOST_LOST_UNSEEN = 4  # lines


def check_ramp(timing: LineTiming) -> list[str]:
    warnings = []
    if timing.counted < _LEAST_COUNTED:
        warnings.append(
            "the ramp is curved, so the beam stays longer on some pixels than on others. Each "
            f"pixel is counted for the shortest of those times, {timing.counted:.0%} of the line "
            "in all. The image and the current hold, but the specimen received more particles "
            "than the dose shows."
        )
    if timing.astray:
        warnings.append(
            f"the ramp settles slowly, so in {timing.astray} of the {timing.cols} columns, at the "
            "ends of a line, the beam is not where it should be, and they show nearby places "
            "instead. Crop them, or let the scan settle for longer."
        )
    return warnings


def _where(events: Sequence[Event], rows: int) -> str:
    frame, row = divmod(events[0].place, rows)
    more = f" and at {len(events) - 1} later place(s)" if len(events) > 1 else ""
    return f"before row {row} of frame {frame}{more}"


def check_events(events: Sequence[Event], rows: int) -> list[str]:
    def caused_by(*causes: Cause) -> list[Event]:
        return [each for each in events if each.cause in causes]

    warnings = []
    if lost := caused_by(Cause.LOST, Cause.LOST_MORE):
        warnings.append(
            f"samples were dropped, or the scan signal was interrupted, {_where(lost, rows)}. "
            f"That is taken to have cost {sum(each.lines for each in lost)} line(s), whose rows "
            "are missing. If it cost more, the rows after it are too high in the image."
        )
    if stalls := caused_by(Cause.STALL):
        warnings.append(
            f"the scan paused within a frame, {_where(stalls, rows)}, and the rows were counted "
            "on. If a new frame began there, check the size."
        )
    if cuts := caused_by(Cause.CUT_FRAME):
        warnings.append(
            f"the scan paused after a run of {cuts[0].lines} lines, and a frame has {rows} rows "
            f"(seen {len(cuts)} time(s)). A new frame is begun after each pause, and a few lines "
            "too many are left out. Check the size: the rows may be shifted."
        )
    if blurred := [each for each in caused_by(Cause.PAUSE) if each.gap.remains]:
        warnings.append(
            f"the scan signal shows part of a line {_where(blurred, rows)}, which is taken for "
            "a movement between frames. If samples were dropped there, later rows are too high."
        )
    return warnings


def check_start(opening: Edge, lost: int, first: int, anchors: int, rows: int) -> list[str]:
    """`first` is the first whole line's place, and `lost` what the trace's start suggests."""
    if opening is Edge.INSIDE_LINE and not anchors:
        return [
            "the trace starts inside a line, and nothing shows where a frame begins. The first "
            f"whole line is taken as row {first}. If it is not, the image is rolled vertically: "
            "start the digitiser before the scan."
        ]
    if first not in (0, 1 if opening is Edge.UNSEEN else lost % rows, LEFT_OUT) and anchors < 2:
        return [
            f"the trace seems to start at row {first} of a frame, to judge by one pause or by its "
            "end alone. If it does not, the image is rolled vertically: start the digitiser "
            "before the scan."
        ]
    return []


def check_end(numbering: Numbering, rows: int) -> list[str]:
    """Lines lost before the first whole one leave no mark but a last frame that is short."""
    short = -(numbering.places[-1] + 1) % rows
    if numbering.events or not 0 < short <= _MOST_LOST_UNSEEN:
        return []
    return [
        f"the trace seems to start at row {numbering.places[0]} of a frame, and ends {short} "
        "line(s) before the end of one. If those lines were lost at its start, the image is "
        "rolled vertically: start the digitiser before the scan, and stop it after."
    ]


def numbering_notes(numbering: Numbering, rows: int) -> list[str]:
    places, notes = numbering.places, []
    if places[0] > 0:
        notes.append(f"the first whole line is row {places[0]}")
    if pauses := sum(each.cause is Cause.PAUSE for each in numbering.events):
        notes.append(f"the scan rests {pauses} time(s) at the end of a frame")
    elif (places[-1] + 1) % rows and not numbering.events:
        notes.append(
            "the trace ends within a frame, and no pause shows where one begins: rows are "
            "counted from the first line"
        )
    return notes
