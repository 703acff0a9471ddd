"""Oscilloscopes' own files, through RigolWFM, which knows seven makers' formats."""

import gc
import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pbmstream.errors import InputError, missing_extra
from pbmstream.formats.importers.containers import readable_or_named
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.channels import Channel
from pbmstream.formats.importers.waveforms.raw import RAW_ADVICE

_WHAT = "an oscilloscope's file"
_MEMORY_A_BYTE = 32  # RigolWFM holds each sample's time and its volts as float64, and copies
_HEADER_BYTES = 8192
# Offsets in LeCroy's descriptor, from its template LECROY_2_3.
_BYTE_ORDER, _SAMPLE_BYTES, _SEGMENTS = 34, 60, 144


def scope_channels(path: Path, options: ImportOptions) -> list[Channel]:
    try:
        from RigolWFM import wfm
    except ImportError:
        advice = f" (for raw binary, {RAW_ADVICE})" if path.suffix.lower() == ".bin" else ""
        raise missing_extra(f"reading an oscilloscope's file{advice}", "scopes") from None
    try:
        wfm.detect_model(str(path))
    except wfm.Parse_WFM_Error:
        raise InputError(
            f"it has the header of no oscilloscope that is known. If it is raw binary, {RAW_ADVICE}"
        ) from None
    declared, segments = _lecroy_layout(path)
    samples_beside = path.with_suffix(".Wfm.bin")  # where Rohde & Schwarz keep them
    stored = sum(each.stat().st_size for each in (path, samples_beside) if each.exists())
    needed = max(declared, stored) * _MEMORY_A_BYTE
    options.limits.check("memory_bytes", needed, "the memory in bytes that reading it takes")
    with warnings.catch_warnings(), readable_or_named(_WHAT):
        warnings.simplefilter("ignore", ResourceWarning)  # some of its parsers leave the file open
        try:
            capture = _parse(wfm, path)
        finally:
            gc.collect()
    segments = max(segments, getattr(capture, "frame_count", 1))
    channels = [_channel(each) for each in capture.channels if each.volts is not None]
    if not channels:
        raise InputError("it has no analogue channel with samples")
    if segments > 1:
        note = f"it is a sequence of {segments} triggered segments, with the time between them lost"
        channels = [each._replace(notes=(note,)) for each in channels]
    return channels


def _parse(wfm: Any, path: Path) -> Any:
    try:
        return wfm.Wfm.from_file(str(path))
    except MemoryError:
        raise InputError(
            "reading it takes more memory than there is: save it as raw binary, which is read in "
            "pieces"
        ) from None
    except ValueError as error:
        if "support" in str(error):  # a sound file, of a kind that RigolWFM declines
            raise InputError(f"RigolWFM can't read this kind of capture: {error}") from None
        raise


def _lecroy_layout(path: Path) -> tuple[int, int]:
    """The bytes of samples and the segments that it declares. RigolWFM joins segments unsaid."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    descriptor = header[max(header.find(b"WAVEDESC"), 0) :]
    if descriptor[16:26] != b"LECROY_2_3" or len(descriptor) < _SEGMENTS + 4:
        return 0, 1
    number = "<I" if descriptor[_BYTE_ORDER] else ">I"
    size, segments = (
        struct.unpack_from(number, descriptor, at) for at in (_SAMPLE_BYTES, _SEGMENTS)
    )
    return size[0], segments[0]


def _channel(channel: Any) -> Channel:
    volts, step = np.asarray(channel.volts, np.float32), float(channel.seconds_per_point)
    # The interval is often a float32, in which 1 ns is 0.99999997 ns.
    rate = float(f"{1 / step:.7g}") if step > 0 else None
    return Channel(f"CH{channel.channel_number}", len(volts), lambda a, b: volts[a:b], rate)
