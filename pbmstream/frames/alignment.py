"""A group's shifts, and what to tell the user about them."""

from collections.abc import Iterator, Sequence

import numpy as np

from pbmstream.estimators.image.drift import FrameCounts, find_drift
from pbmstream.findings import Finding, warning
from pbmstream.frames.refinement import Refined, lay_out

_UNCERTAIN_PIXELS = 1.0  # an error in a frame's position that can blur the image
_UNKNOWN_PIXELS = 3.0  # an error that says that nothing was matched


def find_shifts(group: Sequence[Refined]) -> tuple[np.ndarray, list[Finding]]:
    """Each frame's shift since the first, in rows and columns, and any warning."""
    if len(group) == 1:
        return np.zeros((1, 2)), []
    numbers = np.array([refined.result.frame for refined in group])
    shifts, (best, worst) = find_drift([_counts(refined) for refined in group], numbers)
    return shifts, list(_findings(bool(np.rint(shifts).any()), best, worst))


def _findings(moved: bool, best: float, worst: float) -> Iterator[Finding]:
    """`best` and `worst` are a position's error in its surest and least sure directions."""
    if not moved and best > _UNKNOWN_PIXELS:
        yield warning(
            "no features",
            "the frames show too little to align them by, so they were combined as scanned. Any "
            "drift blurs the image.",
        )
    elif worst > _UNCERTAIN_PIXELS:
        where = "" if best > _UNCERTAIN_PIXELS else " in one direction"
        yield warning(
            "uncertain drift",
            f"the frames show too little to fix each one's position{where} to within a pixel. Only "
            "drift that was clear was corrected, so the shifts may be too small.",
        )
    elif not moved:
        text = "no frame was found to have moved by half a pixel, so they were combined as scanned."
        yield warning("no drift", text)


def _counts(refined: Refined) -> FrameCounts:
    result = refined.result
    if refined.of_counts:
        bursts = lay_out(result.scan, refined.rows, refined.of_counts.histograms.bursts)
    else:  # as many as would have been seen
        bursts = result.total * -np.expm1(-(eta := result.eta.clip(min=1e-6))) / eta
    return FrameCounts(
        np.where(result.valid, result.total, np.float32(np.nan)),
        bursts,
        np.nan_to_num(result.dose, nan=1.0),
    )
