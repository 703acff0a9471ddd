"""TIFF stacks: plain, ImageJ's and OME's."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from pbmstream.errors import InputError
from pbmstream.formats.importers.containers.chunks import with_only
from pbmstream.formats.importers.stored import Axis, Stored, refusal
from pbmstream.formats.importers.unpacking import deferred, scratch_array
from pbmstream.protocol.limits import Limits

_INDEX_BYTES_PER_PAGE = 1024  # what tifffile keeps for each page that a file declares
_AXIS_NAMES = {"X": "x", "Y": "y", "T": "time", "H": "lifetime"}
_SHORT_OF_PAGES = re.compile("corrupted file|shaped series (metadata|failed)")


class _LogCapture(logging.Handler):
    """tifffile logs a broken chain of pages, and goes on with those that it has."""

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        about_pages = record.levelno >= logging.ERROR and "TiffTag" not in text
        if about_pages or _SHORT_OF_PAGES.search(text):
            raise EOFError(text)


@contextmanager
def _strictly() -> Iterator[None]:
    logger, complaints, thread = logging.getLogger("tifffile"), _LogCapture(), threading.get_ident()
    complaints.addFilter(lambda record: record.thread == thread)
    logger.addHandler(complaints)
    try:
        yield
    finally:
        logger.removeHandler(complaints)


def read_tiff(path: Path, stack: ExitStack, limits: Limits) -> dict[str, Stored]:
    with _strictly():
        file = stack.enter_context(tifffile.TiffFile(path))
        if not file.pages:
            raise EOFError("it has no page")
        images = _ome_images(file, limits)
        if pages := _separate_pages(file):
            return {"series0": _stack_of(file, pages)}
        everything = file.series
        if any(s.axes.endswith("S") and s.shape[-1] in (3, 4) and s.ndim == 3 for s in everything):
            raise InputError("it is a colour picture: grey levels are not electron counts")
        arrays = {}
        for number, series in enumerate(everything):
            pixels = images[number].attrib if len(images) == len(everything) else {}
            array = _series(series)._replace(axes=_axes(file, series, pixels))
            cause = _absent_files(images, path.parent) or "parts of its pages were never written"
            arrays[f"series{number}"] = _with_gaps(array, series, cause)
        return arrays


def _ome_images(file: Any, limits: Limits) -> list[ElementTree.Element]:
    """The Pixels elements. Their sizes are checked now, as tifffile lists every page declared."""
    try:
        images = ElementTree.fromstring(file.ome_metadata or "<none/>").findall(".//{*}Pixels")
    except ElementTree.ParseError:
        raise InputError("its OME description is not valid XML") from None
    for pixels in images:
        pages = math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT")
        what = f"the memory in bytes to list its {pages} pages"
        limits.check("memory_bytes", pages * _INDEX_BYTES_PER_PAGE, what)
    return images


def _absent_files(images: list[ElementTree.Element], folder: Path) -> str:
    named = (part.get("FileName") for pixels in images for part in pixels.findall(".//{*}UUID"))
    absent = [name for name in dict.fromkeys(named) if name and not (folder / name).exists()]
    more = f", as are {len(absent) - 1} more of its files" if len(absent) > 1 else ""
    return f"part of it is in {absent[0]}, which is missing{more}" if absent else ""


def _separate_pages(file: Any) -> list[Any]:
    """The pages of a stack that was saved page by page, which tifffile takes for many series."""
    first = file.pages.first
    if not first.is_shaped or len(file.pages) < 2 or not file.pages[1].is_shaped:
        return []
    pages = list(file.pages)
    return pages if all(page.is_shaped and page.shape == first.shape for page in pages) else []


def _check_codec(page: Any) -> None:
    with suppress(KeyError, ImportError):
        tifffile.TIFF.DECOMPRESSORS[page.compression], tifffile.TIFF.UNPREDICTORS[page.predictor]
        return
    name = getattr(page.compression, "name", page.compression)
    raise InputError(f"its compression, {name}, needs a codec: pip install imagecodecs")


def _stack_of(file: Any, pages: list[Any]) -> Stored:
    shape, dtype = (len(pages), *pages[0].shape), np.result_type(*{p.dtype for p in pages})

    def load() -> np.ndarray:
        array = scratch_array(shape, dtype)
        for plane, page in zip(array, pages, strict=True):
            _check_codec(page)
            if not all(page.databytecounts):
                raise InputError(f"part of its page {page.index} was never written")
            plane[...] = page.asarray()
        return array

    return deferred(shape, dtype, _strictly()(load))


def _series(series: Any) -> Stored:
    def load() -> np.ndarray:
        _check_codec(series.keyframe)
        if series.dataoffset is not None and series.keyframe.is_memmappable:
            return series.asarray(out="memmap")  # in place
        return series.asarray(out=scratch_array(series.shape, series.dtype))

    array = deferred(series.shape, series.dtype, _strictly()(load))
    return array._replace(no_data=series.keyframe.nodata or None)


def _with_gaps(array: Stored, series: Any, cause: str) -> Stored:
    """tifffile gives zeros for a page that is absent, and for a strip or tile of no bytes."""
    if series.dataoffset is not None:  # one unbroken run
        return array
    written = [
        (number, segment)
        for number, page in enumerate(series.pages)
        if page is not None
        for segment, place in enumerate(zip(page.dataoffsets, page.databytecounts, strict=False))
        if all(place)
    ]
    key = series.keyframe
    if len(written) >= len(series.pages) * math.prod(key.chunked):
        return array
    leading = array.shape[:-2]
    if array.shape[-2:] != key.shape or math.prod(leading) != len(series.pages):
        return array._replace(read=refusal(cause))
    pages, segments = np.array(written, np.int64).reshape(-1, 2).T
    cells = np.unravel_index(pages * math.prod(key.chunked) + segments, (*leading, *key.chunked))
    return with_only(array, (*[1] * len(leading), *key.chunks), np.stack(cells, axis=1), cause)


def _axes(file: Any, series: Any, ome: dict[str, str]) -> tuple[Axis, ...]:
    """A plain TIFF calls the axes of any page Y and X, and its resolution is a printer's."""
    scales: dict[str, tuple[Any, str]] = {}
    if series.kind == "ome":
        for code, key, unit in (
            ("X", "PhysicalSizeX", "µm"),
            ("Y", "PhysicalSizeY", "µm"),
            ("T", "TimeIncrement", "s"),
        ):
            scales[code] = ome.get(key), ome.get(f"{key}Unit", unit)
    elif series.kind == "imagej":
        stated = file.imagej_metadata
        unit = str(stated.get("unit", "")).replace("\\u00B5", "µ").replace("\\u00C5", "Å")
        for code, per_unit in zip("XY", series.keyframe.resolution, strict=True):
            scales[code] = per_unit and 1 / per_unit, unit
        scales["T"] = stated.get("finterval"), str(stated.get("tunit", "s"))
    elif series.kind != "shaped" or "Q" in series.axes:
        return ()
    axes = []
    for code in series.axes:
        step, unit = scales.get(code, (None, ""))
        axes.append(Axis(_AXIS_NAMES.get(code, ""), _as_step(step), unit))
    return tuple(axes)


def _as_step(value: Any) -> float | None:
    with suppress(TypeError, ValueError):
        return abs(float(value)) or None
    return None
