"""A group's shifts, and what to tell the user about them."""

from collections.abc import Sequence

import numpy as np

from pbmstream.estimators.image.drift import FrameCounts, find_drift
from pbmstream.frames.refinement import Refined, lay_out

_UNCERTAIN, _UNKNOWN = 1.0, 3.0  # pixels of error in one frame's position


def find_shifts(group: Sequence[Refined]) -> tuple[np.ndarray, list[str]]:
    """Each frame's shift since the first, in rows and columns, and any warning."""
    if len(group) == 1:
        return np.zeros((1, 2)), []
    numbers = np.array([refined.result.frame for refined in group])
    shifts, (best, worst) = find_drift([_counts(refined) for refined in group], numbers)
    moved = np.rint(shifts).any()
    if not moved and best > _UNKNOWN:
        return shifts, [
            "no features: the frames show too little to align them by, so they were combined as "
            "scanned. Any drift blurs the image."
        ]
    if worst > _UNCERTAIN:
        where = "" if best > _UNCERTAIN else " in one direction"
        return shifts, [
            f"uncertain drift: the frames show too little to fix each one's position{where} to "
            "within a pixel. Only drift that was clear was corrected, so the shifts may be too "
            "small."
        ]
    if not moved:
        return shifts, [
            "no drift: no frame was found to have moved by half a pixel, so they were combined "
            "as scanned."
        ]
    return shifts, []


def _counts(refined: Refined) -> FrameCounts:
    result = refined.result
    return FrameCounts(
        np.where(result.valid, result.total, np.float32(np.nan)),
        lay_out(result.scan, refined.rows, refined.histograms.bursts),
        np.nan_to_num(result.dose, nan=1.0),
    )
