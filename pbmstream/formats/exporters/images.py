"""One layer of a result as a calibrated float image."""

import json
from pathlib import Path
from typing import Any

import h5py
import tifffile

from pbmstream._version import __version__
from pbmstream.results.panels import layer_image
from pbmstream.results.result import DENOISED, FrameResult
from pbmstream.results.summary import summarise

_HYPERSPY_FORMAT = "3.0"


def _description(result: FrameResult, layer: str) -> str:
    """ASCII JSON on one line, which each format can hold whatever the stream is called."""
    return json.dumps(
        {
            "software": f"pbmstream {__version__}",
            "layer": layer,
            **({"note": DENOISED} if layer == "denoised" else {}),
            "stream": result.stream,
            "frame": result.frame,
            "method": result.method,
            "scan": result.scan.to_dict(),
            "beam": summarise(result),
            "warnings": result.warnings,
        }
    )


def imagej_options(result: FrameResult, layer: str) -> dict[str, Any]:
    metadata, resolution = {"axes": "YX", "Info": _description(result, layer)}, None
    if size := result.scan.pixel_size_m:
        metadata["unit"], resolution = "micron", (1e-6 / size, 1e-6 / size)
    return {"imagej": True, "resolution": resolution, "metadata": metadata}


def write_imagej(result: FrameResult, path: Path, layer: str) -> None:
    tifffile.imwrite(path, layer_image(result, layer), **imagej_options(result, layer))


def write_ome(result: FrameResult, path: Path, layer: str) -> None:
    metadata: dict[str, object] = {
        "axes": "YX",
        "Name": layer,
        # Older tifffile leaves a text unescaped if any of it looks escaped already.
        "Description": _description(result, layer).replace("&", "\\u0026"),
    }
    if size := result.scan.pixel_size_m:
        metadata.update(PhysicalSizeX=size * 1e6, PhysicalSizeY=size * 1e6)
        metadata.update(PhysicalSizeXUnit="µm", PhysicalSizeYUnit="µm")
    tifffile.imwrite(path, layer_image(result, layer), ome=True, metadata=metadata)


def write_hyperspy(result: FrameResult, path: Path, layer: str) -> None:
    image, size = layer_image(result, layer), result.scan.pixel_size_m
    with h5py.File(path, "w") as file:
        file.attrs.update(file_format="HyperSpy", file_format_version=_HYPERSPY_FORMAT)
        signal = file.create_group(f"Experiments/{layer}")
        signal["data"] = image
        for index, name in enumerate("yx"):
            signal.create_group(f"axis-{index}").attrs.update(
                name=name,
                size=image.shape[index],
                navigate=False,
                offset=0.0,
                scale=size * 1e9 if size else 1.0,
                units="nm" if size else "px",
            )
        signal.create_group("metadata/General").attrs["title"] = layer
        signal.create_group("metadata/Signal").attrs["signal_type"] = ""
        signal.create_group("original_metadata").attrs["pbmstream"] = _description(result, layer)
