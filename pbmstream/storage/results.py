"""Result files: one HDF5 file a frame."""

import io
import json
import math
import os
from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import Any

import h5py
import msgspec
import numpy as np

from pbmstream._version import __version__
from pbmstream.errors import InputError
from pbmstream.estimators.beam_models.model import BeamModel
from pbmstream.estimators.laws.detector import ASSUMED_IDEAL, Detector
from pbmstream.findings import Finding
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.line_order import LineOrder
from pbmstream.protocol.scan import Scan
from pbmstream.results.result import LAYERS, OPTIONAL_ARRAYS, FrameResult
from pbmstream.results.summary import Summary, detector_in_words, summarise
from pbmstream.results.tally import Tally
from pbmstream.storage.attributes import add_attributes
from pbmstream.storage.paths import new_file, stream_folder
from pbmstream.text import as_unicode

FORMAT_VERSION = 2


def result_path(out: Path, stream: str, frame: int, integrated: bool = False) -> Path:
    return stream_folder(out, stream) / f"{'integrated' if integrated else 'frame'}-{frame:06d}.h5"


def write_result(
    result: FrameResult,
    wanted: Path,
    fingerprint: str = "",
    first_suffix: int = 0,
    delivery: str = "",
    summary: Summary | None = None,
) -> Path:
    """Write `result` at `wanted`, or under a suffix if that is taken. Return where it went.

    `summary` spares working it out again.
    """
    with (
        new_file(wanted, first_suffix) as target,
        _DeferredErrorFile(target.temporary, "w+") as raw,
    ):
        with h5py.File(raw, "w") as file:
            _fill(file, result, fingerprint, summary or summarise(result))
            if delivery:
                file.attrs["delivery"] = delivery
        if raw.error:
            raise raw.error
    return target.path


