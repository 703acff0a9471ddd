"""Results in the formats that microscopists' tools open."""

from importlib import import_module
from pathlib import Path

from pbmstream.errors import InputError
from pbmstream.frames.result import LAYERS, Result
from pbmstream.storage.paths import new_file

# Each format's suffix, module and function. They load on use, as matplotlib is slow to import.
FORMATS = {
    "tiff": (".tif", "images", "write_imagej"),
    "ome-tiff": (".ome.tif", "images", "write_ome"),
    "hspy": (".hspy", "images", "write_hyperspy"),
    "csv": (".csv", "beam_table", "write_csv"),
    "png": (".png", "report", "write_report"),
}


def check_choice(formats: tuple[str, ...], layer: str = "eta") -> None:
    for name in formats:
        if name not in FORMATS:
            raise InputError(f"format must be one of {', '.join(FORMATS)}, not {name!r}")
    if layer not in (layers := (*LAYERS, "conventional")):
        raise InputError(f"layer must be one of {', '.join(layers)}, not {layer!r}")


def export_path(result_file: Path, format_name: str, layer: str = "eta") -> Path:
    suffix, module, _ = FORMATS[format_name]
    named_layer = f"-{layer}" if layer != "eta" and module == "images" else ""
    return result_file.with_name(result_file.stem + named_layer + suffix)


def export(result: Result, format_name: str, wanted: Path, layer: str = "eta") -> Path:
    """Write at `wanted`, or under a suffix if that is taken. `layer` is for the image formats."""
    _, module, function = FORMATS[format_name]
    write = getattr(import_module(f"{__name__}.{module}"), function)
    with new_file(wanted) as target:
        write(result, target.temporary, *([layer] if module == "images" else []))
    return target.path
