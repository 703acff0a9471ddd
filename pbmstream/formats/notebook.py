"""What a Result's methods do: its text, its picture, its files, and xarray and pandas."""

import json
import math
import os
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from pbmstream.errors import InputError, PbmstreamError
from pbmstream.formats.exporters import check_choice, export, layer_named
from pbmstream.frames.dose_totals.delivery import dose_per_frame
from pbmstream.frames.result import LAYERS, Result
from pbmstream.frames.summary import describe_result, detector_in_words, pixel_times, summarise
from pbmstream.protocol.scan import reorder_rows
from pbmstream.storage.results import write_result
from pbmstream.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMAT_BY_SUFFIX = {
    ".ome.tif": "ome-tiff", ".ome.tiff": "ome-tiff", ".tif": "tiff", ".tiff": "tiff",
    ".hspy": "hspy", ".csv": "csv", ".png": "figure", ".svg": "svg", ".pdf": "pdf",
}  # fmt: skip
_YIELD, _DOSE = "electrons/particle", "particles/pixel"
_MEANINGS = {
    "eta": ("yield", _YIELD),
    "eta_std": ("standard deviation of the yield", _YIELD),
    "dose": ("dose", _DOSE),
    "dose_std": ("standard deviation of the dose", _DOSE),
    "eta_live": ("live yield", _YIELD),
    "dose_live": ("live dose", _DOSE),
    "total": ("counts", "counts/pixel"),
    "valid": ("whether the pixel has a value", "1"),
    "current": ("beam current", "pA"),
    "current_std": ("standard deviation of the beam current", "pA"),
    "time": ("time from the frame's start", "s"),
}


def describe(result: Result) -> str:
    scan, kinds = result.scan, [warning.partition(":")[0] for warning in result.warnings]
    where = f"{result.stream!r:.60}, " if result.stream else ""
    frames = f" ({result.frames} integrated)" if result.frames > 1 else ""
    lines = [
        f"Result: {where}frame {result.frame}{frames}, {scan.rows}×{scan.cols} pixels of "
        f"{scan.subacquisitions} sub-acquisitions" + (f", {result.started}" * bool(result.started)),
        *(f"  {line}" for line in describe_result(result)),
        f"  warnings: {', '.join(kinds) or 'none'}",
    ]
    return "\n".join(map(printable, lines))


def plot(result: Result, layer: str) -> "Figure":
    from pbmstream.formats.exporters.paper_figure import draw

    layer = layer_named(layer)
    # For a program that uses pyplot, make the figure there, so that its `show` finds it.
    pyplot = sys.modules.get("matplotlib.pyplot")
    return draw(result, layer, pyplot.figure) if pyplot else draw(result, layer)


def picture(result: Result) -> bytes:
    from pbmstream.formats.exporters.paper_figure import draw, screen_picture

    return screen_picture(draw(result))


def save(result: Result, path: str | os.PathLike[str], layer: str) -> Path:
    wanted = Path(path).expanduser()
    name = wanted.name.lower()
    if name.endswith((".h5", ".hdf5")):
        return write_result(result, wanted)
    for suffix, format_name in _FORMAT_BY_SUFFIX.items():
        if name.endswith(suffix):
            check_choice((format_name,), layer)
            return export(result, format_name, wanted, layer)
    raise InputError(f"{wanted} must end in .h5, or in one of {', '.join(_FORMAT_BY_SUFFIX)}")


def _library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise PbmstreamError(f"this needs {name}: run  pip install {name}") from None


def _images(result: Result) -> dict[str, np.ndarray]:
    """Each (rows, cols) as the image is seen. Current and time need the dwell."""
    images, scan = {name: getattr(result, name) for name in (*LAYERS, "valid")}, result.scan
    if scan.dwell_s and scan.picoamps_per_dose:
        dose, dose_std = dose_per_frame(result)
        scale = scan.picoamps_per_dose if result.measured else math.nan
        images |= {"current": dose * scale, "current_std": dose_std * scale}
        images["time"] = reorder_rows(scan, pixel_times(scan)) * scan.dwell_s
    return images


def _attributes(result: Result) -> dict[str, Any]:
    """Only text and numbers, which netCDF can hold."""
    texts = {
        name: getattr(result, name) for name in ("stream", "method", "started", "ended", "source")
    }
    return {name: value for name, value in summarise(result).items() if value is not None} | {
        **{name: printable(text) for name, text in texts.items()},
        "frame": result.frame,
        "frames": result.frames,
        "measured": int(result.measured),
        "detector": detector_in_words(result),
        "scale_std": result.scale_std,
        "warnings": "\n".join(result.warnings),
        "scan": json.dumps(result.scan.to_dict()),
    }


def to_xarray(result: Result) -> Any:
    xarray, scan = _library("xarray"), result.scan
    arrays = {
        name: (("y", "x"), image, dict(zip(("long_name", "units"), _MEANINGS[name], strict=True)))
        for name, image in _images(result).items()
    }
    step, unit = (scan.pixel_size_m, "m") if scan.pixel_size_m else (1, "pixel")
    coordinates: dict[str, Any] = {
        axis: (axis, np.arange(size) * step, {"units": unit})
        for axis, size in (("y", scan.rows), ("x", scan.cols))
    }
    if "time" in arrays:
        coordinates["time"] = arrays.pop("time")
    return xarray.Dataset(arrays, coordinates, _attributes(result))


def to_pandas(result: Result) -> Any:
    pandas, scan = _library("pandas"), result.scan
    row, col = np.indices((scan.rows, scan.cols))
    images: dict[str, np.ndarray] = {"row": row, "col": col}
    units = {"row": "pixel", "col": "pixel"}
    if size := scan.pixel_size_m:
        images |= {"y_m": row * size, "x_m": col * size}
        units |= {"y_m": "m", "x_m": "m"}
    for name, image in _images(result).items():
        unit = _MEANINGS[name][1]
        column = name + {"pA": "_pa", "s": "_s"}.get(unit, "")
        images[column], units[column] = image, unit
    table = pandas.DataFrame({k: reorder_rows(scan, image).ravel() for k, image in images.items()})
    table.attrs = _attributes(result) | {"units": units}
    return table
