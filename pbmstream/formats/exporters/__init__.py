"""Results in the formats that microscopists' tools open."""

import os
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from pbmstream.errors import InputError
from pbmstream.results.result import LAYERS, FrameResult
from pbmstream.storage.paths import new_export


class Format(NamedTuple):
    """Its module loads on use, as matplotlib is slow to import."""

    ending: str
    module: str
    function: str
    shows_a_layer: bool = True


FORMATS = {
    "tiff": Format(".tif", "images", "write_imagej"),
    "ome-tiff": Format(".ome.tif", "images", "write_ome"),
    "hspy": Format(".hspy", "images", "write_hyperspy"),
    "csv": Format(".csv", "beam_table", "write_csv", shows_a_layer=False),
    "png": Format(".png", "report", "write_report"),
    "figure": Format("-figure.png", "paper_figure", "write_png"),
    "svg": Format("-figure.svg", "paper_figure", "write_svg"),
    "pdf": Format("-figure.pdf", "paper_figure", "write_pdf"),
}
EXPORTED_LAYERS = (*LAYERS, "conventional", "denoised")
_OTHER_NAMES = {"tif": "tiff", "ome-tif": "ome-tiff", "ome": "ome-tiff", "hyperspy": "hspy"}


def _canonical(name: str) -> str:
    name = name.strip(" .").lower().replace(".", "-")
    return _OTHER_NAMES.get(name, name)


def layer_named(name: str) -> str:
    return "eta" if name == "yield" else name


def check_choice(formats: Iterable[str], layer: str = "eta") -> tuple[str, ...]:
    """Return the formats by their names in FORMATS, each once."""
    names = [name for given in formats for name in given.split(",")]
    for name in names:
        if _canonical(name) not in FORMATS:
            raise InputError(f"format must be one of {', '.join(FORMATS)}, not {name!r}")
    if layer_named(layer) not in EXPORTED_LAYERS:
        raise InputError(f"layer must be one of {', '.join(EXPORTED_LAYERS)}, not {layer!r}")
    return tuple(dict.fromkeys(map(_canonical, names)))


def format_of_file(out: Path | None, formats: tuple[str, ...]) -> str | None:
    """The format to write if `out` names one file, such as figure.tif, and not a folder."""
    if out is None or out.is_dir() or (by_suffix := _canonical(out.suffix)) not in FORMATS:
        return None
    if not formats:
        return (
            "ome-tiff" if by_suffix == "tiff" and out.stem.lower().endswith(".ome") else by_suffix
        )
    suffix = FORMATS[by_suffix].ending.rpartition(".")[2]
    if len(formats) > 1 or not FORMATS[formats[0]].ending.endswith(suffix):
        raise InputError(
            f"--out {out} is one .{suffix} file, which can't hold {' and '.join(formats)}: "
            "give a folder"
        )
    return formats[0]


def _ending(format_name: str, layer: str) -> str:
    kind = FORMATS[_canonical(format_name)]
    return (f"-{layer}" if layer_named(layer) != "eta" and kind.shows_a_layer else "") + kind.ending


def export_path(result_file: Path, format_name: str, layer: str = "eta") -> Path:
    return result_file.with_name(result_file.stem + _ending(format_name, layer))


_EVERY_ENDING = {_ending(name, layer) for name in FORMATS for layer in EXPORTED_LAYERS}


def has_exports(result_file: Path) -> bool:
    """They may outlast the result, and a new one must not take their name."""
    stem = os.fspath(result_file.with_suffix(""))
    return any(os.path.lexists(stem + ending) for ending in _EVERY_ENDING)


def export(result: FrameResult, format_name: str, wanted: Path, layer: str = "eta") -> Path:
    """Write at `wanted`, or as `name.2.ext` if a file with other contents is there."""
    kind = FORMATS[_canonical(format_name)]
    write = getattr(import_module(f"{__name__}.{kind.module}"), kind.function)
    with new_export(wanted) as target:
        write(result, target.temporary, *([layer_named(layer)] if kind.shows_a_layer else []))
    return target.path
