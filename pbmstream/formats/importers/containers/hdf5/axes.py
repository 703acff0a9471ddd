"""What HyperSpy, EMD, NeXus, Keysight and plain dimension scales say of an HDF5 dataset's axes."""

import re
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from pbmstream.formats.importers.stored import Axis

_MOST_COORDINATES = 1 << 16
_EVEN_WITHIN = 0.01  # of the step


def text_of(value: Any) -> str:
    """An attribute may be text or bytes, alone or in an array of one."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        with suppress(UnicodeDecodeError):
            return value.decode().strip()
        return value.decode("latin-1").strip()
    if isinstance(value, str):  # h5py escapes the bytes of text that is not UTF-8
        return text_of(value.encode(errors="surrogateescape"))
    return ""


def _from_coordinates(name: str, item: Any, unit: str = "") -> Axis:
    """The step is known only where the coordinates are even."""
    if not isinstance(item, h5py.Dataset):
        return Axis(name)
    unit = unit or text_of(item.attrs.get("units", item.attrs.get("unit")))
    if item.ndim != 1 or item.dtype.kind not in "uif" or len(item) < 2:
        return Axis(name, None, unit)
    steps = np.diff(item[:_MOST_COORDINATES].astype(float))
    step = float(steps.mean())
    even = np.abs(steps - step).max() <= _EVEN_WITHIN * abs(step)
    return Axis(name, abs(step) if even else None, unit)


def _hyperspy(group: Any, key: str, item: Any) -> list[Axis]:
    if key != "data" or not all(f"axis-{k}" in group for k in range(item.ndim)):
        return []
    axes, navigating = [], []
    for described in (group[f"axis-{k}"] for k in range(item.ndim)):
        name, unit = (text_of(described.attrs.get(word)) for word in ("name", "units"))
        name = "" if name in ("_None_", "<undefined>") else name
        if "axis" in described:
            axes.append(_from_coordinates(name, described["axis"], unit))
        else:
            axes.append(Axis(name, abs(float(described.attrs.get("scale", 0))) or None, unit))
        navigating.append(bool(described.attrs.get("navigate")))
    if not any(axis.name for axis in axes) and navigating == [True, True, False]:
        axes[:2] = axes[0]._replace(name="y"), axes[1]._replace(name="x")  # a spectrum image
    return axes


def _emd(group: Any, key: str, item: Any) -> list[Axis]:
    first = 0 if "dim0" in group else 1  # by the format's version
    if not all(f"dim{first + k}" in group for k in range(item.ndim)):
        return []
    axes = []
    for described in (group[f"dim{first + k}"] for k in range(item.ndim)):
        name, unit = (
            text_of(described.attrs.get(word, described.attrs.get(f"dim_{word}")))
            for word in ("name", "units")
        )
        unit = "Å" if unit == "A" else re.sub(r"[\[\]_]", "", unit)  # nm is written [n_m]
        axes.append(_from_coordinates(name, described, unit))
    if first == 1 and key == "data" and "emd_group_type" in group.attrs:
        lengths = [k for k, axis in enumerate(axes) if axis.unit.endswith(("m", "Å"))]
        if len(lengths) == 2 and not any(axis.name for axis in axes):  # version 0.2 has x first
            for k, name in zip(lengths, "xy", strict=True):
                axes[k] = axes[k]._replace(name=name)
    return axes


def _nexus(group: Any, key: str, item: Any) -> list[Axis]:
    """Older files name the axes on the dataset, in one text with colons."""
    is_signal = text_of(group.attrs.get("signal")) in (key, "")
    listed = item.attrs.get("axes", group.attrs.get("axes") if is_signal else None)
    if listed is None:
        return []
    words = [word for each in np.ravel(listed) for word in re.split("[:,]", text_of(each))]
    axes = [Axis()] * item.ndim
    for position, name in enumerate(word.strip(" []'\"") for word in words):
        places = np.ravel(group.attrs.get(f"{name}_indices", position))
        if name not in ("", ".") and len(places) == 1 and 0 <= int(places[0]) < item.ndim:
            axes[int(places[0])] = _from_coordinates(name, group.get(name))
    return axes


def _keysight(group: Any, key: str, item: Any) -> list[Axis]:
    return [Axis("time", float(np.ravel(group.attrs["XInc"])[0]), "s")] if item.ndim == 1 else []


def _dimension_scales(group: Any, key: str, item: Any) -> list[Axis]:
    """As h5py, netCDF and xarray write them."""
    axes = []
    for dimension in item.dims:
        scale = dimension[0] if len(dimension) else None
        name = dimension.label or ("" if scale is None else scale.name.rpartition("/")[2])
        axes.append(_from_coordinates(name, scale))
    return axes


def described_axes(group: Any, key: str, item: Any) -> tuple[Axis, ...]:
    """For the dataset `item`, which is `group[key]`. Odd metadata must not cost the counts."""
    for convention in (_hyperspy, _emd, _nexus, _keysight, _dimension_scales):
        with suppress(OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError):
            axes = convention(group, key, item)
            if any(axis != Axis() for axis in axes):
                return tuple(axes)
    return ()
