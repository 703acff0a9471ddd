"""A part of a stored array that is enough to judge the whole by."""

import math

import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.arrays.bad_pixels import without_markers
from pbmstream.formats.importers.stored import Stored

SAMPLE_ELEMENTS = 1 << 23
_FEWEST_KEPT = 8  # along an axis that is thinned


def take_sample(array: Stored) -> np.ndarray:
    """Even slices of the longest axes, from the part that the file holds, with markers zeroed."""
    box = [range(size) for size in array.shape]
    if array.gaps:
        if not all(array.gaps.spans):
            raise InputError(f"it holds no data: {array.gaps.cause}")
        box = [max(spans, key=len) for spans in array.gaps.spans]
    steps, excess = [1] * len(box), math.prod(map(len, box)) / SAMPLE_ELEMENTS
    for axis in np.argsort([len(span) for span in box])[::-1]:
        steps[axis] = max(1, min(math.ceil(excess), len(box[axis]) // _FEWEST_KEPT))
        excess /= steps[axis]
    index = tuple(slice(span.start, span.stop, k) for span, k in zip(box, steps, strict=True))
    sample = without_markers(np.asarray(array.read(index)), array.no_data)
    absent = array.absent(index) if array.absent else None
    if absent is None:
        return sample
    held = [
        ~absent.all(axis=tuple(k for k in range(absent.ndim) if k != axis))
        for axis in range(absent.ndim)
    ]
    sample = np.where(absent, sample.dtype.type(0), sample)
    return sample[np.ix_(*held)] if held[0].any() else sample
