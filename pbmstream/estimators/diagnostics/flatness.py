"""Along which axes of an array of counts the mean is flat, as it is along the sub-acquisitions."""

import math

import numpy as np

_FLAT_WITHIN = 4.5  # standard deviations of chance
_SLACK = 1.02
_SAMPLE_SIDES = (256, 8, 128)


def is_flat(sample: np.ndarray, axis: int) -> bool:
    """Whether the mean along `axis` varies no more than the counts' own noise makes it.

    That must hold overall, and along each line of the other axes: a specimen's columns may well
    have equal means.
    """
    values = np.moveaxis(sample, axis, 0)
    if len(values) == 1 or (noise := np.square(np.diff(values, axis=0)).mean(dtype=float) / 2) == 0:
        return True
    others = range(1, values.ndim)
    for kept in (None, *others):
        means = values.mean(axis=tuple(k for k in others if k != kept), dtype=float)
        ratio = means.var(axis=0, ddof=1).mean() * (values.size / means.size) / noise
        # Wilson and Hilferty's cube root of χ². Lines of unequal brightness count for fewer.
        spread = 2 / (9 * (len(values) - 1) * max(1, means[0].size / 4))
        if ratio > _SLACK * (1 - spread + _FLAT_WITHIN * math.sqrt(spread)) ** 3:
            return False
    return True


def looks_turned(counts: np.ndarray) -> bool:
    """Whether, by a small sample, the first axis is flat and the last is not."""
    steps = (-(-size // most) for size, most in zip(counts.shape, _SAMPLE_SIDES, strict=True))
    sample = counts[tuple(slice(None, None, step) for step in steps)].astype(np.float32)
    return len(sample) > 1 and not is_flat(sample, 2) and is_flat(sample, 0)
