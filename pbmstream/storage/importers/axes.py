"""Which axis of an array is which: y and x of the image, n of sub-acquisitions, f of frames."""

import math

import numpy as np

from pbmstream.errors import InputError

_FLAT_WITHIN = 4.5  # standard deviations of chance


def as_axes(axes: str, dimensions: int) -> str:
    order = axes.lower()
    if sorted(order) not in (sorted("yxn"), sorted("fyxn")):
        raise InputError(f"--axes must be an order of yxn, or of fyxn for a series, not {axes!r}")
    if len(order) > dimensions:
        raise InputError(f"--axes {axes} names 4 axes, and the array has {dimensions}")
    return "f" * (dimensions - len(order)) + order


def _is_flat(sample: np.ndarray, axis: int) -> bool:
    """Whether the mean along `axis` varies no more than the counts' own noise makes it."""
    length = sample.shape[axis]
    lines = np.moveaxis(sample, axis, 0).reshape(length, -1)
    if length == 1 or (noise := np.square(np.diff(lines, axis=0)).mean(dtype=float) / 2) == 0:
        return True
    ratio = lines.mean(axis=1, dtype=float).var(ddof=1) * lines.shape[1] / noise
    spread = 2 / (9 * (length - 1))  # Wilson and Hilferty's cube root of χ²
    return bool(ratio < (1 - spread + _FLAT_WITHIN * math.sqrt(spread)) ** 3)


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
