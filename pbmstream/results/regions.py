"""The dose in a part of a frame."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.errors import InputError
from pbmstream.results.delivery import frame_tally
from pbmstream.results.result import FrameResult
from pbmstream.results.tally import FieldOfView, StreamDose

Region = tuple[slice, slice] | ArrayLike


def region_mask(region: Region, rows: int, cols: int) -> np.ndarray:
    """From a mask, or from slices of rows and columns, which must lie inside the frame."""
    if isinstance(region, tuple) and all(isinstance(each, slice) for each in region):
        ends = [(each.start or 0, each.stop or 0) for each in region]
        if len(ends) != 2 or (np.abs(ends).max(axis=1) > (rows, cols)).any():
            raise InputError(f"the region must be rows and columns of the {rows}×{cols} frame")
        mask = np.zeros((rows, cols), bool)
        mask[region] = True
    else:
        given = np.asarray(region)
        if given.shape != (rows, cols) or given.dtype.kind not in "biuf" or np.isnan(given).any():
            raise InputError(
                f"a region's mask must be {rows}×{cols} numbers with no NaN, as the frame is, "
                f"not {given.dtype} of shape {given.shape}"
            )
        mask = given != 0
    if not mask.any():
        raise InputError("the region holds no pixel")
    return mask


def region_totals(results: Iterable[FrameResult], region: Region) -> dict[str, float | None]:
    """`StreamDose.totals` of the region, over these frames."""
    dose, measured = StreamDose(), False
    for result in results:
        mask = region_mask(region, *result.valid.shape)
        tally = frame_tally(result, mask)
        dose.add(
            FieldOfView(1, int(mask.sum()), result.scan.pixel_size_m), tally, tally.sure_pixels
        )
        measured |= result.measured
    return dose.totals(measured)
