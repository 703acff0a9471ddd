"""Which axis of an array is which: y and x of the image, n of sub-acquisitions, f of frames."""

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.diagnostics.flatness import is_flat

_FEW_FRAMES = 4  # a flat first axis this short is not the sub-acquisitions of a longer one


def as_axes(axes: str, dimensions: int) -> str:
    order = axes.lower()
    if sorted(order) not in (sorted("yxn"), sorted("fyxn")):
        raise InputError(f"--axes must be an order of yxn, or of fyxn for a series, not {axes!r}")
    if len(order) > dimensions:
        raise InputError(f"--axes {axes} names 4 axes, and the array has {dimensions}")
    return "f" * (dimensions - len(order)) + order


def infer_axes(sample: np.ndarray, shape: tuple[int, ...]) -> str:
    """The order in which the one flat axis is n. A series must have its frames first."""
    series = len(shape) == 4
    values = sample.astype(np.float32)
    flat = [axis for axis in range(series, len(shape)) if is_flat(values, axis)]
    if len(flat) != 1:
        problem = f"the mean is flat along {'no axis' if not flat else 'more than one axis'}"
    elif series and shape[0] > min(_FEW_FRAMES, shape[flat[0]] // 4) and is_flat(values, 0):
        problem = "the mean is flat along more than one axis"
    elif series and shape[0] > shape[-1] and flat[0] != 3:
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


def axes_notes(sample: np.ndarray, axes: str) -> list[str]:
    """A note if the counts contradict the order that the user gave."""
    values = sample.astype(np.float32)
    flat = [name for axis, name in enumerate(axes) if name != "f" and is_flat(values, axis)]
    if not flat or "n" in flat:
        return []
    return [f"check --axes {axes}: the mean is flat along its {flat[0]}, and not along its n"]
