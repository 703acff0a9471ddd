"""The `Result` that users get: a frame's result, which also plots, saves and converts itself."""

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
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.scan import reorder_rows
from pbmstream.results.delivery import dose_per_frame, lit_mask
from pbmstream.results.regions import Region, region_totals
from pbmstream.results.result import LAYERS, FrameResult, as_scanned
from pbmstream.results.summary import describe_result, detector_in_words, pixel_times, summarise
from pbmstream.storage.results import load_result, write_result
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
    "exposed": ("whether the pixel had the beam", "1"),
    "current": ("beam current", "pA"),
    "current_std": ("standard deviation of the beam current", "pA"),
    "time": ("time from the frame's start", "s"),
}


class Result(FrameResult):
    __doc__ = FrameResult.__doc__

    def plot(self, layer: str = "eta") -> "Figure":
        """A matplotlib figure of conventional beside corrected, and of any other `layer` too."""
        from pbmstream.formats.exporters.paper_figure import draw

        layer = layer_named(layer)
        # For a program that uses pyplot, make the figure there, so that its `show` finds it.
        pyplot = sys.modules.get("matplotlib.pyplot")
        return draw(self, layer, pyplot.figure) if pyplot else draw(self, layer)

    def save(self, path: str | os.PathLike[str], layer: str = "eta") -> Path:
        """Write a result file (.h5), a figure (.png, .svg, .pdf), an image (.tif, .ome.tif, .hspy)
        or the beam (.csv). Return where it went: a name that is taken gets a suffix.
        """
        wanted = Path(path).expanduser()
        name = wanted.name.lower()
        if name.endswith((".h5", ".hdf5")):
            return write_result(self, wanted)
        for suffix, format_name in _FORMAT_BY_SUFFIX.items():
            if name.endswith(suffix):
                check_choice((format_name,), layer)
                return export(self, format_name, wanted, layer)
        raise InputError(f"{wanted} must end in .h5, or in one of {', '.join(_FORMAT_BY_SUFFIX)}")

    def dose_in(self, region: Region) -> dict[str, float | None]:
        """The dose delivered in a mask of the frame's shape, or a rectangle: `np.s_[10:50, 20:80]`.

        It gives `total_particles`, `charge_pc` and `ions_per_cm2`, each with the `_low` and `_high`
        ends of its 95% range, or None where unknown. The area is that of the exposed pixels.
        """
        return region_totals([self], region)

    def to_xarray(self) -> Any:
        """An xarray Dataset of the layers on the axes y and x, each with its `units`."""
        xarray, scan = _library("xarray"), self.scan
        arrays = {
            name: (
                ("y", "x"),
                image,
                dict(zip(("long_name", "units"), _MEANINGS[name], strict=True)),
            )
            for name, image in _images(self).items()
        }
        step, unit = (scan.pixel_size_m, "m") if scan.pixel_size_m else (1, "pixel")
        coordinates: dict[str, Any] = {
            axis: (axis, np.arange(size) * step, {"units": unit})
            for axis, size in (("y", scan.rows), ("x", scan.cols))
        }
        if "time" in arrays:
            coordinates["time"] = arrays.pop("time")
        return xarray.Dataset(arrays, coordinates, _attributes(self))

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each pixel in time order, and `attrs["units"]`."""
        pandas, scan = _library("pandas"), self.scan
        row, col = np.indices((scan.rows, scan.cols))
        images: dict[str, np.ndarray] = {"row": row, "col": col}
        units = {"row": "pixel", "col": "pixel"}
        if size := scan.pixel_size_m:
            images |= {"y_m": row * size, "x_m": col * size}
            units |= {"y_m": "m", "x_m": "m"}
        for name, image in _images(self).items():
            unit = _MEANINGS[name][1]
            column = name + {"pA": "_pa", "s": "_s"}.get(unit, "")
            images[column], units[column] = image, unit
        rows = self.line_order.rows(scan.rows * self.line_order.repeats)[:: self.line_order.repeats]
        table = pandas.DataFrame(
            {k: reorder_rows(scan, v[rows]).ravel() for k, v in images.items()}
        )
        table.attrs = _attributes(self) | {"units": units}
        return table

    def __repr__(self) -> str:
        scan, kinds = self.scan, dict.fromkeys(each.kind for each in self.findings)
        where = f"{self.stream!r:.60}, " if self.stream else ""
        frames = f" ({self.frames} integrated)" if self.frames > 1 else ""
        lines = [
            f"Result: {where}frame {self.frame}{frames}, {scan.rows}×{scan.cols} pixels of "
            f"{scan.subacquisitions} sub-acquisitions" + (f", {self.started}" * bool(self.started)),
            *(f"  {line}" for line in describe_result(self)),
            f"  warnings: {', '.join(kinds) or 'none'}",
        ]
        return "\n".join(map(printable, lines))

    def _repr_png_(self) -> bytes:
        from pbmstream.formats.exporters.paper_figure import draw, screen_picture

        return screen_picture(draw(self))


def read_result(path: str | os.PathLike[str], limits: Limits | None = None) -> Result:
    """Read a result file. One that declares a frame over the `limits` is refused unread."""
    return Result(**vars(load_result(path, limits)))


def _library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise PbmstreamError(f"this needs {name}: run  pip install {name}") from None


def _images(result: FrameResult) -> dict[str, np.ndarray]:
    """Each (rows, cols) as the image is seen. Current and time need the dwell."""
    images, scan = {name: getattr(result, name) for name in (*LAYERS, "valid")}, result.scan
    images["exposed"] = lit_mask(result)
    if scan.dwell_s and scan.picoamps_per_dose:
        dose, dose_std = dose_per_frame(result)
        scale = scan.picoamps_per_dose if result.measured else math.nan
        images |= {"current": dose * scale, "current_std": dose_std * scale}
        lines = as_scanned(result).scan  # a repeated line has the time of its first pass
        times = reorder_rows(lines, pixel_times(lines)) * (lines.dwell_s or 0)
        images["time"] = times[result.line_order.lines(scan.rows)[:, 0]]
    return images


def _attributes(result: FrameResult) -> dict[str, Any]:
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
