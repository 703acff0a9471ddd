"""Which axis of an array is which: y and x of the image, n of sub-acquisitions, f of frames."""

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.diagnostics.flatness import is_flat
from pbmstream.findings import Finding, doubt, note
from pbmstream.formats.importers.arrays.named_axes import named_orders
from pbmstream.formats.importers.stored import Stored
from pbmstream.protocol.limits import Limits

_FEW_FRAMES = 4  # a flat first axis this short is not the sub-acquisitions of a longer one


def as_axes(axes: str, dimensions: int) -> str:
    order = axes.lower()
    if sorted(order) not in (sorted("yxn"), sorted("fyxn")):
        raise InputError(f"--axes must be an order of yxn, or of fyxn for a series, not {axes!r}")
    if len(order) > dimensions:
        raise InputError(f"--axes {axes} names 4 axes, and the array has {dimensions}")
    return "f" * (dimensions - len(order)) + order


def check_order(shape: tuple[int, ...], dtype: np.dtype, axes: str, limits: Limits) -> None:
    sizes = dict(zip(axes, shape, strict=True))
    limits.check_frame(sizes["y"], sizes["x"], sizes["n"])
    row_bytes = sizes["x"] * sizes["n"] * dtype.itemsize
    limits.check("memory_bytes", row_bytes, "the size in bytes of a row")


def settle_axes(
    name: str, array: Stored, sample: np.ndarray, given: str | None
) -> tuple[str, bool, list[Finding]]:
    """The order: the user's, else the file's, else that of the counts.

    Also whether the file's description of the axes still applies, and notes for the user.
    """
    if given:
        order = as_axes(given, len(array.shape))
        return order, True, _doubts(sample, order)
    took, named = f"took {name} {array.shape} as --axes", named_orders(array.axes)
    if len(named) > 1:  # the image's axes are named, and the other two are not told apart
        values = sample.astype(np.float32)
        flat = [order for order in named if is_flat(values, order.index("n"))]
        if len(flat) == 1 or (flat and array.shape[named[0].index("n")] <= _FEW_FRAMES):
            named = flat[-1:]
        elif flat:
            raise InputError(
                f"the file does not say which axis of {array.shape} holds the frames, and the mean "
                f"is flat along both: give --axes {' or '.join(named)}"
            )
    if len(named) == 1 and not _doubts(sample, named[0]):
        return named[0], True, [note(f"{took} {named[0]}, as the file describes its axes")]
    try:
        order = _infer_axes(sample, array.shape)
    except InputError:
        if len(named) != 1:
            raise
        return named[0], True, [note(f"{took} {named[0]}, as it says"), *_doubts(sample, named[0])]
    seen = (
        f"{took} {order}: its mean is flat along the axis of {array.shape[order.index('n')]} "
        f"sub-acquisitions. The others are assumed to be {'frames, ' * ('f' in order)}rows and "
        "columns, in that order"
    )
    conflict = (
        "the file describes its axes as {}, which the counts contradict, so its scales are not "
        "used either. Give --axes to overrule this."
    )
    notes = [note(seen), *(doubt(conflict.format(each), "axis order") for each in named[-1:])]
    return order, not named, notes


def _infer_axes(sample: np.ndarray, shape: tuple[int, ...]) -> str:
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


def _doubts(sample: np.ndarray, axes: str) -> list[Finding]:
    """A doubt if the counts contradict an order."""
    values = sample.astype(np.float32)
    flat = [name for axis, name in enumerate(axes) if name != "f" and is_flat(values, axis)]
    if not flat or "n" in flat:
        return []
    seen = f"the mean is flat along its {flat[0]}, and not along its n"
    return [doubt(f"check --axes {axes}: {seen}, so every number may be wrong.", "axis order")]
