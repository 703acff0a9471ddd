"""How a stream with no scan is cut into frames, and its frames are gathered into results."""

from pbmstream.protocol.scan import Scan

ROWS, COLS = 256, 1024  # of a frame, which lasts half a second at 2 µs a pixel
_FIRST_FRAMES = 16  # in the first result, which comes soon so that its warnings do
_FRAMES = 1024  # in the later ones


def series_number(frame: int) -> int:
    """The number of the result that holds the frame."""
    return 0 if frame < _FIRST_FRAMES else 1 + frame // _FRAMES


def result_number(scan: Scan, frame: int) -> int:
    """The frame's number as the user meets it, in a result's name and on the page."""
    return series_number(frame) if scan.no_scan else frame