class _DeferredErrorFile(io.FileIO):
    """Keeps a failed write to itself: HDF5 can't close a file cleanly once it has seen one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


def _fill(file: h5py.File, result: FrameResult, fingerprint: str, summary: Summary) -> None:
    for name in (*LAYERS, "valid", *OPTIONAL_ARRAYS):
        if (array := getattr(result, name)) is not None:
            file[name] = array
    attributes: dict[str, object] = {
        "format": "pbmstream result",
        "format_version": FORMAT_VERSION,
        "software_version": __version__,
        "stream": json.dumps(result.stream, ensure_ascii=False),
        "frame": result.frame,
        "frames": result.frames,
        "measured": result.measured,
        "method": result.method,
        "readout": result.readout,
        "yield_unit": result.yield_unit,
        "scan": json.dumps(result.scan.to_dict(), ensure_ascii=False),
        "started": result.started,
        "ended": result.ended,
        "source": as_unicode(result.source).replace("\0", "\\x00"),
        "scale_std": result.scale_std,
        "unsure_share": result.unsure_share,
        "detector": detector_in_words(result),
        "warnings": np.array(result.warnings, dtype=h5py.string_dtype()),
        "findings": json.dumps([each.to_dict() for each in result.findings], ensure_ascii=False),
        "fingerprint": fingerprint,
    }
    if result.scanned_rows is not None:
        attributes["scanned_rows"] = result.scanned_rows
    if result.line_doses is not None:
        attributes["line_order"] = np.array(astuple(result.line_order))
    if result.frames_tally is not None:
        attributes["frames_tally"] = np.array(result.frames_tally, float)
    for prefix, record in (("beam", result.beam), ("detector", result.detector)):
        attributes |= {f"{prefix}_{name}": value for name, value in asdict(record).items()}
    attributes |= {k: math.nan if v is None else v for k, v in summary.items()}
    add_attributes(file, attributes)
    _add_nexus_view(file, result.scan)


def _add_nexus_view(file: h5py.File, scan: Scan) -> None:
    entry = file.create_group("entry")
    data = entry.create_group("data")
    add_attributes(file, {"default": "entry"})
    add_attributes(entry, {"NX_class": "NXentry", "default": "data"})
    add_attributes(data, {"NX_class": "NXdata", "signal": "eta", "axes": ["y", "x"]})
    data["eta"] = h5py.SoftLink("/eta")
    data["eta_errors"] = h5py.SoftLink("/eta_std")
    add_attributes(
        file["eta"], {"interpretation": "image", "long_name": "secondary-electron yield"}
    )
    for axis, size in (("y", scan.rows), ("x", scan.cols)):
        places = data.create_dataset(axis, data=np.arange(size) * (scan.pixel_size_m or 1.0))
        add_attributes(places, {"units": "m" if scan.pixel_size_m else "pixel"})


def load_result(path: str | os.PathLike[str], limits: Limits | None = None) -> FrameResult:
    """Read a result file. One that declares a frame over the `limits` is refused unread."""
    if not os.path.isfile(path):
        raise InputError(f"{path}: {'it is a folder' if os.path.isdir(path) else 'no such file'}")
    if not h5py.is_hdf5(path) and not str(path).lower().endswith(".h5"):
        raise InputError(f"{path} is not a result file: `pbmstream process` makes those")
    try:
        with h5py.File(path, "r") as file:
            attrs = file.attrs
            if attrs["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"it has result format {attrs['format_version']}, and this pbmstream "
                    f"reads up to {FORMAT_VERSION}: upgrade it"
                )
            scan = Scan.from_dict(json.loads(attrs["scan"]))
            order = LineOrder(*map(int, attrs.get("line_order", ())))
            arrays = _arrays(file, scan, order, limits or Limits())
            tally = attrs.get("frames_tally")
            detector = _stored_fields(attrs, "detector", Detector)
            return FrameResult(
                **arrays,
                beam=BeamModel(**_stored_fields(attrs, "beam", BeamModel)),
                detector=Detector(**detector) if detector else ASSUMED_IDEAL,
                scale_std=float(attrs.get("scale_std", 0.0)),
                unsure_share=float(attrs.get("unsure_share", 0.0)),
                scanned_rows=int(attrs["scanned_rows"]) if "scanned_rows" in attrs else None,
                frames_tally=None if tally is None else Tally(*map(float, tally)),
                started=str(attrs.get("started", "")),
                ended=str(attrs.get("ended", "")),
                source=str(attrs.get("source", "")),
                warnings=[str(text) for text in attrs["warnings"]],
                findings=msgspec.json.decode(attrs.get("findings", "[]"), type=tuple[Finding, ...]),
                scan=scan,
                line_order=order,
                method=attrs["method"],
                stream=json.loads(attrs["stream"]),
                frame=int(attrs["frame"]),
                frames=int(attrs["frames"]),
                measured=bool(attrs["measured"]),
            )
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except (OSError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is not a whole pbmstream result file ({error})") from None


def _arrays(file: h5py.File, scan: Scan, order: LineOrder, limits: Limits) -> dict[str, Any]:
    """Every declared size is checked before anything is read."""
    names = [*LAYERS, "valid", *(name for name in OPTIONAL_ARRAYS if name in file)]
    limits.check_frame(scan.rows, scan.cols)
    for name in names:
        linked = isinstance(file.get(name, getlink=True), h5py.ExternalLink | h5py.SoftLink)
        if linked or (dataset := file[name]).external or dataset.is_virtual:
            raise ValueError(f"{name} points elsewhere")
        limits.check_frame(dataset.shape[0] if dataset.ndim else 1, math.prod(dataset.shape[1:]))
        shape = (2, scan.rows * order.repeats) if name == "line_doses" else (scan.rows,)
        if dataset.dtype.kind not in "biuf" or (
            name != "shifts" and dataset.shape != (*shape, scan.cols)
        ):
            raise ValueError(f"{name} is not a {scan.rows}×{scan.cols} image")
    return {name: file[name][()] for name in names}


def _stored_fields(attrs: h5py.AttributeManager, prefix: str, record: type) -> dict[str, Any]:
    """A field that an earlier release did not store keeps its default."""
    names = {field.name: f"{prefix}_{field.name}" for field in fields(record)}
    return {name: np.asarray(attrs[key]).item() for name, key in names.items() if key in attrs}


def read_fingerprint(path: Path) -> str | None:
    """What a result file was computed from, or None if it can't be read."""
    try:
        with h5py.File(path, "r") as file:
            return str(file.attrs["fingerprint"])
    except (OSError, KeyError):
        return None
