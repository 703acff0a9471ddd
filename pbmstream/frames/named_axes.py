"""Counts whose axes have names, as an xarray's do."""

import re
from typing import Any

import numpy as np

from pbmstream.errors import InputError
from pbmstream.protocol.scan import Scan
from pbmstream.units import LENGTH

_NAMES = {
    "y": ("y", "row", "rows", "line", "lines", "height"),
    "x": ("x", "col", "cols", "column", "columns", "width"),
    "n": ("n", "sub", "subs", "subacquisition", "subacquisitions", "t", "time", "bin", "bins"),
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names}
_FRAME_NAMES = ("f", "frame", "frames")
_EVEN = 1e-3  # of a step: how far coordinates may be from evenly spaced


def by_named_axes(counts: Any, scan: Scan | None) -> tuple[Any, Scan | None]:
    """Put the axes in the order (rows, cols, n). Without a scan, coordinates give the pixel size.

    One axis may have any name, as the other two then tell what it is. An array whose names say
    nothing is taken in the order that it has.
    """
    if hasattr(counts, "data_vars"):
        raise InputError("this is an xarray Dataset: pass the variable that holds the counts")
    if not isinstance(dims := getattr(counts, "dims", None), tuple) or len(dims) != 3:
        return counts, scan
    names = [re.sub(r"[\W_]", "", str(dim)).lower() for dim in dims]
    roles = [_ROLES.get(name) for name in names]
    known = [role for role in roles if role]
    lacking = [role for role in "yxn" if role not in known]
    if len(set(known)) < len(known) or set(names) & set(_FRAME_NAMES):
        raise _unclear(dims)
    moved = any(role not in (None, usual) for role, usual in zip(roles, "yxn", strict=True))
    if moved and len(lacking) > 1 and known != ["n"]:
        raise _unclear(dims)
    order = [role or lacking.pop(0) for role in roles]
    array = np.asarray(counts).transpose([order.index(role) for role in "yxn"])
    if scan is None and all(array.shape):
        down, across = (_step_m(counts, dims[order.index(role)]) for role in "yx")
        if across and (down is None or abs(down / across - 1) < _EVEN):
            scan = Scan(*array.shape, pixel_size_m=across)
    return array, scan


def _unclear(dims: tuple[Any, ...]) -> InputError:
    return InputError(
        f"the axes {dims} are not one frame's rows, columns and sub-acquisitions: "
        "name them y, x and n"
    )


def _step_m(counts: Any, dim: Any) -> float | None:
    if dim not in getattr(counts, "coords", ()):
        return None
    axis = counts.coords[dim]
    unit = LENGTH.size_of(str(axis.attrs.get("units", axis.attrs.get("unit", ""))))
    if not unit or axis.dtype.kind not in "iuf" or axis.size < 2:
        return None
    steps = np.diff(np.asarray(axis, float))
    step = abs(float(steps.mean()))
    return step * float(unit) if step and np.ptp(steps) <= _EVEN * step else None
