"""Which axis of an array is which: y and x of the image, n of sub-acquisitions, f of frames."""

import math

import numpy as np

from pbmstream.errors import InputError

_FLAT_WITHIN = 4.5  # standard deviations of chance
_SLACK = 1.02


def as_axes(axes: str, dimensions: int) -> str:
    order = axes.lower()
    if sorted(order) not in (sorted("yxn"), sorted("fyxn")):
        raise InputError(f"--axes must be an order of yxn, or of fyxn for a series, not {axes!r}")
    if len(order) > dimensions:
        raise InputError(f"--axes {axes} names 4 axes, and the array has {dimensions}")
    return "f" * (dimensions - len(order)) + order


def _is_flat(sample: np.ndarray, axis: int) -> bool:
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


def infer_axes(sample: np.ndarray, shape: tuple[int, ...]) -> str:
    """The order in which the one flat axis is n. A series must have its frames first."""
    series = len(shape) == 4
    values = sample.astype(np.float32)
    flat = [axis for axis in range(series, len(shape)) if _is_flat(values, axis)]
    if len(flat) != 1:
        problem = f"the mean is flat along {'no axis' if not flat else 'more than one axis'}"
    elif series and shape[0] > shape[-1] and (flat[0] != 3 or _is_flat(values, 0)):
        problem = "the frames may lie along the first axis or the last"
    else:
        image = iter("yx")
        return "f" * series + "".join(
            "n" if axis == flat[0] else next(image) for axis in range(series, len(shape))
        )
    example = "fyxn or yxnf" if series else "yxn or nyx"
    raise InputError(
        f"the axis order of {shape} can't be told, as {problem}: give --axes, such as {example}"
    )
