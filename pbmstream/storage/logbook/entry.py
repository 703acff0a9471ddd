"""What the logbook keeps of one result."""

from typing import Any, NamedTuple

import numpy as np

from pbmstream.results.tally import FieldOfView, Tally

SEGMENTS = 16  # equal parts of a frame, whose mean doses give the stability within it

# A result's totals are by today's mask, by the rule of releases up to 0.2, or by today's mask over
# a dose that such a release read from a pattern's blank pixels too.
MASK, OLD_RULE, OLD_DOSE = "mask", "old rule", "old dose"


class Entry(NamedTuple):
    stream: str
    view: FieldOfView
    tally: Tally
    detector: str
    columns: dict[str, Any]  # of the table `frames`
    bins: list[tuple[Any, ...]]  # rows of the table `beam`, without the stream
    binning: int
    dose_map: np.ndarray  # particles per pixel, binned; zero where no signal was seen
