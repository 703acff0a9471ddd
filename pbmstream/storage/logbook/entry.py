"""What the logbook keeps of one result."""

from typing import Any, NamedTuple

import numpy as np

from pbmstream.frames.dose_totals.tally import FieldOfView, Tally

SEGMENTS = 16  # equal parts of a frame, whose mean doses give the stability within it


class Entry(NamedTuple):
    stream: str
    view: FieldOfView
    tally: Tally
    detector: str
    columns: dict[str, Any]  # of the table `frames`
    bins: list[tuple[Any, ...]]  # rows of the table `beam`, without the stream
    binning: int
    dose_map: np.ndarray  # particles per pixel, binned; zero where no signal was seen
